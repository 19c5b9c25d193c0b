"""The raw tables of a case, from a file, an example or a mapping."""

import numbers
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tdbem_mpi.case.files import EXAMPLES, example_names, read_bytes
from tdbem_mpi.case.validation import dotted
from tdbem_mpi.errors import CaseError
from tdbem_mpi.runtime.messages import BadKeyError, brief, match_name, suggest
from tdbem_mpi.runtime.text import UNREADABLE, decode

Source = str | os.PathLike[str] | Mapping[str, Any]
MAX_CASE_BYTES = 16 * 2**20
_MAX_DEPTH = 12
_HINTS = (  # the usual slips in a line that is not TOML
    (UNREADABLE, "Save the file as UTF-8."),
    ("^```", "Remove that line."),
    ("[\u201c\u201d\u2018\u2019]", "Use straight quotes."),
    (r"\\", "Write paths with forward slashes."),
    (r"=\s*-?[0-9]+,[0-9]", "Write decimals with a point."),
    (r"(?<![0-9])\.[0-9]|[0-9]\.(?![0-9])", "Put a digit on both sides of a decimal point."),
    (r"^\s*\[\w+\]\s*$", "A table may stand once; repeat [[boundary]], [[contact]], [[probe]]."),
)


def locate(source: Source) -> tuple[str, Path | None]:
    """The name of a case in messages, and its file if it has one."""
    if isinstance(source, Mapping):
        return "case", None
    if not isinstance(source, str | os.PathLike):
        raise CaseError(f"found {brief(source)}. Give a path, an example's name or a mapping.")
    name = os.fspath(source)
    if os.path.exists(name) and not os.path.isdir(name):
        return name, Path(name)
    example = match_name(name, example_names())
    if example is not None:
        return example, EXAMPLES / f"{example}.toml"
    found = "a folder, not a case file" if os.path.isdir(name) else "no such file"
    raise CaseError(
        f"{name}: {found}, and no example has that name. {suggest(name, example_names())}"
    )


def read_toml(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, "", MAX_CASE_BYTES)).replace("\N{NO-BREAK SPACE}", " ")
    if not text.strip() or "\0" in text or text.lstrip().startswith("$MeshFormat"):
        raise BadKeyError("", "this is empty, or not a case file. 'tdbem example disk' prints one.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise BadKeyError("", "its brackets are nested too deeply. Check them.") from None
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().split("\n")[-1]
        hints = (hint for pattern, hint in _HINTS if re.search(pattern, line))
        hint = next(hints, "Give each key once, and put words and formulas in quotes.")
        raise BadKeyError("", f"not valid TOML: {error}, in {brief(line)}. {hint}") from None


def normalise(value: Any, path: tuple[str | int, ...] = ()) -> Any:
    """A copy made of dicts, lists and Python scalars, with keys in lower case."""
    if type(value) in (float, int, bool):
        return value
    if isinstance(value, str):
        if UNREADABLE in value:
            raise BadKeyError(dotted(path), "it has unreadable letters. Save the file as UTF-8.")
        return str(value)
    if len(path) > _MAX_DEPTH:
        raise BadKeyError(dotted(path), "it is nested too deeply. Check the brackets.")
    if isinstance(value, np.ndarray):
        return normalise(value.tolist(), path)
    if isinstance(value, list | tuple):
        return [normalise(item, (*path, i)) for i, item in enumerate(value)]
    if isinstance(value, Mapping):
        table: dict[str, Any] = {}
        for typed, item in value.items():
            key = str(typed).strip() if path == ("bodies",) else str(typed).strip().lower()
            item = normalise(item, (*path, key))
            if (
                key in table
                and key in ("boundary", "contact", "probe", "force", "crack")
                and not path
            ):
                item = [x for part in (table[key], item) for x in as_list(part)]
            elif key in table:
                raise BadKeyError(dotted((*path, key)), "it is given twice. Remove one.")
            if item is not None:
                table[key] = item
        return table
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]

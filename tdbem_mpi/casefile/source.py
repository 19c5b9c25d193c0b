"""The raw tables of a case, from a file, an example or a mapping.

Changes to a case's tables by dotted keys, as `--set` gives them.

Finding and decoding the files that a case is made of.
"""

import hashlib
import numbers
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from tdbem_mpi.casefile.validation import dotted
from tdbem_mpi.errors import CaseError
from tdbem_mpi.runtime.messages import BadKeyError, brief, match_name, suggest
from tdbem_mpi.runtime.text import UNREADABLE, decode

EXAMPLES = Path(__file__).parent.parent / "examples"
EXAMPLE_PREFIX = "example:"
MAX_FILE_BYTES = 256 * 2**20


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def read_bytes(path: Path, key: str, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size or limit  # a pipe has no size
            content = file.read(min(size, limit) + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise BadKeyError(key, f"cannot read '{path}' ({reason}). Check the path.") from None
    if len(content) > limit:
        raise BadKeyError(key, f"'{path}' is past the limit of {limit >> 20} MiB. Make it smaller.")
    return content


def read_named_file(name: str, folder: Path, key: str) -> tuple[bytes, str]:
    """The content and the SHA-256 of a file that a case in `folder` names."""
    if name.lower().startswith(EXAMPLE_PREFIX):
        folder = EXAMPLES
        name = name[len(EXAMPLE_PREFIX) :].strip()
    spellings = [name, name.replace("\\", "/")]
    if name.startswith("~/"):
        spellings.append(os.path.expanduser(name))
    for spelling in spellings:
        if os.path.isfile(folder / spelling):
            content = read_bytes(folder / spelling, key)
            return content, hashlib.sha256(content).hexdigest()
    raise BadKeyError(
        key,
        f"there is no file {brief(name)} in '{folder.absolute()}'. "
        "Give an absolute path, or one relative to the case file.",
    )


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


_LISTS = ("boundary", "contact", "probe", "force", "holes", "refine", "crack", "wave")
_ZERO_VECTORS = ("velocity", "gravity", "center", "spin")  # by default
_WEAKENING = "static", "dynamic", "distance"
_RIVALS = {
    "h": ("elements",),
    "file": ("sha256",),
    "coulomb": ("tresca", *_WEAKENING),
    "tresca": ("coulomb", *_WEAKENING),
    "static": ("coulomb", "tresca"),
}


def parse_overrides(settings: Iterable[str] | None) -> dict[str, Any]:
    """Read `key=value` items. A value is TOML or a bare word; the word `none` removes the key."""
    overrides: dict[str, Any] = {}
    for setting in settings or ():
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals and text):
            raise CaseError(f"--set {brief(setting)}: write KEY=VALUE, as in geometry.h=0.025.")
        try:
            (value,) = tomllib.loads(f"value = {text}").values()
        except (ValueError, RecursionError):
            if text[0] in "[{\"'":
                raise CaseError(
                    f"--set {key}: {brief(text)} is not a TOML value. Close its brackets, put "
                    "words and formulas in double quotes, and the whole item in single quotes."
                ) from None
            value = None if text.lower() == "none" else text
        overrides.pop(key, None)  # the last of a repeated key is applied last
        overrides[key] = value
    return overrides


def _slot(parent: Any, part: str, path: list[str | int], key: str) -> str | int:
    """The index or key in `parent` that `part` names. One past a list's end adds a table."""
    if isinstance(parent, list):
        last = len(parent) - (path[-1] not in _LISTS)
        if not re.fullmatch("[0-9]{1,9}", part) or int(part) > last:
            raise BadKeyError(
                key,
                f"{dotted(path)} is a list of {len(parent)}. "
                f"Follow it with an index counted from 0, as in {dotted(path)}.0",
            )
        if int(part) == len(parent):
            parent.append({})
        return int(part)
    if not isinstance(parent, dict):
        raise BadKeyError(key, f"{dotted(path)} is one value, not a table. Set it as a whole.")
    if path != ["bodies"]:
        return part.lower()
    return match_name(part, parent) or part


def _apply(tables: dict[str, Any], key: str, value: Any, given: set[str], short: set[str]) -> None:
    parts = [part.strip() for part in re.sub(r"\[(\w+)\]", r".\1", key).split(".")]
    if not all(parts) or len(parts) > 12:
        raise BadKeyError(brief(key), "this is not a key. Write it as in geometry.h.")
    parent: Any = tables
    path: list[str | int] = []
    for part, following in pairwise(parts):
        slot = _slot(parent, part, path, key)
        if isinstance(parent, dict) and slot not in parent:
            if path == ["bodies"] and len(parts) > 3 and parent:
                raise BadKeyError(key, f"unknown body '{part}'. {suggest(part, parent)}")
            parent[slot] = [] if slot in _LISTS else {}
            if slot in _ZERO_VECTORS and following.isdigit():
                parent[slot] = [0.0, 0.0]
                short.add(dotted([*path, slot]))
        if following == "2" and dotted([*path, slot]) in short and parent[slot][2:] == []:
            parent[slot].append(0.0)
        if slot in _LISTS and path != ["bodies"]:
            parent[slot] = as_list(parent[slot])
        parent = parent[slot]
        path.append(slot)
    slot = _slot(parent, parts[-1], path, key)
    if value is None and isinstance(parent, list):
        del parent[int(slot)]
        return
    parent[slot] = normalise(value, (*path, slot))
    given.add(dotted([*path, slot]))
    short.discard(dotted([*path, slot]))
    for rival in _RIVALS.get(str(slot), ()):
        if value is not None and dotted([*path, rival]) not in given:
            parent.pop(rival, None)  # it would win over the override, or clash with it


def apply_overrides(tables: dict[str, Any], overrides: Mapping[str, Any] | None) -> set[str]:
    """Change normalised tables in place. None unsets a key, or removes an item from a list.

    Returns the keys of vectors that were made for one component, and may lack their z.
    """
    if overrides is not None and not isinstance(overrides, Mapping):
        raise BadKeyError("overrides", 'give a mapping such as {"geometry.h": 0.025}.')
    given: set[str] = set()
    short: set[str] = set()
    for key, value in (overrides or {}).items():
        _apply(tables, str(key), value, given, short)
    return short

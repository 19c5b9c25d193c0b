"""The raw tables of a case: from a TOML file, an example or a mapping, with overrides applied.

This is the first stage of loading. It yields plain dicts and lists, which `validation.py` checks.
It also finds and reads the other files that a case names.
"""

import hashlib
import numbers
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from tdbem_mpi.casefile.schema import dotted
from tdbem_mpi.contact.laws import conflicting_keys
from tdbem_mpi.errors import CaseError
from tdbem_mpi.runtime.messages import BadKeyError, brief, match_name, suggest
from tdbem_mpi.runtime.text import UNREADABLE, decode

EXAMPLES = Path(__file__).parent.parent / "examples"
EXAMPLE_PREFIX = "example:"
MAX_FILE_BYTES = 256 * 2**20  # for a mesh or a time series; it is read whole
Source = str | os.PathLike[str] | Mapping[str, Any]
KeyPath = tuple[str | int, ...]  # the keys and list indices that lead to a value
MAX_CASE_BYTES = 16 * 2**20
_MAX_DEPTH = 12  # of nested tables and lists; more than any valid key has
_HINTS = (  # a pattern for each usual mistake in a line of TOML, and its remedy
    (UNREADABLE, "Save the file as UTF-8."),
    ("^```", "Remove that line."),
    ("[\u201c\u201d\u2018\u2019]", "Use straight quotes."),
    (r"\\", "Write paths with forward slashes."),
    (r"=\s*-?[0-9]+,[0-9]", "Write decimals with a point."),
    (r"(?<![0-9])\.[0-9]|[0-9]\.(?![0-9])", "Put a digit on both sides of a decimal point."),
    (r"^\s*\[\w+\]\s*$", "A table may stand once; repeat [[boundary]], [[contact]], [[probe]]."),
)
# The top-level lists whose entries are joined if the key is repeated in another letter case.
_JOINED_LISTS = ("boundary", "contact", "probe", "force", "crack", "wave")
# The keys that hold a list of tables, to which an override may append.
_LISTS = ("boundary", "contact", "probe", "force", "holes", "refine", "crack", "wave")
_ZERO_VECTORS = ("velocity", "gravity", "center", "spin")  # an override may set one component
_REPLACED_KEYS = {  # overriding a key removes these, which would win over it or clash with it
    "h": ("elements",),
    "file": ("sha256", "nodes", "cells", "sides"),
    "nodes": ("file", "sha256"),
    **conflicting_keys(),
}


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def read_bytes(path: Path, key: str, limit: int = MAX_FILE_BYTES) -> bytes:
    """Return the content of a file of at most `limit` bytes. A refusal names the case `key`."""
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
    """Return the content and the SHA-256 of a file that a case in `folder` names."""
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


def locate(source: Source) -> tuple[str, Path | None]:
    """Return the name of a case for messages, and its file, which is None for a mapping."""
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
    """Return the tables of a TOML file. A syntax error is refused with its line and a remedy."""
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


def _keeps_case(path: KeyPath) -> bool:
    """Return whether the keys at `path` keep their letter case, as names of bodies or sides do."""
    return path == ("bodies",) or path[-2:] == ("geometry", "sides")


def _holds_mesh_array(path: KeyPath) -> bool:
    """Return whether `path` is that of the nodes, the cells or one side's facets of a mesh."""
    if path[-3:-1] == ("geometry", "sides"):
        return isinstance(path[-1], str)
    in_mesh_table = path[-2:-1] == ("geometry",) or path[:1] == ("crack",)
    return in_mesh_table and path[-1] in ("nodes", "cells")


def _normalise_table(value: Mapping[Any, Any], path: KeyPath) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for typed, item in value.items():
        key = str(typed).strip() if _keeps_case(path) else str(typed).strip().lower()
        item = normalise(item, (*path, key))
        if key in table:
            if path or key not in _JOINED_LISTS:
                raise BadKeyError(dotted((*path, key)), "it is given twice. Remove one.")
            item = as_list(table[key]) + as_list(item)
        if item is not None:
            table[key] = item
    return table


def normalise(value: Any, path: KeyPath = ()) -> Any:
    """Return a deep copy made of dicts, lists and Python scalars, with keys in lower case.

    The arrays of a mesh become NumPy arrays instead, so that a large one stays cheap. A key whose
    value is None is left out. `path` is where `value` stands in the case.
    """
    if type(value) in (float, int, bool):
        return value
    if isinstance(value, str):
        if UNREADABLE in value:
            raise BadKeyError(dotted(path), "it has unreadable letters. Save the file as UTF-8.")
        return str(value)
    if len(path) > _MAX_DEPTH:
        raise BadKeyError(dotted(path), "it is nested too deeply. Check the brackets.")
    if isinstance(value, Mapping):
        return _normalise_table(value, path)
    array_like = isinstance(value, list | tuple) or hasattr(value, "__array__")
    if array_like and _holds_mesh_array(path) and not np.ma.is_masked(value):
        with suppress(ValueError):  # a ragged list goes on as a list, for the schema to explain
            return np.array(value)
    if isinstance(value, np.ndarray):
        return normalise(value.tolist(), path)
    if isinstance(value, list | tuple):
        return [normalise(item, (*path, i)) for i, item in enumerate(value)]
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def parse_overrides(settings: Iterable[str] | None) -> dict[str, Any]:
    """Return the overrides that `--set KEY=VALUE` items give.

    A value is TOML or a bare word. The word `none` gives None, which removes the key.
    """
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
    """Return the index or key that `part` names in the list or table `parent`.

    `part` is one component of an override's dotted `key`, and `path` leads to `parent`.
    The index just past the end of a list of tables appends a new table.
    """
    if isinstance(parent, list):
        last = len(parent) if path[-1] in _LISTS else len(parent) - 1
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
    if not _keeps_case(tuple(path)):
        return part.lower()
    return match_name(part, parent) or part


def _apply_override(
    tables: dict[str, Any], key: str, value: Any, given: set[str], padded_keys: set[str]
) -> None:
    """Set the dotted `key` to `value`, creating the tables on the way to it.

    `given` collects the keys that overrides have set, and `padded_keys` the vectors that they
    created.
    """
    parts = [part.strip() for part in re.sub(r"\[(\w+)\]", r".\1", key).split(".")]
    if not all(parts) or len(parts) > _MAX_DEPTH:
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
                padded_keys.add(dotted([*path, slot]))
        if following == "2" and dotted([*path, slot]) in padded_keys and parent[slot][2:] == []:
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
    padded_keys.discard(dotted([*path, slot]))
    for replaced in _REPLACED_KEYS.get(str(slot), ()):
        if value is not None and dotted([*path, replaced]) not in given:
            parent.pop(replaced, None)


def apply_overrides(tables: dict[str, Any], overrides: Mapping[str, Any] | None) -> set[str]:
    """Change normalised tables in place. None unsets a key, or removes an item from a list.

    An override such as "motion.velocity.1" creates its vector if that is missing, before the
    dimension is known. Return the dotted keys of such vectors, which may lack their z component.
    """
    if overrides is not None and not isinstance(overrides, Mapping):
        raise BadKeyError("overrides", 'give a mapping such as {"geometry.h": 0.025}.')
    given: set[str] = set()
    padded_keys: set[str] = set()
    for key, value in (overrides or {}).items():
        _apply_override(tables, str(key), value, given, padded_keys)
    return padded_keys

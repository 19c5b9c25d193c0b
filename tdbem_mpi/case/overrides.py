"""Changes to a case's tables by dotted keys, as `--set` gives them."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

from tdbem_mpi.case.source import as_list, normalise
from tdbem_mpi.case.validation import dotted
from tdbem_mpi.errors import CaseError
from tdbem_mpi.runtime.messages import BadKeyError, brief, match_name, suggest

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

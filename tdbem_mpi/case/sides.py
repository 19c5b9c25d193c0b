"""The meaning of names: which body, and which segments of its outline."""

from collections.abc import Mapping, Sequence

import numpy as np

from tdbem_mpi.arrays import Bools
from tdbem_mpi.geometry.outline import WHOLE, Outline
from tdbem_mpi.runtime.messages import BadKeyError, brief, match_name, suggest

Selection = dict[int, Bools]  # for each body that is named, a mask over its outline's segments


def find_body(word: str, names: Sequence[str], key: str) -> int:
    name = match_name(word, names)
    if name is None:
        advice = suggest(word, names) if any(names) else "This case has no [bodies]; remove it."
        raise BadKeyError(key, f"unknown body {brief(word)}. {advice}")
    return names.index(name)


def find_owner(word: str | None, names: Sequence[str], key: str) -> int:
    """The body of a table, which need not name a lone one."""
    if word is None and len(names) > 1:
        raise BadKeyError(key, f"it is missing. Name one of: {', '.join(names)}.")
    return 0 if word is None else find_body(word, names, key)


def _find_side(word: str, outline: Outline) -> Bools | None:
    sides = outline.mesh.sides
    name = match_name(word, sides) or outline.numbers.get(word.strip())
    member = np.zeros(len(outline.mesh.elements), dtype=bool)
    if name is not None:
        member[sides[name]] = True
        return member
    whole = ~outline.mesh.crack_elements
    return whole if word.strip().casefold() == WHOLE and whole.any() else None


def _find(word: str, outlines: Mapping[str, Outline], key: str) -> tuple[int, Bools]:
    names = list(outlines)
    head, _, tail = word.partition(".")
    readings = [(names[0], word)] if len(names) == 1 else []
    if body := match_name(head, names):
        readings.append((body, tail))
    for body, side in readings:
        member = _find_side(side, outlines[body])
        if member is not None:
            return names.index(body), member
        ignored = outlines[body].ignored
        if group := match_name(side, ignored):
            raise BadKeyError(key, f"the group {brief(word)} {ignored[group]}")
    choices = [
        f"{body}.{side}" if body else side
        for body, outline in outlines.items()
        for side in (*outline.mesh.sides, WHOLE)
        if _find_side(side, outline) is not None
    ]
    raise BadKeyError(key, f"unknown side {brief(word)}. {suggest(word, choices)}")


def select(words: Sequence[str], outlines: Mapping[str, Outline], key: str) -> Selection:
    if not words:
        raise BadKeyError(key, "the list is empty. Name at least one side.")
    selection: Selection = {}
    for word in words:
        body, member = _find(word, outlines, key)
        selection[body] = selection.get(body, False) | member
    return selection


def select_one(
    words: Sequence[str], outlines: Mapping[str, Outline], key: str
) -> tuple[int, Bools]:
    """Sides that must all belong to one body."""
    first, *others = select(words, outlines, key).items()
    if others:
        raise BadKeyError(key, "it names sides of several bodies. Write one [[contact]] for each.")
    return first

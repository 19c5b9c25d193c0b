"""The wording that all refusals of a case share.

Places as short text, which still tells them apart far from the origin.
"""

import difflib
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from tdbem_mpi.arrays import Floats
from tdbem_mpi.errors import CaseError


class BadKeyError(CaseError):
    """A refusal that names its key. The loader adds the name of the case file."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key}: {problem}" if key else problem)


def brief(value: object) -> str:
    """A value as the user typed it, short enough for one line."""
    if isinstance(value, int) and abs(value) > 10**60:
        return "a huge number"
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 70 else text[:67] + "..."


def format_point(point: ArrayLike) -> str:
    coordinates = np.asarray(point, dtype=float) + 0.0
    return f"({', '.join(f'{x:.9g}' for x in coordinates)})"


def suggest(word: str, choices: Iterable[str]) -> str:
    """The advice after an unknown word: the nearest choice, then all of them."""
    by_case = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(word[:100].casefold(), by_case, n=1)
    guess = f"Did you mean '{by_case[nearest[0]]}'? " if nearest else ""
    names = list(by_case.values())
    return f"{guess}Choose from: {', '.join(names[:40])}{', ...' * (len(names) > 40)}."


def match_name(word: str, names: Iterable[str]) -> str | None:
    """The name that `word` spells, exactly or else as the only one in any letter case."""
    names = list(names)
    if word in names:
        return word
    folded = word.strip().casefold()
    alike = [name for name in names if name.strip().casefold() == folded]
    return alike[0] if len(alike) == 1 else None


_LEAST = 4
_MOST = 9


def digits_among(points: Floats) -> int:
    """The significant digits that resolve about a thousandth of the extent of some `points`."""
    extent = np.ptp(points, axis=0).max()
    farthest = np.abs(points).max()
    if farthest >= extent * 10 ** (_MOST - _LEAST):
        return _MOST
    return _LEAST + int(np.log10(max(farthest / extent, 1)))


def format_point_among(point: Floats, points: Floats) -> str:
    """As in "(0.25, 0)". A coordinate that is only rounding beside the others is 0."""
    digits = digits_among(points)
    shown = np.where(abs(point) > 0.1 ** (digits + 1) * abs(point).max(), point, 0.0)
    return f"({', '.join(f'{x:.{digits}g}' for x in shown)})"


def body_key(body: str, table: str) -> str:
    return f"bodies.{body}.{table}" if body else table

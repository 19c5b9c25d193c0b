"""Pieces of the messages to users: keys, values, points, and suggestions for misspelt names."""

import difflib
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from tdbem_mpi.arrays import Floats
from tdbem_mpi.errors import CaseError

# Significant digits of a coordinate. A body far from the origin needs more than the least.
_MIN_DIGITS = 4
_MAX_DIGITS = 9


class BadKeyError(CaseError):
    """Bad input under one key of the case. The loader adds the name of the case file."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key}: {problem}" if key else problem)


def brief(value: object) -> str:
    """Return a value as the user typed it, shortened to fit one line."""
    if isinstance(value, int) and abs(value) > 10**60:
        return "a huge number"
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 70 else text[:67] + "..."


def format_point(point: ArrayLike) -> str:
    """Return a point as text, such as "(0.25, 0)", with nine significant digits."""
    coordinates = np.asarray(point, dtype=float) + 0.0  # turns -0 into 0
    return f"({', '.join(f'{x:.9g}' for x in coordinates)})"


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return the advice for an unknown `word`: the most similar choice, then the list of all."""
    by_case = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(word[:100].casefold(), by_case, n=1)
    guess = f"Did you mean '{by_case[nearest[0]]}'? " if nearest else ""
    names = list(by_case.values())
    if len(names) > 40:
        names[40:] = ["..."]
    return f"{guess}Choose from: {', '.join(names)}."


def match_name(word: str, names: Iterable[str]) -> str | None:
    """Return the name that equals `word`, or None if none matches.

    Failing an exact match, letter case and outer spaces are ignored, if just one name then matches.
    """
    names = list(names)
    if word in names:
        return word
    folded = word.strip().casefold()
    alike = [name for name in names if name.strip().casefold() == folded]
    return alike[0] if len(alike) == 1 else None


def digits_among(points: Floats) -> int:
    """Return the significant digits that resolve about a thousandth of the `points`' extent."""
    extent = np.ptp(points, axis=0).max()
    farthest = np.abs(points).max()
    if farthest >= extent * 10 ** (_MAX_DIGITS - _MIN_DIGITS):
        return _MAX_DIGITS
    return _MIN_DIGITS + int(np.log10(max(farthest / extent, 1)))


def format_point_among(point: Floats, points: Floats) -> str:
    """Return a point as text, with enough digits to locate it among `points` (count, d).

    A coordinate that is only rounding error beside the others is shown as 0.
    """
    digits = digits_among(points)
    shown = np.where(abs(point) > 0.1 ** (digits + 1) * abs(point).max(), point, 0.0)
    return f"({', '.join(f'{x:.{digits}g}' for x in shown)})"


def body_key(body: str, table: str) -> str:
    """Return the dotted key of a body's TOML `table`, such as "bodies.ball.material".

    The only body of a case may have the name "". Its tables are then at the top level.
    """
    return f"bodies.{body}.{table}" if body else table

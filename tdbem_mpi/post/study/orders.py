"""Observed orders and Richardson's limit, for a sequence whose mesh size halves."""

import math
from collections.abc import Sequence
from itertools import pairwise

ORDER_SPREAD = 0.2  # the last two orders of an asymptotic sequence differ by no more
SLOWEST_ORDER = 0.25  # below this, extrapolation would amplify the last change over fivefold


def orders(sizes: Sequence[float], floor: float = 0.0) -> list[float]:
    """log2(e[k-1] / e[k]) for each k. NaN where there is none: a size at or below `floor`."""
    return [math.nan] + [
        math.log2(coarse / fine) if coarse > floor and fine > floor else math.nan
        for coarse, fine in pairwise(sizes)
    ]


def changes(values: Sequence[float]) -> list[float]:
    """v[k] - v[k-1] for each k, with NaN first."""
    return [math.nan] + [fine - coarse for coarse, fine in pairwise(values)]


def richardson(values: Sequence[float], floor: float = 0.0) -> float | None:
    """The limit of v = limit + C h^p through the last three values, if they fit that law."""
    if len(values) < 3:
        return None
    first, last = changes(values)[-2:]
    if abs(last) <= floor or first / last < 2**SLOWEST_ORDER:
        return None
    return values[-1] + last / (first / last - 1)


def doubt(errors: Sequence[float], floor: float = 0.0) -> str | None:
    """Why these errors, or signed changes, do not show an asymptotic range. None if they do."""
    last = [error for error in errors if not math.isnan(error)][-3:]
    if last and abs(last[-1]) <= floor:
        return None
    if any(coarse * fine < 0 for coarse, fine in pairwise(last)):
        return "it does not change in one direction"
    observed = orders([abs(error) for error in last], floor)[1:]
    if not all(order >= SLOWEST_ORDER for order in observed):
        return "it does not settle"
    if len(observed) < 2:
        return "there are too few levels to compare two orders"
    if abs(observed[1] - observed[0]) > ORDER_SPREAD:
        return f"its last two orders are {observed[0]:.2f} and {observed[1]:.2f}"
    return None

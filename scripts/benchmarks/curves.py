"""Work-precision curves: time solvers in alternation, and compare them at equal error."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.measure import report


class Point(NamedTuple):
    setting: str
    error: float
    seconds: float


Ladder = Sequence[Callable[[], Point]]  # each rung solves the case at one setting
Rounds = list[list[Point]]  # one solver's points, by round and rung


class NotBracketedError(Exception):
    """A time was asked for at an error beyond the ends of a curve."""


def alternate(ladders: Mapping[str, Ladder], rounds: int) -> dict[str, Rounds]:
    """Every solver runs its ladder once a round, so that a slow spell of the host hits all."""
    measured: dict[str, Rounds] = {solver: [] for solver in ladders}
    order = list(ladders)
    for _ in range(rounds):
        for solver in order:
            measured[solver].append([rung() for rung in ladders[solver]])
        order.reverse()
    return measured


def envelope(points: Sequence[Point]) -> list[Point]:
    """The points that no other beats in both time and error, by rising error."""
    best: list[Point] = []
    for point in sorted(points, key=lambda p: (p.error, p.seconds)):
        if not best or point.seconds < best[-1].seconds:
            best.append(point)
    return best


def time_at(points: Sequence[Point], error: float) -> float:
    """The time to an error, interpolated on the envelope in logarithms."""
    errors = [point.error for point in points]
    if not min(errors) <= error <= max(errors):
        raise NotBracketedError(f"its errors span {min(errors):.2e} to {max(errors):.2e}")
    curve = np.log([(point.error, point.seconds) for point in envelope(points)])
    # Past the envelope's end the coarser rungs were no faster, so the time stays level there.
    return float(np.exp(np.interp(np.log(error), *curve.T)))


def medians(rounds: Rounds) -> list[Point]:
    return [
        rung[0]._replace(seconds=float(np.median([point.seconds for point in rung])))
        for rung in zip(*rounds, strict=True)
    ]


def show(measured: Mapping[str, Rounds]) -> None:
    """Print each rung's error and median time, with a star on the envelope."""
    for solver, rounds in measured.items():
        points = medians(rounds)
        best = envelope(points)
        for point in points:
            figures = f"{point.error:9.2e}{point.seconds:9.4f} s{' *' if point in best else ''}"
            print(f"    {solver:<10}{point.setting:<42}{figures}")


def report_ratio(
    measured: Mapping[str, Rounds], over: str, under: str, error: float, least: float | None = None
) -> None:
    """Print the median and range, over the rounds, of one solver's time over another's."""
    what = f"to {error:.2g}: {over} time over {under} time"
    times = {}
    for solver in (over, under):
        try:
            times[solver] = np.array([time_at(points, error) for points in measured[solver]])
        except NotBracketedError as reason:
            print(f"  {what}: NOT MEASURED. Extend the ladder of {solver}: {reason}.")
            return
    ratios = times[over] / times[under]
    seconds = f"{np.median(times[over]):.3g} s over {np.median(times[under]):.3g} s"
    note = f"  ({ratios.min():.3g} to {ratios.max():.3g}; {seconds})"
    report(what, float(np.median(ratios)), ">=" if least else "", least or 0.0, note)

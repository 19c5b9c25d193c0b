"""Time to a given accuracy in three dimensions, against explicit finite elements and CalculiX."""

import shutil
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any

from fem import solid_steps, solids
from fem.solids import BALL_END, PATCH, PEAK_PRESSURE, RADIUS

from benchmarks import calculix_ball, curves, solid_cavity
from benchmarks.accuracy import BASELINE, OURS
from benchmarks.checkout import BUDGET
from benchmarks.curves import Ladder, Point, Rounds
from benchmarks.measure import best_time, probe_error
from tdbem_mpi import Result, solve

SCALED = "scaled"
CALCULIX = "CalculiX"
BALL_ERROR = 0.05
CUBE_ERROR = 0.035
MOST_ROUNDS = 3
CALCULIX_SECONDS = 300
CALCULIX_STEPS = 20
# Ours: smallest edges in the contact's radius, and steps. The others: cells across the first block.
BALL_RUNGS = (1, 16), (1.5, 20), (2, 24), (3, 32)
BALL_CELLS = (2, 4, 6, 8, 12)
CALCULIX_CELLS = (4, 6)
SCALED_STEPS = 40  # for each of those cells; 30 is about the least that the ball's mass allows
CUBE_RUNGS = 4, 6, 8
CUBE_CELLS = (1, 10), (1, 12), (1, 16), (2, 2), (2, 4), (2, 6)  # the order, and the cells
FLOOR = {"normal": [0, 0, 1]}


def ball_case(across: float, steps: int) -> dict[str, Any]:
    return {
        "material": solids.STEEL._asdict(),
        "geometry": {
            "shape": "sphere",
            "center": [0, 0, RADIUS],
            "radius": RADIUS,
            "h": 0.6 * RADIUS,
            "refine": [{"at": [0, 0, 0], "radius": PATCH / 2, "h": PATCH / across}],
            "where": {"foot": f"z < {(2 * PATCH) ** 2 / (2 * RADIUS)}"},
        },
        "time": {"end": BALL_END, "step": BALL_END / steps},
        "motion": {"velocity": [0, 0, -solids.SPEED]},
        "contact": [{"on": "foot", "plane": FLOOR}],
    }


def cube_case(cells: int) -> dict[str, Any]:
    return {
        "material": solids.CUBE._asdict(),
        "geometry": {
            "shape": "box",
            "from": [0, 0, 0],
            "to": [1, 1, 1],
            "h": 1 / cells,
            "where": {"quarter": "(x > 0.5) * (y > 0.5) * (nz > 0.5)"},
        },
        "time": {"end": solids.CUBE_END},
        "boundary": [{"on": "quarter", "pressure": "0.01 * sin(pi * t)^2 * H(1 - t)"}],
        "contact": [{"on": "bottom", "plane": FLOOR}],
        "probe": [{"name": name, "at": at} for name, at in solids.CUBE_PROBES.items()],
    }


@cache
def _compile() -> None:
    solve(cube_case(2))
    solve(ball_case(*BALL_RUNGS[0]))
    solid_steps.solve(solids.ball(2))


def _setting(result: Result) -> str:
    return f"{len(result.elements)} triangles, {len(result.time) - 1} steps"


def _pressure_error(peak: float) -> float:
    return abs(peak / PEAK_PRESSURE - 1)


def _our_ball(across: float, steps: int) -> Point:
    result, seconds = best_time(lambda: solve(ball_case(across, steps)), BUDGET)
    return Point(_setting(result), _pressure_error(result["contact/pressure"].max()), seconds)


def _our_cube(cells: int) -> Point:
    result, seconds = best_time(lambda: solve(cube_case(cells)), BUDGET)
    return Point(_setting(result), probe_error("cube", result.time, result.probes), seconds)


def _explicit_ball(cells: int, steps: int | None) -> Point:
    run, seconds = best_time(lambda: solid_steps.solve(solids.ball(cells), steps), BUDGET)
    setting = f"{run.nodes} nodes, {len(run.time)} steps"
    return Point(setting, _pressure_error(run.pressure.max()), seconds)


def _explicit_cube(order: int, cells: int) -> Point:
    run, seconds = best_time(lambda: solid_steps.solve(solids.cube(cells, order)), BUDGET)
    setting = f"order {order}, {run.nodes} nodes, {len(run.time)} steps"
    return Point(setting, probe_error("cube", run.time, run.probes), seconds)


def _calculix_ladder() -> list[Point]:
    """As far as it gets."""
    points = []
    for cells in CALCULIX_CELLS:
        ball = solids.ball(cells)
        try:
            peak, seconds = calculix_ball.solve(ball, CALCULIX_STEPS, CALCULIX_SECONDS)
        except calculix_ball.FailedError as reason:
            print(f"  CalculiX did not finish with {len(ball.points)} nodes: {reason}.")
            continue
        points.append(Point(f"{len(ball.points)} nodes", _pressure_error(peak), seconds))
    return points


def first_sure_rung(errors: Sequence[float], bound: float) -> int | None:
    """The rung from which all are within the bound. A finer one must confirm it."""
    first = max((rung + 1 for rung, error in enumerate(errors) if not error <= bound), default=0)
    return first if first < len(errors) - 1 else None


def _report_peak(measured: Mapping[str, Rounds], peer: str, least: float | None) -> None:
    """A peak's error changes its sign, so it is not interpolated, and a lucky rung is no result."""
    sure = {}
    for solver in (peer, OURS):
        rung = first_sure_rung([point.error for point in measured[solver][0]], BALL_ERROR)
        if rung is None:
            print(f"  {peer} over {OURS}: NOT MEASURED. Extend the ladder of {solver}.")
            return
        sure[solver] = [[own[rung]._replace(error=BALL_ERROR)] for own in measured[solver]]
    curves.report_ratio(sure, peer, OURS, BALL_ERROR, least)


def _ball(explicit: bool, calculix: bool, rounds: int) -> None:
    print(f"ball: time to Hertz's peak pressure, one core, {rounds} rounds", flush=True)
    if calculix and not shutil.which("ccx"):
        print("  CalculiX is not installed (Debian: calculix-ccx), so it is left out.")
        calculix = False
    if not explicit and not calculix:
        return
    _compile()
    ladders: dict[str, Ladder] = {OURS: [partial(_our_ball, *rung) for rung in BALL_RUNGS]}
    if explicit:
        ladders[BASELINE] = [partial(_explicit_ball, n, None) for n in BALL_CELLS]
        ladders[SCALED] = [partial(_explicit_ball, n, SCALED_STEPS * n) for n in BALL_CELLS]
    measured = curves.alternate(ladders, rounds)
    if calculix:
        measured[CALCULIX] = [_calculix_ladder()]  # once, as it takes far the longest
    curves.show(measured)
    for peer in (solver for solver in measured if solver != OURS):
        _report_peak(measured, peer, None if peer == CALCULIX else 1)


def _cube(rounds: int) -> None:
    print(f"cube: time to a given error, one core, {rounds} rounds", flush=True)
    _compile()
    ladders: dict[str, Ladder] = {
        OURS: [partial(_our_cube, cells) for cells in CUBE_RUNGS],
        BASELINE: [partial(_explicit_cube, *rung) for rung in CUBE_CELLS],
    }
    measured = curves.alternate(ladders, rounds)
    curves.show(measured)
    curves.report_ratio(measured, BASELINE, OURS, CUBE_ERROR)


def run(parts: Sequence[str], rounds: int) -> None:
    if "ball" in parts or "calculix" in parts:
        _ball("ball" in parts, "calculix" in parts, min(rounds, MOST_ROUNDS))
    if "cube" in parts:
        _cube(min(rounds, MOST_ROUNDS))
    if "cavity" in parts:
        solid_cavity.run(min(rounds, MOST_ROUNDS))

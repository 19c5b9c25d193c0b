"""Time to a given accuracy in an unbounded solid, against explicit finite elements."""

from functools import partial
from typing import Any

import numpy as np
from fem import cavity, solid_steps

from benchmarks import curves
from benchmarks.accuracy import BASELINE, OURS
from benchmarks.checkout import BUDGET
from benchmarks.curves import Ladder, Point
from benchmarks.measure import best_time
from tdbem_mpi import solve
from tdbem_mpi.arrays import Floats

ERRORS = 2e-2, 5e-3
RUNGS = (20, 16), (80, 16), (180, 16), (320, 24)  # triangles and steps
CELLS = (1, 4), (1, 6), (1, 8), (1, 12), (2, 3), (2, 4)  # the order, and the cells along a side


def cavity_case(triangles: int, steps: int) -> dict[str, Any]:
    return {
        "material": cavity.ROCK._asdict(),
        "geometry": {"shape": "sphere", "radius": 1, "elements": triangles, "domain": "exterior"},
        "time": {"end": cavity.END, "step": cavity.END / steps},
        "boundary": [{"on": "boundary", "pressure": cavity.FORMULA}],
    }


def wall_error(time: Floats, points: Floats, displacement: Floats) -> float:
    """Relative L2 norm over the steps and the wall's nodes, of `displacement` (time, nodes, 3)."""
    outward = points / np.linalg.norm(points, axis=1, keepdims=True)
    exact = cavity.wall_motion(time)[:, None, None] * outward
    return float(np.linalg.norm(displacement - exact) / np.linalg.norm(exact))


def _ours(triangles: int, steps: int) -> Point:
    result, seconds = best_time(lambda: solve(cavity_case(triangles, steps)), BUDGET)
    error = wall_error(result.time, result.points, result.displacement)
    return Point(f"{triangles} triangles, {steps} steps", error, seconds)


def explicit(order: int, cells: int) -> Point:
    mesh = partial(cavity.shells, cells, order)
    run, seconds = best_time(lambda: solid_steps.solve(mesh()), BUDGET)
    moved = np.stack(list(run.probes.values()), axis=1)
    error = wall_error(run.time, mesh().points[: moved.shape[1]], moved)
    return Point(f"order {order}, {run.nodes} nodes, {len(run.time)} steps", error, seconds)


def run(rounds: int) -> None:
    print(f"cavity: time to a given error, one core, {rounds} rounds", flush=True)
    ladders: dict[str, Ladder] = {
        OURS: [partial(_ours, *rung) for rung in RUNGS],
        BASELINE: [partial(explicit, *rung) for rung in CELLS],
    }
    for ladder in ladders.values():
        ladder[0]()  # compiles
    measured = curves.alternate(ladders, rounds)
    curves.show(measured)
    for error in ERRORS:
        curves.report_ratio(measured, BASELINE, OURS, error)

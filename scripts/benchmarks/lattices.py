"""Flat regular meshes: how their cost grows, their parallel speed-up, and their memory."""

from typing import Any

import numpy as np

from benchmarks.measure import in_worker, report
from benchmarks.resources import report_prediction

ROCK = {"density": 1, "cp": 1, "cs": 3**-0.5}


def stamped_ground(dimension: int, cells: int) -> dict[str, Any]:
    """A wavy stamp with friction presses on a surface of length 1, while a P wave crosses it twice.

    All its nodes are contact points. The absorbers are a sixth as long.
    """
    corner = 0.5 if dimension == 2 else [0.5, 0.5]
    shape, y = ("half-plane", "0") if dimension == 2 else ("half-space", "y")
    ripples = f"0.1 * cos(31 * x + 9 * {y}) + 0.1 * cos(11 * x - 37 * {y})"
    clearance = f"1e-4 * (0.2 + {ripples} + 2 * (x^2 + {y}^2) - sin(t))"
    geometry = {"shape": shape, "from": np.negative(corner).tolist(), "to": corner}
    return {
        "material": ROCK,
        "geometry": geometry | {"h": 1 / cells, "absorber": round(cells / 6) / cells},
        "time": {"end": 2, "step": 1 / cells},
        "contact": [{"on": "surface", "clearance": clearance, "friction": {"coulomb": 0.3}}],
    }


def _ratio(what: str, runs: list[list[dict[str, float]]], relation: str, target: float) -> None:
    ratios = [first["total"] / second["total"] for first, second in runs]
    seconds = np.median([[run["total"] for run in pair] for pair in runs], axis=0)
    label = f"{what}: {seconds[0]:.3g} s over {seconds[1]:.3g} s"
    report(
        f"{label} ({min(ratios):.3g} to {max(ratios):.3g})",
        float(np.median(ratios)),
        relation,
        target,
    )


def run_growth(rounds: int) -> None:
    print("A stamp on a lattice: halving h and the step")
    for dimension, cells, target in ((2, 600, 10), (3, 24, 20)):
        cases = [stamped_ground(dimension, count) for count in (2 * cells, cells)]
        runs = [[in_worker(case, {}) for case in cases] for _ in range(rounds)]
        _ratio(f"{dimension}D, {2 * cells} over {cells} cells", runs, "<=", target)


def run_fault(rounds: int) -> None:
    print("tpv3")
    runs = [[in_worker("tpv3", {}, ranks) for ranks in (1, 2)] for _ in range(rounds)]
    _ratio("speed-up on 2 ranks", runs, ">=", 1.6)
    report(
        "the same of dgemm", float(np.median([two["dgemm"] / one["dgemm"] for one, two in runs]))
    )
    for ranks, run in enumerate(runs[0], 1):
        report(f"peak memory on {ranks} rank(s), GB", run["peak"] / 1e9, "<=", 4)
    report_prediction(runs[0])


def run_large() -> None:
    print("A stamp on a half-space of 150 x 150 nodes, 298 steps, on 2 ranks")
    run = in_worker(stamped_ground(3, 149), {"geometry.absorber": None}, 2)
    report("seconds", run["total"])
    report("peak memory, GB", run["peak"] / 1e9, "<=", 16)
    report_prediction([run])

"""Lamb's problem: the time to 1% at 1280 m, against finite elements with absorbing edges."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from fem import lamb
from fem.lamb import Grid, Layer

from benchmarks import curves
from benchmarks.accuracy import OURS
from benchmarks.checkout import BUDGET
from benchmarks.curves import Ladder, Point
from benchmarks.measure import best_time, probe_error
from tdbem_mpi import load_case, solve

ERROR = 0.01
LEAST = 5
MOST_ROUNDS = 3
# Each solver's steps and absorbers are the cheapest that a search found for this error.
OUR_CELLS = 128, 144, 160, 176  # from the force to the probe
PEERS = {
    "linear": [
        Grid(1, cells, round(4.04 * cells), Layer(1310, 850, 110, 10), Layer(150, 1350, 400, 8))
        for cells in (560, 640, 720)
    ],
    "spectral": [
        Grid(4, cells, 100 * cells, Layer(1440, 700, 900, 10), Layer(170, 1100, 375, 8))
        for cells in (27, 29, 31, 33)
    ],
}


def _settings(cells: int) -> Mapping[str, Any]:
    h = lamb.PROBE / cells
    return {
        "geometry.h": h,
        "geometry.from": -5 * h,
        "geometry.to": lamb.PROBE + 5 * h,
        "geometry.absorber": round(0.33 * cells) * h,
        "time.step": lamb.END / round(5.4 * cells),
        "method.free_traction": "solved",
        "probe.0": None,
    }


def _ours(cells: int) -> Point:
    result, seconds = best_time(lambda: solve(load_case("lamb", _settings(cells))), BUDGET)
    setting = f"{len(result.elements)} elements, {len(result.time) - 1} steps"
    return Point(setting, probe_error("lamb", result.time, result.probes), seconds)


def finite_elements(grid: Grid) -> Point:
    lamb.solve(grid._replace(steps=2))  # compiles for its width
    (time, moved, nodes), seconds = best_time(partial(lamb.solve, grid), BUDGET)
    error = probe_error("lamb", time, {"r1280": moved})
    return Point(f"{nodes} nodes, {grid.steps} steps", error, seconds)


def run(rounds: int) -> None:
    rounds = min(rounds, MOST_ROUNDS)
    print(f"lamb: time to a given error at 1280 m, one core, {rounds} rounds", flush=True)
    _ours(OUR_CELLS[0])  # compiles
    ladders: dict[str, Ladder] = {OURS: [partial(_ours, cells) for cells in OUR_CELLS]}
    for peer, grids in PEERS.items():
        ladders[peer] = [partial(finite_elements, grid) for grid in grids]
    measured = curves.alternate(ladders, rounds)
    curves.show(measured)
    for peer in PEERS:
        curves.report_ratio(measured, peer, OURS, ERROR, LEAST)

"""Arithmetic rate, parallel speed-up and memory. Every run has a process of its own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.measure import in_worker, report
from tdbem_mpi import load_case, solve

Figures = dict[str, float]


def irregular_polygon(count: int, steps: int) -> dict[str, Any]:
    """No two pairs are congruent. A tenth of the sides is loaded, and a tenth may touch a floor."""
    rng = np.random.default_rng(0)
    fraction = np.arange(count) / count
    angle = 2 * np.pi * (fraction + rng.uniform(-0.15, 0.15, count) / count)
    radius = 1 + 0.15 * np.cos(3 * angle + 1) + rng.uniform(-0.6, 0.6, count) / count
    z = radius * np.exp(1j * angle)
    step = np.abs(z - np.roll(z, 1)).mean() / 2
    sides = np.select(
        [abs(fraction - 0.25) < 0.05, abs(fraction - 0.7) < 0.05], ["top", "foot"], ""
    )
    points = np.column_stack([z.real, z.imag]).tolist()
    return {
        "material": {"density": 1, "cp": 2, "cs": 1},
        "geometry": {"shape": "polygon", "points": points, "sides": sides.tolist(), "h": 1},
        "time": {"end": steps * step, "step": step},
        "boundary": [{"on": "top", "pressure": "0.01 * H(0.3 - t)"}],
        "contact": [{"on": "foot", "plane": {"normal": [0, 1], "offset": z.imag.min()}}],
    }


def report_prediction(runs: list[Figures]) -> None:
    worst = max(abs(run["predicted"] / run["peak"] - 1) for run in runs)
    report("largest relative error of the predicted peak memory", worst, "<=", 0.25)


def on_one_and_two(
    case: Any, overrides: dict[str, float], rounds: int, repeats: int = 2
) -> list[list[Figures]]:
    """The two alternate, so that both meet the same noise."""
    runs = [[in_worker(case, overrides, ranks, repeats) for ranks in (1, 2)] for _ in range(rounds)]

    def show(what: str, figure: Callable[[Figures, Figures], float], *target: Any) -> None:
        values = [figure(*pair) for pair in runs]
        report(
            f"{what} ({min(values):.3g} to {max(values):.3g})", float(np.median(values)), *target
        )

    show("seconds on one rank", lambda one, _: one["total"])
    show("assembly's share of them", lambda one, _: one["assembly"] / one["total"])
    show("dgemm, GFLOP/s", lambda one, _: one["dgemm"] / 1e9)
    rate = "history sum's rate over dgemm's"
    show(rate, lambda one, _: one["flops"] / one["history"] / one["dgemm"], ">=", 0.5)
    show("speed-up on 2 ranks", lambda one, two: one["total"] / two["total"], ">=", 1.7)
    show("the same of the assembly", lambda one, two: one["assembly"] / two["assembly"])
    show("the same of dgemm", lambda one, two: two["dgemm"] / one["dgemm"])
    show("peak memory of 2 ranks, GB", lambda _, two: two["peak"] / 1e9)
    report_prediction(runs[0])
    return runs


def run_parallel(rounds: int) -> None:
    print("square-bounce, h = dt = 0.0125, T = 4")
    on_one_and_two("square-bounce", {"geometry.h": 0.0125, "time.step": None}, rounds)
    print("Irregular polygon of 320 elements, 800 steps")
    on_one_and_two(irregular_polygon(320, 800), {}, rounds)


def run_search() -> None:
    print("The contact search's share of the time loop, one core")
    for name in ("hertz-impact", "billiards", "hopkinson-bar", "disk-on-block"):
        run = in_worker(name, {}, 1, 3)
        report(name, run["search"] / run["steps"], "<=", 0.1)


def run_memory() -> None:
    print("Long and large runs, one core")
    short, long = (
        in_worker("square-bounce", {"geometry.h": 0.025, "time.step": None, "time.end": end}, 1, 3)
        for end in (4, 40)
    )
    report("square-bounce, T = 40 over T = 4: peak memory", long["peak"] / short["peak"], "<=", 1.3)
    report("square-bounce, T = 40 over T = 4: time", long["total"] / short["total"], "<=", 12)
    large = in_worker(irregular_polygon(640, 800), {})
    report("polygon of 640 elements, 800 steps: seconds", large["total"])
    report("polygon of 640 elements, 800 steps: peak memory, GB", large["peak"] / 1e9)
    report_prediction([short, long, large])

    changes = []
    for name, h in (
        ("slit-1", 0.004),
        ("square-2", 0.02),
        ("boulder", 0.02),
        ("bar-bounce", 0.125),
    ):
        compressed, exact = (
            solve(load_case(name, {"geometry.h": h, "time.end": 2} | more)).displacement
            for more in ({}, {"method.compression": 0})
        )
        changes.append(np.abs(compressed - exact).max() / np.abs(exact).max())
    report("largest change of displacement by compression, four examples", max(changes), "<=", 1e-5)


def run_large() -> None:
    print("Irregular polygon of 2560 elements, 2200 steps: all lags and tails, on 2 ranks")
    run = in_worker(irregular_polygon(2560, 2200), {}, 2)
    report("seconds", run["total"])
    report("peak memory, GB", run["peak"] / 1e9, "<=", 20)
    report_prediction([run])

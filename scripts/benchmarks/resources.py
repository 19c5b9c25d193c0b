"""Arithmetic rate, parallel speed-up and memory. Every run has a process of its own."""

import numpy as np

from benchmarks.measure import in_worker, report
from tdbem_mpi import load_case, solve


def _irregular_polygon() -> dict[str, object]:
    """200 sides of different lengths and directions, so that no two pairs are congruent."""
    rng = np.random.default_rng(0)
    angle = 2 * np.pi * (np.arange(200) + rng.uniform(-0.15, 0.15, 200)) / 200
    z = (1 + 0.15 * np.cos(3 * angle + 1) + rng.uniform(-0.003, 0.003, 200)) * np.exp(1j * angle)
    step = np.abs(z - np.roll(z, 1)).mean() / 2
    return {
        "material": {"density": 1, "cp": 2, "cs": 1},
        "geometry": {"shape": "polygon", "points": np.c_[z.real, z.imag].tolist(), "h": 1},
        "time": {"end": 400 * step, "step": step},
        "boundary": [{"on": "boundary", "pressure": "0.01 * H(0.3 - t) * H(x)"}],
    }


def _in_turns(case: object, overrides: dict[str, float], rounds: int) -> list[dict[str, float]]:
    """The best figures of 1 and of 2 ranks. They alternate, so that both meet the same noise."""
    runs = [[in_worker(case, overrides, ranks, 3) for ranks in (1, 2)] for _ in range(rounds)]
    best = [
        {key: min(run[key] for run in side) for key in side[0]} for side in zip(*runs, strict=True)
    ]
    for figures, side in zip(best, zip(*runs, strict=True), strict=True):
        figures.update({key: max(run[key] for run in side) for key in ("dgemm", "peak")})
    return best


def _prediction(runs: list[dict[str, float]]) -> None:
    worst = max(abs(run["predicted"] / run["peak"] - 1) for run in runs)
    report("largest relative error of the predicted peak memory", worst, "<=", 0.25)


def run_parallel() -> None:
    print("square-bounce, h = dt = 0.0125, T = 4")
    one, two = _in_turns("square-bounce", {"geometry.h": 0.0125}, 6)
    rate = one["flops"] / one["history"]
    print(f"    {one['total']:.2f} s, history {rate / 1e9:.1f} of {one['dgemm'] / 1e9:.1f} GFLOP/s")
    report("history sum's rate over dgemm's", rate / one["dgemm"], ">=", 0.5)
    report("speed-up on 2 ranks", one["total"] / two["total"], ">=", 1.7)
    report("dgemm's own speed-up on 2 ranks", two["dgemm"] / one["dgemm"])
    report("peak memory of 2 ranks, GB", two["peak"] / 1e9, "<=", 2.5)
    _prediction([one, two])

    print("Polygon of 200 elements without congruent pairs, 400 steps")
    one, two = _in_turns(_irregular_polygon(), {}, 6)
    print(f"    assembly {one['assembly']:.2f} s, steps {one['steps']:.2f} s")
    report("assembly time over the steps' time", one["assembly"] / one["steps"], "<=", 1)
    report("speed-up of the assembly on 2 ranks", one["assembly"] / two["assembly"], ">=", 1.8)
    _prediction([one, two])


def run_memory() -> None:
    print("Long and large runs of square-bounce, one core")
    short, long = (
        in_worker("square-bounce", {"geometry.h": 0.025, "time.end": end}, 1, 3) for end in (4, 40)
    )
    report("T = 40 over T = 4 at h = 0.025: peak memory", long["peak"] / short["peak"], "<=", 1.3)
    report("T = 40 over T = 4 at h = 0.025: time", long["total"] / short["total"], "<=", 12)
    large = in_worker("square-bounce", {"geometry.h": 0.00625, "time.end": 2})
    print(f"    h = 0.00625, T = 2: {large['total']:.1f} s")
    report("h = 0.00625, T = 2: peak memory, GB", large["peak"] / 1e9, "<=", 10)
    _prediction([short, long, large])

    changes = []
    for name in ("slit-1", "square-2", "disk", "bar-bounce"):
        compressed, whole = solve(name), solve(load_case(name, {"method.compression": 0}))
        change = np.abs(compressed.displacement - whole.displacement).max()
        changes.append(change / np.abs(whole.displacement).max())
    report("largest change of displacement by compression, four examples", max(changes), "<=", 1e-6)

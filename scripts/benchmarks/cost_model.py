"""A cost model for one step, fitted on this machine and carried to many ranks."""

import numpy as np

from benchmarks.measure import in_worker
from benchmarks.resources import irregular_polygon

LATENCY, BANDWIDTH = 2e-6, 10e9  # assumed of a cluster's network: seconds, bytes a second
COLLECTIVES = 14  # short ones in a step with contact: two GMRES solves, Newton's method, the vote
OVERLAP = 1000  # unknowns that a rank solves for beside its own, in each of two GMRES passes
TOUCHED = 8  # a rank's tiles touch up to this many times n / sqrt(P) unknowns


def run() -> None:
    print("Cost model of the irregular polygon, from 160 to 640 elements, 1200 steps")
    runs = [in_worker(irregular_polygon(count, 1200), {}) for count in (160, 240, 400, 640)]
    column = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    n = column["unknowns"]
    m = column["points"]
    count = column["count"]
    stored = np.polyfit(np.log(n), np.log(column["blocks"]), 1)
    flops = np.polyfit(np.log(n), np.log(column["flops"] / count), 1)
    rate = column["flops"][-1] / column["history"][-1]
    solves, vectors = (np.polyfit(n, column[k] / count, 1) for k in ("solves", "vectors"))
    contact = np.polyfit(m, column["contact"] / count, 1)
    print(f"    stored bytes       {np.exp(stored[1]):.3g} n^{stored[0]:.2f} for n unknowns")
    print(f"    arithmetic a step  {np.exp(flops[1]):.3g} n^{flops[0]:.2f}")
    print(f"    at                 {rate / 1e9:.0f} GFLOP/s a rank")
    for name, line, size in (
        ("solves", solves, "n"),
        ("vectors", vectors, "n"),
        ("contact", contact, "m"),
    ):
        print(f"    {name:<19}{line[1] * 1e6:.0f} us + {line[0] * 1e6:.3f} us {size} a step")

    def power(law: np.ndarray, size: np.ndarray | float) -> np.ndarray:
        return np.exp(np.polyval(law, np.log(size)))

    def serial(size: np.ndarray | float, points: np.ndarray | float) -> np.ndarray:
        return (
            power(flops, size) / rate
            + np.polyval(solves + vectors, size)
            + np.polyval(contact, points)
        )

    ratios = ", ".join(f"{r:.2f}" for r in serial(n, m) * count / column["steps"])
    print(f"    model over measured time of a step: {ratios}")
    print("    PREDICTION for one step")
    print(
        "    elements  ranks  blocks a rank  history   solves  vectors  contact messages efficiency"
    )
    for elements in (2560, 10240):
        size = elements * n[-1] / 640
        points = elements * m[-1] / 640
        for ranks in (64, 1024):
            numbers = 2 * min(size, TOUCHED * size / ranks**0.5) + 4 * points
            parts = (
                power(flops, size) / rate / ranks,
                2 * np.polyval(solves, size / ranks + OVERLAP),
                np.polyval(vectors, size / ranks),
                np.polyval(contact, points),
                2 * np.log2(ranks) * LATENCY * COLLECTIVES + 8 * numbers / BANDWIDTH,
            )
            times = "".join(f"{1e3 * t:6.2f} ms" for t in parts)
            each = power(stored, size) / ranks / 1e9
            efficiency = serial(size, points) / ranks / sum(parts)
            print(f"    {elements:8}{ranks:7}{each:12.2f} GB{times}{efficiency:11.0%}")

"""A cost model for one step, fitted on this machine and carried to many ranks."""

import numpy as np

from benchmarks.measure import in_worker

LATENCY, BANDWIDTH = 2e-6, 10e9  # assumed of a cluster's network: seconds, bytes a second
# In a step with contact: the history's Allreduce and two Allgathers of the solution carry all the
# unknowns. Two GMRES solves and Newton's method add about twelve short collectives.
LONG_MESSAGES, SHORT_MESSAGES = 3, 12
OVERLAP = 1000  # unknowns that a rank solves for beside its own, in each of two GMRES passes


def run() -> None:
    print("Cost model of square-bounce with h = dt, from 80 to 320 elements, T = 8")
    runs = [
        in_worker("square-bounce", {"geometry.h": 1 / m, "time.end": 8}, 1, 2)
        for m in (20, 40, 60, 80)
    ]
    n = np.array([run["unknowns"] for run in runs])
    column = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    # Stored numbers: a window of lags that grows with n, and a fixed margin and tail.
    powers = np.column_stack([n**3, n**2])
    words = np.linalg.lstsq(powers / n[:, None] ** 2, column["blocks"] / 8 / n**2, rcond=None)[0]
    rate = column["flops"][-1] / column["history"][-1]
    solves, vectors = (np.polyfit(n, column[k] / column["count"], 1) for k in ("solves", "vectors"))
    print(f"    stored numbers     {words[0]:.4f} n^3 + {words[1]:.1f} n^2 for n unknowns")
    print(f"    arithmetic a step  4 for each stored number, at {rate / 1e9:.0f} GFLOP/s a rank")
    for name, (slope, fixed) in (("sparse solves", solves), ("vector work", vectors)):
        print(f"    {name:<19}{fixed * 1e6:.0f} us + {slope * 1e6:.3f} us n a step")
    model = 4 * powers @ words / rate + np.polyval(solves + vectors, n)
    ratios = ", ".join(f"{r:.2f}" for r in model * column["count"] / column["steps"])
    print(f"    model over measured time of a step: {ratios}")
    print("    PREDICTION for one step")
    print("    elements  ranks  blocks a rank  history   solves  vectors messages  efficiency")
    for elements in (1280, 2560, 5120):
        size = 4 * elements
        stored = words @ [size**3, size**2]
        serial = 4 * stored / rate + np.polyval(solves + vectors, size)
        for ranks in (64, 1024):
            hops = 2 * np.log2(ranks) * LATENCY * (LONG_MESSAGES + SHORT_MESSAGES)
            parts = (
                4 * stored / rate / ranks,
                2 * np.polyval(solves, size / ranks + OVERLAP),
                np.polyval(vectors, size),
                hops + LONG_MESSAGES * 2 * 8 * size / BANDWIDTH,
            )
            times = "".join(f"{1e3 * t:6.1f} ms" for t in parts)
            each, efficiency = 8 * stored / ranks / 1e9, serial / ranks / sum(parts)
            print(f"    {elements:8}{ranks:7}{each:12.2f} GB{times}{efficiency:12.0%}")

"""Assembly, arithmetic rate, parallel speed-up and memory in three dimensions."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

from benchmarks.measure import in_worker, report
from benchmarks.resources import on_one_and_two, report_prediction


@contextmanager
def irregular_body(triangles: int, steps: int) -> Iterator[dict[str, Any]]:
    """No two pairs are congruent. A tenth of the surface is loaded, and cP dt is the mean edge."""
    nodes = triangles // 2 + 2
    z = 1 - (2 * np.arange(nodes) + 1) / nodes
    angle = 2.399963 * np.arange(nodes)
    points = np.column_stack([np.sqrt(1 - z * z) * f(angle) for f in (np.cos, np.sin)] + [z])
    points += np.random.default_rng(0).uniform(-0.6, 0.6, points.shape) / nodes**0.5
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    elements = ConvexHull(points).simplices
    points *= 1 + 0.15 * np.cos(3 * points[:, :1] + 1)
    corners = points[elements]
    edge = float(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).mean())
    level = np.quantile(corners[:, :, 2].mean(axis=1), 0.9)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "body.obj")
        lines = [f"v {x} {y} {z}" for x, y, z in points.tolist()]
        file.write_text("\n".join(lines + [f"f {a} {b} {c}" for a, b, c in elements + 1]))
        yield {
            "material": {"density": 1, "cp": 1, "cs": 3.5**-0.5},  # Poisson's ratio 0.3
            "geometry": {"shape": "mesh", "file": str(file), "where": {"cap": f"z > {level}"}},
            "time": {"end": steps * edge, "step": edge},
            "boundary": [{"on": "cap", "pressure": "0.001 * H(0.5 - t)"}],
        }


def run_parallel(rounds: int) -> None:
    print("Irregular body of 2000 triangles, 400 steps")
    with irregular_body(2000, 400) as case:
        runs = on_one_and_two(case, {}, rounds, 1)
    ratios = [one["assembly"] / one["steps"] for one, _ in runs]
    what = f"assembly over the steps ({min(ratios):.3g} to {max(ratios):.3g})"
    report(what, float(np.median(ratios)), "<=", 1)


def run_large(triangles: int, limit: float) -> None:
    print(f"Irregular body of {triangles} triangles, 128 steps: all lags, on 2 ranks")
    with irregular_body(triangles, 128) as case:
        run = in_worker(case, {}, 2)
    report("seconds", run["total"])
    report("peak memory, GB", run["peak"] / 1e9, "<=", limit)
    report("predicted, GB", run["predicted"] / 1e9)
    report_prediction([run])

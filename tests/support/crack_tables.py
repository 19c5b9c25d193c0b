"""Cracks whose stress intensity factors are known. Unless stated, mu = cS = a = 1 and nu = 1/4."""

import numpy as np

MATERIAL = {"density": 1.0, "cp": 3**0.5, "cs": 1.0}
LOAD = 1e-4
# K over its static value after a sudden load, from Galerkin solutions in the Laplace domain.
TIMES = 1, 1.5, 2, 3, 4, 6
LINE = [[0.7897, 0.977, 1.149, 1.225, 1.128, 0.975], [1.0393, 1.116, 1.122, 1.079, 1.010, 1.002]]
LINE_PEAKS = 1.3072, 1.1762
PENNY = 1.087, 1.231, 1.301, 0.946, 0.929, 1.017


def line_case(count, grading=0, end=6.0, **tables):
    """A crack from x = -1 to 1, whose faces are suddenly opened and sheared."""
    crack = {"name": "c", "points": [[-1, 0], [1, 0]], "h": 2 / count, "grading": grading}
    return {
        "material": MATERIAL,
        "geometry": {"shape": "plane"},
        "crack": [crack | {"overlap": "intended"}],
        "prestress": {"yy": LOAD, "xy": LOAD},
        "time": {"end": end},
    } | tables


def against(table, time, factors):
    return np.interp(TIMES, time, factors) / table - 1


def line_errors(result):
    """(tips, modes, 7): at the table's times, and then at the peak."""
    factors = result["cracks/intensity"].transpose(1, 2, 0) / (LOAD * np.sqrt(np.pi))
    return np.array(
        [
            [
                [*against(table, result.time, k), k.max() / peak - 1]
                for k, table, peak in zip(tip, LINE, LINE_PEAKS, strict=True)
            ]
            for tip in factors
        ]
    )

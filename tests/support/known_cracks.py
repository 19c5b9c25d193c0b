"""Cracks whose stress intensity factors are known. Unless stated, mu = cS = a = 1 and nu = 1/4."""

import numpy as np

from tdbem_mpi import solve

MATERIAL = {"density": 1.0, "cp": 3**0.5, "cs": 1.0}
LOAD = 1e-4
# K over its static value after a sudden load, from Galerkin solutions in the Laplace domain.
# scripts/reference_values.py recomputes them, and the 2.66 of Chen's plate.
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


def at_rest(case, **tables):
    """The result of a case that starts in balance under its loads, and stays there."""
    return solve(case | {"time": {"end": 0.02, "step": 0.01, "start": "equilibrium"}} | tables)


def penny_case(rings, grading=None, **tables):
    crack = {"name": "c", "center": [0, 0, 0], "normal": [0, 0, 1], "radius": 1, "h": 1 / rings}
    return {
        "material": MATERIAL,
        "geometry": {"shape": "space"},
        "crack": [crack | ({} if grading is None else {"grading": grading})],
        "boundary": [{"on": "c", "pressure": LOAD}],
        "time": {"end": 6.0},
    } | tables


def penny_errors(result):
    """(tips, 6), at the table's times."""
    factors = result["cracks/intensity"][..., 0].T / (2 * LOAD / np.sqrt(np.pi))
    return np.array([against(PENNY, result.time, k) for k in factors])


def sheared_penny_errors(rings, grading=None):
    """At rest under tension and shear: each mode's largest error, over the mode's largest value."""
    result = at_rest(penny_case(rings, grading), boundary=[], prestress={"zz": LOAD, "xz": LOAD})
    x, y, _ = result.points[result["cracks/nodes"]].mean(axis=1).T
    angle = np.arctan2(y, x)
    nu = 0.25
    exact = [0 * angle + 1, 2 / (2 - nu) * np.cos(angle), 2 * (1 - nu) / (2 - nu) * np.sin(angle)]
    exact = 2 * LOAD / np.sqrt(np.pi) * np.transpose(exact)
    return abs(result["cracks/intensity"][-1] - exact).max(axis=0) / abs(exact).max(axis=0)


def arc_errors(count, grading):
    """A quarter circle at rest under equal tension all round: (tips, modes), over the size of K.

    The exact values are Muskhelishvili's.
    """
    half = np.pi / 4
    h = np.pi / 2 / count
    arc = {"name": "c", "center": [0, 0], "radius": 1, "angles": [45, 135], "h": h * 1.0001}
    case = line_case(count, crack=[arc | {"grading": grading}], prestress={"xx": LOAD, "yy": LOAD})
    size = LOAD * np.sqrt(np.pi * np.sin(half)) / (1 + np.sin(half / 2) ** 2)
    exact = np.array([[np.cos(half / 2), sign * np.sin(half / 2)] for sign in (-1, 1)])
    return at_rest(case)["cracks/intensity"][-1] / size - exact


def edge_case(count=20, **crack):
    """A crack of depth 1 in a half-plane, whose faces are slowly pressed apart."""
    return {
        "material": MATERIAL,
        "geometry": {"shape": "half-plane", "from": -10, "to": 10, "h": 1},
        "crack": [{"name": "c", "points": [[0, 0], [0, -1]], "h": 1 / count} | crack],
        "boundary": [{"on": "c", "pressure": f"{LOAD} * sin(pi/2 * min(t/40, 1))^2"}],
        "time": {"end": 60, "step": 0.5},
    }


def edge_error(result):
    return result["cracks/intensity"][-1, 0, 0] / (1.1215 * LOAD * np.sqrt(np.pi)) - 1


def chen_peak(result):
    """K_I over its static value, and its time in microseconds."""
    peak = result.summary["cracks"]["centre"]["k1"]
    return peak["peak"] / (0.4e9 * np.sqrt(np.pi * 2.4e-3)), 1e6 * peak["time"]

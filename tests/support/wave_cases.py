"""Cavities and cracks under plane waves, with a radius, a density and a cP of 1."""

import sys
from pathlib import Path

import numpy as np
from problems import difference, run
from scipy.interpolate import CubicSpline

from tdbem_mpi import interior_fields

sys.path.insert(0, str(Path(__file__).parents[2] / "scripts"))
from reproduction.scattering import on_wall

CS = 3**-0.5
MATERIAL = {"density": 1, "cp": 1, "cs": CS}
SMOOTH = "1e-3 * sin(pi*min(t, 6)/6)^4"
HOOP = {2: 1.880, 4: 2.605, 7.06: 2.9434, 10: 2.810}  # behind a step, at 90 degrees, by time


def smooth(t):
    return 1e-3 * np.sin(np.pi * np.clip(t, 0, 6) / 6) ** 4


def wave(kind="P", stress=SMOOTH, d=2, **keys):
    across = {"polarization": [0, 1, 0]} if (kind, d) == ("S", 3) else {}
    return {"kind": kind, "direction": [1, 0, 0][:d], "stress": stress} | across | keys


def cavity(elements, waves, end=12, d=2, **tables):
    shape = "disk" if d == 2 else "sphere"
    geometry = {"shape": shape, "radius": 1, "elements": elements, "domain": "exterior"}
    case = {"material": MATERIAL, "geometry": geometry, "time": {"end": end}}
    return case | {"wave": waves} | tables


def crack(waves, end=4, d=2, **tables):
    """Its normal is the last axis."""
    points = [[-1, 0], [1, 0]] if d == 2 else [[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]]
    return {
        "material": MATERIAL,
        "geometry": {"shape": "plane" if d == 2 else "space"},
        "crack": {"name": "c", "points": points, "h": 0.125 if d == 2 else 0.5},
        "time": {"end": end},
        "wave": waves,
    } | tables


def hoop_errors(elements, **method):
    result = run(cavity(elements, wave(stress=1e-3), method=method))
    hoop = interior_fields(result, [[0, 1]]).stress[:, 0, 0]
    return np.interp(list(HOOP), result.time, 1e3 * hoop) / list(HOOP.values()) - 1


def wall_error(kind, elements, d=2, **method):
    """The largest of the displacement in the plane z = 0, over its largest value."""
    incident = wave(kind, d=d, origin=[-1, 0, 0][:d])
    result = run(cavity(elements, incident, d=d, method=method))
    nodes = np.abs(result.points[:, 2:]).sum(axis=1) < 1e-9
    x, y = result.points[nodes, :2].T
    exact = on_wall(kind, smooth, 12, np.arctan2(y, x), d, 48)
    expected = CubicSpline(exact.time, exact.displacement)(result.time)
    return difference(result.displacement[:, nodes, :2], expected)

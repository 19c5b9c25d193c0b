"""Small cases with cracks. Poisson's ratio is 1/4, and the shear modulus and cS are 1."""

import numpy as np

from tdbem_mpi.io.result import stored_run

MATERIAL = {"density": 1, "cp": "sqrt(3)", "cs": 1}
MODULUS = 8 / 3  # E / (1 - nu^2)
P = 1e-4
AT_REST = {"end": 0.1, "step": 0.1, "start": "equilibrium"}
PLANE = {"shape": "plane"}
SPACE = {"shape": "space"}
PLATE = {
    "shape": "polygon",
    "points": [[0, -1], [2, -1], [2, 1], [0, 1]],
    "sides": ["bottom", "right", "top", "left"],
    "h": 0.25,
}
CUBE = {"shape": "box", "from": [-1, -1, -1], "to": [1, 1, 1], "h": 1}
PENNY = {"center": [0, 0, 0], "normal": [0, 0, 1], "radius": 1}
OPENED = [{"on": "c", "pressure": P}]


def cracked(geometry, *cracks, **tables):
    """The cracks are called c, d and so on."""
    named = [{"name": name} | crack for name, crack in zip("cdefg", cracks, strict=False)]
    return {"material": MATERIAL, "geometry": geometry, "crack": named, "time": AT_REST} | tables


def openings(result, name="c"):
    """The normal jump at each corner of each element, (times, elements, d), and their measures."""
    part = next(part for part in stored_run(result).bodies if name in part.mesh.cracks)
    mesh = part.mesh
    own = part.mesh.cracks[name]
    jumps = result.displacement[:, part.nodes][:, mesh.elements[own]]
    return -np.einsum("secd,ed->sec", jumps, mesh.normals[own]), mesh.measures[own]


def volume(result, name="c"):
    """Between the faces, at all times."""
    normal, measures = openings(result, name)
    return normal.mean(axis=2) @ measures

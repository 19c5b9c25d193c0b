"""Small mesh files in three dimensions, and what a test asks of the body that is read from one."""

import itertools
import struct

import numpy as np
import pytest

from tdbem_mpi.diagnostics.mesh_input import mesh_warnings
from tdbem_mpi.mesh.boundary import BodyOptions, checked_boundary
from tdbem_mpi.mesh.io import read_mesh_file
from tdbem_mpi.mesh.rigid_body import mass_properties
from tdbem_mpi.mesh.topology import opposite_half_edges
from tdbem_mpi.runtime.messages import BadKeyError

CORNERS = np.array(list(itertools.product((0.0, 1.0), repeat=3)))
QUADS = {
    "left": [0, 1, 3, 2],
    "right": [4, 6, 7, 5],
    "front": [0, 4, 5, 1],
    "back": [2, 3, 7, 6],
    "bottom": [0, 2, 6, 4],
    "top": [1, 5, 7, 3],
}


def cube(low=(0, 0, 0), size=1.0):
    """The corners (12, 3, 3) of its triangles, in the order of QUADS."""
    halves = np.array(list(QUADS.values()))[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
    return np.add(low, size * CORNERS[halves])


def lathe(profile, count):
    """The triangles of a line of (radius, z) that is turned about the z axis."""
    angles = 2 * np.pi * (np.arange(count + 1) % count) / count
    rings = [np.c_[r * np.cos(angles), r * np.sin(angles), 0 * angles + z] for r, z in profile]
    bands = [
        np.stack(corners, axis=1)
        for a, b in itertools.pairwise(rings)
        for corners in ((a[:-1], a[1:], b[1:]), (a[:-1], b[1:], b[:-1]))
    ]
    found = np.concatenate(bands)
    return found[(found != np.roll(found, 1, axis=1)).any(axis=2).all(axis=1)]


def text_stl(**solids):
    lines = []
    for name, triangles in solids.items():
        lines.append(f"solid {name}")
        for corners in triangles:
            vertices = ["  vertex {:.17g} {:.17g} {:.17g}".format(*corner) for corner in corners]
            lines += ["facet normal 0 0 0", " outer loop", *vertices, " endloop", "endfacet"]
        lines.append(f"endsolid {name}")
    return "\n".join(lines).encode()


def binary_stl(triangles):
    facets = (struct.pack("<12fH", 0, 0, 0, *corners.ravel(), 0) for corners in triangles)
    return b"solid, though binary".ljust(80) + struct.pack("<I", len(triangles)) + b"".join(facets)


def read(content, name="part.stl", region=None, scale=1.0, h=None, exterior=False, warnings=None):
    """Return the boundary in a file. It must give no warnings, unless a list is passed for them."""
    found = [] if warnings is None else warnings
    content = content.encode() if isinstance(content, str) else content
    raw = read_mesh_file(content, name, "geometry", h and h / (scale or 1.0))
    options = BodyOptions(region=region, scale=scale, h=h, exterior=exterior)
    outline, findings = checked_boundary(raw, 3, options)
    found += mesh_warnings(raw, findings, "geometry")
    mesh = outline.mesh
    assert warnings is not None or not found
    assert (opposite_half_edges(mesh.elements) >= 0).all()
    assert np.unique(mesh.elements).size == len(mesh.points)
    return mesh


def refused(*arguments, **options):
    with pytest.raises(BadKeyError) as caught:
        read(*arguments, **options)
    return str(caught.value)


def volume(mesh):
    return mass_properties(mesh).volume


def side_areas(mesh):
    return {name: mesh.measures[elements].sum() for name, elements in mesh.sides.items()}

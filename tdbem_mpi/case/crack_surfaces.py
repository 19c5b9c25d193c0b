"""The cracks of a solid."""

from collections.abc import Sequence

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case import schema
from tdbem_mpi.geometry import planar
from tdbem_mpi.geometry.cracks.crack import Crack
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.meshing import Subdivision, check_count, whole_count
from tdbem_mpi.geometry.outline import straight_outline
from tdbem_mpi.geometry.refinement import Zone
from tdbem_mpi.geometry.solid.rectangles import lattice, lattice_triangles
from tdbem_mpi.geometry.solid.splitting import Surface, quartered
from tdbem_mpi.runtime.messages import BadKeyError


def read_crack(table: schema.Crack, key: str, zones: Sequence[Zone]) -> Crack:
    corners = np.array(table.points)
    if len(corners) != 4 or np.abs([1, -1, 1, -1] @ corners).max() > 1e-6 * planar.size(corners):
        raise BadKeyError(f"{key}.points", "give the four corners of a parallelogram, in order.")
    if table.grading:
        raise BadKeyError(f"{key}.grading", "only a two-dimensional crack has it. Remove it.")
    edges = corners[[1, 3]] - corners[0]
    counts = whole_count(np.linalg.norm(edges, axis=1) / table.h)
    check_count(2 * counts.prod(), f"{key}.h")
    rows, columns = counts.astype(np.int64)
    shares = lattice(np.linspace(0, 1, rows + 1), np.linspace(0, 1, columns + 1))
    elements = lattice_triangles(np.ones((rows, columns), dtype=bool))[:, ::-1].copy()
    mesh = Mesh(corners[0] + shares @ edges, elements, {}, bounded=False)
    return Crack(table.name, key, straight_outline(mesh), 0)


def crack_mesh(crack: Crack, level: int) -> tuple[Subdivision, Floats]:
    """The mesh, and how far the true surface may lie from each of its elements."""
    surface = Surface(crack.outline.mesh, crack.outline.sag)
    for _ in range(level):
        surface = quartered(surface)
    parent = np.arange(len(surface.sag)) // 4**level
    return Subdivision(surface.mesh, parent, np.zeros((2, 0))), surface.sag

"""The cracks of a plane body."""

from collections.abc import Sequence

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case import schema
from tdbem_mpi.geometry import meshing
from tdbem_mpi.geometry.cracks.crack import Crack
from tdbem_mpi.geometry.meshing import Subdivision
from tdbem_mpi.geometry.outline import Chain, boundary_mesh, straight_outline
from tdbem_mpi.geometry.refinement import Zone


def read_crack(table: schema.Crack, key: str, zones: Sequence[Zone]) -> Crack:
    chain = Chain(np.array(table.points), {}, closed=False)
    outline = straight_outline(boundary_mesh([chain], False, f"{key}.points"))
    counts = meshing.even_counts(outline, table.h, f"{key}.h")
    even = meshing.subdivide(outline, counts, 0, np.zeros(0, dtype=bool))
    return Crack(table.name, key, meshing.as_outline(outline, even), table.grading or 0)


def crack_mesh(crack: Crack, level: int) -> tuple[Subdivision, Floats]:
    """The mesh, and how far the true curve may lie from each of its elements."""
    outline = crack.outline
    tips = np.zeros(len(outline.mesh.points), dtype=bool)
    tips[[0, -1]] = True
    counts = np.full(len(outline.sag), 1 << level)
    subdivision = meshing.subdivide(outline, counts, crack.grading, tips)
    return subdivision, meshing.as_outline(outline, subdivision).sag

"""How full the first block of bodies in space is, and the memory that solving with it takes."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from tdbem_mpi.operators.lattice.grid import find_lattice
from tdbem_mpi.operators.spaces import Space

_FILL = 16  # the inverse serves if it has at most this many times the matrix's entries
_SAMPLE = 300  # rows
_ENTRY = 70  # bytes, in all the copies that exist while the matrix is assembled
_REACH = 0.8  # of a function's support, in a typical direction over that in the farthest


def is_nearly_full(entries: float, spaces: Sequence[Space]) -> bool:
    """Whether to solve with the inverse of each body's block, instead of with sparse factors."""
    return sum(float(space.size) ** 2 for space in spaces) <= _FILL * entries


def _entries(space: Space) -> float:
    """About how many unknowns lie within one step of each other."""
    mesh, centres, radii = space.mesh, np.empty((space.size + 1, 3)), np.zeros(space.size + 1)
    centres[space.displacement] = mesh.points[:, None]  # the last row takes the number -1
    centres[space.traction[:, 0]] = mesh.points[mesh.elements].mean(axis=1)[:, None]
    np.maximum.at(radii, space.displacement[mesh.elements], mesh.diameters[:, None, None])
    radii[space.traction[:, 0]] = mesh.diameters[:, None] / 2
    rows = np.linspace(0, space.size - 1, _SAMPLE).astype(np.int64)
    reach = 1 + _REACH * (radii[rows, None] + radii[:-1])
    return float((cdist(centres[rows], centres[:-1]) < reach).mean()) * space.size**2


def first_block_footprint(spaces: Sequence[Space]) -> tuple[float, float]:
    """Bytes that the ranks share, and bytes on each rank."""
    spaces = [space for space in spaces if not find_lattice(space)]  # see lattice/plan.py
    if not spaces:
        return 0.0, 0.0
    entries, squares = [_entries(s) for s in spaces], [float(s.size) ** 2 for s in spaces]
    if is_nearly_full(sum(entries), spaces):
        return _ENTRY * sum(entries) + 8 * sum(squares), 8 * max(squares)
    # Nested dissection of a surface fills in by the logarithm of the sparseness.
    factors = sum(e * (1 + math.log2(s / e)) for e, s in zip(entries, squares, strict=True))
    return _ENTRY * sum(entries), 12 * factors

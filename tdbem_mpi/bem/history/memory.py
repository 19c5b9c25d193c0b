"""The memory that a body's store will take, from its plan alone. Nothing here starts MPI.

How full the first block of bodies in space is, and the memory that solving with it takes.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from tdbem_mpi.arrays import Floats
from tdbem_mpi.bem.dim2.kernels import expected_terms
from tdbem_mpi.bem.element_pairs import element_pairs
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.bem.history.circulant import diameter, find_sectors
from tdbem_mpi.bem.history.compression import SINGLE_FROM_LAG, spatial_tolerance, tail_tolerance
from tdbem_mpi.bem.history.convolution import SLACK
from tdbem_mpi.bem.history.fft.lattice import find_lattice
from tdbem_mpi.bem.history.fft.modes import lattice_footprint
from tdbem_mpi.bem.history.tiled import tile_plan
from tdbem_mpi.bem.history.tiling import MAX_STEPS_PER_PRODUCT, Tiles, stretch_lengths, tail_start
from tdbem_mpi.model.case import Method

_SAMPLE = 60  # rows of tiles; a larger plan is estimated from as many
# What factors in space leave of the lags at a front, of the smooth lags, and of a tail.
_KEPT = 0.8, 0.3, 0.6
_SMOOTH_LAGS = 32  # of one smooth stretch; the later ones have so low a rank that they do not count


def _sampled_tiles(space: FunctionSpace) -> tuple[Tiles, Floats]:
    """Some of the tiles, and how many each stands for."""
    plan = tile_plan(space)
    count = space.offsets.size - 1
    if count <= _SAMPLE:
        tiles = plan.tiles(1)
        return tiles, np.ones(tiles.rows.size)
    tiles = plan.tiles(1, np.linspace(0, count - 1, _SAMPLE).astype(np.int64))
    return tiles, count / _SAMPLE * np.where(tiles.rows == tiles.columns, 1, 0.5)


def _in_space(space: FunctionSpace, steps: int, method: Method) -> tuple[float, float]:
    from tdbem_mpi.bem.history.tile_plans import SHORTEST_LINEAR, TilePlan3D, square_side

    pairs = element_pairs(space, method.quadrature)
    tiles, copies = _sampled_tiles(space)
    single = bool(spatial_tolerance(method.compression, space.size))
    stop = np.minimum(tiles.stop, steps)
    between = stretch_lengths(tiles, space.cs, steps)[:, 1]
    lags = np.maximum(stop - np.maximum(tiles.first, 1), 0)
    lags -= np.where(between < SHORTEST_LINEAR, 0, between - 2)
    early = np.clip(SINGLE_FROM_LAG - np.maximum(tiles.first, 1), 0, lags) if single else lags
    shared = 4 * float((copies * tiles.entries) @ (lags + early))
    dense = tiles.entries * (stop - tiles.first + 4) * (tiles.first < steps)
    side = square_side(space.offsets.size - 1, 1)
    batch = 8 * min(0.7 * side**2 * dense.max(), copies @ dense, TilePlan3D.batch + dense.max())
    window = 8 * space.size * (stop.max() + SLACK + 4 * MAX_STEPS_PER_PRODUCT)
    return shared, pairs.band_bytes(tiles.distances, stop.max()) + batch + window


def footprint(space: FunctionSpace, steps: int, method: Method) -> tuple[float, float]:
    """Bytes that the ranks share, and bytes on each rank."""
    if lattice := find_lattice(space):
        return lattice_footprint(lattice, steps, method)
    if space.mesh.dimension == 3:
        return _in_space(space, steps, method)
    pairs = element_pairs(space, method.quadrature)
    compression = method.compression
    tolerance = spatial_tolerance(compression, space.size)
    if sectors := find_sectors(space):
        one = np.zeros(1, np.int64)
        reach = np.array([diameter(space)])
        entries = one + sectors.modes * (2 * sectors.dofs[0].size) ** 2
        tiles = Tiles(one, one, entries, 0 * reach, reach, tail_start(reach, space.cs), one)
        copies = np.full(1, 4.0 if tolerance else 3.0)  # all modes are packed at once
    else:
        tiles, copies = _sampled_tiles(space)
    stop = np.minimum(tiles.stop, steps) if compression else np.full(tiles.stop.size, steps)
    terms = (1 + expected_terms(stop, tail_tolerance(compression or 1))) * (stop < steps)
    lags = np.maximum(stop - tiles.first, 0)
    numbers = 8 * (lags + terms)
    if tolerance and not sectors:
        front, smooth, tail = _KEPT
        stretches = stretch_lengths(tiles, space.cs, steps)
        factored = front * stretches[:, ::2].sum(axis=1) + tail * terms
        factored += smooth * np.minimum(stretches[:, 1::2], _SMOOTH_LAGS).sum(axis=1)
        numbers = 4 * factored + 8 * (stop < steps) + 4 * np.maximum(8 - tiles.first, 0)
    shared = float((copies * tiles.entries) @ numbers)
    shared += 150 * float((copies * tiles.entries)[tiles.first == 0].sum()) * (not sectors)

    band = 0.0
    for start in np.unique(tiles.stop[lags > 0]):
        own = (tiles.stop == start) & (lags > 0)
        depth = stop[own].max() - tiles.first[own].min() + terms[own].max()
        distances = tiles.nearest[own].min(), tiles.farthest[own].max()
        batch = 32 * tiles.entries[own].max() * depth * (not sectors)
        band = max(band, pairs.band_bytes(distances, depth) + batch)
    window = (
        stop.max() + SLACK + MAX_STEPS_PER_PRODUCT * (terms.max() + 3) + 40 * np.unique(stop).size
    )
    return shared, band + 8 * space.size * window


_FILL = 16  # the inverse serves if it has at most this many times the matrix's entries
_SAMPLED_NODES = 300  # rows
_ENTRY = 70  # bytes, in all the copies that exist while the matrix is assembled
_REACH = 0.8  # of a function's support, in a typical direction over that in the farthest


def is_nearly_full(entries: float, spaces: Sequence[FunctionSpace]) -> bool:
    """Whether to solve with the inverse of each body's block, instead of with sparse factors."""
    return sum(float(space.size) ** 2 for space in spaces) <= _FILL * entries


def _entries(space: FunctionSpace) -> float:
    """About how many unknowns lie within one step of each other."""
    mesh = space.mesh
    centres = np.empty((space.size + 1, 3))
    radii = np.zeros(space.size + 1)
    centres[space.displacement] = mesh.points[:, None]  # the last row takes the number -1
    centres[space.traction[:, 0]] = mesh.points[mesh.elements].mean(axis=1)[:, None]
    np.maximum.at(radii, space.displacement[mesh.elements], mesh.diameters[:, None, None])
    radii[space.traction[:, 0]] = mesh.diameters[:, None] / 2
    rows = np.linspace(0, space.size - 1, _SAMPLED_NODES).astype(np.int64)
    reach = 1 + _REACH * (radii[rows, None] + radii[:-1])
    return float((cdist(centres[rows], centres[:-1]) < reach).mean()) * space.size**2


def first_block_footprint(spaces: Sequence[FunctionSpace]) -> tuple[float, float]:
    """Bytes that the ranks share, and bytes on each rank."""
    spaces = [space for space in spaces if not find_lattice(space)]  # see lattice/plan.py
    if not spaces:
        return 0.0, 0.0
    entries = [_entries(s) for s in spaces]
    squares = [float(s.size) ** 2 for s in spaces]
    if is_nearly_full(sum(entries), spaces):
        return _ENTRY * sum(entries) + 8 * sum(squares), 8 * max(squares)
    # Nested dissection of a surface fills in by the logarithm of the sparseness.
    factors = sum(e * (1 + math.log2(s / e)) for e, s in zip(entries, squares, strict=True))
    return _ENTRY * sum(entries), 12 * factors

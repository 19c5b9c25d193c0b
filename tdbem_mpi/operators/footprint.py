"""The memory that a body's store will take, from its plan alone. Nothing here starts MPI."""

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.problem import Method
from tdbem_mpi.operators.blocks import SINGLE_FROM_LAG, spatial_tolerance, tail_tolerance
from tdbem_mpi.operators.convolution import SLACK
from tdbem_mpi.operators.lattice.grid import find_lattice
from tdbem_mpi.operators.lattice.plan import lattice_footprint
from tdbem_mpi.operators.pairs import element_pairs
from tdbem_mpi.operators.plane.circulant import diameter
from tdbem_mpi.operators.plane.symmetry import find_sectors
from tdbem_mpi.operators.plane.tail import expected_terms
from tdbem_mpi.operators.spaces import Space
from tdbem_mpi.operators.tiled import tile_plan
from tdbem_mpi.operators.tiling import LONGEST_BURST, Tiles, stretch_lengths, tail_start

_SAMPLE = 60  # rows of tiles; a larger plan is estimated from as many
# What factors in space leave of the lags at a front, of the smooth lags, and of a tail.
_KEPT = 0.8, 0.3, 0.6
_SMOOTH_LAGS = 32  # of one smooth stretch; the later ones have so low a rank that they do not count


def _sampled_tiles(space: Space) -> tuple[Tiles, Floats]:
    """Some of the tiles, and how many each stands for."""
    plan, count = tile_plan(space), space.offsets.size - 1
    if count <= _SAMPLE:
        tiles = plan.tiles(1)
        return tiles, np.ones(tiles.rows.size)
    tiles = plan.tiles(1, np.linspace(0, count - 1, _SAMPLE).astype(np.int64))
    return tiles, count / _SAMPLE * np.where(tiles.rows == tiles.columns, 1, 0.5)


def _in_space(space: Space, steps: int, method: Method) -> tuple[float, float]:
    from tdbem_mpi.operators.space.plan import SHORTEST_LINEAR, SpacePlan, square_side

    pairs, (tiles, copies) = element_pairs(space, method.quadrature), _sampled_tiles(space)
    single = bool(spatial_tolerance(method.compression, space.size))
    stop = np.minimum(tiles.stop, steps)
    between = stretch_lengths(tiles, space.cs, steps)[:, 1]
    lags = np.maximum(stop - np.maximum(tiles.first, 1), 0)
    lags -= np.where(between < SHORTEST_LINEAR, 0, between - 2)
    early = np.clip(SINGLE_FROM_LAG - np.maximum(tiles.first, 1), 0, lags) if single else lags
    shared = 4 * float((copies * tiles.entries) @ (lags + early))
    dense = tiles.entries * (stop - tiles.first + 4) * (tiles.first < steps)
    side = square_side(space.offsets.size - 1, 1)
    batch = 8 * min(0.7 * side**2 * dense.max(), copies @ dense, SpacePlan.batch + dense.max())
    window = 8 * space.size * (stop.max() + SLACK + 4 * LONGEST_BURST)
    return shared, pairs.band_bytes(tiles.distances, stop.max()) + batch + window


def footprint(space: Space, steps: int, method: Method) -> tuple[float, float]:
    """Bytes that the ranks share, and bytes on each rank."""
    if lattice := find_lattice(space):
        return lattice_footprint(lattice, steps, method)
    if space.mesh.dimension == 3:
        return _in_space(space, steps, method)
    pairs, compression = element_pairs(space, method.quadrature), method.compression
    tolerance = spatial_tolerance(compression, space.size)
    if sectors := find_sectors(space):
        one, reach = np.zeros(1, np.int64), np.array([diameter(space)])
        entries = one + sectors.modes * (2 * sectors.unknowns[0].size) ** 2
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
    window = stop.max() + SLACK + LONGEST_BURST * (terms.max() + 3) + 40 * np.unique(stop).size
    return shared, band + 8 * space.size * window

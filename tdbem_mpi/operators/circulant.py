"""The Toeplitz blocks of a body with rotational symmetry: one tile for each Fourier mode."""

import dataclasses

import numpy as np
from mpi4py import MPI

from tdbem_mpi.operators.blocks import Blocks, allocate, rules
from tdbem_mpi.operators.plane.distances import run_distances
from tdbem_mpi.operators.plane.pairs import add_pairs
from tdbem_mpi.operators.spaces import Space
from tdbem_mpi.operators.symmetry import Sectors
from tdbem_mpi.operators.tail import expected_terms, tail_start
from tdbem_mpi.operators.tiling import Clusters, Tiles
from tdbem_mpi.runtime.parallel import Comm, share


def mode_tiles(space: Space, sectors: Sectors, steps: int, tolerance: float) -> Tiles:
    """A mode mixes pairs at all distances, so its lags run from 0 to the latest tail."""
    own, everything = (
        sectors.elements[0],
        np.tile([0, len(space.ends)], (len(sectors.elements[0]), 1)),
    )
    farthest = run_distances(space.ends, np.column_stack([own, own + 1, everything]))[1].max()
    stop = min(int(tail_start(farthest, space.cs)), steps) if tolerance else steps
    depth = stop + (expected_terms(stop, tolerance) if stop < steps else 0.0)
    modes, entries = np.arange(sectors.modes), (2 * sectors.unknowns[0].size) ** 2
    same = (np.full(modes.size, value) for value in (0.0, farthest, 0, stop, entries, depth))
    return Tiles(modes, modes, *same)


def assemble_modes(
    space: Space, sectors: Sectors, steps: int, quadrature: str, tolerance: float, comm: Comm
) -> Blocks:
    """Collective. The ranks share the element pairs of one sector's rows, and then the modes."""
    tiles, size = mode_tiles(space, sectors, steps, tolerance), 2 * sectors.unknowns[0].size
    modes = np.arange(sectors.modes + 1)
    tractions = np.full(sectors.modes, 4 * sectors.tractions)
    clusters = Clusters(modes, size * modes, tractions, np.arange(size * sectors.modes), modes[:0])
    mine = share(sectors.modes, comm.rank, comm.size)
    blocks = allocate(space, clusters, tiles, modes[mine], steps, tolerance, comm)
    blocks = dataclasses.replace(blocks, sectors=sectors)
    ((_, rule),) = rules(space, tiles, blocks.tails, quadrature)

    depth, functions = rule.table.scalar.shape[1], space.degree + 3
    stored = blocks.values[: blocks.offsets[-1]].reshape(-1, depth, size, size)
    local = np.tile(np.arange(2 * functions).reshape(-1, 2), (len(space.ends), 1, 1))
    slots = local, 2 * sectors.functions[..., None] + np.arange(2)
    others = share(len(space.ends), comm.rank, comm.size)
    for element in sectors.elements[0]:
        rows = np.zeros((depth, 2 * functions, sectors.unknowns.size))
        run = np.array([element, element + 1, others.start, others.stop])
        add_pairs(space.ends, run, slots, 0, False, rule, rows)
        comm.Allreduce(MPI.IN_PLACE, rows)
        sectors.add_rows(element, rows, mine, stored)
    return blocks

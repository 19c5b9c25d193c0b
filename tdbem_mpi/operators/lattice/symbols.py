"""The blocks of a lattice in Fourier space: a real number for each term, lag and wave vector."""

from collections.abc import Iterable, Iterator
from itertools import chain, pairwise

import numpy as np
import scipy.fft

from tdbem_mpi.arrays import Complexes, Floats
from tdbem_mpi.operators.lattice.grid import CELL, Lattice, Size, wave_numbers
from tdbem_mpi.operators.lattice.influence import Patch, integrate
from tdbem_mpi.operators.lattice.plan import Plan
from tdbem_mpi.operators.tail import Tail
from tdbem_mpi.runtime.parallel import Comm, shared_errors
from tdbem_mpi.runtime.shares import share

_BATCH = 2_000_000  # numbers that are transformed together, or those of one lag


def _between(patch: Patch, start: int, stop: int) -> Patch:
    """The patch's matrices from `start` to `stop`, which then count from `start`."""
    values = patch.values[max(start - patch.first, 0) : max(stop - patch.first, 0)]
    return Patch(patch.top, patch.left, max(patch.first - start, 0), values)


def _term_phases(lattice: Lattice, reach: Size, size: Size) -> Complexes:
    """(terms, rows, columns). They also move the offset 0 to the origin, and count the image."""
    phases, (rows, columns) = lattice.phases(size), wave_numbers(size)
    shift = np.exp(1j * (rows * reach[0] + columns * reach[1]))
    return np.asarray(2 * shift * phases[lattice.terms[:, 0]].conj() * phases[lattice.terms[:, 1]])


def _transformed(
    patches: Iterable[Patch], count: int, reach: Size, size: Size, phases: Complexes
) -> Floats:
    """(count, terms, rows, columns). `size` is at least twice the `reach`, and one."""
    grid = np.zeros((count, len(phases), *size))
    for top, left, first, values in patches:
        depth, _, height, breadth = values.shape
        top, left = top + reach[0], left + reach[1]
        grid[first : first + depth, :, top : top + height, left : left + breadth] = values
    spectrum = scipy.fft.rfft2(grid) if size[0] > 1 else scipy.fft.rfft(grid)
    spectrum *= phases
    return np.asarray(spectrum.real)


def history_symbols(
    lattice: Lattice, plan: Plan, quadrature: str, tail: Tail | None, comm: Comm
) -> Iterator[Floats]:
    """Collective. The plan's lags and then the tail's matrices, a few at a time, at this
    rank's share of the transform's columns: (matrices, terms, rows, columns).

    The ranks share the patches to integrate them, and the lags to transform them.
    """
    reach, size, stop = plan.reach, plan.size, plan.lags
    with shared_errors(comm):
        part = slice(comm.rank, None, comm.size)
        patches = list(integrate(lattice, reach, quadrature, stop, tail, part))
    phases, total = _term_phases(lattice, reach, size), stop + (tail.depth if tail else 0)
    count = min(max(_BATCH // (2 * phases.size), 1), -(-total // comm.size))
    columns = [share(phases.shape[2], rank, comm.size) for rank in range(comm.size)]
    for start in range(0, total, count * comm.size):
        bounds = np.minimum(start + count * np.arange(comm.size + 1), total).tolist()
        sent = [
            [piece for patch in patches if (piece := _between(patch, *ends)).values.size]
            for ends in pairwise(bounds)
        ]
        patches = [patch for patch in patches if patch.first + len(patch.values) > bounds[-1]]
        received = comm.alltoall(sent) if comm.size > 1 else sent
        own = bounds[comm.rank + 1] - bounds[comm.rank]
        symbols = _transformed(chain(*received), own, reach, size, phases)
        shares = [symbols[..., each] for each in columns]
        yield from comm.alltoall(shares) if comm.size > 1 else shares


def first_symbol(lattice: Lattice, size: Size, quadrature: str) -> Floats:
    """S(0) without the mass matrix, (channels, channels, rows, columns)."""
    reach = lattice.reach(1)
    patches = integrate(lattice, reach, quadrature, 1, None, slice(None))
    terms = _transformed(patches, 1, reach, size, _term_phases(lattice, reach, size))[0]
    return lattice.as_matrices(terms)


def mass_symbol(lattice: Lattice, size: Size) -> Floats:
    """M + M^T in space, shaped as `first_symbol`."""
    phases, (rows, columns) = lattice.phases(size), wave_numbers(size)
    area = np.linalg.norm(np.cross(*lattice.steps)) / 2
    corners = sum(np.exp(1j * (rows * top + columns * left)) for top, left in CELL[3][0])
    symbol = np.zeros((lattice.channels, *phases.shape))
    for i in range(3 * lattice.tractions):
        j = 3 * lattice.tractions + i % 3
        half = lattice.combinations[i // 3, 0] * area / 3 * corners
        symbol[i, j] = symbol[j, i] = 2 * (phases[i] * half * phases[j].conj()).real
    return symbol

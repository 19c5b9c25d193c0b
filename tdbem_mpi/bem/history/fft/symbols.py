"""The entries between one element of a lattice and the functions of all cells around it.

Every other pair is a shift of one of these, or of its image under a reversal of the tangents.

The few lags of a line's patch that must be integrated. The others are interpolated.

Once a front has crossed the patch at the lag f, and until the next one arrives, the entries are
smooth in log(lag - f).

The blocks of a lattice in Fourier space: a real number for each term, lag and wave vector.
"""

import mmap
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from tdbem_mpi.arrays import Complexes, Floats, Ints, owned_range
from tdbem_mpi.bem.element_pairs import JOB, element_pairs, padded
from tdbem_mpi.bem.function_space import Clusters, FunctionSpace, make_clusters
from tdbem_mpi.bem.history.fft.lattice import CELL, Lattice, Size, wave_numbers
from tdbem_mpi.bem.history.fft.modes import Plan
from tdbem_mpi.bem.history.tiling import tail_start
from tdbem_mpi.bem.tail import Tail
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.runtime.parallel import Comm, shared_errors
from tdbem_mpi.runtime.simd import aligned_zeros

_CLEAR = 3  # lags between a front and the first that is interpolated
_TERMS, _TERMS_PER_LOG = 8, 3  # of the polynomial, whose error is then about 1e-10


class _Gap(NamedTuple):
    """Lags between two fronts, or after both."""

    lags: Ints
    chosen: Ints  # those that are integrated
    weights: Floats  # (chosen, lags)


def _gaps(distances: tuple[float, float], cs: float, stop: int) -> Iterator[_Gap]:
    nearest, farthest = distances
    for front, end in ((farthest, min(int(nearest / cs) - 1, stop)), (farthest / cs, stop)):
        lags = np.arange(int(front) + 1 + _CLEAR, end)
        if not lags.size:
            continue
        logs = np.log((lags - front) / (lags[0] - front))
        terms = _TERMS + int(_TERMS_PER_LOG * logs[-1])
        if lags.size > 2 * terms:
            basis = np.polynomial.chebyshev.chebvander(2 * logs / logs[-1] - 1, terms - 1).T
            # The pivots are whole lags that are about as good as Chebyshev's points.
            chosen = np.sort(scipy.linalg.qr(basis, mode="r", pivoting=True)[1][:terms])
            yield _Gap(lags, lags[chosen], np.linalg.solve(basis[:, chosen], basis))


class Sampling:
    """Of the lags `wanted`, for elements between two `distances`."""

    def __init__(self, wanted: range, distances: tuple[float, float], cs: float) -> None:
        self._wanted = wanted
        self._gaps = list(_gaps(distances, cs, wanted.stop))
        kept = np.ones(wanted.stop, dtype=bool)
        for gap in self._gaps:
            kept[gap.lags] = False
            kept[gap.chosen] = True
        self.lags = np.flatnonzero(kept[wanted.start :]) + wanted.start

    def filled(self, values: Floats) -> Floats:
        """From the `lags` along the last axis to all that are wanted. What follows them stays."""
        first = self._wanted.start
        count = len(self._wanted)
        found = np.empty((*values.shape[:-1], count + values.shape[-1] - self.lags.size))
        found[..., self.lags - first], found[..., count:] = np.split(values, [self.lags.size], -1)
        for gap in self._gaps:
            own = slice(gap.lags[0] - first, gap.lags[-1] + 1 - first)
            found[..., own] = found[..., gap.chosen - first] @ gap.weights
        return found


PATCH = {2: (1, 20), 3: (16, 16)}  # cells that are integrated together, by dimension


class Patch(NamedTuple):
    """Half of each entry of the `Lattice.terms`; the image under the reversal adds the other."""

    top: int  # the offset of its first cell
    left: int
    first: int  # lag
    values: Floats  # (matrices, terms, rows, columns): its lags, and then any tail's matrices


class _Neighbourhood:
    """A mesh of the cells within reach. Offsets count from the cell of the one element."""

    def __init__(self, lattice: Lattice, reach: Size) -> None:
        d = lattice.dimension
        self.lattice = lattice
        self.reach = np.array(reach)
        self.patch = np.minimum(PATCH[d], 2 * self.reach + 1)
        self.least = -self.reach * (d == 3)  # a line is its own image: one side of it will do
        self.border = np.array([d == 3, True], dtype=np.int64)  # cells around a node's own
        self._origin = self.least - self.border
        self._cells = self.reach + self.patch + self.border - self._origin
        nodes = np.indices(self._cells + self.border).reshape(2, -1).T
        corners = self._cells_from((0, 0), self._cells)[:, None, None] + CELL[d]
        elements = (corners @ [self._cells[1] + 1, 1]).reshape(-1, d)
        mesh = Mesh((nodes + self._origin) @ lattice.steps, elements, {}, False)
        nothing = np.zeros((0, lattice.shapes, d), np.int64)
        self.space = FunctionSpace(mesh, lattice.cs, nothing, nothing[:, 0], np.zeros(1, np.int64))

    @staticmethod
    def _cells_from(first: Size | Ints, counts: Ints) -> Ints:
        return np.asarray(np.indices(counts.tolist()).reshape(2, -1).T + first)

    def elements(self, first: Ints, counts: Ints) -> Ints:
        """Those of `counts` rows and columns of cells, from the offset `first` on."""
        cells = self._cells_from(first - self._origin, counts) @ [self._cells[1], 1]
        halves = self.lattice.dimension - 1
        return np.asarray(halves * cells[:, None] + np.arange(halves)).ravel()

    def corners(self) -> Ints:
        """The offset of each patch's first cell, (patches, 2)."""
        counts = (self.reach - self.least) // self.patch + 1
        return np.asarray(self.least + self.patch * self._cells_from((0, 0), counts))

    def rows(self) -> Clusters:
        """The one element, with functions of its own: its tractions, and then its corners'."""
        d = self.lattice.dimension
        shapes = self.lattice.shapes
        local = np.arange((shapes + d) * d).reshape(1, -1, d)
        local -= 0 if self.lattice.tractions else shapes * d
        found = make_clusters(np.maximum(local, -1), np.array([0, local.max() + 1]))
        origin = np.zeros(2, np.int64)
        return found._replace(elements=self.elements(origin, origin + 1)[:1])

    def columns(self) -> Clusters:
        """The functions of a patch and of one more row and column, as (rows, columns, functions,
        d). Its elements count among those of the patch with a border all around.
        """
        lattice = self.lattice
        d = self.lattice.dimension
        counts = self.patch + self.border
        numbers = np.arange(counts.prod() * lattice.channels).reshape(*counts, -1, d)
        widths = *zip(self.border, self.border, strict=True), (0, 0), (0, 0)
        numbers = np.pad(numbers, widths, constant_values=-1)
        cells = self._cells_from((0, 0), counts + self.border)
        tractions = np.full((len(cells), (d - 1) * lattice.shapes, d), -1)
        tractions[:, : lattice.tractions] = numbers[cells[:, 0], cells[:, 1], :-1]
        corners = (cells[:, None, None] + CELL[d]).reshape(-1, d, 2)
        nodal = numbers[corners[..., 0], corners[..., 1], -1]
        local = np.concatenate([tractions.reshape(len(nodal), -1, d), nodal], axis=1)
        return make_clusters(local, np.array([0, counts.prod() * lattice.channels]))


def _terms(lattice: Lattice, entries: Floats, patch: Ints) -> Floats:
    """(terms, rows, columns, matrices), from the element's functions (functions, d, rows, columns,
    functions, d, matrices). A node's function has a piece at each corner of the element.
    """
    d = lattice.dimension
    mixed = lattice.combinations
    found = np.zeros((len(lattice.terms), *patch, entries.shape[-1]))
    own = len(entries) - d  # traction functions
    for out, (i, j) in zip(found, lattice.terms, strict=True):
        pieces = [(f, (0, 0), mixed[i // d, f]) for f in range(own)]
        if lattice.nodal[i]:
            pieces = [(own + f, corner, 1.0) for f, corner in enumerate(CELL[d][0])]
        for f, (top, left), factor in pieces:
            shifted = entries[f, i % d, top : top + patch[0], left : left + patch[1]]
            for g in np.flatnonzero(mixed[j // d]):
                out += factor * mixed[j // d, g] * shifted[:, :, g, j % d]
    return found


def _one_side(lattice: Lattice, values: Floats) -> None:
    """Of the terms (terms, matrices) at a line's own cell, keep those whose second function lies
    ahead of the first, and half of those where they lie at one place.
    """
    nodal = lattice.nodal[lattice.terms].astype(float)
    values *= (1 + nodal[:, :1] - nodal[:, 1:]) / 2


def _in_own_pages(values: Floats) -> Floats:
    """A copy whose memory goes back to the system. The heap would keep gigabytes of patches."""
    copy = np.frombuffer(mmap.mmap(-1, values.nbytes, mmap.MAP_PRIVATE)).reshape(values.shape)
    copy[:] = values
    return copy


def integrate(
    lattice: Lattice, reach: Size, quadrature: str, stop: int, tail: Tail | None, part: slice
) -> Iterator[Patch]:
    """Some `part` of the patches within `reach`, for the lags before `stop` and for the tail."""
    around = _Neighbourhood(lattice, reach)
    d = lattice.dimension
    pairs = element_pairs(around.space, quadrature)
    mesh = around.space.mesh
    rows = around.rows()
    columns = around.columns()
    room = np.zeros(0)
    counts = around.patch + around.border
    corners = around.corners()
    for corner in corners[np.argsort(np.linalg.norm(corners @ lattice.steps, axis=1))][part]:
        elements = around.elements(corner - around.border, counts + around.border)[columns.elements]
        apart = np.linalg.norm(mesh.points[mesh.elements[elements]], axis=2)
        margin = lattice.cell_diameter * (1 if d == 2 else 3)  # space tests balls around elements
        nearest = max(apart.min() - margin, 0)
        farthest = apart.max() + lattice.cell_diameter
        first = int(nearest)
        end = stop if d == 2 else min(int(tail_start(farthest, lattice.cs)), stop)
        if first >= end:
            continue
        wanted = range(first, end)
        sampling = Sampling(wanted, (nearest, farthest), lattice.cs) if d == 2 else None
        lags = sampling.lags.tolist() if sampling else wanted
        depth = len(lags) + (tail.depth if tail else 0)
        size = rows.offsets[-1] * columns.offsets[-1] * padded(depth)
        if room.size < size + 8:  # fresh pages would cost more than the zeros
            room = aligned_zeros((2 * size + 8,))
        dense = room[:size]
        dense[:] = 0
        band = pairs.band((nearest, farthest), lags, tail)
        job = np.array([(0, 0, first, padded(depth), 0)], JOB)
        band.fill(rows, columns._replace(elements=elements), job, dense)
        entries = dense.reshape(-1, d, *counts, lattice.tractions + 1, d, padded(depth))
        values = _terms(lattice, entries[..., :depth], around.patch)
        values = sampling.filled(values) if sampling else values
        if d == 2 and corner[1] == 0:
            _one_side(lattice, values[:, 0, 0])
        kept = around.reach + 1 - corner
        values = np.moveaxis(values[:, : kept[0], : kept[1]], 3, 0)
        values = _in_own_pages(values) if d == 3 else values
        yield Patch(int(corner[0]), int(corner[1]), first, values)


_BATCH = 2_000_000  # numbers that are transformed together, or those of one lag


def _between(patch: Patch, start: int, stop: int) -> Patch:
    """The patch's matrices from `start` to `stop`, which then count from `start`."""
    values = patch.values[max(start - patch.first, 0) : max(stop - patch.first, 0)]
    return Patch(patch.top, patch.left, max(patch.first - start, 0), values)


def _term_phases(lattice: Lattice, reach: Size, size: Size) -> Complexes:
    """(terms, rows, columns). They also move the offset 0 to the origin, and count the image."""
    phases = lattice.phases(size)
    rows, columns = wave_numbers(size)
    shift = np.exp(1j * (rows * reach[0] + columns * reach[1]))
    return np.asarray(2 * shift * phases[lattice.terms[:, 0]].conj() * phases[lattice.terms[:, 1]])


def _transformed(
    patches: Iterable[Patch], count: int, reach: Size, size: Size, phases: Complexes
) -> Floats:
    """(count, terms, rows, columns). `size` is at least twice the `reach`, and one."""
    grid = np.zeros((count, len(phases), *size))
    for top, left, first, values in patches:
        depth, _, height, breadth = values.shape
        top = top + reach[0]
        left = left + reach[1]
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
    reach = plan.reach
    size = plan.size
    stop = plan.lags
    with shared_errors(comm):
        part = slice(comm.rank, None, comm.size)
        patches = list(integrate(lattice, reach, quadrature, stop, tail, part))
    phases = _term_phases(lattice, reach, size)
    total = stop + (tail.depth if tail else 0)
    count = min(max(_BATCH // (2 * phases.size), 1), -(-total // comm.size))
    columns = [owned_range(phases.shape[2], rank, comm.size) for rank in range(comm.size)]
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
    phases = lattice.phases(size)
    rows, columns = wave_numbers(size)
    area = np.linalg.norm(np.cross(*lattice.steps)) / 2
    corners = sum(np.exp(1j * (rows * top + columns * left)) for top, left in CELL[3][0])
    symbol = np.zeros((lattice.channels, *phases.shape))
    for i in range(3 * lattice.tractions):
        j = 3 * lattice.tractions + i % 3
        half = lattice.combinations[i // 3, 0] * area / 3 * corners
        symbol[i, j] = symbol[j, i] = 2 * (phases[i] * half * phases[j].conj()).real
    return symbol

"""The symbols of a lattice: its blocks in Fourier space.

A symbol has one real number for each term, lag and wave vector. A term is a pair of channels, the
scalar unknowns of a cell, that the blocks couple (lattice.py).

Only the entries between one reference element and the functions of the cells around it are
integrated. Every other pair is a shift of one of these, or of its image under a reversal of the
tangents. The cells are integrated in rectangular patches, and the FFT of the entries over the
cells' offsets gives the symbol. In 2D most lags of a patch are interpolated from a few.
"""

import mmap
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from tdbem_mpi.arrays import Complexes, Floats, Ints, owned_range
from tdbem_mpi.bem.element_pairs import JOB, element_pairs, padded
from tdbem_mpi.bem.function_space import Clusters, FunctionSpace, make_clusters
from tdbem_mpi.bem.history.body_owners import deal_in_order
from tdbem_mpi.bem.history.fft.lattice import CELL, Extent, Lattice, Size, wave_numbers
from tdbem_mpi.bem.tail import Tail, tail_start
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.runtime.parallel import Comm, exchange
from tdbem_mpi.runtime.simd import aligned_zeros

_PATCH_CELLS = {2: (1, 20), 3: (16, 16)}  # rows and columns of a patch, by dimension; by trial
_PATCH_WORK = 10  # a 3D patch costs as much as so many lags, in addition to its own; by trial
# The numbers that are transformed together, on all ranks and on each, unless one lag has more.
_BATCH_SIZE = 2_000_000
_MIN_BATCH_OF_A_RANK = 250_000
_FRONT_CLEARANCE = 3  # lags between a front and the first lag that is interpolated
# The interpolating polynomial has this many terms, and more for each unit of log(lag - front) that
# it spans. Its error is then about 1e-10.
_BASE_TERMS = 8
_TERMS_PER_LOG = 3


class _SmoothRange(NamedTuple):
    """Consecutive lags between the two fronts, or behind both, and their interpolation."""

    lags: Ints
    sampled: Ints  # those of them that are integrated
    weights: Floats  # (sampled, lags)


def _smooth_ranges(distances: tuple[float, float], cs: float, stop: int) -> Iterator[_SmoothRange]:
    """Yield the ranges of lags before `stop` that no front crosses, if worth interpolating.

    `distances` bound those between the elements, in units of cP dt. `cs` is cS / cP.
    """
    nearest, farthest = distances
    between_fronts = farthest, min(int(nearest / cs) - 1, stop)
    behind_fronts = farthest / cs, stop
    for front, end in (between_fronts, behind_fronts):
        lags = np.arange(int(front) + 1 + _FRONT_CLEARANCE, end)
        if not lags.size:
            continue
        logs = np.log((lags - front) / (lags[0] - front))
        terms = _BASE_TERMS + int(_TERMS_PER_LOG * logs[-1])
        if lags.size > 2 * terms:
            basis = np.polynomial.chebyshev.chebvander(2 * logs / logs[-1] - 1, terms - 1).T
            # The pivots are integer lags that are about as good as Chebyshev's points.
            pivots = np.sort(scipy.linalg.qr(basis, mode="r", pivoting=True)[1][:terms])
            yield _SmoothRange(lags, lags[pivots], np.linalg.solve(basis[:, pivots], basis))


class LagInterpolation:
    """The few `lags` of a 2D patch that are integrated, and the interpolation of the others.

    Once a front has crossed the patch at the lag f, and until the next one arrives, the entries
    are smooth in log(lag - f).
    """

    def __init__(self, wanted: range, distances: tuple[float, float], cs: float) -> None:
        """`distances` bound those between the elements, in units of cP dt. `cs` is cS / cP."""
        self._wanted = wanted
        self._ranges = list(_smooth_ranges(distances, cs, wanted.stop))
        is_integrated = np.ones(wanted.stop, dtype=bool)
        for smooth in self._ranges:
            is_integrated[smooth.lags] = False
            is_integrated[smooth.sampled] = True
        self.lags = np.flatnonzero(is_integrated[wanted.start :]) + wanted.start

    def interpolate(self, values: Floats) -> Floats:
        """Return values at all wanted lags, from `values` at the `lags` along the last axis.

        Anything that follows the lags on that axis, such as a tail's matrices, is passed on.
        """
        first = self._wanted.start
        count = len(self._wanted)
        at_lags, following = np.split(values, [self.lags.size], -1)
        result = np.empty((*values.shape[:-1], count + following.shape[-1]))
        result[..., self.lags - first] = at_lags
        result[..., count:] = following
        for smooth in self._ranges:
            own = slice(smooth.lags[0] - first, smooth.lags[-1] + 1 - first)
            result[..., own] = result[..., smooth.sampled - first] @ smooth.weights
        return result


class Patch(NamedTuple):
    """The entries between the reference element and a rectangle of cells, for each term.

    They are half of the block's entries. The image under a reversal of the tangents adds the rest.
    """

    top: int  # the offset of its first cell from the reference cell, in rows
    left: int  # and in columns
    first: int  # its first lag
    values: Floats  # (matrices, terms, rows, columns): its lags, and then any tail's matrices


def _box_of_cells(first: Size | Ints, counts: Ints) -> Ints:
    """Return the row and column (cells, 2) of each cell of a box, row by row."""
    return np.asarray(np.indices(counts.tolist()).reshape(2, -1).T + first)


class _Neighbourhood:
    """One rank's patches of the cells within `reach` of the reference cell, and their mesh.

    All offsets count from the reference cell.
    """

    def __init__(self, lattice: Lattice, reach: Size, stop: int, rank: int, ranks: int) -> None:
        """The patches are to be integrated for the lags before `stop`."""
        d = lattice.dimension
        self.lattice = lattice
        self.reach = np.array(reach)
        self.patch_cells = np.minimum(_PATCH_CELLS[d], 2 * self.reach + 1)
        if d == 3:
            self._least_offset = -self.reach
            self.border = np.array([1, 1])  # a node's function extends so far beyond its own cell
        else:
            self._least_offset = np.array([0, 0])  # one side of a line is the image of the other
            self.border = np.array([0, 1])
        self._origin = self._least_offset - self.border
        self._cells = self.reach + self.patch_cells + self.border - self._origin
        self.offsets = self._patch_offsets(stop, rank, ranks)  # (patches, 2), of their first cells
        reference_cell = self._cell_numbers(np.zeros(2, np.int64), np.ones(2, np.int64))
        patches = [self._cells_around(offset) for offset in self.offsets]
        self._meshed = np.unique(np.concatenate([reference_cell, *patches]))
        self._reference_element = self._elements(reference_cell)[:1]
        nodes = np.indices(self._cells + self.border).reshape(2, -1).T
        corners = np.column_stack(np.divmod(self._meshed, self._cells[1]))[:, None, None] + CELL[d]
        elements = (corners @ [self._cells[1] + 1, 1]).reshape(-1, d)
        mesh = Mesh((nodes + self._origin) @ lattice.spacing, elements, {}, False)
        no_dofs = np.zeros((0, lattice.shapes, d), np.int64)
        self.space = FunctionSpace(mesh, lattice.cs, no_dofs, no_dofs[:, 0], np.zeros(1, np.int64))

    def _patch_offsets(self, stop: int, rank: int, ranks: int) -> Ints:
        """Return the offset of the first cell of each of a rank's patches, the nearest first.

        In 3D a rank takes a ring of patches, so that it needs the kernels' tables for only a narrow
        range of distances. In 2D each patch has tables of its own.
        """
        lattice = self.lattice
        counts = (self.reach - self._least_offset) // self.patch_cells + 1
        offsets = self._least_offset + self.patch_cells * _box_of_cells((0, 0), counts)
        distances = np.linalg.norm((offsets + self.patch_cells / 2) @ lattice.spacing, axis=1)
        order = np.argsort(distances, kind="stable")
        if lattice.dimension == 2:
            return np.asarray(offsets[order[rank::ranks]])
        radius = lattice.cell_diameter * (self.patch_cells.max() / 2 + 2)
        lags = np.minimum((distances + radius) / lattice.cs, stop) - (distances - radius).clip(0)
        work = np.where(lags > 0, lags + _PATCH_WORK, 1)
        return np.asarray(offsets[order[deal_in_order(work[order], ranks) == rank]])

    def _cell_numbers(self, first: Ints, counts: Ints) -> Ints:
        """Number the cells in `counts` rows and columns, from the offset `first` on."""
        return np.asarray(_box_of_cells(first - self._origin, counts) @ [self._cells[1], 1])

    def _cells_around(self, offset: Ints) -> Ints:
        """Number the cells of the patch at `offset`, and of a border all around it."""
        return self._cell_numbers(offset - self.border, self.patch_cells + 2 * self.border)

    def _elements(self, cells: Ints) -> Ints:
        """Return the mesh's elements in the `cells` with these numbers."""
        per_cell = self.lattice.dimension - 1
        places = np.searchsorted(self._meshed, cells)
        return np.asarray(per_cell * places[:, None] + np.arange(per_cell)).ravel()

    def patch_elements(self, offset: Ints) -> Ints:
        """Return the elements of the patch at `offset`, and of a border all around it."""
        return self._elements(self._cells_around(offset))

    def distances(self, elements: Ints) -> tuple[float, float]:
        """Return bounds on the distances between the reference element and some `elements`."""
        mesh = self.space.mesh
        cell = self.lattice.cell_diameter
        to_nodes = np.linalg.norm(mesh.points[mesh.elements[elements]], axis=2)
        margin = cell if mesh.dimension == 2 else 3 * cell  # 3D tests the balls around elements
        return max(to_nodes.min() - margin, 0), to_nodes.max() + cell

    def reference_cluster(self) -> Clusters:
        """Return the reference element as a cluster of dofs: tractions, then displacements."""
        d = self.lattice.dimension
        shapes = self.lattice.shapes
        local = np.arange((shapes + d) * d).reshape(1, -1, d)
        if not self.lattice.tractions:
            local = np.maximum(local - shapes * d, -1)
        cluster = make_clusters(local, np.array([0, local.max() + 1]))
        return cluster._replace(elements=self._reference_element)

    def patch_cluster(self) -> Clusters:
        """Return a patch, with one more row and column of cells, as a cluster.

        Its dofs are in the order (rows, columns, functions, d). Its elements are numbered within
        that box with a border all around, so they serve for a patch at any offset.
        """
        lattice = self.lattice
        d = lattice.dimension
        counts = self.patch_cells + self.border
        numbers = np.arange(counts.prod() * lattice.channels).reshape(*counts, -1, d)
        widths = *zip(self.border, self.border, strict=True), (0, 0), (0, 0)
        numbers = np.pad(numbers, widths, constant_values=-1)
        cells = _box_of_cells((0, 0), counts + self.border)
        tractions = np.full((len(cells), (d - 1) * lattice.shapes, d), -1)
        tractions[:, : lattice.tractions] = numbers[cells[:, 0], cells[:, 1], :-1]
        corners = (cells[:, None, None] + CELL[d]).reshape(-1, d, 2)
        nodal = numbers[corners[..., 0], corners[..., 1], -1]
        local = np.concatenate([tractions.reshape(len(nodal), -1, d), nodal], axis=1)
        return make_clusters(local, np.array([0, counts.prod() * lattice.channels]))


def _terms_of_patch(lattice: Lattice, entries: Floats, cells: Ints) -> Floats:
    """Combine a patch's entries between dofs into those between channels.

    `entries` is (functions of the reference element, d, rows, columns, functions of a cell, d,
    matrices), and the result is (terms, *cells, matrices). A node's function has a piece at each
    corner of the reference element; the pieces are shifted onto one node, and added.
    """
    d = lattice.dimension
    combinations = lattice.combinations
    terms = np.zeros((len(lattice.terms), *cells, entries.shape[-1]))
    tractions = len(entries) - d  # functions of the reference element
    for out, (i, j) in zip(terms, lattice.terms, strict=True):
        if lattice.is_displacement[i]:
            pieces = [(tractions + f, corner, 1.0) for f, corner in enumerate(CELL[d][0])]
        else:
            pieces = [(f, (0, 0), combinations[i // d, f]) for f in range(tractions)]
        for f, (top, left), factor in pieces:
            shifted = entries[f, i % d, top : top + cells[0], left : left + cells[1]]
            for g in np.flatnonzero(combinations[j // d]):
                out += factor * combinations[j // d, g] * shifted[:, :, g, j % d]
    return terms


def _weigh_reference_cell(lattice: Lattice, values: Floats) -> None:
    """Weight the reference cell's 2D `values` (terms, matrices) in place, so none counts twice.

    Their mirror image is added later. So a term counts in full if its second shape function lies
    ahead of the first along the line, by half if their centres coincide, and otherwise not at all.
    """
    is_displacement = lattice.is_displacement[lattice.terms].astype(float)
    values *= (1 + is_displacement[:, :1] - is_displacement[:, 1:]) / 2


def _copy_to_own_pages(values: Floats) -> Floats:
    """Return a copy whose memory goes back to the system when freed. The heap would retain GBs."""
    copy = np.frombuffer(mmap.mmap(-1, values.nbytes, mmap.MAP_PRIVATE)).reshape(values.shape)
    copy[:] = values
    return copy


def _integrate_patches(
    around: _Neighbourhood, quadrature: str, stop: int, tail: Tail | None
) -> Iterator[Patch]:
    """Yield a rank's patches `around` the reference cell, with lags before `stop` and the tail."""
    lattice = around.lattice
    d = lattice.dimension
    pairs = element_pairs(around.space, quadrature)
    rows = around.reference_cluster()
    columns = around.patch_cluster()
    counts = around.patch_cells + around.border
    work = np.zeros(0)
    for offset in around.offsets:
        elements = around.patch_elements(offset)[columns.elements]
        distances = around.distances(elements)
        first = int(distances[0])
        end = stop if d == 2 else min(int(tail_start(distances[1], lattice.cs)), stop)
        if first >= end:
            continue
        wanted = range(first, end)
        interpolation = LagInterpolation(wanted, distances, lattice.cs) if d == 2 else None
        lags = interpolation.lags.tolist() if interpolation else wanted
        depth = len(lags) + (tail.depth if tail else 0)
        size = rows.offsets[-1] * columns.offsets[-1] * padded(depth)
        if work.size < size + 8:  # zeroing one work array costs less than fresh pages
            work = aligned_zeros((2 * size + 8,))
        dense = work[:size]
        dense[:] = 0
        job = np.array([(0, 0, first, padded(depth), 0)], JOB)
        band = pairs.band(distances, lags, tail)
        band.fill(rows, columns._replace(elements=elements), job, dense)
        entries = dense.reshape(-1, d, *counts, lattice.tractions + 1, d, padded(depth))
        values = _terms_of_patch(lattice, entries[..., :depth], around.patch_cells)
        if interpolation:
            values = interpolation.interpolate(values)
        if d == 2 and offset[1] == 0:
            _weigh_reference_cell(lattice, values[:, 0, 0])
        in_reach = around.reach + 1 - offset
        values = np.moveaxis(values[:, : in_reach[0], : in_reach[1]], 3, 0)
        if d == 3:
            values = _copy_to_own_pages(values)
        yield Patch(int(offset[0]), int(offset[1]), first, values)


class _Lines(NamedTuple):
    """The rows of cells that one rank transforms along their length, for some matrices."""

    matrices: range  # the lags, and then those of a tail
    rows: range  # counted from the offset -reach


def _lines_of_rank(matrices: range, reach: Size, rank: int, ranks: int) -> _Lines:
    """Divide the lines of some `matrices`: by rows in 3D, and by matrices if there is one row."""
    rows = range(2 * reach[0] + 1)
    if len(rows) == 1:
        return _Lines(matrices[owned_range(len(matrices), rank, ranks)], rows)
    return _Lines(matrices, rows[owned_range(len(rows), rank, ranks)])


def _cut_patches(patches: Iterable[Patch], lines: _Lines, reach: Size) -> list[Patch]:
    """Return the pieces of `patches` on some `lines`, with their places in an array of those."""
    pieces = []
    for patch in patches:
        first = patch.first - lines.matrices.start
        top = patch.top + reach[0] - lines.rows.start
        matrices = slice(max(-first, 0), max(len(lines.matrices) - first, 0))
        rows = slice(max(-top, 0), max(len(lines.rows) - top, 0))
        values = patch.values[matrices, :, rows]
        if values.size:
            pieces.append(Patch(max(top, 0), patch.left + reach[1], max(first, 0), values))
    return pieces


def _term_phases(lattice: Lattice, reach: Size, size: Size, columns: slice) -> Complexes:
    """Return the factors (terms, rows, `columns`) from the FFT of the patches to the real symbols.

    They also move the offset 0 to the origin, and double each entry to count its mirror image.
    """
    phases = lattice.phases(size, columns)
    along_rows, along_columns = wave_numbers(size, columns)
    shift = np.exp(1j * (along_rows * reach[0] + along_columns * reach[1]))
    return np.asarray(2 * shift * phases[lattice.terms[:, 0]].conj() * phases[lattice.terms[:, 1]])


def _transform_lines(pieces: Iterable[Patch], lines: _Lines, terms: int, length: int) -> Complexes:
    """Return the FFTs (matrices, terms, rows, columns) of `lines`, which are padded to `length`.

    `pieces` are those of `_cut_patches`.
    """
    grid = np.zeros((len(lines.matrices), terms, len(lines.rows), length))
    for top, left, first, values in pieces:
        depth, _, height, width = values.shape
        grid[first : first + depth, :, top : top + height, left : left + width] = values
    return np.asarray(scipy.fft.rfft(grid))


def _finish_transform(lines: Complexes, size: Size, phases: Complexes) -> Floats:
    """Return symbols (matrices, terms, rows, columns), from the FFTs of all their `lines`."""
    spectrum = scipy.fft.fft(lines, size[0], axis=2) if size[0] > 1 else lines
    spectrum *= phases
    return np.asarray(spectrum.real)


def history_patches(
    lattice: Lattice, extent: Extent, quadrature: str, tail: Tail | None, rank: int, ranks: int
) -> list[Patch]:
    """Integrate one rank's patches, for all stored lags and the tail."""
    around = _Neighbourhood(lattice, extent.reach, extent.lags, rank, ranks)
    return list(_integrate_patches(around, quadrature, extent.lags, tail))


def history_symbols(
    lattice: Lattice, extent: Extent, patches: list[Patch], tail: Tail | None, comm: Comm
) -> Iterator[Floats]:
    """Collective. Yield the symbols of all stored lags and then of the tail, a few at a time.

    `patches` are this rank's, and leave the list once they are used. Each array is (matrices,
    terms, rows, this rank's columns of the transform). The ranks divide the lines to transform them
    one way, and the columns to transform them the other way. So none holds a whole 3D symbol.
    """
    reach = extent.reach
    size = extent.size
    terms = len(lattice.terms)
    ranks = range(comm.size)
    columns = [owned_range(size[1] // 2 + 1, rank, comm.size) for rank in ranks]
    phases = _term_phases(lattice, reach, size, columns[comm.rank])
    matrices = range(extent.lags + (tail.depth if tail else 0))
    batch_size = max(_BATCH_SIZE, _MIN_BATCH_OF_A_RANK * comm.size)
    count = max(batch_size // (terms * size[0] * size[1]), 1)
    for start in matrices[::count]:
        batch = matrices[start : start + count]
        lines = [_lines_of_rank(batch, reach, rank, comm.size) for rank in ranks]
        sent = [_cut_patches(patches, each, reach) for each in lines]
        patches[:] = [patch for patch in patches if patch.first + len(patch.values) > batch.stop]
        received = comm.alltoall(sent) if comm.size > 1 else sent
        transformed = _transform_lines(chain(*received), lines[comm.rank], terms, size[1])
        if comm.size > 1:
            parts = exchange([transformed[..., each] for each in columns], comm)
            transformed = np.concatenate(parts, axis=2 if reach[0] else 0)
        yield _finish_transform(transformed, size, phases)


def first_block_symbol(lattice: Lattice, size: Size, quadrature: str) -> Floats:
    """Return the symbol (channels, channels, rows, columns) of S(0), without the mass matrix.

    The transform's `size` must be at least twice the `reach` of one step, plus 1.
    """
    reach = lattice.reach(1)
    patches = _integrate_patches(_Neighbourhood(lattice, reach, 1, 0, 1), quadrature, 1, None)
    lines = _lines_of_rank(range(1), reach, 0, 1)
    pieces = _cut_patches(patches, lines, reach)
    transformed = _transform_lines(pieces, lines, len(lattice.terms), size[1])
    phases = _term_phases(lattice, reach, size, slice(None))
    return lattice.as_matrices(_finish_transform(transformed, size, phases)[0])


def mass_symbol(lattice: Lattice, size: Size) -> Floats:
    """Return the symbol (channels, channels, rows, columns) of M + M^T on a 3D lattice.

    M is the mass matrix between the traction and the displacement shape functions.
    """
    phases = lattice.phases(size)
    rows, columns = wave_numbers(size)
    area = np.linalg.norm(np.cross(*lattice.spacing)) / 2
    corners = sum(np.exp(1j * (rows * top + columns * left)) for top, left in CELL[3][0])
    symbol = np.zeros((lattice.channels, *phases.shape))
    for i in range(3 * lattice.tractions):
        j = 3 * lattice.tractions + i % 3
        one_triangle = lattice.combinations[i // 3, 0] * area / 3 * corners
        symbol[i, j] = symbol[j, i] = 2 * (phases[i] * one_triangle * phases[j].conj()).real
    return symbol

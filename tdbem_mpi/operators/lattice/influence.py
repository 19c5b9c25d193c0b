"""The entries between one element of a lattice and the functions of all cells around it.

Every other pair is a shift of one of these, or of its image under a reversal of the tangents.
"""

import mmap
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.operators.lattice.grid import CELL, Lattice, Size
from tdbem_mpi.operators.lattice.sampling import Sampling
from tdbem_mpi.operators.pairs import JOB, element_pairs, padded
from tdbem_mpi.operators.spaces import Clusters, Space, make_clusters
from tdbem_mpi.operators.tail import Tail
from tdbem_mpi.operators.tiling import tail_start
from tdbem_mpi.runtime.simd import aligned_zeros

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
        self.lattice, self.reach = lattice, np.array(reach)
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
        self.space = Space(mesh, lattice.cs, nothing, nothing[:, 0], np.zeros(1, np.int64))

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
        d, shapes = self.lattice.dimension, self.lattice.shapes
        local = np.arange((shapes + d) * d).reshape(1, -1, d)
        local -= 0 if self.lattice.tractions else shapes * d
        found = make_clusters(np.maximum(local, -1), np.array([0, local.max() + 1]))
        origin = np.zeros(2, np.int64)
        return found._replace(elements=self.elements(origin, origin + 1)[:1])

    def columns(self) -> Clusters:
        """The functions of a patch and of one more row and column, as (rows, columns, functions,
        d). Its elements count among those of the patch with a border all around.
        """
        lattice, d, counts = self.lattice, self.lattice.dimension, self.patch + self.border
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
    d, mixed = lattice.dimension, lattice.combinations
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
    around, d = _Neighbourhood(lattice, reach), lattice.dimension
    pairs, mesh = element_pairs(around.space, quadrature), around.space.mesh
    rows, columns, room = around.rows(), around.columns(), np.zeros(0)
    counts, corners = around.patch + around.border, around.corners()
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

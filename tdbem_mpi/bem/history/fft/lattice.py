"""The grid of a flat regular mesh, and the basis in which the transforms of its blocks are real.

A cell of the grid has one node, and one element in 2D or two triangles in 3D. Its functions are
the vector-valued shape functions of its tractions, if the body has any, and then that of its node.
A channel is one component of one function, in the frame of the surface. Where a cell has two
traction functions, the channels are those of their sum and their difference.

Reversing the tangents maps the grid onto itself, and keeps or negates each channel. So with a
factor i on the negated channels, the transform of every block is real and symmetric.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tdbem_mpi.arrays import Bools, Complexes, Floats, Ints
from tdbem_mpi.bem.function_space import FunctionSpace

Size = tuple[int, int]  # rows and columns of cells; in 2D there is one row
# The corners (elements, corners, 2) of a cell's elements, as row and column, by dimension.
CELL = {
    2: np.array([[[0, 0], [0, 1]]]),
    3: np.array([[[0, 0], [0, 1], [1, 1]], [[1, 1], [1, 0], [0, 0]]]),
}
_MIN_DOFS = 300  # with fewer, the tiled store is as quick
_GRID_TOLERANCE = 1e-7  # how far a node may lie from its grid point, relative to an element
_MIN_FILL = 0.25  # of the grid's cells must hold elements; the tiled store would skip the gaps


@dataclass(frozen=True, eq=False)
class Lattice:
    """The regular grid on which a body's dofs lie. Lengths are in units of cP dt."""

    cs: float  # cS / cP
    frame: Floats  # (d, d): the unit tangents, and then the normal
    spacing: Floats  # (2, d), in that frame: the vectors to the next row, and to the next column
    numbers: Ints  # (functions * d, rows, columns): the dofs of each cell, or -1
    shapes: int  # traction shape functions of one element, whether or not they have dofs

    @property
    def dimension(self) -> int:
        return len(self.frame)

    @property
    def channels(self) -> int:
        """The number of channels: the scalar unknowns of one cell."""
        return len(self.numbers)

    @property
    def shape(self) -> Size:
        return self.numbers.shape[1], self.numbers.shape[2]

    @property
    def tractions(self) -> int:
        """The number of traction functions of a cell: 0, 1 or 2."""
        return self.channels // self.dimension - 1

    @cached_property
    def combinations(self) -> Floats:
        """The orthogonal matrix (functions, functions) that combines a cell's functions.

        It takes the sum and the difference of two traction functions, and leaves the rest alone.
        """
        if self.tractions < 2:
            return np.eye(self.tractions + 1)
        return np.asarray(scipy.linalg.block_diag(np.array([[1, 1], [1, -1]]) / np.sqrt(2), 1))

    @cached_property
    def mixing(self) -> Floats:
        """The orthogonal matrix (channels, channels) from a cell's dofs to its channels."""
        return np.kron(self.combinations, self.frame)

    @property
    def is_displacement(self) -> Bools:
        """Whether each channel belongs to the displacement, and not to the traction."""
        return np.arange(self.channels) // self.dimension == self.tractions

    @property
    def is_normal(self) -> Bools:
        """Whether each channel is a component along the normal."""
        return np.arange(self.channels) % self.dimension == self.dimension - 1

    @cached_property
    def terms(self) -> Ints:
        """The pairs i <= j of channels that a block couples, (terms, 2).

        On a flat surface V and W do not couple normal to tangential components, and K couples
        only those.
        """
        group = self.is_displacement == self.is_normal
        return np.argwhere(np.triu(group[:, None] == group))

    def as_matrices(self, terms: Floats) -> Floats:
        """Return symmetric matrices (channels, channels, ...) from their terms (terms, ...)."""
        matrices = np.zeros((self.channels,) * 2 + terms.shape[1:])
        i, j = self.terms.T
        matrices[i, j] = matrices[j, i] = terms
        return matrices

    @property
    def cell_diameter(self) -> float:
        return self._longer_diagonal((1, 1))

    @property
    def diameter(self) -> float:
        return self._longer_diagonal((self.shape[0] - 1, self.shape[1] - 1))

    def _longer_diagonal(self, cells: Size) -> float:
        """Return the longer diagonal of a parallelogram of so many rows and columns of cells."""
        diagonals = (np.array([[1, 1], [1, -1]]) * cells) @ self.spacing
        return float(np.linalg.norm(diagonals, axis=1).max())

    def reach(self, distance: float) -> Size:
        """Return the most rows and columns between two shape functions at most `distance` apart.

        As in the quadrature, the distance of two elements is that of the balls around them.
        """
        corners = CELL[self.dimension][0] @ self.spacing
        radius = np.linalg.norm(corners - corners.mean(axis=0), axis=1).max()
        lines_per_length = np.linalg.norm(np.linalg.pinv(self.spacing), axis=0)
        lines = (distance + 2 * radius) * lines_per_length + 4 / 3
        rows, columns = np.minimum(lines, np.subtract(self.shape, 1))
        return int(rows), int(columns)

    def phases(self, size: Size, columns: slice = slice(None)) -> Complexes:
        """Return the phase factors for an FFT of `size` that make the blocks' transforms real.

        They are (channels, rows, `columns` of the transform). Each shifts a traction to the centre
        of its cell, and has the factor i if reversing the tangents negates its channel.
        """
        along_rows, along_columns = wave_numbers(size, columns)
        is_difference = (np.arange(self.channels) // self.dimension == 1) & (self.tractions == 2)
        is_negated = self.is_normal == is_difference
        to_centre = np.exp(-0.5j * (along_rows + along_columns))
        shift = np.where(self.is_displacement[:, None, None], 1, to_centre)
        return np.asarray(shift * np.where(is_negated, 1j, 1)[:, None, None])


class Extent(NamedTuple):
    """How much of space and time the store of a lattice covers in one run."""

    reach: Size  # the cells that the P front crosses by the last step
    size: Size  # of the transform, whose padding keeps the grid's periodic images out of reach
    settled: int  # a lag by which the S front has crossed the grid
    lags: int  # the number of lags that are stored one by one
    single_precision: bool  # whether the late lags are stored so


def wave_numbers(size: Size, columns: slice = slice(None)) -> tuple[Floats, Floats]:
    """Return the wave numbers of a real FFT of `size`, in radians per cell.

    They are those of its rows, (rows, 1), and of the given `columns`, (columns,).
    """
    rows = 2 * np.pi * np.fft.fftfreq(size[0])
    return rows[:, None], 2 * np.pi * np.fft.rfftfreq(size[1])[columns]


def _grid_indices(space: FunctionSpace) -> Ints:
    """Return the row and column (nodes, 2) of each node in the grid spanned by element 0."""
    mesh = space.mesh
    diagonals = 3 if mesh.dimension == 3 else 1  # any edge of a triangle could be the cell's
    candidates = []
    for shift in range(diagonals):
        corners = mesh.points[np.roll(mesh.elements[0], shift)]
        spacing = np.diff(corners, axis=0, append=corners[-1:])[1::-1]
        indices = np.rint((mesh.points - corners[0]) @ np.linalg.pinv(spacing)).astype(np.int64)
        candidates.append(indices - indices.min(axis=0))
    return min(candidates, key=lambda indices: int(np.prod(indices.max(axis=0) + 1)))


def _surface_frame(along: Floats, normal: Floats) -> Floats:
    """Return the tangents and the normal as rows of a rotation. The first tangent is `along`."""
    tangent = along / np.linalg.norm(along)
    if along.size == 2:
        return np.array([tangent, [-tangent[1], tangent[0]]])
    return np.array([tangent, np.cross(normal, tangent), normal])


def _dofs_by_cell(space: FunctionSpace, indices: Ints, cells: Ints, halves: Ints) -> Ints:
    """Return each cell's dof numbers, (functions * d, rows, columns); -1 where there is none.

    `indices` (nodes, 2) and `cells` (elements, 2) give the row and column of each node and element.
    `halves` (elements,) is 0 for a cell's first element, and 1 for its second triangle.
    """
    d = space.mesh.dimension
    shapes = space.traction.shape[1] if (space.traction >= 0).any() else 0
    numbers = np.full((*(indices.max(axis=0) + 1), (d - 1) * shapes + 1, d), -1)
    numbers[indices[:, 0], indices[:, 1], -1] = space.displacement
    for shape in range(shapes):
        numbers[cells[:, 0], cells[:, 1], halves + shape] = space.traction[:, shape]
    return np.moveaxis(numbers.reshape(*numbers.shape[:2], -1), 2, 0).copy()


def find_lattice(space: FunctionSpace) -> Lattice | None:
    """Return the regular grid of a body's mesh, or None if it has none that is worth using."""
    mesh = space.mesh
    d = mesh.dimension
    if space.size < _MIN_DOFS or not mesh.is_uniform_sheet:
        return None
    indices = _grid_indices(space)
    design = np.column_stack([indices, np.ones(len(indices))])
    fit = np.linalg.lstsq(design, mesh.points, rcond=None)[0]  # the spacing, and then the origin
    if np.abs(design @ fit - mesh.points).max() > _GRID_TOLERANCE * mesh.diameters[0]:
        return None
    if len(mesh.elements) < _MIN_FILL * (d - 1) * np.prod(indices.max(axis=0) + 1.0):
        return None
    corners = indices[mesh.elements]
    cells = corners.min(axis=1)
    in_cell = corners - cells[:, None]
    is_half = (in_cell.sum(axis=1)[:, None] == CELL[d].sum(axis=1)).all(axis=2)
    if in_cell.max() > 1 or not is_half.any(axis=1).all():
        return None
    # A node that lacks some of its elements has another shape function, so it must have no dofs.
    is_interior = np.bincount(mesh.elements.ravel(), minlength=len(indices)) == d * (d - 1)
    if (space.displacement[~is_interior] >= 0).any():
        return None
    numbers = _dofs_by_cell(space, indices, cells, is_half.argmax(axis=1))
    if np.count_nonzero(numbers >= 0) < space.size:  # two nodes lie at one grid point
        return None
    normal = np.cross(fit[1], fit[0]) if d == 3 else mesh.normals[0]
    frame = _surface_frame(fit[1], normal / np.linalg.norm(normal))
    spacing = fit[:2] @ frame.T
    spacing[:, -1] = 0  # along the normal it is only rounding
    return Lattice(space.cs, frame, spacing, numbers, shapes=space.traction.shape[1])

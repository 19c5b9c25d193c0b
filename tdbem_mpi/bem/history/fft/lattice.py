"""Finds the grid of a flat regular mesh, and the basis in which its blocks are real.

A cell has one node, and one element in the plane or two in space. Its functions are its tractions,
if the body has any, and then the node's. A channel is one component of one function, in the frame
of the surface; of two traction functions, the sum and the difference are taken.

Reversing the tangents maps the grid onto itself, and keeps or negates each channel. So with a
factor i on the odd channels, the transform of every block is real and symmetric.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from tdbem_mpi.arrays import Bools, Complexes, Floats, Ints
from tdbem_mpi.bem.function_space import FunctionSpace

Size = tuple[int, int]  # rows and columns; in the plane there is one row
# The corners of a cell's elements, as rows and columns, by dimension.
CELL = {
    2: np.array([[[0, 0], [0, 1]]]),
    3: np.array([[[0, 0], [0, 1], [1, 1]], [[1, 1], [1, 0], [0, 0]]]),
}
_FEWEST = 300  # unknowns; with fewer the tiles are as quick
_TOLERANCE = 1e-7  # of a cell
_LEAST_FILL = 0.25  # of the grid's cells; the tiles would skip the gaps


@dataclass(frozen=True, eq=False)
class Lattice:
    """Lengths are in units of cP dt."""

    cs: float
    frame: Floats  # (d, d): the tangents, and then the normal
    steps: Floats  # (2, d), in the frame: to the next row, and to the next column
    numbers: Ints  # (functions * d, rows, columns): the unknowns, or -1
    shapes: int  # of the traction on one element, whether or not there is any

    @property
    def dimension(self) -> int:
        return len(self.frame)

    @property
    def channels(self) -> int:
        return len(self.numbers)

    @property
    def shape(self) -> Size:
        return self.numbers.shape[1], self.numbers.shape[2]

    @property
    def tractions(self) -> int:
        """The traction functions of a cell."""
        return self.channels // self.dimension - 1

    @cached_property
    def combinations(self) -> Floats:
        """(functions, functions): the orthogonal map from a cell's functions to the channels'."""
        if self.tractions < 2:
            return np.eye(self.tractions + 1)
        return np.asarray(scipy.linalg.block_diag(np.array([[1, 1], [1, -1]]) / np.sqrt(2), 1))

    @cached_property
    def mixing(self) -> Floats:
        """(channels, channels): the same with the components, from the unknowns to the channels."""
        return np.kron(self.combinations, self.frame)

    @property
    def nodal(self) -> Bools:
        """(channels,)"""
        return np.arange(self.channels) // self.dimension == self.tractions

    @property
    def normal(self) -> Bools:
        """(channels,)"""
        return np.arange(self.channels) % self.dimension == self.dimension - 1

    @cached_property
    def terms(self) -> Ints:
        """(terms, 2): the pairs i <= j of channels that a block couples.

        On a flat surface V and W keep normal and tangential components apart, and K swaps them.
        """
        group = self.nodal == self.normal
        return np.argwhere(np.triu(group[:, None] == group))

    def as_matrices(self, terms: Floats) -> Floats:
        """From (terms, ...) to (channels, channels, ...)."""
        matrices = np.zeros((self.channels,) * 2 + terms.shape[1:])
        i, j = self.terms.T
        matrices[i, j] = matrices[j, i] = terms
        return matrices

    @property
    def cell_diameter(self) -> float:
        return self._diagonal((1, 1))

    @property
    def diameter(self) -> float:
        return self._diagonal((self.shape[0] - 1, self.shape[1] - 1))

    def _diagonal(self, cells: Size) -> float:
        return float(
            np.linalg.norm((np.array([[1, 1], [1, -1]]) * cells) @ self.steps, axis=1).max()
        )

    def reach(self, distance: float) -> Size:
        """By how many rows and columns two functions can differ that meet within `distance`.

        As for the quadrature, elements meet when the balls around their centres do.
        """
        corners = CELL[self.dimension][0] @ self.steps
        radius = np.linalg.norm(corners - corners.mean(axis=0), axis=1).max()
        lines = np.linalg.norm(np.linalg.pinv(self.steps), axis=0)  # in a unit of length
        found = np.minimum((distance + 2 * radius) * lines + 4 / 3, np.subtract(self.shape, 1))
        return int(found[0]), int(found[1])

    def phases(self, size: Size, columns: slice = slice(None)) -> Complexes:
        """(channels, rows, some columns): they turn a transform of `size` into the real basis."""
        rows, within = wave_numbers(size, columns)
        difference = (np.arange(self.channels) // self.dimension == 1) & (self.tractions == 2)
        odd = self.normal == difference
        centred = np.where(self.nodal[:, None, None], 1, np.exp(-0.5j * (rows + within)))
        return np.asarray(centred * np.where(odd, 1j, 1)[:, None, None])


def wave_numbers(size: Size, columns: slice = slice(None)) -> tuple[Floats, Floats]:
    """Those of a real transform of `size`, in radians for each cell: (rows, 1) and (columns,)."""
    rows = 2 * np.pi * np.fft.fftfreq(size[0])
    return rows[:, None], 2 * np.pi * np.fft.rfftfreq(size[1])[columns]


def _node_places(space: FunctionSpace) -> Ints:
    """The row and column (nodes, 2) that each node would have in the first element's grid."""
    mesh = space.mesh
    found = []
    for turn in range(3 if mesh.dimension == 3 else 1):  # any edge could be the cell's diagonal
        corners = mesh.points[np.roll(mesh.elements[0], turn)]
        steps = np.diff(corners, axis=0, append=corners[-1:])[1::-1]
        places = np.rint((mesh.points - corners[0]) @ np.linalg.pinv(steps)).astype(np.int64)
        found.append(places - places.min(axis=0))
    return min(found, key=lambda places: int(np.prod(places.max(axis=0) + 1)))


def _frame(step: Floats, normal: Floats) -> Floats:
    """A rotation, so that the elements keep their sense."""
    tangent = step / np.linalg.norm(step)
    if step.size == 2:
        return np.array([tangent, [-tangent[1], tangent[0]]])
    return np.array([tangent, np.cross(normal, tangent), normal])


def _numbers(space: FunctionSpace, places: Ints, cells: Ints, halves: Ints) -> Ints:
    """`cells` (elements, 2) and `halves` (elements,) say where each element lies."""
    d = space.mesh.dimension
    shapes = space.traction.shape[1]
    tractions = (d - 1) * shapes * bool((space.traction >= 0).any())
    numbers = np.full((*(places.max(axis=0) + 1), tractions + 1, d), -1)
    numbers[places[:, 0], places[:, 1], -1] = space.displacement
    for shape in range(shapes if tractions else 0):
        numbers[cells[:, 0], cells[:, 1], halves + shape] = space.traction[:, shape]
    return np.moveaxis(numbers.reshape(*numbers.shape[:2], -1), 2, 0).copy()


def find_lattice(space: FunctionSpace) -> Lattice | None:
    """The grid of a mesh, if it has one that is worth using."""
    mesh = space.mesh
    d = space.mesh.dimension
    if space.size < _FEWEST or not mesh.is_even_sheet:
        return None
    places = _node_places(space)
    design = np.column_stack([places, np.ones(len(places))])
    fit = np.linalg.lstsq(design, mesh.points, rcond=None)[0]
    if np.abs(design @ fit - mesh.points).max() > _TOLERANCE * mesh.diameters[0]:
        return None
    if len(mesh.elements) < _LEAST_FILL * (d - 1) * np.prod(places.max(axis=0) + 1.0):
        return None
    corners = places[mesh.elements]
    cells = corners.min(axis=1)
    within = corners - cells[:, None]
    matches = (within.sum(axis=1)[:, None] == CELL[d].sum(axis=1)).all(axis=2)
    # Only a node with all its elements has the same function as any other.
    whole = np.bincount(mesh.elements.ravel(), minlength=len(places)) == d * (d - 1)
    if within.max() > 1 or not matches.any(axis=1).all() or (space.displacement[~whole] >= 0).any():
        return None
    numbers = _numbers(space, places, cells, matches.argmax(axis=1))
    if np.count_nonzero(numbers >= 0) < space.size:  # two nodes at one place
        return None
    normal = np.cross(fit[1], fit[0]) if d == 3 else mesh.normals[0]
    frame = _frame(fit[1], normal / np.linalg.norm(normal))
    steps = fit[:2] @ frame.T * (np.arange(d) < d - 1)
    return Lattice(space.cs, frame, steps, numbers, space.traction.shape[1])

"""The unknowns of one body in one step: tractions and displacement increments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Bools, Complexes, Floats, Ints
from tdbem_mpi.geometry.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Space:
    """Lengths are in units of cP dt. Unknowns are numbered along the boundary."""

    ends: Complexes  # (elements, 2)
    elements: Ints  # (elements, 2)
    traction: Ints  # (elements, degree + 1, 2)
    displacement: Ints  # (nodes, 2); -1 where it is zero at all times
    size: int
    cs: float  # cS / cP

    @property
    def degree(self) -> int:
        return self.traction.shape[1] - 1

    @cached_property
    def lengths(self) -> Floats:
        return np.abs(self.ends[:, 1] - self.ends[:, 0])

    @cached_property
    def local(self) -> Ints:
        """The unknowns of each element, (elements, degree + 3, 2): tractions, then nodes."""
        return np.concatenate([self.traction, self.displacement[self.elements]], axis=1)

    def mass(self) -> sp.coo_matrix:
        """M: traction functions (rows) against displacement functions (columns)."""
        shape = np.array([[2, 1], [1, 2]]) / 6 if self.degree else np.array([[0.5, 0.5]])
        values, rows, columns = np.broadcast_arrays(
            self.lengths[:, None, None, None] * shape[:, :, None],
            self.traction[:, :, None, :],
            self.displacement[self.elements][:, None, :, :],
        )
        kept = columns >= 0
        return sp.coo_matrix((values[kept], (rows[kept], columns[kept])), (self.size, self.size))


def make_space(mesh: Mesh, length: float, cs: float, degree: int, clamped: Bools) -> Space:
    """`length` is cP dt. The `clamped` (nodes, 2) displacements get no unknown."""
    points = ((mesh.points - mesh.points[0]) / length) @ np.array([1, 1j])
    count = len(mesh.elements)
    # A node follows the tractions of the element that it starts. The non-symmetric first block,
    # whose nodal rows have no diagonal, can then be factorised in this order without pivoting.
    place = np.full(len(points), count - 0.25)
    place[mesh.elements[:, 0]] = np.arange(count) + 0.5
    places = np.r_[np.repeat(np.arange(count), 2 * degree + 2), np.repeat(place, 2)]
    kept = np.flatnonzero(np.r_[np.ones(places.size - clamped.size, bool), ~clamped.ravel()])
    numbers = np.full(places.size, -1)
    numbers[kept[np.argsort(places[kept], kind="stable")]] = np.arange(kept.size)
    traction = numbers[: -clamped.size].reshape(count, degree + 1, 2)
    displacement = numbers[-clamped.size :].reshape(-1, 2)
    return Space(points[mesh.elements], mesh.elements, traction, displacement, kept.size, cs)

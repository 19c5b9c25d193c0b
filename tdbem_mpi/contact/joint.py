"""The contact problem of one step for very many points: no compliance, and no exact solve.

The unknowns x of the step and the tractions are iterated together. With the first block A, a cheap
stand-in B for its inverse, and the constraints C as a distributed matrix:

    traction <- project(traction - rate (y + C x)),      x <- x + B (right + C^T traction - A x).

With B = A^-1 this is Uzawa's iteration. A step reaches only a few elements, so A is well
conditioned, and the number of iterations does not grow with the number of points.
"""

from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.anderson import fixed_point
from tdbem_mpi.contact.constraints import constraint_rows
from tdbem_mpi.contact.law import Law, uzawa_step
from tdbem_mpi.errors import SolverError
from tdbem_mpi.geometry.gaps import Constraints
from tdbem_mpi.runtime.parallel import Comm
from tdbem_mpi.runtime.petsc import PETSc

TOLERANCE, MAX_ITERATIONS = 1e-12, 5000
_POWER_STEPS = 8


class Equations(Protocol):
    """The present step's. Plain vectors hold this rank's rows; the methods are collective."""

    own: slice  # the rows
    size: int
    numbers: Ints  # (nodes, d): the unknowns of the nodes that may touch, or -1
    softness: Floats  # turns a force into a right-hand side; 0 where none can act
    give: Floats  # about how far a unit force moves its own unknown

    def guess(self) -> Floats:
        """The last solution."""

    def improved(self, x: Floats, right: Floats) -> Floats:
        """x + B (the step's right-hand side + `right` - A x)"""

    def rough_response(self, right: Floats) -> Floats:
        """B `right`"""

    def accept(self, x: Floats, forces: Floats) -> Floats:
        """Take x as the solution under the `forces` (nodes, d); return the nodes' increments."""


class Joint:
    """A `Posed` problem. A rank has the constraints at its own unknowns. It is collective."""

    def __init__(
        self, equations: Equations, tolerance: float | None, limit: int | None, comm: Comm
    ) -> None:
        self.equations, self._comm = equations, comm
        self._tolerance, self._limit = max(tolerance or TOLERANCE, 1e-13), limit or MAX_ITERATIONS
        self._objects: list[Any] = []
        self._estimated, self._largest = 0, 1.0
        self.x = np.zeros(0)  # the last solution

    def destroy(self) -> None:
        while self._objects:
            self._objects.pop().destroy()

    def pose(self, constraints: Constraints, chosen: Ints, width: int) -> None:
        """Build C for the `chosen` constraints, with `width` rows for each, and find the rates."""
        equations, own = self.equations, self.equations.own
        numbers = equations.numbers.ravel()
        present = np.flatnonzero(numbers >= 0)
        to_unknowns = sp.csr_matrix(
            (np.ones(present.size), (present, numbers[present])), (numbers.size, equations.size)
        )
        leading = np.maximum(equations.numbers[constraints.node[chosen, 0]].max(axis=1), 0)
        self._mine = np.flatnonzero((leading >= own.start) & (leading < own.stop))
        mine = chosen[self._mine]
        rows = constraint_rows(constraints, mine, width, len(equations.numbers)) @ to_unknowns
        rows.sort_indices()
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        sizes = (rows.shape[0], PETSc.DECIDE), (own.stop - own.start, equations.size)
        self.destroy()
        self._matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=self._comm)
        squares = PETSc.Mat().createAIJ(sizes, csr=(*csr[:2], rows.data**2), comm=self._comm)
        self._nodal, self._seen = self._matrix.createVecs()
        self._objects += [self._matrix, squares, self._nodal, self._seen]
        self._width, self._count = width, chosen.size
        self._weight = constraints.weight[mine, None]
        self._yielding = constraints.softness[mine, None]
        # The tangents of a point must share their rate, since the projection is onto a disk.
        alone = self._weight * self._moved(equations.give, squares) + self._yielding
        alone[:, 1:] = alone[:, 1:].max(axis=1, keepdims=True, initial=0)
        self._rates = 1 / np.where(alone > 0, alone, alone[:, :1])
        if chosen.size > 1.2 * self._estimated:  # otherwise the last estimate still serves
            self._estimated, self._largest = chosen.size, self._largest_eigenvalue(mine)
        self._rates /= self._largest

    def _moved(self, x: Floats, matrix: Any = None) -> Floats:
        """C x, (own constraints, width)."""
        self._nodal.array_w[:] = x
        (matrix or self._matrix).mult(self._nodal, self._seen)
        return np.array(self._seen.array_r).reshape(-1, self._width)

    def _right(self, traction: Floats) -> Floats:
        """What tractions add to the right-hand side."""
        self._seen.array_w[:] = (self._weight * traction).ravel()
        self._matrix.multTranspose(self._seen, self._nodal)
        return np.asarray(self.equations.softness * self._nodal.array_r)

    def _largest_eigenvalue(self, mine: Ints) -> float:
        """Of the rates times the compliance, by power iteration."""
        x, size = 0.3 + np.cos(mine[:, None] ** 2.0 + np.arange(self._width)), 1.0
        for _ in range(_POWER_STEPS):
            traction = self._rates * x / size
            x = self._moved(self.equations.rough_response(self._right(traction)))
            x += self._yielding * traction
            size = np.sqrt(self._comm.allreduce(np.vdot(x, x)))
        return float(size)

    def _whole(self, own: Floats) -> Floats:
        """From this rank's constraints to all that are chosen."""
        whole = np.zeros((self._count, *own.shape[1:]))
        whole[self._mine] = own
        self._comm.Allreduce(MPI.IN_PLACE, whole)
        return whole

    def begin(self, fixed: Floats) -> None:
        """`fixed` (chosen, width) are a step's gaps and slips for x = 0."""
        self._fixed, self.x = fixed[self._mine], self.equations.guess()

    def scaled_gaps(self, traction: Floats) -> Floats:
        """Those of the last solution, as pressures."""
        y = self._fixed + self._moved(self.x) + self._yielding * traction[self._mine]
        return self._whole(self._rates[:, 0] * y[:, 0])

    def solve(self, law: Law, start: Floats) -> tuple[Floats, int]:
        equations, rates, size, law = self.equations, self._rates, self.x.size, law.at(self._mine)
        found = start[self._mine]

        def update(state: Floats) -> Floats:
            """The tractions count as lengths, like x."""
            nonlocal found
            x, traction = state[:size], state[size:].reshape(rates.shape) * rates
            y = self._fixed + self._moved(x) + self._yielding * traction
            found = uzawa_step(traction, y, rates, law)
            x = equations.improved(x, self._right(found))
            return np.concatenate([x, (found / rates).ravel()])

        state = np.concatenate([self.x, (found / rates).ravel()])
        solution = fixed_point(update, state, self._tolerance, self._limit, self._comm)
        if solution is None:
            raise SolverError(
                f"The contact iteration did not converge in {self._limit} iterations. Shorten"
                " time.step, raise method.max_iterations or method.tolerance, or check that the"
                " obstacles and supports leave the body room."
            )
        self.x = solution[0][:size]
        return self._whole(found), solution[1]

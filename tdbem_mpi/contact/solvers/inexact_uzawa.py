"""The contact problem of one step for very many points: no compliance, and no exact solve.

The unknowns x of the step and the tractions are iterated together. With the first block A, a cheap
stand-in B for its inverse, and the constraints C as a distributed matrix:

    traction <- project(traction - rate (y + C x)),      x <- x + B (right + C^T traction - A x).

With B = A^-1 this is Uzawa's iteration. A step reaches only a few elements, so A is well
conditioned, and the number of iterations does not grow with the number of points.

Anderson's acceleration of a fixed-point iteration whose vectors the ranks share.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.constraints import Constraints, constraint_rows
from tdbem_mpi.contact.laws import Law, uzawa_step
from tdbem_mpi.errors import SolverError
from tdbem_mpi.runtime.parallel import Comm
from tdbem_mpi.runtime.petsc import PETSc

_MEMORY = 8  # steps
_SETBACK = 3.0  # times the least residual so far; a worse extrapolation is dropped


def fixed_point(
    update: Callable[[Floats], Floats], start: Floats, tolerance: float, limit: int, comm: Comm
) -> tuple[Floats, int] | None:
    """Collective. An image under `update` that is nearly its own, and the number of updates.

    Each iterate combines the last images so that their residuals cancel as far as they can. That
    assumes a linear map. Where a kink spoils it, plain steps go on from the best image, twice as
    many each time.
    """
    changes, moves = np.empty((2, _MEMORY, start.size))  # of the residual, and of the image
    gram = np.zeros((_MEMORY, _MEMORY))
    z = start
    last = best = last_residual = start
    least = np.inf
    known = -1
    plain = 0
    pause = 1
    for count in range(1, limit + 1):
        image = update(z)
        residual = image - z
        slot = known % _MEMORY
        used = min(known + 1, _MEMORY)
        if used:
            np.subtract(residual, last_residual, out=changes[slot])
            np.subtract(image, last, out=moves[slot])
        recent = changes[:used]
        squares = residual @ residual, image @ image
        sums = np.concatenate([squares, recent @ residual, recent @ changes[slot]])
        comm.Allreduce(MPI.IN_PLACE, sums)
        if sums[0] <= tolerance**2 * sums[1] < np.inf:
            return image, count
        if used > 1 and not sums[0] < _SETBACK**2 * least:
            z = best
            known = -1
            least = np.inf
            plain = pause
            pause = 2 * pause
            continue
        if not np.isfinite(sums[0]):
            return None
        if sums[0] < least:
            best = image
            least = sums[0]
        z = image
        last = image
        last_residual = residual
        known, plain = (-1, plain - 1) if plain else (known + 1, 0)
        if used:
            gram[slot, :used] = gram[:used, slot] = sums[2 + used :]
            matrix = gram[:used, :used] + np.diag(1e-10 * gram.diagonal()[:used] + 1e-300)
            z = image - np.linalg.solve(matrix, sums[2 : 2 + used]) @ moves[:used]
    return None


TOLERANCE = 1e-12
MAX_ITERATIONS = 5000
_POWER_STEPS = 8


class Equations(Protocol):
    """The present step's. Plain vectors hold this rank's rows; the methods are collective."""

    own: slice  # the rows
    size: int
    numbers: Ints  # (nodes, d): the unknowns of the nodes that may touch, or -1
    row_scale: Floats  # turns a force into a right-hand side; 0 where none can act
    give: Floats  # about how far a unit force moves its own unknown

    def guess(self) -> Floats:
        """The last solution."""

    def improved(self, x: Floats, right: Floats) -> Floats:
        """x + B (the step's right-hand side + `right` - A x)"""

    def rough_response(self, right: Floats) -> Floats:
        """B `right`"""

    def accept(self, x: Floats, forces: Floats) -> Floats:
        """Take x as the solution under the `forces` (nodes, d); return the nodes' increments."""


class InexactUzawa:
    """A `Posed` problem. A rank has the constraints at its own unknowns. It is collective."""

    def __init__(
        self, equations: Equations, tolerance: float | None, limit: int | None, comm: Comm
    ) -> None:
        self.equations = equations
        self._comm = comm
        self._tolerance = max(tolerance or TOLERANCE, 1e-13)
        self._limit = limit or MAX_ITERATIONS
        self._objects: list[Any] = []
        self._estimated = 0
        self._largest = 1.0
        self.x = np.zeros(0)  # the last solution

    def destroy(self) -> None:
        while self._objects:
            self._objects.pop().destroy()

    def pose(self, constraints: Constraints, chosen: Ints, width: int) -> None:
        """Build C for the `chosen` constraints, with `width` rows for each, and find the rates."""
        equations = self.equations
        own = self.equations.own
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
        self._width = width
        self._count = chosen.size
        self._weight = constraints.weight[mine, None]
        self._yielding = constraints.local_compliance[mine, None]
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
        return np.asarray(self.equations.row_scale * self._nodal.array_r)

    def _largest_eigenvalue(self, mine: Ints) -> float:
        """Of the rates times the compliance, by power iteration."""
        x = 0.3 + np.cos(mine[:, None] ** 2.0 + np.arange(self._width))
        size = 1.0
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
        self._fixed = fixed[self._mine]
        self.x = self.equations.guess()

    def scaled_gaps(self, traction: Floats) -> Floats:
        """Those of the last solution, as pressures."""
        y = self._fixed + self._moved(self.x) + self._yielding * traction[self._mine]
        return self._whole(self._rates[:, 0] * y[:, 0])

    def solve(self, law: Law, start: Floats) -> tuple[Floats, int]:
        equations = self.equations
        rates = self._rates
        size = self.x.size
        law = law.at(self._mine)
        found = start[self._mine]

        def update(state: Floats) -> Floats:
            """The tractions count as lengths, like x."""
            nonlocal found
            x = state[:size]
            traction = state[size:].reshape(rates.shape) * rates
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

"""The inexact Uzawa iteration: a step's contact problem for very many points.

It needs no compliance, and no exact solve. The dofs x of the step and the tractions are iterated
together. With the first block A, a cheap approximation B of its inverse, and the constraints C as
a distributed matrix:

    traction <- project(traction - rate (y + C x)),      x <- x + B (right + C^T traction - A x).

Here y has the gaps and slips for x = 0, `right` is the right-hand side without contact forces, and
the rate is Uzawa's step length.

With B = A^-1 this is Uzawa's iteration. Within a step the waves cross only a few elements, so A is
well conditioned, and the number of iterations does not grow with the number of points. Anderson
acceleration reduces it further.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.constraints import Constraints, constraint_rows
from tdbem_mpi.contact.laws import FrictionCone
from tdbem_mpi.contact.projection import uzawa_projection
from tdbem_mpi.errors import SolverError
from tdbem_mpi.runtime.parallel import Comm
from tdbem_mpi.runtime.petsc import PETSc

TOLERANCE = 1e-12  # the default, for the change of the iterate relative to its size
MAX_ITERATIONS = 5000  # the default
# The rest were chosen by trial.
_ANDERSON_DEPTH = 8  # earlier iterates that are combined
_SETBACK = 3.0  # times the least residual so far; a worse extrapolation is dropped
_POWER_ITERATIONS = 8  # for the largest eigenvalue, which limits the rates
_REESTIMATE = 1.2  # that eigenvalue is estimated again once the candidates grow by this factor


def anderson_fixed_point(
    update: Callable[[Floats], Floats], start: Floats, tolerance: float, limit: int, comm: Comm
) -> tuple[Floats, int] | None:
    """Collective. Solve z = update(z) for a distributed vector z, with Anderson acceleration.

    Return this rank's part of z and the number of updates, or None if `limit` updates fail.
    Each iterate combines the last values of update(z) so as to minimise the residual. That assumes
    a linear map. Where a kink of the projection makes the residual grow, plain fixed-point steps
    continue from the best value so far, twice as many after each such failure.
    """
    residual_changes, image_changes = np.empty((2, _ANDERSON_DEPTH, start.size))
    gram = np.zeros((_ANDERSON_DEPTH, _ANDERSON_DEPTH))
    z = last_image = best_image = last_residual = start
    least = np.inf  # the least squared residual since the last restart
    stored = -1  # differences stored since the last restart; -1 if there is no last image either
    plain_steps = 0  # still to take
    next_plain_steps = 1
    for count in range(1, limit + 1):
        image = update(z)
        residual = image - z
        slot = stored % _ANDERSON_DEPTH
        used = min(stored + 1, _ANDERSON_DEPTH)
        if used:
            np.subtract(residual, last_residual, out=residual_changes[slot])
            np.subtract(image, last_image, out=image_changes[slot])
        recent = residual_changes[:used]
        squares = residual @ residual, image @ image
        sums = np.concatenate([squares, recent @ residual, recent @ residual_changes[slot]])
        comm.Allreduce(MPI.IN_PLACE, sums)
        residual_square, image_square = sums[:2]
        if residual_square <= tolerance**2 * image_square < np.inf:
            return image, count
        if used > 1 and not residual_square < _SETBACK**2 * least:
            z = best_image
            stored = -1
            least = np.inf
            plain_steps = next_plain_steps
            next_plain_steps *= 2
            continue
        if not np.isfinite(residual_square):
            return None
        if residual_square < least:
            best_image = image
            least = residual_square
        z = last_image = image
        last_residual = residual
        if plain_steps:
            stored = -1
            plain_steps -= 1
        else:
            stored += 1
        if used:
            gram[slot, :used] = gram[:used, slot] = sums[2 + used :]
            regularised = gram[:used, :used] + np.diag(1e-10 * gram.diagonal()[:used] + 1e-300)
            z = image - np.linalg.solve(regularised, sums[2 : 2 + used]) @ image_changes[:used]
    return None


class StepEquations(Protocol):
    """The linear system A x = right of the present step, and an approximate inverse B of A.

    Vectors are NumPy arrays of this rank's owned rows. The methods are collective.
    """

    owned: slice  # this rank's rows
    size: int  # the number of all dofs
    node_dofs: (
        Ints  # (this rank's contact nodes, d): the displacement dofs, or -1 where there is none
    )
    row_scale: Floats  # turns a nodal force into a right-hand side; 0 where no force can act
    flexibility: Floats  # about how far a unit force moves its own dof

    def last_solution(self) -> Floats:
        """Return a copy of the last solution x, as a first guess."""

    def improved(self, x: Floats, right: Floats) -> Floats:
        """Return x + B (right - history sum - A x): one preconditioned Richardson step."""

    def approximate_response(self, right: Floats) -> Floats:
        """Return the approximate solution B `right` of A x = `right`, without the history sum."""

    def accept(self, x: Floats) -> Floats:
        """Take x as the step's solution, and return its increments (contact nodes, d)."""


class InexactUzawa:
    """The inexact Uzawa solver. Its methods are collective.

    Arrays hold this rank's candidates. Call `set_up` whenever the candidates change, and for each
    step `begin_step`, `solve` and `finish_step`.
    """

    def __init__(
        self,
        equations: StepEquations,
        tolerance: float | None,
        max_iterations: int | None,
        comm: Comm,
    ) -> None:
        self._equations = equations
        self._comm = comm
        self._tolerance = max(tolerance or TOLERANCE, 1e-13)
        self._max_iterations = max_iterations or MAX_ITERATIONS
        self._petsc_objects: list[Any] = []
        self._largest_eigenvalue = 1.0
        self._count_at_estimate = 0  # the rows of C when that was estimated

    def destroy(self) -> None:
        """Free the PETSc objects."""
        while self._petsc_objects:
            self._petsc_objects.pop().destroy()

    def set_up(
        self, constraints: Constraints, candidates: Ints, numbers: Ints, components: int
    ) -> None:
        """Assemble the constraint matrix C, and choose Uzawa's step lengths (the rates).

        C has `components` rows for each of the `candidates`: the constraints that may close. They
        have these `numbers` among the constraints of all ranks.
        """
        equations = self._equations
        nodes = len(equations.node_dofs)
        self._components = components
        self._weight = constraints.weight[candidates, None]
        self._local_compliance = constraints.local_compliance[candidates, None]
        squared = self._assemble(constraint_rows(constraints, candidates, components, nodes))

        diagonal = self._weight * self._at_constraints(equations.flexibility, squared)
        diagonal += self._local_compliance
        # Both tangents of a constraint need the same rate, since the projection is onto a disk.
        diagonal[:, 1:] = diagonal[:, 1:].max(axis=1, keepdims=True, initial=0)
        self._rates = 1 / np.where(diagonal > 0, diagonal, diagonal[:, :1])
        count = self._constraint_vector.size
        if count > _REESTIMATE * self._count_at_estimate:
            self._count_at_estimate = count
            self._largest_eigenvalue = self._estimate_largest_eigenvalue(numbers)
        self._rates /= self._largest_eigenvalue

    def begin_step(self, loads: Floats, y: Floats) -> None:
        """Take a step's right-hand side without contact forces, and its gaps and slips `y`
        (candidates, components) for x = 0.
        """
        self._loads = loads
        self._y_at_zero = y
        self._x = self._equations.last_solution()

    def solve(self, cone: FrictionCone, guess: Floats) -> tuple[Floats, int]:
        """Return the tractions (candidates, components) and the iteration count."""
        rates = self._rates
        size = self._x.size
        projected = guess

        def update(state: Floats) -> Floats:
            """Map x and the tractions to their next values. `state` holds x, and the tractions
            divided by their rates. These are lengths like x, so that one norm serves both.
            """
            nonlocal projected
            x = state[:size]
            traction = state[size:].reshape(rates.shape) * rates
            y = self._gaps_and_slips(x, traction)
            projected = uzawa_projection(traction, y, rates, cone)
            x = self._equations.improved(x, self._loads + self._right_side(projected))
            return np.concatenate([x, (projected / rates).ravel()])

        start = np.concatenate([self._x, (projected / rates).ravel()])
        limit = self._max_iterations
        solution = anderson_fixed_point(update, start, self._tolerance, limit, self._comm)
        if solution is None:
            raise SolverError(
                f"The contact iteration did not converge in {limit} iterations. Shorten time.step,"
                " raise method.max_iterations or method.tolerance, or check that the body fits"
                " between its obstacles and supports."
            )
        state, iterations = solution
        self._x = state[:size]
        return projected, iterations

    def scaled_gaps(self, traction: Floats) -> Floats:
        """Return the gaps (candidates,) for the last x and `traction`, in units of a pressure."""
        y = self._gaps_and_slips(self._x, traction)
        return np.asarray(self._rates[:, 0] * y[:, 0])

    def finish_step(self) -> Floats:
        """Make the last x the step's solution, and return its increments (contact nodes, d)."""
        return self._equations.accept(self._x)

    def _assemble(self, nodal_rows: sp.csr_matrix) -> Any:
        """Make the PETSc constraint matrix from this rank's rows (.., contact nodes * d) of it.

        Return the matrix of its squared entries.
        """
        equations = self._equations
        dofs = equations.node_dofs.ravel()
        present = np.flatnonzero(dofs >= 0)
        to_dofs = sp.csr_matrix(
            (np.ones(present.size), (present, dofs[present])), (dofs.size, equations.size)
        )
        rows = nodal_rows @ to_dofs
        rows.sort_indices()
        pattern = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType)
        owned_dofs = equations.owned.stop - equations.owned.start
        sizes = (rows.shape[0], PETSc.DECIDE), (owned_dofs, equations.size)
        self.destroy()
        self._matrix = PETSc.Mat().createAIJ(sizes, csr=(*pattern, rows.data), comm=self._comm)
        squared = PETSc.Mat().createAIJ(sizes, csr=(*pattern, rows.data**2), comm=self._comm)
        self._dof_vector, self._constraint_vector = self._matrix.createVecs()
        self._petsc_objects += [self._matrix, squared, self._dof_vector, self._constraint_vector]
        return squared

    def _at_constraints(self, x: Floats, matrix: Any) -> Floats:
        """Return `matrix` times the dofs x, as (owned constraints, components)."""
        self._dof_vector.array_w[:] = x
        matrix.mult(self._dof_vector, self._constraint_vector)
        return np.array(self._constraint_vector.array_r).reshape(-1, self._components)

    def _gaps_and_slips(self, x: Floats, traction: Floats) -> Floats:
        """Return y (owned constraints, components) for the dofs x and the owned tractions."""
        moved = self._at_constraints(x, self._matrix)
        return np.asarray(self._y_at_zero + moved + self._local_compliance * traction)

    def _right_side(self, traction: Floats) -> Floats:
        """Return what the owned constraints' tractions add to the right-hand side."""
        self._constraint_vector.array_w[:] = (self._weight * traction).ravel()
        self._matrix.multTranspose(self._constraint_vector, self._dof_vector)
        return np.asarray(self._equations.row_scale * self._dof_vector.array_r)

    def _estimate_largest_eigenvalue(self, numbers: Ints) -> float:
        """Return the largest eigenvalue of the compliance times the rates, by power iteration."""
        # An irregular start that is the same on any number of ranks.
        y = 0.3 + np.cos(numbers[:, None] ** 2.0 + np.arange(self._components))
        norm = 1.0
        for _ in range(_POWER_ITERATIONS):
            traction = self._rates * y / norm
            x = self._equations.approximate_response(self._right_side(traction))
            y = self._at_constraints(x, self._matrix)
            y += self._local_compliance * traction
            norm = np.sqrt(self._comm.allreduce(np.vdot(y, y)))
        return float(norm)

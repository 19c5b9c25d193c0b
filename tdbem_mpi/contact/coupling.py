"""Contact in the time loop: from a step's free solution to its multipliers and back."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Complexes, Floats
from tdbem_mpi.case.problem import Case, Circle
from tdbem_mpi.contact.law import Law, StepSolver, settle
from tdbem_mpi.contact.newton import Newton
from tdbem_mpi.contact.obstacles import Obstacles, Steps
from tdbem_mpi.contact.points import Points
from tdbem_mpi.contact.uzawa import MAX_ITERATIONS, Iteration, StepUzawa
from tdbem_mpi.marching.unknowns import Unknowns
from tdbem_mpi.runtime.parallel import Comm

_NEGLIGIBLE = 1e-15  # the compliance decays exponentially along the boundary
_HELD = 0.05**2  # a roller holds a point whose normal is within 3 degrees of the fixed direction


def _friction(case: Case, points: Points, law: str) -> Floats:
    values = [
        c.friction.value * (c.friction.law == law) if c.friction else 0 for c in case.contacts
    ]
    return np.array(values, dtype=float)[points.group]


def as_complex(multipliers: Floats) -> Complexes:
    return multipliers @ np.array([1, 1j])[: multipliers.shape[-1]]


def as_rows(vectors: Complexes, width: int) -> Floats:
    """The inverse of `as_complex`."""
    return np.ascontiguousarray(vectors).view(float).reshape(*vectors.shape, 2)[..., :width]


class Coupling:
    """The maps between unknowns and contact points, and the compliance C^T S(0)^-1 C."""

    def __init__(
        self,
        case: Case,
        points: Points,
        unknowns: Unknowns,
        solve: Callable[[Floats], Floats],
        comm: Comm,
    ) -> None:
        self.points, self.mean = points, case.method.constraint == "mean"
        coulomb, tresca = _friction(case, points, "coulomb"), _friction(case, points, "tresca")
        curved = any(isinstance(contact.obstacle, Circle) for contact in case.contacts)
        self.width = 2 if curved or coulomb.any() or tresca.any() else 1
        self._make_maps(unknowns)
        self.compliance = self._make_compliance(solve)
        self.law = Law(
            coulomb,
            tresca,
            self._freedom.max(axis=1) > 0 if curved else self._freedom[:, 0] > _HELD,
        )
        self._corners = points.corners()

        method = case.method
        self.rates: Floats | None = None
        if method.rho:  # the paper's update is rho times the space-time mass matrix times the gap
            self.rates = method.rho * case.step * points.weight[:, None] / (1 + self.mean)
        self.solver: StepSolver = Newton(method.tolerance, method.max_iterations, comm)
        if method.solver == "uzawa":
            limits = method.tolerance or 1e-10, method.max_iterations or MAX_ITERATIONS
            self.solver = StepUzawa(Iteration(*limits, comm), self.rates)

    def _make_maps(self, unknowns: Unknowns) -> None:
        points = self.points
        normal = points.normal[points.term_point]
        frames = np.stack([normal, normal[:, ::-1] * [1, -1]], axis=1)
        values, rows, columns = (
            array.ravel()
            for array in np.broadcast_arrays(
                points.term_factor[:, None, None] * frames,
                2 * points.term_point[:, None, None] + np.arange(2)[:, None],
                2 * points.term_node[:, None, None] + np.arange(2),
            )
        )
        shape = 2 * points.count, unknowns.entries
        self.from_nodes = sp.csr_matrix((values, (rows, columns)), shape)

        numbers, softness = np.full(unknowns.entries, -1), np.zeros(unknowns.entries)
        numbers[unknowns.nodal], softness[unknowns.nodal] = unknowns.displacement, unknowns.softness
        softness[unknowns.nodal[unknowns.prescribed]] = 0
        kept = (numbers[columns] >= 0) & (values != 0)
        values, rows, columns = values[kept], rows[kept], columns[kept]
        shape = 2 * points.count, unknowns.size
        # How the motion that the supports leave a point divides into normal and tangent.
        free = np.bincount(rows, values**2 * (softness[columns] != 0), shape[0]).reshape(-1, 2)
        self._freedom = free / np.maximum(free.sum(axis=1, keepdims=True), 1e-6)
        self._observe = sp.csr_matrix((values, (rows, numbers[columns])), shape)
        loads = values * points.weight[rows // 2] * softness[columns]
        self._load = sp.csr_matrix((loads, (numbers[columns], rows)), shape[::-1])

    def observe(self, x: Floats) -> Complexes:
        """The points' increments for a solution of one step."""
        return (self._observe @ x).view(complex)  # type: ignore[no-any-return]

    def flight_increments(self, flight: Floats) -> Complexes:
        """The points' increments (steps, points) for nodal displacements (steps + 1, entries)."""
        moves = self.from_nodes @ np.diff(flight, axis=0).T
        return np.ascontiguousarray(moves.T).view(complex)

    def load(self, traction: Complexes) -> Floats:
        """The right-hand side of tractions at the points."""
        return self._load @ traction.view(float)  # type: ignore[no-any-return]

    def unit_load(self, column: int) -> Floats:
        traction = np.zeros(self.points.count, dtype=complex)
        traction[column // self.width] = (1, 1j)[column % self.width]
        return self.load(traction)

    def _make_compliance(self, solve: Callable[[Floats], Floats]) -> sp.csr_matrix:
        size, rows, values = self.width * self.points.count, [], []
        for column in range(size):
            response = (self._observe @ solve(self.unit_load(column)))[:: 2 // self.width]
            magnitude = np.abs(response)
            rows.append(np.flatnonzero(magnitude > _NEGLIGIBLE * magnitude[column]))
            values.append(response[rows[-1]])
        starts = np.cumsum([0] + [len(r) for r in rows])
        columns = np.concatenate(values), np.concatenate(rows), starts
        return sp.csc_matrix(columns, (size, size)).tocsr()

    def violation(
        self,
        obstacles: Obstacles,
        n: Steps,
        path: tuple[Complexes, Complexes],
        turn: Complexes | None,
    ) -> Floats:
        """The constrained gap and the slip, (..., points, width). A mean gap counts twice."""
        old, new, slip = obstacles.measure(n, *path, turn)
        gap = old + new if self.mean else new
        return gap[..., None] if self.width == 1 else np.stack([gap, slip], axis=-1)

    def respond(self, free: Floats, turn: Complexes | None, start: Floats) -> tuple[Floats, int]:
        """The multipliers of a step whose free solution has the violation `free`."""
        if not np.count_nonzero((free[:, 0] < 0) & self.law.movable):
            return np.zeros(start.shape), 0
        compliance, law = self.compliance, self.law
        if turn is not None:
            frames = np.stack([as_rows(turn, 2), as_rows(1j * turn, 2)], axis=1)
            index = np.arange(turn.size + 1)
            rotation = sp.bsr_matrix((frames, index[:-1], index)).tocsr()
            compliance = (rotation @ compliance @ rotation.T).tocsr()
            own = compliance.diagonal().reshape(-1, 2)
            law = Law(law.coulomb, law.tresca, own[:, 0] > _HELD * own.sum(axis=1))
        return settle(self.solver, compliance, free, law, self._corners, start)

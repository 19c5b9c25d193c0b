"""Contact in the time loop: from a step's free solution to its tractions, and back."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.case.problem import Case
from tdbem_mpi.contact.compliance import Compliance, Csr
from tdbem_mpi.contact.constraints import below, measure, nodal_forces
from tdbem_mpi.contact.law import Law, StepSolver, settle
from tdbem_mpi.contact.newton import Newton
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.uzawa import MAX_ITERATIONS, Iteration, StepUzawa
from tdbem_mpi.runtime.parallel import Comm


class Structure(Protocol):
    """The bodies, seen at the nodes that may touch. Arrays are (nodes, d); calls are collective."""

    free: Bools  # False where a support holds a node

    def increments(self, forces: Floats | None) -> Floats:
        """Solve the present step with these forces added to its loads."""

    def response(self, forces: Floats) -> Floats:
        """What the forces alone add to a step's increments."""


@dataclass(frozen=True, eq=False)
class Pressed:
    """What happened at the contact points, with one row for each step of a stretch."""

    traction: Floats  # (steps, points, d), in the points' frames
    normal: Floats  # (steps, points, d)
    gap: Floats  # (steps, points), at the end of the step
    slip: Floats  # (steps, points, d - 1)
    stuck: Bools  # (steps, points)
    force: Floats  # (steps, d): on all the sides that the contacts name with `on`
    lost: Floats  # (steps,): to friction
    pushed: Floats  # (steps,): how far obstacles have pushed the bodies
    iterations: Ints  # (steps,)

    @staticmethod
    def zeros(steps: int, points: int, d: int) -> "Pressed":
        return Pressed(
            np.zeros((steps, points, d)),
            np.zeros((steps, points, d)),
            np.zeros((steps, points)),
            np.zeros((steps, points, d - 1)),
            np.zeros((steps, points), dtype=bool),
            np.zeros((steps, d)),
            np.zeros(steps),
            np.zeros(steps),
            np.zeros(steps, np.int64),
        )

    def __getitem__(self, rows: slice) -> "Pressed":
        return Pressed(*(values[rows] for values in vars(self).values()))


class Coupling:
    """Every rank follows all contact points, and takes the same decisions from the same numbers."""

    def __init__(self, case: Case, obstacles: Obstacles, structure: Structure, comm: Comm) -> None:
        self.case, self.obstacles, self.structure, self.comm = case, obstacles, structure, comm
        method, self.law = case.method, obstacles.law
        self.mean = method.constraint == "mean"
        self.width = case.dimension if np.any(self.law) else 1
        self.compliance = Compliance(structure.response, structure.free)
        self._solver: StepSolver = Newton(method.tolerance, method.max_iterations, comm)
        if method.solver == "uzawa":
            limits = method.tolerance or 1e-10, method.max_iterations or MAX_ITERATIONS
            self._solver = StepUzawa(Iteration(*limits, comm))
        elif method.solver == "uzawa-spacetime":  # its limits are not those of its rehearsal
            self._solver = Newton(None, None, comm)
        count = self.law.coulomb.size
        self._displacement = np.zeros(structure.free.shape)
        self._traction = np.zeros((count, case.dimension))
        self._chosen = np.zeros(count, dtype=bool)  # the constraints that the solver is given
        self._problem: tuple[Ints, Csr, Law, Ints] | None = None
        self._y = np.empty((count, case.dimension))  # the constrained gaps, and the slip
        self.known: tuple[Floats, int] | None = None  # tractions of all steps, and their sweeps
        self.watcher: Any = None  # if set, it is called after each step

    def restore(self, displacement: Floats, traction: Floats) -> None:
        """Go on from the displacement of all nodes, and the tractions (points, d)."""
        self._displacement, self._traction = displacement[self.obstacles.nodes], traction

    def reset(self) -> None:
        self._displacement, self._traction = 0 * self._displacement, 0 * self._traction

    def prepare(self, start: int, time: Floats) -> None:
        """Begin a stretch of steps, from step `start`, between the `time`s."""
        self.obstacles.prepare(time)
        self.flight = np.diff(self.case.flight(time, self.obstacles.nodes), axis=0)
        self.pressed, self._start = Pressed.zeros(time.size - 1, *self._traction.shape), start

    def rates(self, points: Any) -> Floats | None:
        """Uzawa's rates, if the case gives rho: the paper multiplies it by a mass matrix."""
        rho, weight = self.case.method.rho, self.obstacles.constraints.weight[points]
        return rho * self.case.step * weight / (1 + self.mean) if rho else None

    def _measure(self, k: int, increment: Floats) -> float:
        constraints, gaps = self.obstacles.constraints, self.pressed.gap[k]
        return measure(constraints, self._displacement, increment, self.mean, self._y, gaps)

    def _apply(self, k: int) -> Floats:
        constraints, nodes = self.obstacles.constraints, len(self._displacement)
        forces, self.pressed.force[k] = nodal_forces(constraints, self._traction, nodes)
        return self.flight[k] + self.structure.increments(forces)

    def _pose(self) -> tuple[Ints, Csr, Law, Ints]:
        """The chosen constraints, their compliance and law, and those that share a corner."""
        chosen, corners = np.flatnonzero(self._chosen), self.obstacles.corners
        corners = np.searchsorted(chosen, corners[self._chosen[corners].all(axis=1)])
        compliance = self.compliance.of(self.obstacles.constraints, chosen, self.width)
        if isinstance(self._solver, StepUzawa):
            self._solver.rates = self.rates(chosen)
        return chosen, compliance, self.law.at(chosen), corners

    def _choose(self, level: float) -> float:
        """Add the constraints with a gap below `level`; return the least gap among the new ones."""
        return below(self.obstacles.constraints, self._y, level, self.structure.free, self._chosen)

    def _press(self, k: int, depth: float) -> Floats:
        """Solve for the constraints that are about to close, and for any more that then do."""
        free, closing = self._y[:, : self.width].copy(), -1e-12 * depth
        while True:
            if self._choose(depth) < np.inf or self._problem is None:
                self._problem = self._pose()
            chosen, compliance, law, corners = self._problem
            start, self._traction = self._traction[chosen, : self.width], np.zeros(self._y.shape)
            found, iterations = settle(self._solver, compliance, free[chosen], law, corners, start)
            self._traction[chosen, : self.width] = found
            self.pressed.iterations[k] += iterations
            increment = self._apply(k)
            if self._measure(k, increment) >= closing or self._choose(closing) == np.inf:
                return increment
            self._problem = None

    def _record(self, k: int, increment: Floats) -> None:
        out, traction, slip = self.pressed, self._traction, self._y[:, 1:]
        constraints, closed = self.obstacles.constraints, traction[:, 0] > 0
        out.traction[k], out.slip[k] = traction, slip
        out.pushed[k] = np.abs(constraints.motion[:, 0]) @ closed
        if self._start + k == 0:  # a body may start a little inside its obstacle
            out.pushed[k] -= constraints.offset.min(initial=0)
        if self.width > 1:
            shear = np.sqrt((traction[:, 1:] ** 2).sum(axis=1))
            # At the edge of the contact, a pressed point may go without Tresca's friction.
            sliding = (shear == 0) & (np.abs(slip).max(axis=1) > 1e-9 * np.abs(increment).max())
            out.stuck[k] = (shear < self.law.bound(traction[:, 0]) * (1 - 1e-14)) & ~sliding
            out.lost[k] = -(traction[:, 1:] * slip).sum(axis=1) @ (constraints.weight * closed)

    def _depth(self, least: float) -> float:
        """How far the free solution enters the obstacles, at points that a pressure can move."""
        if least >= 0:
            return 0.0
        unmarked = np.zeros(len(self._y), dtype=bool)
        return max(
            -below(self.obstacles.constraints, self._y, 0.0, self.structure.free, unmarked), 0.0
        )

    def correct(self, k: int, free: Floats) -> None:
        """Collective. Leave the structure with the solution of the stretch's step k.

        `free` is its increment without contact.
        """
        increment = self.flight[k] + free
        if self.obstacles.place(k, self._displacement, increment):
            self._chosen[:], self._problem = False, None
        least = self._measure(k, increment)
        if self.known is not None:
            self._traction = self.known[0][self._start + k]
            self.pressed.iterations[k], increment = self.known[1], self._apply(k)
            self._measure(k, increment)
            self._record(k, increment)
        elif depth := self._depth(least):
            increment = self._press(k, depth)
            self._record(k, increment)
        elif self._problem is not None or not self.obstacles.fixed:
            self._chosen[:], self._traction[:], self._problem = False, 0, None
        self._displacement = self._displacement + increment
        self.pressed.normal[k] = self.obstacles.constraints.frame[:, 0]
        if self.watcher:
            self.watcher()

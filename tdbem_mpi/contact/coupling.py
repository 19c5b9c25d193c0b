"""Contact in the time loop: from a step's free solution to its tractions, and back."""

from typing import Any, Protocol

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.case.problem import Case
from tdbem_mpi.contact.compliance import Compliance, Csr
from tdbem_mpi.contact.constraints import below, carry_over, measure, nodal_forces
from tdbem_mpi.contact.law import Law, StepSolver, settle
from tdbem_mpi.contact.newton import Newton
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.pressed import record
from tdbem_mpi.contact.uzawa import MAX_ITERATIONS, Iteration, StepUzawa
from tdbem_mpi.runtime.parallel import Comm


class Structure(Protocol):
    """The bodies, seen at the nodes that may touch. Arrays are (nodes, d); calls are collective."""

    free: Bools  # False where a support holds a node

    def increments(self, forces: Floats | None) -> Floats:
        """Solve the present step with these forces added to its loads."""

    def response(self, forces: Floats) -> Floats:
        """What the forces alone add to a step's increments."""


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
        self.displacement = np.zeros(structure.free.shape)
        self.traction = np.zeros((count, case.dimension))  # of the constraints, in their frames
        self._chosen = np.zeros(count, dtype=bool)  # the constraints that the solver is given
        self._problem: tuple[Ints, Csr, Law, Ints] | None = None
        self._y = np.empty((count, case.dimension))  # the constrained gaps, and the slip
        self._gaps = np.full(count + 1, np.inf)  # at the step's end; the last stands for none
        self.known: tuple[Floats, int] | None = None  # tractions of all steps, and their sweeps
        self.watcher: Any = None  # if set, it is called after each step

    def restore(self, displacement: Floats, traction: Floats | None) -> None:
        """Go on from the displacement of all nodes, and an earlier value of `self.traction`."""
        self.displacement = displacement[self.obstacles.nodes]
        if traction is not None and traction.shape == self.traction.shape:
            self.traction = traction.copy()

    def prepare(self, start: int, time: Floats) -> None:
        """Begin a stretch of steps, from step `start`, between the `time`s."""
        self.obstacles.prepare(time)
        self.flight = np.diff(self.case.flight(time, self.obstacles.nodes), axis=0)
        self.pressed, self._start = self.obstacles.unpressed(time.size - 1), start
        self._fixed, self._problem = self.obstacles.fixed, None

    def rates(self, points: Any) -> Floats | None:
        """Uzawa's rates, if the case gives rho: the paper multiplies it by a mass matrix."""
        rho, weight = self.case.method.rho, self.obstacles.constraints.weight[points]
        return rho * self.case.step * weight / (1 + self.mean) if rho else None

    def _measure(self, increment: Floats) -> float:
        constraints = self.obstacles.constraints
        return measure(constraints, self.displacement, increment, self.mean, self._y, self._gaps)

    def _apply(self, k: int) -> Floats:
        forces = nodal_forces(self.obstacles.constraints, self.traction, len(self.displacement))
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
            start, self.traction = self.traction[chosen, : self.width], np.zeros(self._y.shape)
            found, iterations = settle(self._solver, compliance, free[chosen], law, corners, start)
            self.traction[chosen, : self.width] = found
            self.pressed.iterations[k] += iterations
            increment = self._apply(k)
            if self._measure(increment) >= closing or self._choose(closing) == np.inf:
                return increment
            self._problem = None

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
        obstacles, out, loaded = self.obstacles, self.pressed, True
        obstacles.place(k, self.displacement, increment)
        if obstacles.lenient.size:
            carry_over(obstacles.constraints, obstacles.lenient, self.displacement, self.traction)
        if not self._fixed:
            self._chosen[:], self._problem = False, None
        least = self._measure(increment)
        if self.known is not None:
            self.traction = self.known[0][self._start + k]
            out.iterations[k], increment = self.known[1], self._apply(k)
            self._measure(increment)
        elif depth := self._depth(least):
            increment = self._press(k, depth)
        else:
            self._chosen[:], self.traction[:], self._problem, loaded = False, 0, None, False
        out.gap[k] = self._gaps[obstacles.ledger.own]
        if loaded:
            record(
                obstacles.constraints,
                self.traction,
                self._y,
                self.law,
                increment,
                obstacles.ledger,
                out,
                k,
            )
            if self._start + k == 0:  # a body may start a little inside its obstacle
                out.pushed[k] -= min(least, 0)
        self.displacement = self.displacement + increment
        if self.watcher:
            self.watcher()

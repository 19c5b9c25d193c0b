"""Contact in the time loop: from a step's free solution to its tractions, and back."""

from typing import Any, Protocol

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.contact.constraints import (
    Compliance,
    add_candidates,
    carry_over,
    evaluate_gaps,
    nodal_forces,
)
from tdbem_mpi.contact.history import record
from tdbem_mpi.contact.laws import Posed, StepSolver, WithCompliance, settle
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.slip_weakening import SlipWeakening
from tdbem_mpi.contact.solvers.inexact_uzawa import InexactUzawa
from tdbem_mpi.contact.solvers.newton import Newton
from tdbem_mpi.contact.solvers.uzawa import MAX_ITERATIONS, Iteration, StepUzawa
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.parallel import Comm


class Structure(Protocol):
    """The bodies, seen at the nodes that may touch. Arrays are (nodes, d); calls are collective."""

    free: Bools  # False where a support holds a node

    def increments(self, forces: Floats | None) -> Floats:
        """Solve the present step with these forces added to its loads."""

    def response(self, forces: Floats) -> Floats:
        """What the forces alone add to a step's increments."""


class ContactStep:
    """Every rank follows all contact points, and takes the same decisions from the same numbers."""

    def __init__(
        self,
        case: Case,
        obstacles: Obstacles,
        structure: Structure,
        comm: Comm,
        joint: InexactUzawa | None = None,
        weakening: SlipWeakening | None = None,
    ) -> None:
        """With `joint`, that solves the steps, and there is no compliance."""
        self._joint = joint
        self.weakening = weakening
        self.case = case
        self.obstacles = obstacles
        self.structure = structure
        self.comm = comm
        method = case.method
        self.law = obstacles.law
        self.mean = method.constraint == "mean"
        self.width = case.dimension if self.law.coulomb.any() or self.law.tresca.any() else 1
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
        self._problem: tuple[Ints, Ints] | None = None  # as from `_pose`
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
        self.rigid_body_motion = np.diff(
            self.case.rigid_body_motion(time, self.obstacles.nodes), axis=0
        )
        self.pressed = self.obstacles.unpressed(time.size - 1)
        self._start = start
        self._fixed = self.obstacles.fixed
        self._problem = None

    def rates(self, points: Any) -> Floats | None:
        """Uzawa's rates, if the case gives rho: the paper multiplies it by a mass matrix."""
        rho = self.case.method.rho
        weight = self.obstacles.constraints.weight[points]
        return rho * self.case.step * weight / (1 + self.mean) if rho else None

    def _measure(self, increment: Floats) -> float:
        constraints = self.obstacles.constraints
        return evaluate_gaps(
            constraints, self.displacement, increment, self.mean, self._y, self._gaps
        )

    def _apply(self, k: int) -> Floats:
        forces = nodal_forces(self.obstacles.constraints, self.traction, len(self.displacement))
        return self.rigid_body_motion[k] + self.structure.increments(forces)

    def _pose(self) -> tuple[Ints, Ints]:
        """Set up the chosen constraints. Return them, and those of them that share a corner."""
        chosen = np.flatnonzero(self._chosen)
        corners = self.obstacles.corners
        if self._joint:
            self._joint.pose(self.obstacles.constraints, chosen, self.width)
        else:
            self._compliance = self.compliance.of(self.obstacles.constraints, chosen, self.width)
        if isinstance(self._solver, StepUzawa):
            self._solver.rates = self.rates(chosen)
        return chosen, np.searchsorted(chosen, corners[self._chosen[corners].all(axis=1)])

    def _settle(self, k: int, posed: Posed, chosen: Ints, corners: Ints) -> None:
        start = self.traction[chosen, : self.width]
        self.traction = np.zeros(self._y.shape)
        found, iterations = settle(posed, self.law.at(chosen), corners, start)
        self.traction[chosen, : self.width] = found
        self.pressed.iterations[k] += iterations

    def _choose(self, level: float) -> float:
        """Add the constraints with a gap below `level`; return the least gap among the new ones."""
        return add_candidates(
            self.obstacles.constraints, self._y, level, self.structure.free, self._chosen
        )

    def _press(self, k: int, depth: float) -> Floats:
        """Solve for the constraints that are about to close, and for any more that then do."""
        free = self._y[:, : self.width].copy()
        closing = -1e-12 * depth
        while True:
            if self._choose(depth) < np.inf or self._problem is None:
                self._problem = self._pose()
            chosen, corners = self._problem
            posed = WithCompliance(self._solver, self._compliance, free[chosen])
            self._settle(k, posed, chosen, corners)
            increment = self._apply(k)
            if self._measure(increment) >= closing or self._choose(closing) == np.inf:
                return increment
            self._problem = None

    def _press_jointly(self, k: int, joint: InexactUzawa) -> Floats:
        """Solve for all constraints that a pressure can move. `_y` must be that of free flight."""
        if self._choose(np.inf) < np.inf or self._problem is None:
            self._problem = self._pose()
        chosen, corners = self._problem
        joint.begin(self._y[chosen, : self.width])
        self._settle(k, joint, chosen, corners)
        forces = nodal_forces(self.obstacles.constraints, self.traction, len(self.displacement))
        increment = self.rigid_body_motion[k] + joint.equations.accept(joint.x, forces)
        self._measure(increment)
        return np.asarray(increment)

    def _depth(self, least: float) -> float:
        """How far the free solution enters the obstacles, at points that a pressure can move."""
        if least >= 0:
            return 0.0
        unmarked = np.zeros(len(self._y), dtype=bool)
        return max(
            -add_candidates(
                self.obstacles.constraints, self._y, 0.0, self.structure.free, unmarked
            ),
            0.0,
        )

    def correct(self, k: int) -> None:
        """Collective. Leave the structure with the solution of the stretch's step k."""
        obstacles = self.obstacles
        out = self.pressed
        loaded = True
        # The solution without contact shows whether there is any, and guides a search.
        lasting = (
            self._joint and not obstacles.searching and self._start + k and self.traction.any()
        )
        increment = self.rigid_body_motion[k] + (0 if lasting else self.structure.increments(None))
        obstacles.place(k, self.displacement, increment)
        if self.weakening:
            self.law = self.weakening.law()
        if obstacles.lenient.size:
            carry_over(obstacles.constraints, obstacles.lenient, self.displacement, self.traction)
        if not self._fixed:
            self._chosen[:] = False
            self._problem = None
        least = self._measure(increment)
        if self.known is not None:
            self.traction = self.known[0][self._start + k]
            out.iterations[k] = self.known[1]
            increment = self._apply(k)
            self._measure(increment)
        elif self._joint and (lasting or self._depth(least)):
            if not lasting:
                self._measure(self.rigid_body_motion[k])
            increment = self._press_jointly(k, self._joint)
        elif depth := self._depth(least):
            increment = self._press(k, depth)
        else:
            self._chosen[:] = False
            self.traction[:] = 0
            self._problem = None
            loaded = False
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
        if self.weakening:
            self.weakening.slide(out.slip[k])
        if self.watcher:
            self.watcher()

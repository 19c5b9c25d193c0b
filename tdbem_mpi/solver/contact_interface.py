"""The system as contact sees it: forces and increments at the nodes that may touch.

The present step's equations, for contact that iterates on them; see contact/solvers/inexact_uzawa.py.
"""

from contextlib import ExitStack
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.history.fft.lattice import find_lattice
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.solvers.inexact_uzawa import InexactUzawa
from tdbem_mpi.model.case import Case, CrackFaces, OtherBody
from tdbem_mpi.runtime.petsc import gatherer
from tdbem_mpi.solver.system import PoincareSteklov


class Surface:
    """The `Structure` of contact/step.py. Every rank gets all of its (nodes, d) arrays."""

    def __init__(
        self, system: PoincareSteklov, dofs: DofMap, nodes: Ints, cleanup: ExitStack
    ) -> None:
        self._system = system
        own = system.own
        numbers = dofs.displacement[nodes]
        self._present = (numbers >= 0).astype(float)
        self.free = (numbers >= 0) & ~dofs.prescribed[numbers]
        self._scatter, self._gathered = gatherer(system.x, np.maximum(numbers, 0).ravel())
        for item in (self._scatter, self._gathered):
            cleanup.callback(item.destroy)
        self._entries = np.flatnonzero(self.free & (numbers >= own.start) & (numbers < own.stop))
        self._rows = numbers.ravel()[self._entries] - own.start
        self._row_scale = dofs.row_scale[own][self._rows]
        self._nothing = np.zeros(own.stop - own.start)
        self.loads = self._nothing  # the present step's right-hand side, without contact
        self.right = self._nothing  # and with the forces that were last applied

    def _gather(self, vector: Any) -> Floats:
        self._scatter.scatter(vector, self._gathered)
        return np.asarray(self._gathered.array_r.reshape(self._present.shape) * self._present)

    def _with(self, forces: Floats, right: Floats) -> Floats:
        right = right.copy()
        right[self._rows] += self._row_scale * forces.ravel()[self._entries]
        return right

    def increments(self, forces: Floats | None) -> Floats:
        self.right = self.loads if forces is None else self._with(forces, self.loads)
        self._system.solve(self.right)
        return self._gather(self._system.x)

    def accept(self, x: Floats, forces: Floats) -> Floats:
        """As `increments`, where this rank's rows of the solution are known."""
        self.right = self._with(forces, self.loads)
        self._system.x.array_w[:] = x
        return self._gather(self._system.x)

    def response(self, forces: Floats) -> Floats:
        return self._gather(self._system.response(self._with(forces, self._nothing)))

    def march(self, loads: Floats | None, forces: Floats | None) -> Floats:
        """The increments (steps, nodes, d) of a whole run without contact, under the `loads`
        (steps, rows) and the `forces` of the first step. It ends before the first step again.
        """
        found = np.empty((self._system.steps, *self._present.shape))
        for step, row in enumerate(found):
            self._system.next_step()
            self.loads = self._nothing if loads is None else loads[step]
            row[:] = self.increments(None if step else forces)
        self._system.reset()
        return found


# Contact points, by dimension. With fewer, Newton's method on their compliance is as quick.
_MANY = {2: 1000, 3: 300}


def is_joint(case: Case, dofs: DofMap) -> bool:
    """Whether contact does without a compliance: where a lattice or a crack has many points, all
    of which may close, and on any lattice in space, where each solve is an iteration itself.
    """
    if case.method.solver == "uzawa-spacetime" or case.method.formulation != "symmetric":
        return False
    points = 0
    lattices = [find_lattice(space) for space in dofs.spaces]
    for contact in case.contacts:
        other = contact.obstacle
        for side in (contact, other) if isinstance(other, OtherBody) else (contact,):
            if lattices[side.body] or isinstance(other, CrackFaces):
                points += side.elements.size // (case.dimension - 1)
    return points > _MANY[case.dimension] or (case.dimension == 3 and any(lattices))


class StepEquations:
    def __init__(
        self, system: PoincareSteklov, surface: Surface, dofs: DofMap, nodes: Ints
    ) -> None:
        self._system = system
        self._surface = surface
        self.own = system.own
        self.size = dofs.size
        self.numbers = dofs.displacement[nodes]
        self.row_scale = (dofs.row_scale * ~dofs.prescribed)[system.own]
        self.give = np.abs(self.row_scale / system.first.diagonal)

    def guess(self) -> Floats:
        return np.array(self._system.x.array_r)

    def improved(self, x: Floats, right: Floats) -> Floats:
        return self._system.improved(x, self._surface.loads + right)

    def rough_response(self, right: Floats) -> Floats:
        return self._system.rough_response(right)

    def accept(self, x: Floats, forces: Floats) -> Floats:
        return self._surface.accept(x, forces)


def joint_solver(
    case: Case,
    dofs: DofMap,
    obstacles: Obstacles,
    system: PoincareSteklov,
    surface: Surface,
    cleanup: ExitStack,
) -> InexactUzawa | None:
    if not is_joint(case, dofs):
        return None
    equations = StepEquations(system, surface, dofs, obstacles.nodes)
    method = case.method
    joint = InexactUzawa(equations, method.tolerance, method.max_iterations, system.comm)
    cleanup.callback(joint.destroy)
    return joint

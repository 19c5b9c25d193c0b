"""The system as contact sees it: forces and increments at the nodes that may touch."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.marching.system import PoincareSteklov
from tdbem_mpi.operators.unknowns import Unknowns
from tdbem_mpi.runtime.petsc import gatherer


class Surface:
    """The `Structure` of contact/coupling.py. Every rank gets all of its (nodes, d) arrays."""

    def __init__(
        self, system: PoincareSteklov, unknowns: Unknowns, nodes: Ints, cleanup: ExitStack
    ) -> None:
        self._system, own = system, system.own
        numbers = unknowns.displacement[nodes]
        self._present = (numbers >= 0).astype(float)
        self.free = (numbers >= 0) & ~unknowns.prescribed[numbers]
        self._scatter, self._gathered = gatherer(system.x, np.maximum(numbers, 0).ravel())
        for item in (self._scatter, self._gathered):
            cleanup.callback(item.destroy)
        self._entries = np.flatnonzero(self.free & (numbers >= own.start) & (numbers < own.stop))
        self._rows = numbers.ravel()[self._entries] - own.start
        self._softness = unknowns.softness[own][self._rows]
        self._nothing = np.zeros(own.stop - own.start)
        self.loads = self._nothing  # the present step's right-hand side, without contact
        self.right = self._nothing  # and with the forces that were last applied

    def _gather(self, vector: Any) -> Floats:
        self._scatter.scatter(vector, self._gathered)
        return np.asarray(self._gathered.array_r.reshape(self._present.shape) * self._present)

    def _with(self, forces: Floats, right: Floats) -> Floats:
        right = right.copy()
        right[self._rows] += self._softness * forces.ravel()[self._entries]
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

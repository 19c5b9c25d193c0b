"""Follows the bodies' rigid velocities through a run."""

from typing import Any

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.problem import Case
from tdbem_mpi.marching.forcing import Forcing
from tdbem_mpi.marching.loop import Stretch
from tdbem_mpi.operators.resultants import load_resultants
from tdbem_mpi.operators.unknowns import Unknowns
from tdbem_mpi.results.earlier_motion import derived_velocities
from tdbem_mpi.results.motion import Balance, stored_velocities
from tdbem_mpi.runtime.parallel import Comm


class Motion:
    """The history is small, so every rank keeps all of it."""

    def __init__(self, case: Case, unknowns: Unknowns, own: slice, comm: Comm) -> None:
        self._case, self._comm = case, comm
        self.balance = Balance(case.bodies)
        self.velocities = np.zeros((case.steps + 1, *self.balance.initial.shape))
        self.velocities[0] = self.balance.initial
        # For each bounded body: this rank's unknowns, and what they add to the resultant and fit.
        self._terms = []
        starts = case.node_starts
        for body, shape in enumerate(self.balance.shapes):
            if shape is not None:
                numbers = unknowns.displacement[starts[body] : starts[body + 1]]
                mine = (numbers >= own.start) & (numbers < own.stop)
                resultant = shape.modes[mine] / unknowns.softness[numbers[mine], None]
                self._terms.append((body, numbers[mine] - own.start, resultant, shape.fit[mine]))

    def add(self, row: int, stretch: Stretch, forcing: Forcing) -> None:
        """Collective. Fill in the rows from `row` on."""
        steps = len(stretch.x)
        increments = stretch.x + forcing.flight[:steps]
        sums = np.zeros((2, steps, *self.balance.initial.shape))
        for body, columns, resultant, fit in self._terms:
            sums[0, :, body] = stretch.right[:, columns] @ resultant
            sums[1, :, body] = increments[:, columns] @ fit
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        last = self.velocities[row - 1]
        self.velocities[row : row + steps] = self.balance.advance(last, self._case.step, *sums)

    def restore(self, file: Any) -> None:
        if "bodies/velocity" in file:
            stored = stored_velocities(file)
        else:
            loads = load_resultants(self._case.bodies, file["time"][()])
            stored = derived_velocities(file, self._case.bodies, self.balance, loads)
        self.velocities[: len(stored)] = stored

    def datasets(self, rows: int) -> dict[str, Floats]:
        return self.balance.datasets(self.velocities[:rows])

"""The force of each support, from the equations that its prescribed displacements replace.

These nodal forces keep a body in balance on any mesh. The sum of the traction does not: at the root
of a coarse cantilever it is off by half.

Follows the bodies' rigid velocities through a run.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.loads import load_resultants
from tdbem_mpi.io.balances import (
    Balance,
    Support,
    derived_velocities,
    reactions,
    stored_velocities,
    supported_sides,
)
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.parallel import Comm
from tdbem_mpi.solver.static_start import Start
from tdbem_mpi.solver.time_loop import Forcing, StepBlock


def _around(corners: Ints, weights: Floats, nodes: int) -> Floats:
    """(nodes, d): the sum of the `weights` (elements, d) of the elements with these `corners`."""
    found = np.zeros((nodes, weights.shape[1]))
    np.add.at(found, corners, weights[:, None])
    return found


class Reactions:
    """Sides that meet at a node share its force by their areas there. The traction then moves
    between them what that split misses, so that a uniform stress gives each side its own force.
    """

    def __init__(self, case: Case, dofs: DofMap, own: slice, comm: Comm) -> None:
        self._comm = comm
        self._d = case.dimension
        self.sides = supported_sides(case.bodies)
        numbers = dofs.displacement
        corners = np.vstack(
            [b.mesh.elements + at for b, at in zip(case.bodies, case.node_starts, strict=False)]
        )
        held = np.zeros(corners.shape)  # as `Support.weights`, for all elements
        for side in self.sides:
            held[side.elements] = side.weights
        # A node without an unknown has no equation, and leaves its force to the traction.
        whole = np.where(numbers < 0, np.inf, _around(corners, held, len(numbers)).clip(1e-300))
        self._seams: list[Support] = []
        rows = [sp.csr_matrix((0, numbers.size))]
        for side in self.sides:
            shares = _around(corners[side.elements], side.weights, len(numbers)) / whole
            seam = -held * shares[corners].mean(axis=1)
            seam[side.elements] += side.weights
            elements = np.flatnonzero((np.abs(seam) > 1e-12 * held).any(axis=1))
            self._seams.append(Support(side.name, elements, seam[elements]))
            rows += [sp.csr_matrix((shares * axis).ravel()) for axis in np.eye(self._d)]
        self._shares = sp.vstack(rows, "csc")  # (sides d, nodes d)

        self._given = np.flatnonzero(dofs.prescribed[own])
        given = self._given + own.start
        order = np.argsort(numbers, axis=None)
        columns = order[np.searchsorted(numbers.ravel()[order], given)]
        self._own_shares = self._shares[:, columns]
        self._row_scale = dofs.row_scale[given]

    def _with_seams(self, nodal: Floats, traction: Floats) -> Floats:
        shape = len(traction), len(self.sides), self._d
        return nodal.reshape(shape) + reactions(self._seams, traction)

    def at_start(self, start: Start) -> Floats:
        """(1, sides, d)"""
        nodal = self._shares @ (start.forces - start.loads).ravel()
        return self._with_seams(nodal, start.traction[None])

    def during(self, stretch: StepBlock, forcing: Forcing, mine: slice, traction: Floats) -> Floats:
        """Collective. (rows, sides, d) for the steps `mine`, which have these rows of /traction."""
        forces = stretch.right[:, self._given] - forcing.replaced[: len(stretch.right)]
        nodal = np.ascontiguousarray((self._own_shares @ (forces / self._row_scale).T).T)
        self._comm.Allreduce(MPI.IN_PLACE, nodal)
        return self._with_seams(nodal[mine], traction)


class Motion:
    """The history is small, so every rank keeps all of it."""

    def __init__(self, case: Case, dofs: DofMap, own: slice, comm: Comm) -> None:
        self._case = case
        self._comm = comm
        self.balance = Balance(case.bodies)
        self.velocities = np.zeros((case.steps + 1, *self.balance.initial.shape))
        self.velocities[0] = self.balance.initial
        # For each bounded body: this rank's unknowns, and what they add to the resultant and fit.
        self._terms = []
        starts = case.node_starts
        for body, shape in enumerate(self.balance.shapes):
            if shape is not None:
                numbers = dofs.displacement[starts[body] : starts[body + 1]]
                mine = (numbers >= own.start) & (numbers < own.stop)
                resultant = shape.modes[mine] / dofs.row_scale[numbers[mine], None]
                self._terms.append((body, numbers[mine] - own.start, resultant, shape.fit[mine]))

    def add(self, row: int, stretch: StepBlock, forcing: Forcing) -> None:
        """Collective. Fill in the rows from `row` on."""
        steps = len(stretch.x)
        increments = stretch.x + forcing.rigid_body_motion[:steps]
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

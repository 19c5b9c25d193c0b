"""What a run derives from the balance of nodal forces: support reactions and rigid velocities.

A support's reaction comes from the equations that its Dirichlet conditions replace. These nodal
forces keep a body in balance on any mesh. The integral of the traction does not: at the root of a
coarse cantilever it is off by half. A body's rigid velocity follows from its balance of momentum.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.loads import load_resultants
from tdbem_mpi.io.migration import derived_velocities
from tdbem_mpi.model.case import Case
from tdbem_mpi.model.momentum_balance import (
    MomentumBalance,
    Support,
    stored_velocities,
    supported_sides,
    traction_resultants,
)
from tdbem_mpi.runtime.parallel import Comm
from tdbem_mpi.solver.static_start import InitialState
from tdbem_mpi.solver.time_loop import Forcing, StepBlock


def _sum_at_nodes(elements: Ints, weights: Floats, nodes: int) -> Floats:
    """Return for each node the sum (nodes, d) of the `weights` (elements, d) of its elements."""
    sums = np.zeros((nodes, weights.shape[1]))
    np.add.at(sums, elements, weights[:, None])
    return sums


class Reactions:
    """The reaction force of each supported side.

    Sides that meet at a node split its force in proportion to their areas there. A correction,
    computed from the traction near that node, then transfers force between those sides, so that a
    uniform stress gives each side its exact force.
    """

    def __init__(self, case: Case, dofs: DofMap, owned: slice, comm: Comm) -> None:
        self._comm = comm
        self._d = case.dimension
        self.sides = supported_sides(case.bodies)
        node_dofs = dofs.displacement
        nodes = len(node_dofs)
        elements = case.all_elements
        held = np.zeros(elements.shape)  # each element's measure in the components that are held
        for side in self.sides:
            held[side.elements] = side.weights
        # A node without a dof has no equation, and leaves its force to the traction.
        total = np.where(node_dofs < 0, np.inf, _sum_at_nodes(elements, held, nodes).clip(1e-300))
        self._corrections: list[Support] = []
        rows = [sp.csr_matrix((0, node_dofs.size))]
        for side in self.sides:
            fractions = _sum_at_nodes(elements[side.elements], side.weights, nodes) / total
            missed = -held * fractions[elements].mean(axis=1)
            missed[side.elements] += side.weights
            near_border = np.flatnonzero((np.abs(missed) > 1e-12 * held).any(axis=1))
            self._corrections.append(Support(side.name, near_border, missed[near_border]))
            rows += [sp.csr_matrix((fractions * axis).ravel()) for axis in np.eye(self._d)]
        self._from_nodes = sp.vstack(rows, "csc")  # (sides * d, nodes * d)

        self._dirichlet_rows = np.flatnonzero(dofs.prescribed[owned])
        dirichlet_dofs = self._dirichlet_rows + owned.start
        order = np.argsort(node_dofs, axis=None)
        columns = order[np.searchsorted(node_dofs.ravel()[order], dirichlet_dofs)]
        self._from_owned_rows = self._from_nodes[:, columns]
        self._row_scale = dofs.row_scale[dirichlet_dofs]

    def _corrected(self, nodal_sums: Floats, traction: Floats) -> Floats:
        """Return the reactions (rows, sides, d): the sides' nodal forces, plus the correction."""
        shape = len(traction), len(self.sides), self._d
        return nodal_sums.reshape(shape) + traction_resultants(self._corrections, traction)

    def at_start(self, initial: InitialState) -> Floats:
        """Return the reactions (1, sides, d) at t = 0."""
        nodal_sums = self._from_nodes @ (initial.forces - initial.loads).ravel()
        return self._corrected(nodal_sums, initial.traction[None])

    def during(self, block: StepBlock, forcing: Forcing, steps: slice, traction: Floats) -> Floats:
        """Collective. Return the reactions (rows, sides, d) in some `steps` of a block.

        `traction` holds the rows of the result's traction dataset for those steps.
        """
        forces = block.right[:, self._dirichlet_rows] - forcing.dirichlet_loads[: len(block.right)]
        nodal_sums = np.ascontiguousarray((self._from_owned_rows @ (forces / self._row_scale).T).T)
        self._comm.Allreduce(MPI.IN_PLACE, nodal_sums)
        return self._corrected(nodal_sums[steps], traction)


class _BodyRows(NamedTuple):
    """The displacement dofs that this rank owns of one bounded body."""

    body: int
    rows: Ints  # among this rank's
    to_resultant: Floats  # (rows, motions): from a right-hand side to the force and the moment
    to_rigid_motion: Floats  # (rows, motions): from increments to the rigid motion that fits best


class RigidVelocities:
    """The history of the bodies' rigid velocities. It is small, so every rank has all of it."""

    def __init__(self, case: Case, dofs: DofMap, owned: slice, comm: Comm) -> None:
        self._case = case
        self._comm = comm
        self.balance = MomentumBalance(case.bodies)
        self._velocities = np.zeros((case.steps + 1, *self.balance.initial.shape))
        self._velocities[0] = self.balance.initial
        self._bodies: list[_BodyRows] = []
        starts = case.node_starts
        for body, shape in enumerate(self.balance.shapes):
            if shape is None:  # it is unbounded, and stays at rest
                continue
            node_dofs = dofs.displacement[starts[body] : starts[body + 1]]
            is_owned = (node_dofs >= owned.start) & (node_dofs < owned.stop)
            to_resultant = shape.modes[is_owned] / dofs.row_scale[node_dofs[is_owned], None]
            rows = node_dofs[is_owned] - owned.start
            self._bodies.append(_BodyRows(body, rows, to_resultant, shape.fit[is_owned]))

    def add(self, row: int, block: StepBlock, forcing: Forcing) -> None:
        """Collective. Record the velocities after each step of a `block`, from step `row` on."""
        steps = len(block.x)
        increments = block.x + forcing.rigid_body_increments[:steps]
        sums = np.zeros((2, steps, *self.balance.initial.shape))
        resultants, fitted = sums
        for body, rows, to_resultant, to_rigid_motion in self._bodies:
            resultants[:, body] = block.right[:, rows] @ to_resultant
            fitted[:, body] = increments[:, rows] @ to_rigid_motion
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        last = self._velocities[row - 1]
        new = self.balance.advance(last, self._case.step, resultants, fitted)
        self._velocities[row : row + steps] = new

    def restore(self, file: Any) -> None:
        """Read the velocities from an open result, or derive them if its format has none."""
        if "bodies/velocity" in file:
            stored = stored_velocities(file)
        else:
            loads = load_resultants(self._case.bodies, file["time"][()])
            stored = derived_velocities(file, self._case.bodies, self.balance, loads)
        self._velocities[: len(stored)] = stored

    def datasets(self, rows: int) -> dict[str, Floats]:
        """Return the first `rows` of each body's velocity, spin and rigid kinetic energy."""
        return self.balance.datasets(self._velocities[:rows])

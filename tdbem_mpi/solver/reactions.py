"""What a run derives from the balance of nodal forces: support reactions and rigid velocities.

A support's reaction comes from the equations that its Dirichlet conditions replace. These nodal
forces keep a body in balance on any mesh. The integral of the traction does not: at the root of a
coarse cantilever it is off by half. A body's rigid velocity follows from its balance of momentum.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.loads import bodies_in_range, load_resultants
from tdbem_mpi.io.migration import derived_velocities
from tdbem_mpi.model.case import Case
from tdbem_mpi.model.momentum_balance import (
    MomentumBalance,
    Support,
    stored_velocities,
    supported_sides,
)
from tdbem_mpi.runtime.parallel import Comm, CyclicArray, owned_rows, sum_in_place
from tdbem_mpi.solver.static_start import InitialState
from tdbem_mpi.solver.time_loop import Forcing, StepBlock


def _side_weights(sides: list[Support], elements: int, d: int) -> sp.csr_matrix:
    """Return the weights of all supported `sides` as one matrix, (sides * d, elements * d)."""
    counts = np.repeat([side.elements.size for side in sides], d)
    starts = np.r_[0, np.cumsum(counts)]
    columns = [(d * side.elements + np.arange(d)[:, None]).ravel() for side in sides]
    weights = [side.weights.T.ravel() for side in sides]
    entries = np.concatenate(weights), np.concatenate(columns), starts
    matrix = sp.csr_matrix(entries, (counts.size, elements * d))
    matrix.eliminate_zeros()
    return matrix


def _split_among_sides(
    weights: sp.csr_matrix, elements: Ints, node_dofs: Ints
) -> tuple[sp.csr_matrix, sp.coo_matrix]:
    """Return the matrices that give the sides' reactions from the nodal forces and the traction.

    The first is (sides * d, nodes * d): each side's fraction of a nodal force. The second has the
    shape of the `_side_weights`, and gives the correction from each element's mean traction.
    """
    d = node_dofs.shape[1]
    held = np.zeros(weights.shape[1])  # each element's measure in the components that are held
    held[weights.indices] = weights.data
    rows = np.flatnonzero(held)
    columns = d * elements[rows // d] + rows[:, None] % d
    entries = np.ones(columns.size), (rows.repeat(d), columns.ravel())
    at_nodes = sp.csr_matrix(entries, (held.size, node_dofs.size))
    # A node without a dof has no equation, and leaves its force to the traction.
    total = np.where(node_dofs.ravel() < 0, np.inf, held @ at_nodes)
    fractions = weights @ at_nodes
    fractions.data /= total[fractions.indices]
    taken = fractions @ at_nodes.T
    taken.data *= held[taken.indices] / d
    missed = (weights - taken).tocoo()
    missed.data[np.abs(missed.data) <= 1e-12 * held[missed.col]] = 0  # away from the borders
    missed.eliminate_zeros()
    return fractions, missed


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
        if not self.sides:
            return
        node_dofs = dofs.displacement
        weights = _side_weights(self.sides, len(dofs.traction), self._d)
        self._from_nodes, missed = _split_among_sides(weights, case.all_elements, node_dofs)
        near_border, columns = np.unique(missed.col, return_inverse=True)
        self._border_elements, self._border_axes = np.divmod(near_border, self._d)
        shape = missed.shape[0], near_border.size
        self._from_border = sp.csr_matrix((missed.data, (missed.row, columns)), shape)
        self._mean = dofs.spaces[0].traction_element.lumped_mass()

        numbers = node_dofs.ravel()
        components = np.flatnonzero((numbers >= owned.start) & (numbers < owned.stop))
        components = components[dofs.prescribed[numbers[components]]]
        components = components[np.argsort(numbers[components])]
        self._dirichlet_rows = numbers[components] - owned.start
        self._from_owned_rows = self._from_nodes[:, components]
        self._row_scale = dofs.row_scale[numbers[components]]

    def _corrected(self, nodal_sums: Floats, traction: Floats) -> Floats:
        """Return the reactions (rows, sides, d): the sides' nodal forces, plus the correction."""
        means = traction[:, self._border_elements, :, self._border_axes] @ self._mean
        reactions = nodal_sums + (self._from_border @ means).T
        return np.asarray(reactions.reshape(len(traction), len(self.sides), self._d))

    def at_start(self, initial: InitialState) -> Floats:
        """Return the reactions (1, sides, d) at t = 0."""
        if not self.sides:
            return np.zeros((1, 0, self._d))
        nodal_sums = self._from_nodes @ (initial.forces - initial.loads).ravel()
        return self._corrected(nodal_sums, initial.traction[None])

    def during(self, block: StepBlock, forcing: Forcing, steps: slice, traction: Floats) -> Floats:
        """Collective. Return the reactions (rows, sides, d) in some `steps` of a block.

        `traction` holds the rows of the result's traction dataset for those steps.
        """
        if not self.sides:
            return np.zeros((len(traction), 0, self._d))
        forces = block.right[:, self._dirichlet_rows] - forcing.dirichlet_loads[: len(block.right)]
        nodal_sums = np.ascontiguousarray((self._from_owned_rows @ (forces / self._row_scale).T).T)
        sum_in_place(nodal_sums, self._comm)
        return self._corrected(nodal_sums[steps], traction)


class _BodyRows(NamedTuple):
    """The displacement dofs that this rank owns of one bounded body."""

    body: int
    rows: Ints  # among this rank's
    to_resultant: Floats  # (rows, motions): from a right-hand side to the force and the moment
    to_rigid_motion: Floats  # (rows, motions): from increments to the rigid motion that fits best


class RigidVelocities:
    """The history of the bodies' rigid velocities, with its rows distributed cyclically."""

    def __init__(self, case: Case, dofs: DofMap, owned: slice, comm: Comm) -> None:
        self._case = case
        self._comm = comm
        self.balance = MomentumBalance(case.bodies)
        initial = self.balance.initial
        self._velocities = CyclicArray.zeros((case.steps + 1, *initial.shape), float, comm)
        self._record(0, initial[None])
        self._bodies: list[_BodyRows] = []
        starts = case.node_starts
        for body in bodies_in_range(dofs, owned):
            shape = self.balance.shapes[body]
            if shape is None:  # it is unbounded, and stays at rest
                continue
            node_dofs = dofs.displacement[starts[body] : starts[body + 1]]
            is_owned = (node_dofs >= owned.start) & (node_dofs < owned.stop)
            to_resultant = shape.modes[is_owned] / dofs.row_scale[node_dofs[is_owned], None]
            rows = node_dofs[is_owned] - owned.start
            self._bodies.append(_BodyRows(body, rows, to_resultant, shape.fit[is_owned]))

    def _record(self, row: int, velocities: Floats) -> None:
        """Keep this rank's rows of the `velocities` (rows, bodies, motions) from `row` on."""
        self._velocities.put(row, velocities[owned_rows(row, self._comm)])
        self._last = velocities[-1].copy()

    def add(self, row: int, block: StepBlock, forcing: Forcing) -> None:
        """Collective. Record the velocities after each step of a `block`, from step `row` on."""
        steps = len(block.x)
        increments = block.x + forcing.rigid_body_increments[:steps]
        sums = np.zeros((2, steps, *self.balance.initial.shape))
        resultants, fitted = sums
        for body, rows, to_resultant, to_rigid_motion in self._bodies:
            resultants[:, body] = block.right[:, rows] @ to_resultant
            fitted[:, body] = increments[:, rows] @ to_rigid_motion
        sum_in_place(sums, self._comm)
        self._record(row, self.balance.advance(self._last, self._case.step, resultants, fitted))

    def restore(self, file: Any) -> None:
        """Read the velocities from an open result, or derive them if its format has none."""
        if "bodies/velocity" in file:
            stored = stored_velocities(file)
        else:
            loads = load_resultants(self._case.bodies, file["time"][()])
            stored = derived_velocities(file, self._case.bodies, self.balance, loads)
        self._record(0, stored)

    def datasets(self, rows: int) -> dict[str, CyclicArray]:
        """Return the first `rows` of each body's velocity, spin and rigid kinetic energy."""
        local = self.balance.datasets(self._velocities.head(rows).local)
        return {name: CyclicArray(values, rows, self._comm) for name, values in local.items()}

"""The static systems of all bodies, and the ranks that hold them.

A small body belongs to one rank, which solves it without communicating. A large one is spread over
all ranks (see `static_owners`). The ranks then sum their parts of a result in one collective call,
however many bodies there are.
"""

from contextlib import ExitStack
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.loads import GravityField
from tdbem_mpi.bem.static import SINGULAR, BoundaryConditions, Gravity, StaticBody, StaticField
from tdbem_mpi.errors import SolverError
from tdbem_mpi.mesh.rigid_body import motion_count
from tdbem_mpi.model.case import Body, Case
from tdbem_mpi.runtime.parallel import Comm, shared_errors, sum_in_place
from tdbem_mpi.solver.static_memory import ALL_RANKS, RESPONSES_PER_BATCH, static_owners


class _Part(NamedTuple):
    """A body that this rank holds, alone or with all others."""

    body: int
    system: StaticBody
    nodes: slice  # among those of all bodies
    elements: slice
    reports: bool  # whether this rank contributes the results that all ranks of the body have


class _Batch:
    """The responses of a body to unit forces on some neighbouring components.

    They are solved for together, when a force first acts on one of them. That takes a small
    fraction of the time of single solves, and spares the parts of a contact side that never touch.
    """

    def __init__(self, system: StaticBody, loaded: Ints, first: int) -> None:
        """`loaded` are components of a body, whose component 0 is number `first` of all bodies."""
        self._system = system
        self._loaded = loaded
        self._columns = first + loaded
        self._rows = first + system.owned_components
        self._responses: Floats | None = None

    def add_response(self, forces: Floats, displacement: Floats) -> None:
        """Add this rank's part of the response to `forces`. Both have all bodies' components.

        It is collective on the body's ranks, which must pass the same `forces`.
        """
        values = forces[self._columns]
        if not values.any():
            return
        if self._responses is None:
            self._responses = self._system.unit_responses(self._loaded)
        displacement[self._rows] += self._responses @ values


def _possible_gravities(body: Body) -> list[Gravity]:
    """Return the gravities that an equilibrium may balance: each component in full, or not."""
    return list(product(*(sorted({0.0, component}) for component in body.gravity)))


class StaticBodies:
    """The factorised static systems of all bodies.

    Every method is collective, and every rank passes and gets complete arrays.

    Attributes:
        motions: (all nodes * d, bodies * rigid-body motions), with an orthonormal basis of the
            unsupported rigid-body motions of each body. Its other columns are zero.
    """

    def __init__(
        self,
        case: Case,
        dofs: DofMap,
        held: Bools,
        prescribed: Floats,
        comm: Comm,
        cleanup: ExitStack,
    ) -> None:
        """`prescribed` is the displacement where `held` says so. Both are (all nodes, d)."""
        self._case = case
        self._comm = comm
        self._held = held
        self._traction_shape = dofs.traction.shape
        self._batches: list[_Batch] = []
        node_starts = case.node_starts
        element_starts = np.cumsum([0] + [len(body.mesh.elements) for body in case.bodies])

        def make_part(index: int, ranks: Comm) -> _Part:
            body = case.bodies[index]
            nodes = slice(*node_starts[index : index + 2])
            elements = slice(*element_starts[index : index + 2])
            loaded = dofs.traction[elements, 0, 0] >= 0
            conditions = BoundaryConditions(held[nodes], prescribed[nodes], loaded)
            gravities = _possible_gravities(body)
            system = StaticBody(body, case.method, conditions, gravities, ranks, cleanup)
            return _Part(index, system, nodes, elements, reports=ranks.rank == 0)

        owners = static_owners(case, comm.size)
        with shared_errors(comm):
            self._parts = [make_part(i, MPI.COMM_SELF) for i in np.flatnonzero(owners == comm.rank)]
        self._parts += [make_part(i, comm) for i in np.flatnonzero(owners == ALL_RANKS)]
        self._reported = [part for part in self._parts if part.reports]
        self.motions = self._gather_motions()

    def _sum(self, *arrays: Floats) -> None:
        """Replace each of the `arrays` by its sum over the ranks, and raise unless it is finite."""
        for array in arrays:
            sum_in_place(array, self._comm)
            if not np.isfinite(array).all():
                raise SolverError(SINGULAR)

    def _gather_motions(self) -> sp.csr_matrix:
        case = self._case
        count = motion_count(case.dimension)
        motions = np.zeros((*self._held.shape, count))
        for part in self._reported:
            own = part.system.motions
            motions[part.nodes, :, : own.shape[2]] = own
        self._sum(motions)
        bodies = np.arange(len(case.bodies)).repeat(case.dimension * np.diff(case.node_starts))
        columns = count * bodies[:, None] + np.arange(count)
        row_starts = count * np.arange(bodies.size + 1)
        return sp.csr_matrix((motions.ravel(), columns.ravel(), row_starts))

    def weight_forces(self, gravity: Floats) -> Floats:
        """Return the nodal forces (all nodes, d) that balance a `gravity` (bodies, d)."""
        forces = np.zeros(self._held.shape)
        for part in self._reported:
            weight = GravityField(self._case.bodies[part.body], gravity[part.body])
            forces[part.nodes] = weight.nodal_forces()
        self._sum(forces)
        return forces

    def field(self, forces: Floats, gravity: Floats) -> StaticField:
        """Solve under nodal `forces` (all nodes, d), the supports, and `gravity` (bodies, d).

        Each component of `gravity` is that of its body, or zero.
        """
        total = StaticField(
            displacement=np.zeros(forces.shape),
            traction=np.zeros(self._traction_shape),
            forces=np.zeros(forces.shape),
        )
        for part in self._parts:
            field = part.system.field(forces[part.nodes], tuple(gravity[part.body]))
            if part.reports:
                total.displacement[part.nodes] = field.displacement
                total.traction[part.elements] = field.traction
                total.forces[part.nodes] = field.forces
        self._sum(total.displacement, total.traction, total.forces)
        return total

    def expect_forces(self, nodes: Ints) -> None:
        """Prepare `response` for forces on these `nodes`."""
        may_be_loaded = np.zeros(self._held.shape, dtype=bool)
        may_be_loaded[nodes] = ~self._held[nodes]
        self._batches = [
            _Batch(part.system, loaded, self._case.dimension * part.nodes.start)
            for part in self._parts
            for loaded in part.system.batches(
                np.flatnonzero(may_be_loaded[part.nodes]), RESPONSES_PER_BATCH
            )
        ]

    def response(self, forces: Floats) -> Floats:
        """Return the displacement that the self-equilibrated part of some `forces` causes.

        Both are (all nodes, d). The displacement includes an arbitrary rigid-body motion.
        """
        displacement = np.zeros(forces.size)
        for batch in self._batches:
            batch.add_response(forces.ravel(), displacement)
        self._sum(displacement)
        return displacement.reshape(forces.shape)

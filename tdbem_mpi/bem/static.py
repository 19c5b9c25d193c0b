"""The elastostatic boundary element system of one body, for a start from static equilibrium.

With the static operators V, K and W, the traction psi, the displacement u and the nodal forces F,

    V psi - (K + M/2) u = 0,        -(K + M/2)^T psi + W u = -F.

Eliminating psi gives the Poincare-Steklov operator. The matrix is dense, and a `DenseLU` holds it.
Only what is solved for is stored. The columns of the dofs with given values go to the right-hand
side while they are integrated, so those values must be known beforehand:

- The traction of a free side is given, and has no equation. It is other than zero once gravity's
  particular solution is subtracted.
- The displacement at a support is given. Its equation stays, and its unknown is the reaction.

A Lagrange multiplier imposes each tie at a crack mouth (see crack_mouths.py).
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.bem.crack_mouths import mouth_block
from tdbem_mpi.bem.dense_lu import DenseLU
from tdbem_mpi.bem.dim2.late_lags import datum_distance
from tdbem_mpi.bem.dofs import tied_dofs
from tdbem_mpi.bem.function_space import FunctionSpace, make_function_space
from tdbem_mpi.bem.loads import GravityField
from tdbem_mpi.bem.matrices import Entries, join_entries
from tdbem_mpi.bem.static_blocks import Block, StaticBlocks
from tdbem_mpi.errors import SolverError, as_out_of_memory
from tdbem_mpi.model.case import Body, Method
from tdbem_mpi.runtime.parallel import Comm, gather, shared_errors, sum_in_place
from tdbem_mpi.runtime.petsc import PETSc

Gravity = tuple[float, ...]  # an acceleration, with d components

SINGULAR = 'time.start: the static system is singular. Check the mesh, or use "rest".'


@dataclass(frozen=True, eq=False)
class StaticField:
    """The static solution on the boundary, in physical units."""

    displacement: Floats  # (nodes, d), orthogonal to the unsupported rigid-body motions
    traction: Floats  # (elements, traction basis functions, d)
    forces: Floats  # (nodes, d): the applied nodal forces, and at the supports the reactions


@dataclass(frozen=True, eq=False)
class BoundaryConditions:
    """What is given on the boundary of one body, apart from the applied forces."""

    held: Bools  # (nodes, d): the Dirichlet components
    prescribed: Floats  # (nodes, d): the displacement there
    loaded: Bools  # (elements,): where the traction may be other than zero


def _dofs_to_pin(motions: Floats) -> Ints:
    """Return one dof to fix for each of the rigid-body `motions` (dofs, motions), to remove them.

    These dofs have no reaction if the loads are in balance. Pivoted QR chooses well separated ones.
    """
    size, count = motions.shape
    perturbed = motions.T * (1 + 0.1 * np.cos(np.arange(size)))  # so that no two pivots tie
    return np.asarray(scipy.linalg.qr(perturbed, mode="r", pivoting=True)[1][:count])


def _sparse_terms(space: FunctionSpace, ties: Ints) -> Entries:
    """Return the terms of the mass matrix, of the crack mouths, and of their `ties` (ties, 3).

    The multipliers of the ties are numbered after the dofs of `space`.
    """
    mass = space.mass()
    multipliers = space.size + np.arange(len(ties)).repeat(3)
    signs = np.tile([1.0, -1.0, -1.0], len(ties))
    parts = [(-mass.data / 2, mass.row, mass.col), (signs, multipliers, ties.ravel())]
    parts += [(values, columns, rows) for values, rows, columns in parts]
    if ties.size:
        mouths = mouth_block(space)
        parts.append((mouths.data, mouths.row, mouths.col))
    return join_entries(parts)


class _StaticSystem:
    """The factorised equations of a function space, for several sets of given values.

    A "row" is the place of a dof in the stored matrix. Every method is collective.

    Attributes:
        row: (dofs,), or -1 for a given traction. The multipliers count as dofs.
        size: the number of rows.
        factors: the solver.
        imposed: (dofs, sets), the products of the complete matrix with the given values.
    """

    def __init__(
        self,
        space: FunctionSpace,
        quadrature: str,
        is_given: Bools,
        given: Floats,
        comm: Comm,
        cleanup: ExitStack,
    ) -> None:
        """`given` (dofs, sets) holds the values where `is_given` (dofs,), and zeros elsewhere."""
        ties = tied_dofs(space.mesh.mouths, space.displacement)
        self._is_given = np.pad(is_given, (0, len(ties)))
        self._given = np.pad(given, ((0, len(ties)), (0, 0)))
        self._has_row = ~self._is_given
        self._has_row[space.displacement] = True
        self.row = np.where(self._has_row, np.cumsum(self._has_row) - 1, -1)
        self.size = int(self._has_row.sum())
        self.imposed = np.zeros(self._given.shape)
        self.factors = DenseLU(self.size, comm, cleanup)
        self._add_integrals(space, quadrature, comm)
        self._add_sparse_terms(_sparse_terms(space, ties), comm)
        sum_in_place(self.imposed, comm)
        try:
            self.factors.factorise()
        except PETSc.Error as failure:
            if as_out_of_memory(failure):
                raise
            raise SolverError(SINGULAR) from None

    def _add_integrals(self, space: FunctionSpace, quadrature: str, comm: Comm) -> None:
        """Add V, K and W in rounds. In a round, each rank integrates one block and sends it off."""
        with shared_errors(comm):
            blocks = StaticBlocks(space, quadrature)
            pairs = blocks.pairs()
        for start in range(0, len(pairs), comm.size):
            with shared_errors(comm):
                if start + comm.rank < len(pairs):
                    for block in blocks.integrate(*pairs[start + comm.rank]):
                        self._add_block(block)
            self.factors.flush()

    def _add_block(self, block: Block) -> None:
        """Add a block to the matrix and to `imposed`. This alone does not communicate."""
        rows, columns, values = block
        self.imposed[rows] += values @ self._given[columns]
        stored = self._has_row[rows]
        unknown = ~self._is_given[columns]
        self.factors.add(
            self.row[rows[stored]], self.row[columns[unknown]], values[stored][:, unknown]
        )

    def _add_sparse_terms(self, terms: Entries, comm: Comm) -> None:
        """Add some `terms`, which all ranks pass and divide, and the columns of the reactions."""
        supports = np.flatnonzero(self._is_given & self._has_row)[comm.rank :: comm.size]
        values, rows, columns = (array[comm.rank :: comm.size] for array in terms)
        shape = (self.row.size, self.row.size)
        self.imposed += sp.coo_matrix((values, (rows, columns)), shape) @ self._given
        stored = self._has_row[rows] & ~self._is_given[columns]
        reactions = np.full(supports.size, -1.0), supports, supports
        values, rows, columns = join_entries(
            [(values[stored], rows[stored], columns[stored]), reactions]
        )
        places = self.row[rows], self.row[columns]
        self.factors.add_sparse(sp.coo_matrix((values, places), (self.size, self.size)))


class StaticBody:
    """The static response of one body, on the ranks of `comm`. Every method is collective.

    A "component" is an index into a flattened array (nodes, d).

    Attributes:
        motions: (nodes, d, motions), an orthonormal basis of the unsupported rigid-body motions.
        owned_components: those whose unit responses this rank gets. None of them is held.
    """

    def __init__(
        self,
        body: Body,
        method: Method,
        conditions: BoundaryConditions,
        gravities: Sequence[Gravity],
        comm: Comm,
        cleanup: ExitStack,
    ) -> None:
        """Assemble and factorise. The PETSc objects live until `cleanup` closes.

        `gravities` are all those that `field` may be given.
        """
        mesh = body.mesh
        material = body.material
        cs = material.cs / material.cp
        modulus = material.density * material.cp**2
        # The logarithm of the static 2D kernel vanishes at a distance of cs / 2 units of length.
        length = 2 * datum_distance(mesh) / cs
        self._body = body
        self._comm = comm
        self._conditions = conditions
        self._gravities = gravities
        self._stress_unit = modulus / length
        self._row_scale = -1 / (modulus * length ** (mesh.dimension - 2))
        has_traction = (conditions.loaded | any(body.gravity)) & ~mesh.crack_elements
        space = make_function_space(
            mesh,
            length=length,
            cs=cs,
            degree=method.traction_degree,
            clamped=np.zeros_like(conditions.held),
            loaded=has_traction,
        )
        self._space = space
        supported = replace(space, displacement=np.where(conditions.held, -1, space.displacement))
        motions = supported.rigid_motions()
        self.motions: Floats = motions[space.displacement]

        self._free_sides = has_traction & ~conditions.loaded
        is_given = np.zeros(space.size, dtype=bool)
        is_given[space.displacement[conditions.held]] = True
        is_given[space.displacement[mesh.mouths[:, 2]]] = False  # the tie gives the jump
        is_given[space.traction[self._free_sides]] = True
        if motions.size:
            is_given[_dofs_to_pin(motions)] = True
        self._is_given = is_given[space.displacement]  # (nodes, d)
        given = np.column_stack([self._given_values(gravity) for gravity in gravities])
        given *= is_given[:, None]
        self._system = _StaticSystem(space, method.quadrature, is_given, given, comm, cleanup)

        self._rows = self._system.row[space.displacement].ravel()  # of each component
        owned = self._system.factors.owned
        is_owned = (self._rows >= owned.start) & (self._rows < owned.stop)
        self.owned_components = np.flatnonzero(is_owned & ~conditions.held.ravel())

    def _given_values(self, gravity: Gravity) -> Floats:
        """Return the dofs (dofs,) of the supports and free sides, minus the particular solution."""
        space = self._space
        held = self._conditions.held
        weight = GravityField(self._body, np.array(gravity))
        traction = weight.traction(space.traction_element.size)
        values = np.zeros(space.size)
        values[space.traction[self._free_sides]] = -traction[self._free_sides] / self._stress_unit
        displacement = self._conditions.prescribed - self._particular_displacement(weight)
        values[space.displacement[held]] = displacement[held]
        return values

    def _particular_displacement(self, weight: GravityField) -> Floats:
        """Return the displacement (nodes, d) of gravity's particular solution. It has no jump."""
        mesh = self._body.mesh
        return np.where(mesh.crack_nodes[:, None], 0, weight.displacement(mesh.points))

    def _without_motions(self, values: Floats) -> Floats:
        """Project the unsupported rigid-body motions out of nodal `values` (nodes, d)."""
        return values - self.motions @ np.tensordot(values, self.motions, 2)

    def batches(self, components: Ints, length: int) -> list[Ints]:
        """Cut some `components` into batches of neighbours, each of at most this `length`."""
        ordered = components[np.argsort(self._rows[components])]
        return [ordered[start : start + length] for start in range(0, ordered.size, length)]

    def unit_responses(self, loaded: Ints) -> Floats:
        """Return the displacements (`owned_components`, loaded) under unit forces, one at a time.

        Each is due to the self-equilibrated part of a force on one of the components `loaded`, with
        the supports fixed. It is orthogonal to the `motions`.
        """
        owned = self._system.factors.owned
        components = self.owned_components
        rows = self._rows[components] - owned.start
        motions = self.motions.reshape(self._rows.size, -1)
        forces = (components[:, None] == loaded) - motions[components] @ motions[loaded].T
        right = np.zeros((owned.stop - owned.start, loaded.size))
        right[rows] = self._row_scale * forces
        displacements = self._system.factors.solve(right)[rows]
        displacements[self._is_given.ravel()[components]] = 0  # pinned; these rows hold reactions
        along_motions = motions[components].T @ displacements
        sum_in_place(along_motions, self._comm)
        return np.asarray(displacements - motions[components] @ along_motions)

    def field(self, forces: Floats, gravity: Gravity) -> StaticField:
        """Solve under the nodal `forces` (nodes, d), the Dirichlet values and `gravity`.

        The system gives the difference from gravity's particular solution. Every rank of the body
        passes and gets complete arrays.
        """
        space = self._space
        system = self._system
        held = self._conditions.held
        loaded = self._conditions.loaded
        weight = GravityField(self._body, np.array(gravity))
        unbalanced = np.where(held, 0, forces) - weight.nodal_forces()
        right = -system.imposed[:, self._gravities.index(gravity)]
        right[space.displacement] += self._row_scale * self._without_motions(unbalanced)
        owned_right = right[system.row >= 0][system.factors.owned]
        x = gather(system.factors.solve(owned_right[:, None]), system.size, self._comm)[:, 0]

        nodal = x[system.row[space.displacement]]
        reactions = np.where(self._is_given, nodal / self._row_scale, 0)
        displacement = np.where(self._is_given, 0, nodal) + self._particular_displacement(weight)
        displacement = self._without_motions(displacement)
        traction = weight.traction(space.traction_element.size)
        traction[loaded] += self._stress_unit * x[system.row[space.traction[loaded]]]
        traction[~loaded] = 0
        return StaticField(
            displacement=np.where(held, self._conditions.prescribed, displacement),
            traction=traction,
            forces=np.where(held, reactions, forces),
        )

"""The elastostatic boundary element system of one body, for a start from static equilibrium.

With the static operators V, K and W, the traction psi, the displacement u and the nodal forces F,

    V psi - (K + M/2) u = 0,        -(K + M/2)^T psi + W u = -F.

Eliminating psi gives the Poincare-Steklov operator. The system is a distributed dense PETSc matrix,
and is factorised once.
"""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
from mpi4py import MPI

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.bem.crack_mouths import Ties, mouth_block
from tdbem_mpi.bem.dim2.late_lags import datum_distance
from tdbem_mpi.bem.dofs import tied_dofs
from tdbem_mpi.bem.element_pairs import element_pairs
from tdbem_mpi.bem.function_space import make_function_space
from tdbem_mpi.bem.history.tiled import one_block
from tdbem_mpi.bem.loads import GravityField
from tdbem_mpi.bem.matrices import distributed_matrix, system_entries
from tdbem_mpi.errors import SolverError
from tdbem_mpi.model.case import Body, Method
from tdbem_mpi.runtime.parallel import Comm, gather, shared_errors
from tdbem_mpi.runtime.petsc import PETSc


@dataclass(frozen=True, eq=False)
class StaticField:
    """The static solution on the boundary of one body, in physical units."""

    displacement: Floats  # (nodes, d), orthogonal to the unsupported rigid-body motions
    traction: Floats  # (elements, traction basis functions, d)
    forces: Floats  # (nodes, d): the applied nodal forces, and at the supports the reactions


def _direct_solver(matrix: Any, comm: Comm) -> Any:
    """Return a KSP in which every rank repeats the dense LU solve of `matrix`.

    It has an options prefix of its own, since the user's PETSc options are for the first block.
    """
    ksp = PETSc.KSP().create(comm)
    options = PETSc.Options("static_")
    ksp.setOptionsPrefix("static_")
    ksp.setOperators(matrix)
    settings = {"ksp_type": "preonly", "pc_type": "lu" if comm.size == 1 else "redundant"}
    for name, value in settings.items():
        options[name] = value
    ksp.setFromOptions()
    for name in settings:
        del options[name]
    return ksp


def _dofs_to_pin(motions: Floats) -> Ints:
    """Return one dof to fix for each of the rigid-body `motions` (dofs, motions), to remove them.

    These dofs have no reaction if the loads are in balance. Pivoted QR chooses well separated ones.
    """
    size, count = motions.shape
    perturbed = motions.T * (1 + 0.1 * np.cos(np.arange(size)))  # so that no two pivots tie
    return np.asarray(scipy.linalg.qr(perturbed, mode="r", pivoting=True)[1][:count])


class StaticBody:
    """The factorised static system of one body.

    Every method is collective, and every rank passes and gets complete arrays.
    """

    def __init__(
        self, body: Body, method: Method, held: Bools, loaded: Bools, comm: Comm, cleanup: ExitStack
    ) -> None:
        """Assemble the system. `cleanup` destroys its PETSc objects when it closes.

        `held` (nodes, d) marks the Dirichlet components, and `loaded` (elements,) the elements
        whose traction may be other than zero.
        """
        mesh = body.mesh
        material = body.material
        cs = material.cs / material.cp
        modulus = material.density * material.cp**2
        # The logarithm of the static 2D kernel vanishes at a distance of cs / 2 units of length.
        length = 2 * datum_distance(mesh) / cs
        self._body = body
        self._comm = comm
        self._dirichlet = held
        self._loaded = loaded
        self._stress_unit = modulus / length
        self._row_scale = -1 / (modulus * length ** (mesh.dimension - 2))
        # Once gravity's particular solution is subtracted, free sides have a traction and supports
        # a displacement. So both get dofs, whose values are then given.
        has_traction = (loaded | any(body.gravity)) & ~mesh.crack_elements
        space = make_function_space(
            mesh,
            length=length,
            cs=cs,
            degree=method.traction_degree,
            clamped=np.zeros_like(held),
            loaded=has_traction,
        )
        self._space = space
        ties = tied_dofs(mesh.mouths, space.displacement)
        self._ties = Ties(ties, space.size, slice(0, space.size), MPI.COMM_SELF)
        supported = replace(space, displacement=np.where(held, -1, space.displacement))
        motions = supported.rigid_motions()
        # (nodes, d, motions): an orthonormal basis of the rigid-body motions that no support holds
        self.motions: Floats = motions[space.displacement]

        self._given = np.zeros(space.size, dtype=bool)
        self._given[space.displacement[held]] = True
        self._given[space.traction[has_traction & ~loaded]] = True
        if motions.size:
            self._given[_dofs_to_pin(motions)] = True
        self._assemble(method, cleanup)

    def _assemble(self, method: Method, cleanup: ExitStack) -> None:
        """Assemble the matrix, and a solver for a copy with identity rows at prescribed dofs."""
        space = self._space
        comm = self._comm
        is_root = comm.rank == 0  # which alone adds the mass matrix and the crack mouths' terms
        with shared_errors(comm):
            pairs = element_pairs(space, method.quadrature)
            block = one_block(space, pairs, None, comm.rank, comm.size)
            if space.mesh.mouths.size and is_root:
                block = (block + mouth_block(space)).tocoo()
            entries = system_entries(space, block, True, is_root)
            entries = self._ties.block(entries, is_root)
            del pairs, block
        matrix = distributed_matrix(entries, space.size, comm)
        del entries
        self._own = slice(*matrix.getOwnershipRange())
        self._unconstrained = matrix.convert("dense", PETSc.Mat())  # its rows give the reactions
        given = np.flatnonzero(self._given[self._own]) + self._own.start
        matrix.zeroRows(given.astype(PETSc.IntType))
        matrix.convert("dense")
        self._ksp = _direct_solver(matrix, comm)
        self._x, self._rhs = matrix.createVecs()
        for item in (matrix, self._unconstrained, self._ksp, self._x, self._rhs):
            cleanup.callback(item.destroy)

    def _gathered(self, vector: Any) -> Floats:
        """Return all entries of a distributed PETSc vector, on every rank."""
        return gather(np.array(vector.array_r), self._space.size, self._comm)

    def along_motions(self, values: Floats) -> Floats:
        """Return the components of nodal `values` (nodes, d) along the rigid-body `motions`."""
        return np.tensordot(values, self.motions, 2)

    def _without_motions(self, values: Floats) -> Floats:
        """Project the unsupported rigid-body motions out of nodal `values` (nodes, d)."""
        return values - self.motions @ self.along_motions(values)

    def _solve(self, forces: Floats, given_values: Floats) -> Floats:
        """Return all dofs under the self-equilibrated part of the nodal `forces` (nodes, d).

        `given_values` (dofs,) holds the values of the prescribed dofs; its other entries are
        ignored.
        """
        rhs = np.zeros(self._space.size)
        rhs[self._space.displacement] = self._row_scale * self._without_motions(forces)
        self._ties.fold(rhs)
        self._rhs.array_w[:] = np.where(self._given, given_values, rhs)[self._own]
        self._ksp.solve(self._rhs, self._x)
        x = self._gathered(self._x)
        if not np.isfinite(x).all():
            raise SolverError(
                'time.start: the static system is singular. Check the mesh, or use "rest".'
            )
        return x

    def response(self, forces: Floats) -> Floats:
        """Return the elastic displacement (nodes, d) under nodal `forces`, with supports fixed."""
        x = self._solve(forces, np.zeros(self._space.size))
        return self._without_motions(x[self._space.displacement])

    def field(self, forces: Floats, supports: Floats, weight: GravityField) -> StaticField:
        """Solve under nodal `forces`, Dirichlet values `supports`, both (nodes, d), and gravity.

        The system gives the difference between the solution and the particular solution `weight`.
        """
        space = self._space
        mesh = self._body.mesh
        free = ~self._loaded
        particular_displacement = weight.displacement(mesh.points)
        particular_displacement[mesh.crack_nodes] = 0  # it has no displacement jump
        particular_traction = weight.traction(space.traction_element.size)
        particular_forces = weight.nodal_forces()
        given = np.zeros(space.size + 1)  # the last entry collects the components without a dof
        given[space.displacement] = np.where(self._dirichlet, supports - particular_displacement, 0)
        given[space.traction[free]] = -particular_traction[free] / self._stress_unit
        x = self._solve(forces - particular_forces, given[:-1])

        self._unconstrained.mult(self._x, self._rhs)
        correction = np.zeros(space.size)  # the force on a crack mouth is no part of a reaction
        correction[space.displacement] = particular_forces - np.where(self._dirichlet, 0, forces)
        self._ties.fold(correction)
        reactions = (self._gathered(self._rhs) / self._row_scale + correction)[space.displacement]
        displacement = self._without_motions(x[space.displacement] + particular_displacement)
        traction = particular_traction + self._stress_unit * x[space.traction]
        return StaticField(
            displacement=np.where(self._dirichlet, supports, displacement),
            traction=np.where(self._loaded[:, None, None], traction, 0),
            forces=np.where(self._dirichlet, reactions, forces),
        )

"""One body's static Poincare-Steklov system, as a distributed dense PETSc matrix:

V psi - (K + M/2) u = 0,        -(K + M/2)^T psi + W u = -F.
"""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
from mpi4py import MPI

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.bem.crack_mouths import Ties, mouth_block
from tdbem_mpi.bem.dim2.kernels import datum_distance
from tdbem_mpi.bem.dofs import tied_dofs
from tdbem_mpi.bem.element_pairs import element_pairs
from tdbem_mpi.bem.function_space import make_function_space
from tdbem_mpi.bem.gravity import GravityField
from tdbem_mpi.bem.history.tiled import one_block
from tdbem_mpi.bem.matrices import distributed_matrix, system_entries
from tdbem_mpi.errors import SolverError
from tdbem_mpi.model.case import Body, Method
from tdbem_mpi.runtime.parallel import Comm, gather, shared_errors
from tdbem_mpi.runtime.petsc import PETSc


@dataclass(frozen=True, eq=False)
class StaticField:
    displacement: Floats  # (nodes, d), without a part along the free rigid motions
    traction: Floats  # (elements, shape functions, d)
    forces: Floats  # (nodes, d): those applied, and the reactions of the supports


def _direct_solver(matrix: Any, comm: Comm) -> Any:
    """Each rank repeats a dense LU solve. The user's options are for the first block, not this."""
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


class StaticBody:
    """Every method is collective, and every rank has the whole of each array."""

    def __init__(
        self, body: Body, method: Method, held: Bools, loaded: Bools, comm: Comm, cleanup: ExitStack
    ) -> None:
        """Supports hold the displacements `held` (nodes, d). Only the `loaded` elements have a
        traction.
        """
        mesh = body.mesh
        material = body.material
        cs = material.cs / material.cp
        modulus = material.density * material.cp**2
        length = 2 * datum_distance(mesh) / cs  # in the plane, a tail's logarithm is 0 at cs / 2
        self._body = body
        self._comm = comm
        self._held = held
        self._loaded = loaded
        self._stress_unit = modulus / length
        self._row_scale = -1 / (modulus * length ** (mesh.dimension - 2))
        # The weight field has a traction on free sides too, and a displacement at the supports.
        carrying = (loaded | any(body.gravity)) & ~mesh.crack_elements
        space = make_function_space(
            mesh, length, cs, method.traction_degree, np.zeros_like(held), carrying
        )
        self._space = space
        ties = tied_dofs(mesh.mouths, space.displacement)
        self._ties = Ties(ties, space.size, slice(0, space.size), MPI.COMM_SELF)
        supported = replace(space, displacement=np.where(held, -1, space.displacement))
        motions = supported.rigid_motions()
        self.motions: Floats = motions[space.displacement]  # (nodes, d, motions), orthonormal

        # Pins take the rigid motions away. Under balanced forces they bear nothing.
        self._given = np.zeros(space.size, dtype=bool)
        self._given[space.displacement[held]] = True
        self._given[space.traction[carrying & ~loaded]] = True
        if count := motions.shape[1]:
            generic = motions.T * (1 + 0.1 * np.cos(np.arange(space.size)))  # against ties
            self._given[scipy.linalg.qr(generic, mode="r", pivoting=True)[1][:count]] = True
        self._assemble(method, cleanup)

    def _assemble(self, method: Method, cleanup: ExitStack) -> None:
        space = self._space
        comm = self._comm
        with shared_errors(comm):
            block = one_block(
                space, element_pairs(space, method.quadrature), None, comm.rank, comm.size
            )
            if space.mesh.mouths.size and comm.rank == 0:
                block = (block + mouth_block(space)).tocoo()
            entries = system_entries(space, block, True, comm.rank == 0)
            entries = self._ties.block(entries, comm.rank == 0)
            del block
        matrix = distributed_matrix(entries, space.size, comm)
        del entries
        self._own = slice(*matrix.getOwnershipRange())
        self._whole = matrix.convert("dense", PETSc.Mat())
        given = np.flatnonzero(self._given[self._own]) + self._own.start
        matrix.zeroRows(given.astype(PETSc.IntType))
        matrix.convert("dense")
        self._ksp = _direct_solver(matrix, comm)
        self._x, self._right = matrix.createVecs()
        for item in (matrix, self._whole, self._ksp, self._x, self._right):
            cleanup.callback(item.destroy)

    def _gathered(self, vector: Any) -> Floats:
        return gather(np.array(vector.array_r), self._space.size, self._comm)

    def along_motions(self, values: Floats) -> Floats:
        """The components of nodal values (nodes, d) along the free rigid motions."""
        return np.tensordot(values, self.motions, 2)

    def _without_motions(self, values: Floats) -> Floats:
        return values - self.motions @ self.along_motions(values)

    def _solve(self, forces: Floats, known: Floats) -> Floats:
        """All unknowns, under the balanced part of `forces`. The given ones are as in `known`."""
        right = np.zeros(self._space.size)
        right[self._space.displacement] = self._row_scale * self._without_motions(forces)
        self._ties.fold(right)
        self._right.array_w[:] = np.where(self._given, known, right)[self._own]
        self._ksp.solve(self._right, self._x)
        x = self._gathered(self._x)
        if not np.isfinite(x).all():
            raise SolverError(
                'time.start: the static system is singular. Check the mesh, or use "rest".'
            )
        return x

    def response(self, forces: Floats) -> Floats:
        """The deformation (nodes, d) that `forces` add."""
        x = self._solve(forces, np.zeros(self._space.size))
        return self._without_motions(x[self._space.displacement])

    def field(self, forces: Floats, supports: Floats, weight: GravityField) -> StaticField:
        """Under nodal `forces` and the weight, with the held nodes moved by `supports`."""
        space = self._space
        free = ~self._loaded
        sag = weight.displacement(self._body.mesh.points)
        borne = weight.nodal_forces()
        sag[self._body.mesh.crack_nodes] = 0  # it has no jump
        traction = weight.traction(space.traction.shape[1])
        known = np.zeros(space.size + 1)  # the last takes what has the number -1
        known[space.displacement] = (supports - sag) * self._held
        known[space.traction[free]] = -traction[free] / self._stress_unit
        x = self._solve(forces - borne, known[:-1])
        self._whole.mult(self._x, self._right)
        rest = np.zeros(space.size)  # the force on a crack's mouth is no part of a reaction
        rest[space.displacement] = borne - forces * ~self._held
        self._ties.fold(rest)
        reactions = (self._gathered(self._right) / self._row_scale + rest)[space.displacement]
        traction = traction + self._stress_unit * x[space.traction]
        return StaticField(
            np.where(self._held, supports, self._without_motions(x[space.displacement] + sag)),
            traction * self._loaded[:, None, None],
            np.where(self._held, reactions, forces),
        )

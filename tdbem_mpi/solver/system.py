"""The block Toeplitz system of all bodies, solved by marching on in time.

Step n solves S(0) x(n) = right(n) - h(n), where h(n) is the Toeplitz history sum of the earlier
steps (bem/history). The bodies are in one vector and have one solver, but no entries couple them.
"""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints, owned_range
from tdbem_mpi.bem.crack_mouths import Ties, with_mouths
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.history import Store, StorePlan
from tdbem_mpi.bem.history.body_owners import ALL_RANKS, body_owners
from tdbem_mpi.bem.history.first_block import BodyBlock, make_first_block
from tdbem_mpi.bem.history.history_sum import HistorySum
from tdbem_mpi.bem.history.store import plan_stores
from tdbem_mpi.bem.matrices import distributed_matrix, join_entries, system_entries
from tdbem_mpi.model.case import Method
from tdbem_mpi.runtime.heap import release_free_memory
from tdbem_mpi.runtime.parallel import Comm, shared_errors, sum_in_place
from tdbem_mpi.runtime.petsc import event, managed, petsc_indices


def _assemble_stores(plans: Sequence[StorePlan], owners: Ints, comm: Comm) -> dict[int, Store]:
    """Collective. Return this rank's stores, by the number of the body; see `body_owners`."""

    def assemble(owner: int, comm: Comm) -> dict[int, Store]:
        return {
            body: with_mouths(plans[body].space, plans[body].assemble(comm), comm.rank)
            for body in np.flatnonzero(owners == owner).tolist()
        }

    divided = assemble(ALL_RANKS, comm)
    with shared_errors(comm):
        return divided | assemble(comm.rank, MPI.COMM_SELF)


def _first_block_matrix(
    stores: Mapping[int, Store], owners: Ints, dofs: DofMap, ties: Ties, symmetric: bool, comm: Comm
) -> Any:
    """Collective. Return S(0) of all bodies as a sparse Mat, without the Dirichlet conditions."""
    own = owned_range(dofs.size, comm.rank, comm.size)
    damped = own.start + np.flatnonzero(dofs.damping[own])
    parts = [(dofs.damping[damped], damped, damped)]
    for body, store in stores.items():
        mass = owners[body] != ALL_RANKS or comm.rank == 0
        block = store.first_block
        values, rows, columns = system_entries(dofs.spaces[body], block, symmetric, mass)
        offset = int(dofs.offsets[body])
        parts.append((values, rows + offset, columns + offset))
    entries = ties.block(join_entries(parts), with_ties=comm.rank == 0)
    del parts
    return distributed_matrix(entries, dofs.size, comm)


def _body_blocks(
    plans: Sequence[StorePlan], owners: Ints, stores: Mapping[int, Store], comm: Comm
) -> list[BodyBlock]:
    """Collective. Describe each body's first block, for the choice of its solver."""
    nonzeros = np.zeros(len(plans), np.int64)
    for body, store in stores.items():
        nonzeros[body] = store.first_block.nnz
    sum_in_place(nonzeros, comm)
    return list(map(BodyBlock, plans, owners.tolist(), nonzeros.tolist()))


class PoincareSteklov:
    """The boundary integral equations for the tractions psi and the displacement increments U.

    With V, K and W summed over the past steps, and the mass matrix M in the present step only:

        V psi - (K + M/2) U = 0
        -(K + M/2)^T psi + W U = -F    in the symmetric form,    -M^T psi = -F    in the other.

    V, K and W are the single-layer, double-layer and hypersingular operators, and F is the load.

    Dashpots resist the present increment, so they add to the diagonal of the first block. A
    Dirichlet condition replaces the equation of its dof, which then gives the reaction. At a crack
    mouth the rows are tied; see bem/crack_mouths.py.

    Each step is `next_step` and then `solve`, which may be repeated with other forces. Every method
    is collective. A NumPy vector holds this rank's rows `own`. A right-hand side `right` holds the
    scaled forces, and at a prescribed dof its increment.
    """

    def __init__(
        self,
        dofs: DofMap,
        steps: int,
        method: Method,
        comm: Comm,
        cleanup: ExitStack,
        plans: Sequence[StorePlan] | None = None,
    ) -> None:
        """Assemble the blocks. The PETSc objects live until `cleanup` closes.

        `plans` say how each body's Toeplitz blocks are stored. They are made here if not given.
        """
        self.comm = comm
        self.steps = steps
        self.step = 0  # the present step, counted from 1
        self.plans = plans or plan_stores(dofs, steps, method)
        self.own = owned_range(dofs.size, comm.rank, comm.size)
        self.prescribed_rows = np.flatnonzero(dofs.prescribed[self.own])
        self.has_prescribed = bool(dofs.prescribed.any())  # on any rank
        self._ties = Ties(dofs.ties, dofs.size, self.own, comm)
        self._free_mouth_rows = np.setdiff1d(self._ties.jumps, self.prescribed_rows)

        owners = body_owners(self.plans, comm.size)
        stores = _assemble_stores(self.plans, owners, comm)
        stored_bytes = sum(store.nbytes for store in stores.values())
        release_free_memory(stored_bytes)
        symmetric = method.formulation == "symmetric"
        matrix = _first_block_matrix(stores, owners, dofs, self._ties, symmetric, comm)
        managed(cleanup, matrix)
        self._unconstrained = matrix  # without the Dirichlet conditions; it gives the reactions
        if self.has_prescribed:
            matrix = managed(cleanup, matrix.copy())
            matrix.zeroRows(petsc_indices(self.prescribed_rows + self.own.start))
        bodies = _body_blocks(self.plans, owners, stores, comm)
        release_free_memory(stored_bytes)
        self.first_block = make_first_block(matrix, bodies, dofs, comm, cleanup)
        release_free_memory(stored_bytes)

        self.x = managed(cleanup, matrix.createVecRight())  # the present step's solution
        self.history_sum = managed(cleanup, matrix.createVecRight())  # and its h(n)
        self._right = managed(cleanup, matrix.createVecRight())
        self._work = managed(cleanup, matrix.createVecRight())
        self._responses: list[Any] = []
        cleanup.callback(lambda: [vector.destroy() for vector in self._responses])
        self.history = HistorySum(stores, owners, dofs, steps, method, self.x, cleanup)

    def reset(self) -> None:
        """Go back to before the first step."""
        self.step = 0
        self.history.reset()
        self.history_sum.zeroEntries()

    def next_step(self) -> None:
        """Begin the next step, and compute its history sum. `x` must hold the last solution."""
        if self.step:
            with event("History"):
                self.history.advance(self.x, self.history_sum)
        self.step += 1

    def replay(self, rows: Floats, total_steps: int) -> None:
        """Record the next stored solutions `rows` (steps, own rows), without solving for them.

        A resumed run calls this until it has passed all its `total_steps` stored steps.
        """
        for row in rows:
            if self.step:
                with event("History"):
                    self.history.replay(self.x, self.history_sum, total_steps)
            self.step += 1
            self.x.array_w[:] = row

    def _set_right(self, right: Floats, with_history: bool) -> None:
        """Fill the Vec `_right` with `right`, minus the history sum if `with_history`.

        The rows that are tied at crack mouths are then combined as in the matrix. Dirichlet rows
        keep their values from `right`.
        """
        total = self._right.array_w
        if with_history:
            np.subtract(right, self.history_sum.array_r, out=total)
        else:
            total[:] = right
        self._ties.fold(total)
        if self.has_prescribed:
            total[self.prescribed_rows] = right[self.prescribed_rows]

    def solve(self, right: Floats) -> None:
        """Solve the present step, S(0) x = `right` - h(n), into `x`."""
        self._set_right(right, with_history=True)
        self.first_block.solve(self._right, self.x)

    def improved(self, x: Floats, right: Floats) -> Floats:
        """Return the guess `x` after one preconditioned iteration on the present step's equations.

        That is x + P (`right` - h(n) - S(0) x), with the preconditioner P. It overwrites `self.x`.
        """
        self._set_right(right, with_history=True)
        self.x.array_w[:] = x
        self.first_block.matrix.mult(self.x, self._work)
        self._right.axpy(-1, self._work)
        self.first_block.precondition(self._right, self._work)
        return np.asarray(x + self._work.array_r)

    def approximate_response(self, right: Floats) -> Floats:
        """Return the preconditioner's approximation of S(0)^-1 `right`, without the history."""
        self._set_right(right, with_history=False)
        self.first_block.precondition(self._right, self._work)
        return np.array(self._work.array_r)

    def response(self, right: Floats) -> Any:
        """Return S(0)^-1 `right`, without the history, in a Vec that the next call overwrites."""
        self._set_right(right, with_history=False)
        self.first_block.solve(self._right, self._work)
        return self._work

    def responses(self, rights: Sequence[Floats]) -> list[Any]:
        """Return the `response` to each of some `rights`, in Vecs that the next call overwrites.

        Sparse factors in 3D solve for some dozens together several times as fast as one by one.
        """
        while len(self._responses) < len(rights):
            self._responses.append(self._work.duplicate())
        vectors = self._responses[: len(rights)]
        for right, vector in zip(rights, vectors, strict=True):
            self._set_right(right, with_history=False)
            self._right.copy(vector)
        self.first_block.solve_each(vectors)
        return vectors

    def reactions(self, right: Floats) -> Floats:
        """Return the scaled reactions at the `prescribed_rows`, after `solve(right)`.

        They are S(0) x + h(n) in the equations that the Dirichlet conditions have replaced. At a
        crack mouth, those equations include that of the displacement jump; a force applied to the
        jump does not count as a reaction.
        """
        history = self._right.array_w
        history[:] = self.history_sum.array_r
        history[self._free_mouth_rows] -= right[self._free_mouth_rows]
        self._ties.fold(history)
        self._unconstrained.multAdd(self.x, self._right, self._work)
        self.first_block.add_matrix_free_product(self.x, self._work)
        return np.asarray(self._work.array_r[self.prescribed_rows])

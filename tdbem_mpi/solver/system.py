"""The block Toeplitz system of all bodies. They share the ranks and the KSP, but no entries."""

from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, owned_range
from tdbem_mpi.bem.crack_mouths import Ties, with_mouths
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.history.fft.first_block import FlatBlock, first_block
from tdbem_mpi.bem.history.history_sum import History, history_matrix
from tdbem_mpi.bem.history.store import assemble
from tdbem_mpi.bem.matrices import distributed_matrix, joined, system_entries
from tdbem_mpi.model.case import Method
from tdbem_mpi.runtime.parallel import Comm
from tdbem_mpi.runtime.petsc import PETSc, event, managed


class PoincareSteklov:
    """With sums over the past steps, and with M in the present step only:

        V psi - (K + M/2) U = 0
        -(K + M/2)^T psi + W U = -F    in the symmetric form,    -M^T psi = -F    in the other.

    Dashpots pull against the present increment, so they add to the diagonal of the first block.
    A prescribed increment replaces its equation, which then gives the reaction. At the mouth of
    a crack the rows are tied; see bem/crack_mouths.py. Every method is collective, and plain arrays
    hold this rank's rows.
    """

    def __init__(
        self, dofs: DofMap, steps: int, method: Method, comm: Comm, cleanup: ExitStack
    ) -> None:
        """The PETSc objects live until `cleanup` closes."""
        kept = partial(managed, cleanup)
        self.comm = comm
        self.steps = steps
        self.step = 0
        symmetric = method.formulation == "symmetric"
        parts = []
        stores = [
            with_mouths(space, assemble(space, steps, method, comm), comm.rank)
            for space in dofs.spaces
        ]
        for space, store, at in zip(dofs.spaces, stores, dofs.offsets, strict=False):
            values, rows, columns = system_entries(
                space, store.first_block, symmetric, comm.rank == 0
            )
            parts.append((values, rows + at, columns + at))
        if comm.rank == 0:
            damped = np.flatnonzero(dofs.damping)
            parts.append((dofs.damping[damped], damped, damped))
        self.own = owned_range(dofs.size, comm.rank, comm.size)
        self._ties = Ties(dofs.ties, dofs.size, self.own, comm)
        self._first_block = matrix = kept(
            distributed_matrix(self._ties.block(joined(parts), comm.rank == 0), dofs.size, comm)
        )
        self.given = np.flatnonzero(dofs.prescribed[self.own])
        self._loose_mouths = np.setdiff1d(self._ties.jumps, self.given)
        self.supported = bool(dofs.prescribed.any())
        if self.supported:
            matrix = kept(matrix.copy())
            matrix.zeroRows((self.given + self.own.start).astype(PETSc.IntType))
        self.first = first_block(matrix, dofs, method, comm, cleanup)
        self.x, self._past, self._right, self._work = (
            kept(matrix.createVecRight()) for _ in range(4)
        )
        self.history = History(stores, dofs, steps, method, self.x, cleanup)
        self.history_matrix = kept(history_matrix(self.history, self.x))

    def reset(self) -> None:
        """Go back to before the first step."""
        self.step = 0
        self.history.reset()
        self._past.zeroEntries()

    def next_step(self) -> None:
        """Sum the history of the next step. `x` must hold the last step's solution."""
        if self.step:
            with event("History"):
                self.history_matrix.mult(self.x, self._past)
        self.step += 1

    def _pose(self, right: Floats) -> None:
        total = self._right.array_w
        np.subtract(right, self._past.array_r, out=total)
        self._ties.fold(total)
        if self.supported:
            total[self.given] = right[self.given]

    def _pose_alone(self, right: Floats) -> None:
        """Without the history."""
        self._right.array_w[:] = right
        self._ties.fold(self._right.array_w)
        self._right.array_w[self.given] = right[self.given]

    def solve(self, right: Floats) -> None:
        """Put into `x` the present step's solution for a right-hand side without the history."""
        self._pose(right)
        self.first.solve(self._right, self.x)

    def improved(self, x: Floats, right: Floats) -> Floats:
        """A cheap step from the guess `x` toward that solution. It overwrites `self.x`."""
        self._pose(right)
        self.x.array_w[:] = x
        self.first.matrix.mult(self.x, self._work)
        self._right.axpy(-1, self._work)
        self.first.nearly_solve(self._right, self._work)
        return np.asarray(x + self._work.array_r)

    def rough_response(self, right: Floats) -> Floats:
        """What such a step makes of `right` alone."""
        self._pose_alone(right)
        self.first.nearly_solve(self._right, self._work)
        return np.array(self._work.array_r)

    def response(self, right: Floats) -> Any:
        """The Vec S(0)^-1 `right`, which lasts until the next call. It leaves the steps alone."""
        self._pose_alone(right)
        self.first.solve(self._right, self._work)
        return self._work

    def reactions(self, right: Floats) -> Floats:
        """The left sides of the equations that the `given` increments replace, in the step that
        was solved for `right`. The force on a crack's mouth is no part of them.
        """
        past = self._right.array_w
        past[:] = self._past.array_r
        past[self._loose_mouths] -= right[self._loose_mouths]
        self._ties.fold(past)
        self._first_block.multAdd(self.x, self._right, self._work)
        if isinstance(self.first, FlatBlock):
            self.first.add_stencils(self.x, self._work, np.ones(self.x.local_size))
        return np.asarray(self._work.array_r[self.given])

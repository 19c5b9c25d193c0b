"""The history sum as a distributed PETSc matrix: a shell over the ranks' stores.

Keeps a bounded body's rigid motions free of force.

At a steady rigid velocity R the history sum tends to n A + B, and both A and B should vanish.
Quadrature and compression leave about 1e-8 of each in the plane, and 1e-5 in space. A acts on the
whole displacement and B on the velocity, so in the end they would bend a free flight, or make it
grow. A symmetric matrix of low rank takes each out: -(F R^T + R F^T), with F = A - R (R^T A) / 2
for orthonormal R. In space B includes the traction's rows, (K + M/2) R.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.bem.history.compression import burst_of
from tdbem_mpi.bem.history.store import BoundedStore, Store
from tdbem_mpi.model.case import Method
from tdbem_mpi.runtime.parallel import Comm
from tdbem_mpi.runtime.petsc import PETSc, gatherer

_HORIZON = 100  # times the settled lag; by then the true B has long converged


class RigidCorrection:
    """It acts from the settled lag on, when all of W has arrived; so a shorter run is the same."""

    def __init__(
        self,
        space: FunctionSpace,
        store: BoundedStore,
        with_drag: bool,
        own: Ints,
        add_up: Callable[[Floats], Floats],
        comm: Comm,
    ) -> None:
        """Collective. `own` are this rank's rows, counted from the body's first unknown. `add_up`
        turns the ranks' vectors on their stores' unknowns into these rows of the sum.
        """
        motions = space.rigid_motions()
        static, drag = store.steady_sums(motions[store.touched], _HORIZON * store.settled)
        drag = (drag + (store.first_block @ motions)[store.touched]) * with_drag
        within = np.clip(own, 0, space.size - 1)
        mass = 0.0
        if space.mesh.dimension == 3:
            corrected = (own == within)[:, None]
            mass = (space.mass() @ motions)[within] / 2
        else:
            corrected = np.isin(own, space.displacement[space.displacement >= 0])[:, None]
        rows = motions[within] * corrected
        errors = []
        for sums, more in ((static, 0), (drag, -mass)):
            error = np.array([add_up(column) for column in sums.T]).T.reshape(rows.shape)
            error = (error + more) * corrected
            errors.append(error - rows @ comm.allreduce(rows.T @ error) / 2)
        # The first corrected lag also makes up for A's action on the earlier ones.
        static = errors[0]
        first = errors[1] + (store.settled - 0.5) * errors[0]
        self._read = np.hstack([rows, static, rows, first])
        self._write = -np.hstack([static, rows, first, rows]).T
        self._settled = store.settled
        self._burst = burst_of(store.settled)
        self._comm = comm
        self.reset()

    def reset(self) -> None:
        size, width = self._read.shape
        self._recent, self._pending = np.zeros((2, self._burst, size))
        self._waiting: Floats = np.zeros((self._settled - self._burst, width))
        self._total = np.zeros(width // 2)

    def add(self, n: int, last: Floats, out: Floats) -> None:
        """Collective. Take in this rank's rows of x(n - 1), and add to those of step n's sum."""
        at = n % self._burst
        self._recent[at - 1] = last
        if at == 0:
            read = self._recent @ self._read
            self._comm.Allreduce(MPI.IN_PLACE, read)
            queue = np.vstack([self._waiting, read])
            due = queue[: self._burst]
            self._waiting = queue[self._burst :]
            summed = due[:, : self._total.size]  # A goes on acting at all later lags
            summed[:] = self._total + np.cumsum(summed, axis=0)
            self._total = summed[-1]
            self._pending = due @ self._write
        out += self._pending[at]


class History:
    """The context of the shell. Its n-th product takes x(n - 1), remembers it, and gives the sum
    over l >= 1 of S(l) x(n - l), with the same rows on each rank as the first block.
    """

    def __init__(
        self,
        stores: Sequence[Store],
        dofs: DofMap,
        steps: int,
        method: Method,
        vector: Any,
        cleanup: ExitStack,
    ) -> None:
        """Collective. `vector` is a distributed Vec of the unknowns, which ends as zero."""
        self.stores = stores
        self._steps = steps
        symmetric = method.formulation == "symmetric"
        self.step = 0  # of the last product
        self.idle_until = 0  # the products of earlier steps only remember, and give nothing
        touched = [store.touched + at for store, at in zip(stores, dofs.offsets, strict=False)]
        self._scatter, self._last = gatherer(vector, np.concatenate(touched))
        self._sums = self._last.duplicate()
        for item in (self._scatter, self._last, self._sums):
            cleanup.callback(item.destroy)
        ends = np.cumsum([0] + [numbers.size for numbers in touched])
        self._places = [slice(*ends[i : i + 2]) for i in range(len(stores))]
        own = slice(*vector.getOwnershipRange())
        # The non-symmetric form has a history in the rows of the tractions only.
        self._rows = None if symmetric else dofs.row_scale[own] == 0
        self._corrections = []
        for space, store, at, place in zip(
            dofs.spaces, stores, dofs.offsets, self._places, strict=False
        ):
            if symmetric and space.mesh.bounded and steps > store.settled:
                rows = np.arange(own.start, own.stop) - at
                add_up = partial(self._rows_of_sum, place, vector)
                drag = bool(method.compression) or not space.has_tails
                comm = vector.getComm().tompi4py()
                bounded = cast(BoundedStore, store)
                self._corrections.append(RigidCorrection(space, bounded, drag, rows, add_up, comm))
        vector.zeroEntries()

    def _add_up(self, out: Any) -> None:
        out.zeroEntries()
        self._scatter.scatter(self._sums, out, addv=True, mode=True)

    def _rows_of_sum(self, place: slice, vector: Any, values: Floats) -> Floats:
        self._sums.zeroEntries()
        self._sums.array[place] = values
        self._add_up(vector)
        return np.array(vector.array_r)

    def reset(self) -> None:
        self.step = 0
        for store in self.stores:
            store.reset()
        for correction in self._corrections:
            correction.reset()

    def mult(self, _: Any, last: Any, out: Any) -> None:
        self.step = n = self.step + 1
        left = self._steps - n if n >= self.idle_until else 0
        self._scatter.scatter(last, self._last)
        given = self._last.array_w
        sums = self._sums.array_w
        for store, place in zip(self.stores, self._places, strict=True):
            store.advance(n, left, given[place], sums[place])
        self._add_up(out)
        for correction in self._corrections:
            correction.add(n, last.array_r, out.array_w)
        if self._rows is not None:
            out.array_w[:] *= self._rows


def history_matrix(history: History, vector: Any) -> Any:
    matrix = PETSc.Mat().createPython((vector.getSizes(),) * 2, history, comm=vector.getComm())
    matrix.setUp()
    return matrix

"""The Toeplitz history sum of all bodies, over all ranks:

    h(n) = sum over l = 1..n of S(l) x(n - l).

In each step `HistorySum` scatters x(n - 1) to the ranks whose stores read it, lets each store
compute its part of the sum, and adds the parts into a distributed vector. The arithmetic is in
convolution.py for tiles and Fourier modes of sectors, and in fft/modes.py for lattices.
"""

import copy
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from itertools import pairwise
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.bem.history import BoundedStore, Store
from tdbem_mpi.bem.history.body_owners import ALL_RANKS
from tdbem_mpi.bem.history.tiling import MAX_STEPS_PER_PRODUCT, steps_per_product
from tdbem_mpi.bem.surface_dashpots import DashpotHistory
from tdbem_mpi.model.case import Method
from tdbem_mpi.runtime.parallel import Comm
from tdbem_mpi.runtime.petsc import gatherer, managed

# `RigidCorrection` sums the blocks up to this many times the settled lag, by which the S front has
# crossed the body. The spurious drag on a rigid-body motion has long converged by then.
_HORIZON = 100


class HistorySum:
    """Records the solution of each step, and gives the history sum of the next.

    Its vectors are distributed PETSc Vecs of all dofs, with the first block's owned rows on each
    rank. Every method is collective.
    """

    def __init__(
        self,
        stores: Mapping[int, Store],
        owners: Ints,
        dofs: DofMap,
        steps: int,
        method: Method,
        work: Any,
        cleanup: ExitStack,
    ) -> None:
        """`stores` are this rank's, by the number of the body, for a run of `steps` steps.

        `owners` are the ranks of all bodies; see `body_owners`.
        `work` is a distributed Vec of all dofs, and is overwritten with zeros. `cleanup` will
        destroy the PETSc objects that are made here.
        """
        self.stores = list(stores.values())
        self._steps = steps
        self._step = 0  # the step whose history sum was computed last
        touched = [store.touched + dofs.offsets[body] for body, store in stores.items()]
        scatter, gathered = gatherer(work, np.concatenate([np.zeros(0, np.int64), *touched]))
        self._scatter = managed(cleanup, scatter)
        # Two sequential Vecs with the touched dofs of this rank's stores, one store after another.
        self._local_last = managed(cleanup, gathered)
        self._local_sums = managed(cleanup, gathered.duplicate())
        ends = np.cumsum([0] + [numbers.size for numbers in touched])
        self.store_slices = [slice(start, stop) for start, stop in pairwise(ends)]
        # The correction of a body that is whole on this rank acts on a range of those two Vecs,
        # and that of a divided body on a range of this rank's rows.
        self._whole_corrections: list[tuple[slice, RigidCorrection]] = []
        self._divided_corrections: list[tuple[slice, RigidCorrection]] = []
        self._traction_rows = None
        owned = slice(*work.getOwnershipRange())
        self._dashpots = None
        if dofs.relaxation[owned].any():
            self._dashpots = DashpotHistory(dofs.damping[owned], dofs.relaxation[owned])
        if method.formulation == "symmetric":
            for (body, store), local in zip(stores.items(), self.store_slices, strict=True):
                self._add_correction(dofs, body, store, local, owners[body], method, work)
        else:  # only the first equation has a history
            self._traction_rows = ~dofs.is_displacement[owned]
        work.zeroEntries()

    def _add_correction(
        self,
        dofs: DofMap,
        body: int,
        store: Store,
        local: slice,
        owner: int,
        method: Method,
        work: Any,
    ) -> None:
        """Give a body a rigid-body correction, if it is bounded and S waves cross it in the run.

        Its `store` has the range `local` in the sequential Vecs. Collective if the body is divided.
        """
        space = dofs.spaces[body]
        if not space.mesh.bounded or self._steps <= store.settled:
            return
        # Without compression, a 2D store has no fitted tail to find the spurious drag from.
        with_drag = bool(method.compression) or not space.has_tails
        make = partial(RigidCorrection, space, cast(BoundedStore, store), with_drag)
        if owner != ALL_RANKS:
            correction = make(store.touched, lambda values: values, MPI.COMM_SELF)
            self._whole_corrections.append((local, correction))
            return
        first, stop = work.getOwnershipRange()
        start, end = np.clip(dofs.offsets[body : body + 2], first, stop)
        rows = slice(start - first, end - first)
        owned = np.arange(start, end) - dofs.offsets[body]
        sum_over_ranks = partial(self._sum_over_ranks, local, rows, work)
        correction = make(owned, sum_over_ranks, work.getComm().tompi4py())
        self._divided_corrections.append((rows, correction))

    def _collect_sums(self, out: Any) -> None:
        """Add up the ranks' local sums in the distributed Vec `out`."""
        out.zeroEntries()
        self._scatter.scatter(self._local_sums, out, addv=True, mode=True)

    def _sum_over_ranks(self, local: slice, rows: slice, work: Any, values: Floats) -> Floats:
        """Add up all ranks' `values` in the Vec `work`, and return some of this rank's `rows`.

        `values` belong to the dofs of one store, which has the range `local` in the local sums.
        """
        self._local_sums.zeroEntries()
        self._local_sums.array[local] = values
        self._collect_sums(work)
        return np.array(work.array_r[rows])

    def reset(self) -> None:
        """Forget all recorded steps."""
        self._step = 0
        for store in self.stores:
            store.reset()
        for _, correction in self._whole_corrections + self._divided_corrections:
            correction.reset()
        if self._dashpots:
            self._dashpots.reset()

    def for_another_case(self) -> "HistorySum":
        """Return a copy whose `complete` has a state of its own, with no step recorded yet."""
        other = copy.copy(self)
        other._whole_corrections = [(own, copy.copy(c)) for own, c in self._whole_corrections]
        other._divided_corrections = [(own, copy.copy(c)) for own, c in self._divided_corrections]
        other._dashpots = copy.copy(self._dashpots)
        other.reset()  # which gives the corrections and the dashpots new arrays
        return other

    def advance(self, last: Any, out: Any) -> None:
        """Go on to the next step n: record `last` = x(n - 1), and put h(n) in `out`."""
        self._advance(last, out, first_summed=0)

    def replay(self, last: Any, out: Any, total_steps: int) -> None:
        """Record `last`, one of the `total_steps` stored steps that a resumed run starts from.

        The history sums of those steps are not needed, so `out` is only a work vector. Only the
        last few sums are computed, since their matrix products also add to those of later steps.
        """
        first_summed = (total_steps - 1) // MAX_STEPS_PER_PRODUCT * MAX_STEPS_PER_PRODUCT
        self._advance(last, out, first_summed)

    def _advance(self, last: Any, out: Any, first_summed: int) -> None:
        """Go on to step n: record `last` = x(n - 1), and put h(n) in `out` if n >= first_summed."""
        self._step += 1
        n = self._step
        remaining = self._steps - n if n >= first_summed else 0
        local_last = self.gather(last)
        local_sums = self._local_sums.array_w
        for store, own in zip(self.stores, self.store_slices, strict=True):
            store.advance(n, remaining, local_last[own], local_sums[own])
        self.complete(n, local_last, local_sums, last, out)

    def gather(self, vector: Any) -> Floats:
        """Return the dofs of a Vec that this rank's stores touch. The next call overwrites them."""
        self._scatter.scatter(vector, self._local_last)
        return np.asarray(self._local_last.array_w)

    def complete(self, n: int, local_last: Floats, local_sums: Floats, last: Any, out: Any) -> None:
        """Put h(n) in `out`: the `local_sums` of all ranks' stores, and what no store holds.

        `last` is x(n - 1), and `local_last` is what `gather` returns for it.
        """
        for own, correction in self._whole_corrections:
            correction.add(n, local_last[own], local_sums[own])
        self._local_sums.array_w[:] = local_sums
        self._collect_sums(out)
        for rows, correction in self._divided_corrections:
            correction.add(n, last.array_r[rows], out.array_w[rows])
        if self._dashpots:
            self._dashpots.add(last.array_r, out.array_w)
        if self._traction_rows is not None:
            out.array_w[:] *= self._traction_rows


class RigidCorrection:
    """A term of the history sum that keeps a bounded body's rigid-body motions free of force.

    Let the columns of R be the orthonormal rigid-body motions. If the body moves by R in every
    step, the history sum of step n tends to (n + 1/2) A + B, and both A and B should vanish.
    Quadrature and compression leave about 1e-8 of each in 2D, and 1e-5 in 3D. A acts on the total
    displacement like a spring, and B on the velocity like a drag, so in a long run they would
    deflect a free body, or make its motion grow. A symmetric matrix of low rank cancels each:

        -(F R^T + R F^T),    with F = A - R (R^T A) / 2, and likewise for B.

    In 3D, B includes the rows of the tractions, (K + M/2) R, with the mass matrix M. The correction
    acts from the settled lag on, when the S front has crossed the body. So a run that ends earlier
    needs no correction, and agrees with the start of a longer run.
    """

    def __init__(
        self,
        space: FunctionSpace,
        store: BoundedStore,
        with_drag: bool,
        owned: Ints,
        sum_over_ranks: Callable[[Floats], Floats],
        comm: Comm,
    ) -> None:
        """Collective. Cancel the spurious spring, and the spurious drag too if `with_drag`.

        `owned` are this rank's rows of the body, counted from its first dof.
        `sum_over_ranks` adds up the ranks' vectors (touched,), and returns those rows.
        """
        motions = space.rigid_motions()
        spring, drag = store.steady_sums(motions[store.touched], _HORIZON * store.settled)
        if with_drag:
            drag = drag + (store.first_block @ motions)[store.touched]
        else:
            drag = np.zeros_like(drag)
        if space.mesh.dimension == 3:
            mask = np.ones((owned.size, 1), dtype=bool)
            mass_term = (space.mass() @ motions)[owned] / 2
        else:
            mask = np.isin(owned, space.displacement[space.displacement >= 0])[:, None]
            mass_term = 0.0
        rigid = motions[owned] * mask

        def factor(sums: Floats, subtracted: Floats | float) -> Floats:
            """Return the owned rows of the low-rank factor F that cancels the spring or the drag.

            `sums` is this rank's part of that force. Its exact value, `subtracted`, is no error.
            """
            error = np.array([sum_over_ranks(column) for column in sums.T]).T.reshape(rigid.shape)
            error = (error - subtracted) * mask
            return np.asarray(error - rigid @ comm.allreduce(rigid.T @ error) / 2)

        every_lag = factor(spring, 0.0)
        # The first corrected lag also makes up for the spring's action at the earlier ones.
        first_lag = factor(drag, mass_term) + (store.settled - 0.5) * every_lag
        # The correction is x @ project @ expand. The first half of the coefficients between them
        # acts at every lag from the settled one on, and the second half at that lag alone.
        self._project = np.hstack([rigid, every_lag, rigid, first_lag])
        self._expand = -np.hstack([every_lag, rigid, first_lag, rigid]).T
        self._settled = store.settled
        self._steps_per_product = steps_per_product(store.settled)
        self._comm = comm
        self.reset()

    def reset(self) -> None:
        """Forget all recorded steps."""
        rows, coefficients = self._project.shape
        count = self._steps_per_product
        self._recent = np.zeros((count, rows))  # the steps that are yet to be projected
        self._pending = np.zeros((count, rows))  # the corrections of the next steps
        self._queue: Floats = np.zeros((self._settled - count, coefficients))  # not yet old enough
        self._running_sum = np.zeros(coefficients // 2)

    def add(self, n: int, last: Floats, out: Floats) -> None:
        """Collective. Record the owned rows of x(n - 1), and add step n's correction to `out`."""
        count = self._steps_per_product
        slot = n % count
        self._recent[slot - 1] = last
        if slot == 0:
            projected = self._recent @ self._project
            self._comm.Allreduce(MPI.IN_PLACE, projected)
            queue = np.vstack([self._queue, projected])
            due = queue[:count]
            self._queue = queue[count:]
            accumulated = due[:, : self._running_sum.size]
            accumulated[:] = self._running_sum + np.cumsum(accumulated, axis=0)
            self._running_sum = accumulated[-1]
            self._pending = due @ self._expand
        out += self._pending[slot]

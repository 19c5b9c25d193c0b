"""Keeps a bounded body's rigid motions free of force.

At a steady rigid velocity R the history sum tends to n A + B, and both A and B should vanish.
Quadrature and compression leave about 1e-8 of each in the plane, and 1e-5 in space. A acts on the
whole displacement and B on the velocity, so in the end they would bend a free flight, or make it
grow. A symmetric matrix of low rank takes each out: -(F R^T + R F^T), with F = A - R (R^T A) / 2
for orthonormal R. In space B includes the traction's rows, (K + M/2) R.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.operators.blocks import burst_of
from tdbem_mpi.operators.spaces import Space
from tdbem_mpi.operators.store import BoundedStore
from tdbem_mpi.runtime.parallel import Comm

_HORIZON = 100  # times the settled lag; by then the true B has long converged


class RigidCorrection:
    """It acts from the settled lag on, when all of W has arrived; so a shorter run is the same."""

    def __init__(
        self,
        space: Space,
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
        within, mass = np.clip(own, 0, space.size - 1), 0.0
        if space.mesh.dimension == 3:
            corrected, mass = (own == within)[:, None], (space.mass() @ motions)[within] / 2
        else:
            corrected = np.isin(own, space.displacement[space.displacement >= 0])[:, None]
        rows = motions[within] * corrected
        errors = []
        for sums, more in ((static, 0), (drag, -mass)):
            error = np.array([add_up(column) for column in sums.T]).T.reshape(rows.shape)
            error = (error + more) * corrected
            errors.append(error - rows @ comm.allreduce(rows.T @ error) / 2)
        # The first corrected lag also makes up for A's action on the earlier ones.
        static, first = errors[0], errors[1] + (store.settled - 0.5) * errors[0]
        self._read = np.hstack([rows, static, rows, first])
        self._write = -np.hstack([static, rows, first, rows]).T
        self._settled, self._burst, self._comm = store.settled, burst_of(store.settled), comm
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
            due, self._waiting = queue[: self._burst], queue[self._burst :]
            summed = due[:, : self._total.size]  # A goes on acting at all later lags
            summed[:] = self._total + np.cumsum(summed, axis=0)
            self._total, self._pending = summed[-1], due @ self._write
        out += self._pending[at]

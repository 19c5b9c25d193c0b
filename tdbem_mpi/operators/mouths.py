"""The part of W that lies in the mouths of cracks.

A crack is the limit of a slit. The Cauchy integrals B[3] of plane/forms.py jump from one face to
the other, which adds a total derivative along the crack to W. That leaves nothing at a tip, but

    C(v, u) = -mu (A v_a . u_b + A u_a . v_b)

at a mouth, where the boundary arrives at a and goes on from b, and A is the quarter turn. C acts
at once on the whole displacement, so on a step's mean: S(0) has C / 2, and each later block C.
"""

from typing import cast

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats
from tdbem_mpi.operators.spaces import Space
from tdbem_mpi.operators.store import BoundedStore, Store


def mouth_block(space: Space) -> sp.coo_matrix:
    """C, on all unknowns of a body."""
    sides = space.mesh.mouths[:, :2]
    arrives = np.isin(sides, space.mesh.elements[:, 1])
    a, b = space.displacement[sides[arrives], :2], space.displacement[sides[~arrives], 1::-1]
    values = np.broadcast_to(space.cs**2 * np.array([-1.0, 1.0]), a.shape)
    kept = (a >= 0) & (b >= 0)
    half = sp.coo_matrix((values[kept], (a[kept], b[kept])), (space.size, space.size))
    return (half + half.T).tocoo()


class MouthStore:
    """A `Store` that adds C to the `stored` blocks. One rank has it."""

    def __init__(self, space: Space, stored: Store) -> None:
        block, self._stored, self.settled = mouth_block(space), stored, stored.settled
        self.touched = np.union1d(stored.touched, block.row).astype(np.int64)
        self.first_block = (stored.first_block + block / 2).tocoo()
        self._places = np.searchsorted(self.touched, stored.touched)
        self._block = block.tocsr()[self.touched][:, self.touched]
        self._sums, self._force = np.zeros(self._places.size), np.zeros(self.touched.size)

    @property
    def nbytes(self) -> int:
        return self._stored.nbytes

    @property
    def multiplications(self) -> int:
        return self._stored.multiplications

    def reset(self) -> None:
        self._stored.reset()
        self._force[:] = 0

    def advance(self, n: int, left: int, last: Floats, out: Floats) -> None:
        self._stored.advance(n, left, last[self._places], self._sums)
        self._force += self._block @ last
        out[:] = self._force
        out[self._places] += self._sums

    def steady_sums(self, x: Floats, horizon: int) -> Floats:
        static = self._block @ x
        sums = np.array([static, -static / 2])
        stored = cast(BoundedStore, self._stored)
        sums[:, self._places] += stored.steady_sums(x[self._places], horizon)
        return sums


def with_mouths(space: Space, stored: Store, rank: int) -> Store:
    return MouthStore(space, stored) if space.mesh.mouths.size and rank == 0 else stored

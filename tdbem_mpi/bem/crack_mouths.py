"""The part of W that lies in the mouths of cracks.

A crack is the limit of a slit. The Cauchy integrals B[3] of plane/forms.py jump from one face to
the other, which adds a total derivative along the crack to W. That leaves nothing at a tip, but

    C(v, u) = -mu (A v_a . u_b + A u_a . v_b)

at a mouth, where the boundary arrives at a and goes on from b, and A is the quarter turn. C acts
at once on the whole displacement, so on a step's mean: S(0) has C / 2, and each later block C.

The tie U_c = U_a - U_b at the mouth of a crack, as `Mesh.mouths` names its nodes.

Only functions that keep the tie are displacements of the body, so only they may test its equations.
The fold T adds row c to row a, takes it from row b, and clears it. A block S becomes
T S T^T + (I - T^T), whose row c is the tie; without that row it stays symmetric.
"""

from typing import cast

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.bem.history.store import BoundedStore, Store
from tdbem_mpi.bem.matrices import Entries
from tdbem_mpi.runtime.parallel import Comm


def mouth_block(space: FunctionSpace) -> sp.coo_matrix:
    """C, on all unknowns of a body."""
    sides = space.mesh.mouths[:, :2]
    arrives = np.isin(sides, space.mesh.elements[:, 1])
    a = space.displacement[sides[arrives], :2]
    b = space.displacement[sides[~arrives], 1::-1]
    values = np.broadcast_to(space.cs**2 * np.array([-1.0, 1.0]), a.shape)
    kept = (a >= 0) & (b >= 0)
    half = sp.coo_matrix((values[kept], (a[kept], b[kept])), (space.size, space.size))
    return (half + half.T).tocoo()


class MouthStore:
    """A `Store` that adds C to the `stored` blocks. One rank has it."""

    def __init__(self, space: FunctionSpace, stored: Store) -> None:
        block = mouth_block(space)
        self._stored = stored
        self.settled = stored.settled
        self.touched = np.union1d(stored.touched, block.row).astype(np.int64)
        self.first_block = (stored.first_block + block / 2).tocoo()
        self._places = np.searchsorted(self.touched, stored.touched)
        self._block = block.tocsr()[self.touched][:, self.touched]
        self._sums = np.zeros(self._places.size)
        self._force = np.zeros(self.touched.size)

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


def with_mouths(space: FunctionSpace, stored: Store, rank: int) -> Store:
    return MouthStore(space, stored) if space.mesh.mouths.size and rank == 0 else stored


class Ties:
    def __init__(self, ties: Ints, size: int, own: slice, comm: Comm) -> None:
        """`ties` are those of `Unknowns`. A rank's vectors have its `own` rows."""
        self._ties = ties
        self._size = size
        self._own = own
        self._comm = comm
        self._mine = (ties >= own.start) & (ties < own.stop)
        self.jumps = ties[self._mine[:, 2], 2] - own.start  # the rank's rows c

    def block(self, entries: Entries, with_ties: bool) -> Entries:
        """A part of a tied block, from a part of the plain one. One part is `with_ties`."""
        if not self._ties.size:
            return entries
        rows, columns, signs = np.broadcast_arrays(self._ties, self._ties[:, 2:], [1.0, -1.0, -1.0])
        present = rows >= 0
        shape = (self._size, self._size)
        change = sp.csr_matrix((signs[present], (rows[present], columns[present])), shape)
        fold = sp.identity(self._size, format="csr") + change
        tied = fold @ sp.csr_matrix((entries[0], entries[1:]), shape) @ fold.T
        tied = (tied - change.T if with_ties else tied).tocoo()
        return tied.data, tied.row, tied.col

    def fold(self, values: Floats) -> None:
        """Collective. Apply T to a vector, in place."""
        if not self._ties.size:
            return
        moved = np.zeros(len(self._ties))
        moved[self._mine[:, 2]] = values[self.jumps]
        moved = self._comm.allreduce(moved)
        values[self.jumps] = 0
        for column, sign in enumerate((1, -1)):
            mine = self._mine[:, column]
            values[self._ties[mine, column] - self._own.start] += sign * moved[mine]

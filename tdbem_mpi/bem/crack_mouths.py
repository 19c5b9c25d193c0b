"""2D only: what a crack mouth, where a crack meets the boundary, adds to the system.

It adds a term to W, and a "tie": a linear constraint between three displacements.

Three nodes a, b and c lie at a mouth. The boundary has a and b, one on each side of the crack, and
the crack's own node c holds the displacement jump.

The term. A crack is the limit of a slit. The Cauchy integrals B[3] of dim2/forms.py jump from one
face to the other, which adds a total derivative along the crack to W. That leaves nothing at a
crack tip, but

    C(v, u) = -mu (A v_a . u_b + A u_a . v_b)

at a mouth where the boundary arrives at a and goes on from b, with A the rotation by 90 degrees.
C acts without delay on the total displacement, and so on its mean over a step: S(0) has C / 2, and
each later block has C.

The tie. The jump must be U_c = U_a - U_b. Only functions that satisfy this are displacements of
the body, so only they are test functions. The "fold" T adds row c to row a, subtracts it from
row b, and clears it. A block S becomes T S T^T + (I - T^T), whose row c is the tie. Without that
row it stays symmetric.
"""

from typing import cast

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.bem.history import BoundedStore, Store
from tdbem_mpi.bem.matrices import Entries
from tdbem_mpi.runtime.parallel import Comm


def mouth_block(space: FunctionSpace) -> sp.coo_matrix:
    """Return the point terms that a 2D body's crack mouths add to W, as a matrix on all its dofs.

    This is the matrix C of the module's docstring. It couples the two boundary nodes of each mouth.
    """
    sides = space.mesh.mouths[:, :2]
    arrives = np.isin(sides, space.mesh.elements[:, 1])
    a = space.displacement[sides[arrives], :2]
    b = space.displacement[sides[~arrives], 1::-1]
    values = np.broadcast_to(space.cs**2 * np.array([-1.0, 1.0]), a.shape)
    present = (a >= 0) & (b >= 0)
    half = sp.coo_matrix((values[present], (a[present], b[present])), (space.size, space.size))
    return (half + half.T).tocoo()


class MouthStore:
    """Wraps a store of Toeplitz blocks, and adds the crack mouths' term to its history sum.

    That term is the matrix C of `mouth_block`. The first block gains C / 2, and each later block C.
    """

    def __init__(self, space: FunctionSpace, stored: Store) -> None:
        block = mouth_block(space)
        self._stored = stored
        self.settled = stored.settled
        self.touched = np.union1d(stored.touched, block.row).astype(np.int64)
        self.first_block = (stored.first_block + block / 2).tocoo()
        self._stored_rows = np.searchsorted(self.touched, stored.touched)
        self._block = block.tocsr()[self.touched][:, self.touched]
        self._stored_sums = np.zeros(self._stored_rows.size)
        self._force = np.zeros(self.touched.size)  # C times the displacement so far

    @property
    def nbytes(self) -> int:
        return self._stored.nbytes

    @property
    def multiplications(self) -> int:
        return self._stored.multiplications

    def reset(self) -> None:
        self._stored.reset()
        self._force[:] = 0

    def advance(self, n: int, remaining: int, last: Floats, out: Floats) -> None:
        self._stored.advance(n, remaining, last[self._stored_rows], self._stored_sums)
        self._force += self._block @ last
        out[:] = self._force
        out[self._stored_rows] += self._stored_sums

    def steady_sums(self, x: Floats, horizon: int) -> Floats:
        spring = self._block @ x
        sums = np.array([spring, -spring / 2])
        stored = cast(BoundedStore, self._stored)
        sums[:, self._stored_rows] += stored.steady_sums(x[self._stored_rows], horizon)
        return sums


def with_mouths(space: FunctionSpace, stored: Store, rank: int) -> Store:
    """Return the store `stored`; on rank 0 alone, with the term of any crack mouths added."""
    if space.mesh.mouths.size and rank == 0:
        return MouthStore(space, stored)
    return stored


class Ties:
    """The constraints U_c = U_a - U_b at all crack mouths, applied to blocks and to vectors."""

    def __init__(self, ties: Ints, size: int, own: slice, comm: Comm) -> None:
        """`ties` (ties, 3) are the dofs a, b and c. This rank owns the rows `own` of `size`."""
        self._ties = ties
        self._size = size
        self._own = own
        self._comm = comm
        self._is_owned = (ties >= own.start) & (ties < own.stop)
        self.jumps = ties[self._is_owned[:, 2], 2] - own.start  # the rows c in this rank's vectors

    def block(self, entries: Entries, with_ties: bool) -> Entries:
        """Return a rank's `entries` of a block S with the constraints imposed: T S T^T.

        T is the matrix of `fold`. Exactly one rank must pass `with_ties`, which adds I - T^T: the
        constraint equations themselves, in the rows c.
        """
        if not self._ties.size:
            return entries
        rows, columns, signs = np.broadcast_arrays(self._ties, self._ties[:, 2:], [1.0, -1.0, -1.0])
        present = rows >= 0
        shape = (self._size, self._size)
        change = sp.csr_matrix((signs[present], (rows[present], columns[present])), shape)
        fold = sp.identity(self._size, format="csr") + change
        tied = fold @ sp.csr_matrix((entries[0], entries[1:]), shape) @ fold.T
        if with_ties:
            tied = tied - change.T
        tied = tied.tocoo()
        return tied.data, tied.row, tied.col

    def fold(self, values: Floats) -> None:
        """Collective. Add each row c of a vector to row a, subtract it from row b, and clear it.

        `values` are this rank's rows of the vector, and are changed in place.
        """
        if not self._ties.size:
            return
        at_jumps = np.zeros(len(self._ties))
        at_jumps[self._is_owned[:, 2]] = values[self.jumps]
        at_jumps = self._comm.allreduce(at_jumps)
        values[self.jumps] = 0
        for column, sign in enumerate((1, -1)):
            owned = self._is_owned[:, column]
            values[self._ties[owned, column] - self._own.start] += sign * at_jumps[owned]

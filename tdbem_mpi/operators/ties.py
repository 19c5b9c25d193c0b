"""The tie U_c = U_a - U_b at the mouth of a crack, as `Mesh.mouths` names its nodes.

Only functions that keep the tie are displacements of the body, so only they may test its equations.
The fold T adds row c to row a, takes it from row b, and clears it. A block S becomes
T S T^T + (I - T^T), whose row c is the tie; without that row it stays symmetric.
"""

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.operators.matrices import Entries
from tdbem_mpi.runtime.parallel import Comm


class Ties:
    def __init__(self, ties: Ints, size: int, own: slice, comm: Comm) -> None:
        """`ties` are those of `Unknowns`. A rank's vectors have its `own` rows."""
        self._ties, self._size, self._own, self._comm = ties, size, own, comm
        self._mine = (ties >= own.start) & (ties < own.stop)
        self.jumps = ties[self._mine[:, 2], 2] - own.start  # the rank's rows c

    def block(self, entries: Entries, with_ties: bool) -> Entries:
        """A part of a tied block, from a part of the plain one. One part is `with_ties`."""
        if not self._ties.size:
            return entries
        rows, columns, signs = np.broadcast_arrays(self._ties, self._ties[:, 2:], [1.0, -1.0, -1.0])
        present, shape = rows >= 0, (self._size, self._size)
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

"""The inverse of a first block that is nearly full, as a PETSc preconditioner.

On a graded surface one step reaches most of the small elements. Sparse factors would then fill up,
and take thirty times as long as dense ones. With the inverse itself, the ranks share each solve,
and a force on one node costs only one column.
"""

from contextlib import ExitStack
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.runtime.parallel import Comm, shared_errors
from tdbem_mpi.runtime.petsc import gatherer


def _own_rows(matrix: Any, body: slice, own: slice, comm: Comm) -> Floats:
    """Collective. The `own` rows of the inverse of one body's block, transposed."""
    first, size, count = matrix.getOwnershipRange()[0], body.stop - body.start, own.stop - own.start
    with shared_errors(comm):
        rows = sp.csr_matrix(
            matrix.getValuesCSR()[::-1], (matrix.getLocalSize()[0], matrix.size[1])
        )
        block = np.zeros((size, size))
        if count:
            mine = rows[own.start - first : own.stop - first, body]
            mine.toarray(out=block[own.start - body.start : own.stop - body.start])
    comm.Allreduce(MPI.IN_PLACE, block)
    with shared_errors(comm):
        factors, pivots, _ = scipy.linalg.lapack.dgetrf(block.T, overwrite_a=True)
        units = np.eye(size, count, body.start - own.start, order="F")
        if count:
            units = scipy.linalg.lapack.dgetrs(factors, pivots, units, overwrite_b=True)[0]
        del block, factors
        return np.ascontiguousarray(units)


class Inverse:
    """The context of a PCPYTHON. Bodies share no entries, so each has an inverse of its own."""

    def __init__(self, matrix: Any, offsets: Ints, comm: Comm, cleanup: ExitStack) -> None:
        """Collective."""
        first, last = matrix.getOwnershipRange()
        self._pieces = []
        for start, stop in pairwise(offsets.tolist()):
            own = slice(*np.clip([first, last], start, stop))
            rows = _own_rows(matrix, slice(start, stop), own, comm)
            if rows.size:
                self._pieces.append(
                    (slice(start, stop), slice(own.start - first, own.stop - first), rows)
                )
        vector = matrix.createVecRight()
        self._scatter, self._whole = gatherer(vector, np.arange(offsets[-1]))
        for item in (vector, self._scatter, self._whole):
            cleanup.callback(item.destroy)

    def apply(self, _: Any, right: Any, out: Any) -> None:
        self._scatter.scatter(right, self._whole)
        for body, own, transposed in self._pieces:
            values = self._whole.array_r[body]
            loaded: Any = np.flatnonzero(values)
            if 8 * loaded.size > values.size:
                loaded = slice(None)
            out.array_w[own] = values[loaded] @ transposed[loaded]

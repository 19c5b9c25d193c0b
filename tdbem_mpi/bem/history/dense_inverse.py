"""The inverse of a nearly full first block, as a PETSc preconditioner.

On a graded surface a wave reaches most of the small elements within one step, and sparse factors
would fill up. With the inverse itself, the ranks divide each solve by rows, and a force on one node
costs only one column. Bodies are not coupled, so each has an inverse of its own.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dense_lu import DenseLU
from tdbem_mpi.bem.history.body_owners import ALL_RANKS
from tdbem_mpi.bem.matrices import owned_entries
from tdbem_mpi.runtime.parallel import Comm, shared_errors
from tdbem_mpi.runtime.petsc import Selection, index_set, managed


class _InverseRows(NamedTuple):
    """One rank's rows of one body's inverse."""

    dofs: Ints  # of the body
    rows: Ints  # those of them whose rows these are
    transposed: Floats  # (dofs, rows)


def _invert(dofs: Ints, block: sp.coo_matrix, comm: Comm) -> _InverseRows:
    """Collective. Invert the sum of the ranks' `block`s, which belong to a body's `dofs`.

    Each row of the inverse X is solved for, with the transposed block. That makes X S(0) - I small,
    which is the error of a solve. Columns would lose digits where the block is ill-conditioned.
    """
    with ExitStack() as cleanup:
        factors = DenseLU(dofs.size, comm, cleanup)
        factors.add_sparse(block.T)
        del block
        factors.factorise()
        return _InverseRows(dofs, dofs[factors.owned], factors.inverse_columns())


def _owned_part(matrix: Any, dofs: Ints, comm: Comm) -> sp.coo_matrix:
    """Collective. Return the entries between some consecutive `dofs` in this rank's rows."""
    first, stop = matrix.getOwnershipRange()
    with ExitStack() as cleanup:
        owned = managed(cleanup, index_set(dofs[(dofs >= first) & (dofs < stop)], comm))
        block = managed(cleanup, matrix.createSubMatrix(owned, owned))
        return owned_entries(block)


class DenseInverse:
    """The context of a PETSc Python preconditioner that multiplies by the inverse."""

    def __init__(
        self, matrix: Any, offsets: Ints, owners: Ints, comm: Comm, cleanup: ExitStack
    ) -> None:
        """Collective. `offsets` holds each body's first dof, and then the total number of dofs.

        `owners` are those of `body_owners`.
        """
        bodies = [np.arange(start, stop) for start, stop in pairwise(offsets)]
        inverses = [
            _invert(bodies[index], _owned_part(matrix, bodies[index], comm), comm)
            for index in np.flatnonzero(owners == ALL_RANKS)
        ]
        if (owners != ALL_RANKS).any():
            mine = [bodies[index] for index in np.flatnonzero(owners == comm.rank)]
            inverses += _invert_alone(matrix, mine, comm)
        self._inverses = [inverse for inverse in inverses if inverse.rows.size]
        none = np.zeros(0, np.int64)
        read = np.concatenate([none, *(inverse.dofs for inverse in self._inverses)])
        written = np.concatenate([none, *(inverse.rows for inverse in self._inverses)])
        vector = managed(cleanup, matrix.createVecRight())
        self._fetch = Selection(vector, read, cleanup)
        self._send = Selection(vector, written, cleanup)
        self._row_count = written.size

    def _multiply(self, values: Floats) -> Floats:
        """Return this rank's rows (vectors, rows) of the products with the fetched `values`."""
        found = np.empty((len(values), self._row_count))
        is_loaded = values.any(axis=0)
        start = top = 0
        for dofs, rows, transposed in self._inverses:
            body = slice(start, start + dofs.size)
            loaded: Any = np.flatnonzero(is_loaded[body])
            if 8 * loaded.size > dofs.size:  # picking out so many columns would not pay
                loaded = slice(None)
            found[:, top : top + rows.size] = values[:, body][:, loaded] @ transposed[loaded]
            start += dofs.size
            top += rows.size
        return found

    def apply(self, _: Any, right: Any, out: Any) -> None:
        """Collective. Put S(0)^-1 `right` in `out`. PETSc calls this."""
        self._send.write(self._multiply(self._fetch.read(right)[None])[0], out)

    def apply_to_all(self, vectors: Sequence[Any]) -> None:
        """Collective. Multiply each of some Vecs by S(0)^-1 in place. It is read once for all."""
        values = np.array([self._fetch.read(vector).copy() for vector in vectors])
        for found, vector in zip(self._multiply(values), vectors, strict=True):
            self._send.write(found, vector)


def _invert_alone(matrix: Any, bodies: list[Ints], comm: Comm) -> list[_InverseRows]:
    """Collective. Fetch and invert the blocks of some `bodies`, each given by its dofs."""
    with ExitStack() as cleanup:
        dofs = np.concatenate([np.zeros(0, np.int64), *bodies])
        wanted = managed(cleanup, index_set(dofs, MPI.COMM_SELF))
        blocks = owned_entries(managed(cleanup, matrix.createSubMatrices(wanted)[0])).tocsr()
    starts = np.cumsum([0] + [body.size for body in bodies])
    with shared_errors(comm):
        return [
            _invert(body, blocks[start:stop, start:stop].tocoo(), MPI.COMM_SELF)
            for body, (start, stop) in zip(bodies, pairwise(starts), strict=True)
        ]

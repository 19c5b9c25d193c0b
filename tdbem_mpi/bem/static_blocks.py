"""The static operators [[V, -K], [-K^T, W]] of one body, integrated one dense block at a time.

The elements are divided into compact groups. A block holds the integrals between two groups, on all
dofs of their elements. Neighbouring groups share nodes, so the blocks overlap and must be summed,
like the element matrices of finite elements. No pair of elements is integrated twice.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.element_pairs import JOB, element_pairs, padded
from tdbem_mpi.bem.function_space import Clusters, FunctionSpace
from tdbem_mpi.mesh.clusters import cluster
from tdbem_mpi.runtime.simd import aligned_zeros

# Chosen by trial. Larger groups share fewer nodes, and smaller ones balance the ranks better.
ELEMENTS_PER_GROUP = 64


class Block(NamedTuple):
    """A dense matrix, with the dofs of its rows and of its columns."""

    rows: Ints
    columns: Ints
    values: Floats


class StaticBlocks:
    """Integrates the blocks of a body. Nothing here communicates."""

    def __init__(self, space: FunctionSpace, quadrature: str) -> None:
        mesh = space.mesh
        centres = mesh.points[mesh.elements].mean(axis=1)
        groups = cluster(centres, np.ones(len(centres), np.int64), ELEMENTS_PER_GROUP)
        self._dofs = []  # of each group
        slots = []
        for elements in groups:
            numbers = space.local[elements]
            dofs = np.unique(numbers[numbers >= 0])
            self._dofs.append(dofs)
            slots.append(np.where(numbers >= 0, np.searchsorted(dofs, numbers), -1))
        self._groups = Clusters(
            offsets=np.cumsum([0] + [dofs.size for dofs in self._dofs]),
            starts=np.cumsum([0] + [elements.size for elements in groups]),
            elements=np.concatenate(groups),
            slots=np.concatenate(slots),
        )
        diameter = float(np.linalg.norm(np.ptp(mesh.points, axis=0)))
        self._band = element_pairs(space, quadrature).one_lag((0.0, diameter), None)
        # The integrators handle 8 lags at a time. That of 3D adds zeros beyond a tile's last lag,
        # so that its tiles need no padding, except after the last entry.
        self._stride = 1 if mesh.dimension == 3 else padded(1)
        widest = np.diff(self._groups.offsets).max()
        self._work = aligned_zeros((self._stride * widest**2 + padded(1),))

    def pairs(self) -> Ints:
        """Return the pairs of groups (pairs, 2) on and above the diagonal, the costliest first.

        Elements that touch take far longer than others, so groups that share many dofs come first.
        """
        first, second = np.triu_indices(len(self._dofs))
        dofs = np.concatenate(self._dofs)
        has_dof = sp.csr_matrix((np.ones(dofs.size), dofs, self._groups.offsets))
        shared = (has_dof @ has_dof.T).toarray()[first, second]
        sizes = np.diff(self._groups.starts)
        return np.c_[first, second][np.lexsort((-sizes[first] * sizes[second], -shared))]

    def integrate(self, first: int, second: int) -> list[Block]:
        """Return the block between two groups, and its transpose if they differ.

        The next call may overwrite the values.
        """
        rows = self._dofs[first]
        columns = self._dofs[second]
        lags = self._work[: rows.size * columns.size * self._stride]
        lags[:] = 0
        job = np.array([(first, second, 0, self._stride, 0)], JOB)
        self._band.fill(self._groups, self._groups, job, self._work)
        values = np.ascontiguousarray(lags[:: self._stride]).reshape(rows.size, columns.size)
        blocks = [Block(rows, columns, values)]
        if first != second:
            blocks.append(Block(columns, rows, values.T))
        return blocks

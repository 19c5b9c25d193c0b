"""The interface to V, K and W: their integrals over pairs of elements, in 2D or in 3D.

The forms themselves are in dim2/forms.py and dim3/forms.py.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.bem.function_space import Clusters, FunctionSpace
from tdbem_mpi.bem.tail import Tail

# A request to integrate one tile, between the cluster of dofs `rows` and the cluster `columns`. Its
# matrices are the lags from `first` on, and then the terms of the tail. They lie at `offset` in a
# flat array, as (rows, columns, stride), where `stride` is their number padded to a multiple of 8.
JOB = np.dtype(
    [(name, np.int64) for name in ("rows", "columns", "first", "stride", "offset")], align=True
)


class Band(Protocol):
    """An integrator for the pairs of elements within one range of distances and of lags."""

    def fill(self, rows: Clusters, columns: Clusters, jobs: Any, out: Floats) -> None:
        """Add the tiles of [[V, -K], [-K^T, W]] that `jobs` name to `out`."""


class ElementPairs(Protocol):
    """Makes the integrators of V, K and W for one body."""

    def band(self, distances: tuple[float, float], lags: Sequence[int], tail: Tail | None) -> Band:
        """A band for these distances and lags. In 2D, lags behind the P front may be left out."""

    def one_lag(self, distances: tuple[float, float], lag: int | None) -> Band:
        """A band for one of the paper's blocks. With None, its lag 0 holds the static operators."""

    def band_bytes(self, distances: tuple[float, float], depth: float) -> float:
        """An estimate of a band's memory, for these distances and `depth` lags."""


def element_pairs(space: FunctionSpace, quadrature: str) -> ElementPairs:
    """The `ElementPairs` of a body. The other dimension's code is not imported, or compiled."""
    if space.mesh.dimension == 3:
        from tdbem_mpi.bem.dim3.pairs import ElementPairs3D

        return ElementPairs3D(space, quadrature)
    from tdbem_mpi.bem.dim2.pairs import ElementPairs2D

    return ElementPairs2D(space, quadrature)


def padded(depth: Any) -> Any:
    """A number of lags, rounded up to a multiple of the 8 that the kernels handle at a time."""
    return (depth + 7) // 8 * 8

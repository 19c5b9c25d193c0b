"""What a dimension must provide: the integrals of V, K and W over pairs of elements."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.bem.function_space import Clusters, FunctionSpace
from tdbem_mpi.bem.tail import Tail

# One tile to integrate. Its matrices are the lags from `first` on, and then those of the tail.
# They lie at `offset` in a flat array, as (rows, columns, stride), with `stride` a multiple of 8.
JOB = np.dtype(
    [(name, np.int64) for name in ("rows", "columns", "first", "stride", "offset")], align=True
)


class Band(Protocol):
    """Integrates the pairs within one range of distances, for one range of lags and one tail."""

    def fill(self, rows: Clusters, columns: Clusters, jobs: Any, out: Floats) -> None:
        """Add the tiles of [[V, -K], [-K^T, W]] that `jobs` name to `out`."""


class ElementPairs(Protocol):
    def band(self, distances: tuple[float, float], lags: Sequence[int], tail: Tail | None) -> Band:
        """In the plane, lags may be left out once the P front has passed all the distances."""

    def one_lag(self, distances: tuple[float, float], lag: int | None) -> Band:
        """For one of the paper's blocks alone. With None, lag 0 holds the static operators."""

    def band_bytes(self, distances: tuple[float, float], depth: float) -> float:
        """The memory that such a band takes; for planning."""


def element_pairs(space: FunctionSpace, quadrature: str) -> ElementPairs:
    """A run loads its own dimension only."""
    if space.mesh.dimension == 3:
        from tdbem_mpi.bem.dim3.pairs import ElementPairs3D

        return ElementPairs3D(space, quadrature)
    from tdbem_mpi.bem.dim2.pairs import ElementPairs2D

    return ElementPairs2D(space, quadrature)


def padded(depth: Any) -> Any:
    return (depth + 7) // 8 * 8

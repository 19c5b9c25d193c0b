"""The interface to V, K and W: their integrals over pairs of elements, in 2D or in 3D.

The forms themselves are in dim2/forms.py and dim3/forms.py.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.bem.function_space import Clusters, FunctionSpace
from tdbem_mpi.bem.tail import Tail

# A request to integrate one tile: the entries between the clusters of dofs `rows` and `columns`.
# It has a matrix for each lag from `first` on, and then for each term of the tail. They lie at
# `offset` in a flat array, as (rows, columns, stride); `stride` is their number, padded to a
# multiple of 8. In 3D it need not be padded.
JOB = np.dtype(
    [(name, np.int64) for name in ("rows", "columns", "first", "stride", "offset")], align=True
)


class Band(Protocol):
    """An integrator for the pairs of elements within one range of distances and of lags."""

    def fill(self, rows: Clusters, columns: Clusters, jobs: Any, out: Floats) -> None:
        """Integrate some tiles of [[V, -K], [-K^T, W]], and add them to the flat array `out`.

        A tile holds the entries between a cluster of `rows` and one of `columns`. Each record of
        `jobs` (dtype `JOB`) gives a tile's two clusters, its lags and its offset in `out`.
        """


class ElementPairs(Protocol):
    """Makes the integrators of V, K and W for one body."""

    def band(self, distances: tuple[float, float], lags: Sequence[int], tail: Tail | None) -> Band:
        """An integrator for these `lags` and `tail`, and for pairs within these `distances`.

        `distances` are the least and the greatest, in units of cP dt. In 2D, `lags` may have gaps
        once the P front has passed all the pairs.
        """

    def one_lag(self, distances: tuple[float, float], lag: int | None) -> Band:
        """An integrator for the single Toeplitz block S(`lag`), as the paper defines it.

        If `lag` is None, it gives the static operators instead, as its lag 0.
        """

    def band_bytes(self, distances: tuple[float, float], depth: float) -> float:
        """An estimate of an integrator's memory, for these distances and `depth` lags."""


def element_pairs(space: FunctionSpace, quadrature: str) -> ElementPairs:
    """The maker of a body's integrators. Only its own dimension's code is imported or compiled."""
    if space.mesh.dimension == 3:
        from tdbem_mpi.bem.dim3.pairs import ElementPairs3D

        return ElementPairs3D(space, quadrature)
    from tdbem_mpi.bem.dim2.pairs import ElementPairs2D

    return ElementPairs2D(space, quadrature)


def padded(depth: Any) -> Any:
    """A number of lags, rounded up to a multiple of the 8 that the kernels handle at a time."""
    return (depth + 7) // 8 * 8

"""A tile on the diagonal is symmetric, so half of its pairs of elements are integrated."""

from tdbem_mpi.arrays import Floats
from tdbem_mpi.runtime.compiled import inner


@inner
def add_transpose(tile: Floats) -> None:
    """`tile` is (rows, columns, lags)."""
    for i in range(tile.shape[0]):
        for j in range(i + 1):
            for k in range(tile.shape[2]):
                tile[i, j, k] = tile[j, i, k] = tile[i, j, k] + tile[j, i, k]

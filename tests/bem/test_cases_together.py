"""The history sum of several cases at once, against the sum over the lags written out."""

from types import SimpleNamespace

import numpy as np
import pytest

from tdbem_mpi.bem.history.compression import PART
from tdbem_mpi.bem.history.convolution import WINDOW_SHIFT, Convolution
from tdbem_mpi.bem.history.tiling import steps_per_product
from tdbem_mpi.runtime.simd import link_products

SIZE = 12
ROWS, COLUMNS = slice(0, 5), slice(5, 12)
STEPS = WINDOW_SHIFT + 40


def random_blocks():
    """Return parts of every kind on one tile, the arrays that hold them, and their blocks S(l)."""
    random = np.random.default_rng(0)
    blocks = np.zeros((STEPS, SIZE, SIZE))
    kinds = [  # lag, depth, linear span, rank, precision
        (1, 1, 0, 0, np.float64),
        (2, 5, 0, 0, np.float32),
        (8, 2, 9, 0, np.float32),
        (17, 6, 0, 2, np.float32),
        (33, 37, 0, 0, np.float32),
    ]
    parts = np.zeros(len(kinds), PART)
    arrays = []
    for part, (lag, depth, span, rank, precision) in zip(parts, kinds, strict=True):
        stored = [random.normal(size=(rank or 5, rank or 7, depth)).astype(precision)]
        matrices = stored[0].astype(float)
        if rank:
            stored += [random.normal(size=(rank, size)).astype(precision) for size in (5, 7)]
            matrices = np.einsum("abk,ai,bj->ijk", *(item.astype(float) for item in stored))
        if span:
            matrices = matrices[..., :1] + np.arange(span) * matrices[..., 1:]
        blocks[lag : lag + matrices.shape[2], ROWS, COLUMNS] = np.moveaxis(matrices, 2, 0)
        arrays.append(np.concatenate([item.ravel() for item in stored]))
        place = {"top": 0, "left": 5, "height": 5, "width": 7, "term": -1}
        lags = {"lag": lag, "depth": depth, "span": span, "steps": steps_per_product(lag)}
        memory = {"bytes": arrays[-1].itemsize, "address": arrays[-1].ctypes.data}
        for name, value in (place | lags | memory).items():
            part[name] = value
        part["row_rank"] = part["column_rank"] = rank
    packed = SimpleNamespace(parts=parts, tails={}, arrays=arrays)
    return packed, blocks + blocks.transpose(0, 2, 1)


@pytest.mark.parametrize("cases", [1, 3, 16])
def test_each_case_gets_its_own_sum(cases):
    link_products()
    packed, blocks = random_blocks()
    convolution = Convolution(packed, SIZE, cases)
    x = np.random.default_rng(1).normal(size=(STEPS, SIZE, cases))
    found = np.empty((SIZE, cases))
    for n in range(1, STEPS):
        convolution.advance(n, STEPS - n, x[n - 1].ravel(), found.ravel())
        wanted = (blocks[n:0:-1] @ x[:n]).sum(axis=0)
        assert np.abs(found - wanted).max() < 1e-11

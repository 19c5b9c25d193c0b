"""The vector loops against NumPy, for every remainder of rows and columns."""

import numba
import numpy as np
import pytest

from tdbem_mpi.runtime.lanes import WIDTH, load, log, store
from tdbem_mpi.runtime.simd import Shape, Stack, add_products, link, set_products, stack


@numba.njit
def product(a, b, out, columns, add):
    rows, inner, depth = a.shape
    left = Stack(np.int64(a.ctypes.data), inner * depth, depth, 1, np.int64(a.itemsize))
    stacks = left, stack(b, depth, b.shape[1], -1), stack(out, 0, out.shape[1], 0)
    if add:
        add_products(*stacks, Shape(rows, inner, columns, depth))
    else:
        set_products(*stacks, Shape(rows, inner, columns, depth))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_products_touch_only_their_own_entries(dtype):
    link()
    rng = np.random.default_rng(0)
    for _ in range(300):
        rows, inner, columns, depth = rng.integers([1, 0, 1, 1], [20, 12, 75, 12])
        a = rng.standard_normal((rows, inner, depth)).astype(dtype)
        b = rng.standard_normal((inner, 90))
        out = rng.standard_normal((rows + 1, 80))
        add = rng.random() < 0.5
        exact = out.copy()
        terms = (a[..., k] @ b[:, depth - k :][:, :columns] for k in range(depth))
        exact[:rows, :columns] = add * exact[:rows, :columns] + sum(terms)
        product(a, b, out, columns, add)
        assert np.abs(out - exact).max() < 1e-12


@numba.njit
def logarithms(x, out):
    for row in range(len(x)):
        store(stack(out, 0, WIDTH, 0), row, log(load(stack(x, 0, WIDTH, 0), row)))


def test_the_logarithm_of_lanes_is_right_to_rounding():
    near_one = 1 + np.geomspace(1e-16, 0.9, 2000) * [[1], [-1]]
    x = np.r_[np.geomspace(1e-300, 1e300, 4000), near_one.ravel()].reshape(-1, WIDTH)
    found = np.empty_like(x)
    logarithms(x, found)
    assert (np.abs(found - np.log(x)) <= 5e-16 * np.abs(np.log(x))).all()

"""The vector loops against NumPy, for every remainder of rows and columns."""

import os

import numba
import numpy as np
import pytest
from processes import execute, python

from tdbem_mpi.runtime.lanes import WIDTH, load, log, store
from tdbem_mpi.runtime.simd import (
    ProductShape,
    add_products,
    link_products,
    set_products,
    view_at,
    view_of,
)


@numba.njit
def product(a, b, out, columns, add):
    rows, inner, depth = a.shape
    left = view_at(np.int64(a.ctypes.data), inner * depth, depth, 1, np.int64(a.itemsize))
    views = left, view_of(b, depth, b.shape[1], -1), view_of(out, 0, out.shape[1], 0)
    if add:
        add_products(*views, ProductShape(rows, inner, columns, depth))
    else:
        set_products(*views, ProductShape(rows, inner, columns, depth))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_products_touch_only_their_own_entries(dtype):
    link_products()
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
        store(view_of(out, 0, WIDTH, 0), row, log(load(view_of(x, 0, WIDTH, 0), row)))


def test_the_logarithm_of_lanes_is_right_to_rounding():
    near_one = 1 + np.geomspace(1e-16, 0.9, 2000) * [[1], [-1]]
    x = np.r_[np.geomspace(1e-300, 1e300, 4000), near_one.ravel()].reshape(-1, WIDTH)
    found = np.empty_like(x)
    logarithms(x, found)
    assert (np.abs(found - np.log(x)) <= 5e-16 * np.abs(np.log(x))).all()


OVERRUN = """
import numba, numpy as np
from tdbem_mpi.runtime.simd import ProductShape, link_products, set_products, view_of

@numba.njit
def pick_row(weights, rows, out):
    a, b = view_of(weights, 0, 0, 0), view_of(rows, 0, 8, 0)
    set_products(a, b, view_of(out, 0, 8, 0), ProductShape(1, weights.size, out.size, 1))

link_products()
rows, out = np.arange(32.0).reshape(4, 8), np.zeros(3)
pick_row(np.array([0.0, 1.0]), rows[:2, :3], out)
print(*out)
pick_row(np.array([0.0, 0.0, 1.0]), rows[:2, :3], out)
"""


def test_a_product_beyond_a_view_is_caught_when_bounds_are_checked():
    done = execute(python("-c", OVERRUN), env=dict(os.environ, NUMBA_BOUNDSCHECK="1"))
    assert done.stdout == "8.0 9.0 10.0\n"
    assert "IndexError: a MatrixView reaches outside its array" in done.stderr


def test_a_run_without_the_compiler_is_refused_with_the_way_to_debug(tmp_path):
    environment = dict(os.environ, NUMBA_DISABLE_JIT="1")
    done = execute(python("-m", "tdbem_mpi", "run", "slit-1"), cwd=tmp_path, env=environment)
    assert done.returncode == 2
    assert "NUMBA_BOUNDSCHECK=1" in done.stderr and "Traceback" not in done.stderr

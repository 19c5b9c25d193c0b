"""A tiny kernel that uses all that the solver takes from numba's private interface.

That is the disk cache, LLVM code of our own, a call by symbol and a type of our own. `tdbem doctor`
runs it, since another release of numba may change any of these.
"""

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.runtime.compiled import kernel, runtime_int
from tdbem_mpi.runtime.lanes import WIDTH, load, sqrt, store
from tdbem_mpi.runtime.simd import ProductShape, link_products, set_products, view_of


@kernel
def _roots_of_product(a: Floats, b: Floats, out: Floats) -> None:
    """Set `out` to the square roots of the entries of a @ b. All are (WIDTH, WIDTH)."""
    size = len(a)
    zero = runtime_int(0)
    product = view_of(out, zero, size, zero)
    shape = ProductShape(size, size, size, 1)
    set_products(view_of(a, zero, size, zero), view_of(b, zero, size, zero), product, shape)
    for row in range(size):
        store(product, row, sqrt(load(product, row)))


def run_trial_kernel() -> None:
    """Compile or load the kernel, and run it. Raise if that fails, or its result is wrong."""
    link_products()
    a = np.arange(WIDTH**2, dtype=float).reshape(WIDTH, WIDTH)
    b = a + 1
    out = np.zeros(a.shape)
    _roots_of_product(a, b, out)
    if not np.allclose(out, np.sqrt(a @ b), rtol=1e-14):
        raise ArithmeticError("a compiled kernel gives a wrong result")

"""Matrix products for use inside compiled kernels."""

from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic

from tdbem_mpi.runtime.compiled import inner

Window = tuple[int, int]  # a row-major matrix: its address, and the entries from row to row

# Compiled code names the routine by a symbol, not by its address, so numba can cache it.
_DGEMM = "tdbem_dgemm"
llvmlite.binding.add_symbol(
    _DGEMM, get_cython_function_address("scipy.linalg.cython_blas", "dgemm")
)


def _by_reference(builder: Any, value: Any) -> Any:
    return builder.bitcast(cgutils.alloca_once_value(builder, value), cgutils.voidptr_t)


@intrinsic
def _dgemm(_: Any, transpose: Any, shape: Any, a: Any, b: Any, beta: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        flags, sizes, *operands = (
            cgutils.unpack_tuple(builder, arguments[i]) for i in (0, 1, 2, 3, 5)
        )
        byte, word = ir.IntType(8), ir.IntType(32)
        letters = [builder.select(flag, byte(ord("T")), byte(ord("N"))) for flag in flags]
        m, n, k = (_by_reference(builder, builder.trunc(size, word)) for size in sizes)
        left, right, out = (
            [
                builder.inttoptr(address, cgutils.voidptr_t),
                _by_reference(builder, builder.trunc(stride, word)),
            ]
            for address, stride in operands
        )
        one = _by_reference(builder, ir.DoubleType()(1.0))
        # Fortran sees each row-major matrix transposed, so the factors change places.
        values = [_by_reference(builder, letter) for letter in letters[::-1]]
        values += [n, m, k, one, *right, *left, _by_reference(builder, arguments[4]), *out]
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * 13)
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, _DGEMM), values)

    pair, triple = types.UniTuple(types.int64, 2), types.UniTuple(types.int64, 3)
    flags = types.UniTuple(types.boolean, 2)
    return types.void(flags, triple, pair, pair, types.float64, pair), generate


# gemm((transpose_a, transpose_b), (m, n, k), a, b, beta, c) sets C = op(A) op(B) + beta C for
# row-major matrices, each given by `window`. The caller's caller must keep the arrays alive.
gemm: Any = _dgemm


@inner
def window(array: Any, offset: int, stride: int) -> Window:
    """The matrix that starts `offset` entries into `array`, with rows `stride` entries apart."""
    return numba.int64(array.ctypes.data) + 8 * offset, stride

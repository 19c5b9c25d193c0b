"""Sums of small matrix products, in vector registers.

BLAS has no call for a sum over many lags of products that are 5 to 50 entries wide, nor for
single-precision factors in double-precision arithmetic. The loops here are written out as LLVM
vector code, which keeps a block of the sum in registers for all lags.

Matrix products for use inside compiled kernels.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic

from tdbem_mpi.arrays import Floats
from tdbem_mpi.runtime.compiled import inner, kernel, runtime_int
from tdbem_mpi.runtime.simd_codegen import DOUBLE, HEIGHTS, WORD, block_function, pieces, registers


class Stack(NamedTuple):
    """Matrices in memory. Entry (i, j) of matrix k lies i row + j column + k next entries on."""

    address: int
    row: int
    column: int
    next: int
    size: int  # bytes of an entry: 8, or 4 for single precision


class Shape(NamedTuple):
    """`depth` products of a (rows, inner) with an (inner, columns) matrix."""

    rows: int
    inner: int
    columns: int
    depth: int


class Upcoming(NamedTuple):
    """Memory that is wanted next. A product fetches it bit by bit, behind its own arithmetic."""

    address: int
    size: int  # bytes


def _product(entry: Any) -> Any:
    """The whole product as an intrinsic, for left factors of the LLVM type `entry`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        a, b, out = (Stack(*cgutils.unpack_tuple(builder, item)) for item in arguments[:3])
        shape = Shape(*cgutils.unpack_tuple(builder, arguments[3]))
        add = arguments[4]
        sizes = a.row, a.column, a.next, b.row, b.next, out.row, shape.inner, shape.depth
        address, rate = cgutils.unpack_tuple(builder, arguments[5])  # bytes for a multiplication
        ahead = cgutils.alloca_once_value(builder, address)
        trips = builder.mul(*sizes[-2:])

        def at(stack: Stack, kind: Any, offset: Any) -> Any:
            return builder.gep(builder.inttoptr(stack.address, kind.as_pointer()), [offset])

        widths = [width for width in (32, 24, 16, 8, 4, 2, 1) if width <= math.prod(registers())]
        for column, width in pieces(builder, shape.columns, widths):
            for row, height in pieces(builder, shape.rows, HEIGHTS):
                left = at(a, entry, builder.mul(row, a.row))
                right = at(b, DOUBLE, column)
                target = at(out, DOUBLE, builder.add(builder.mul(row, out.row), column))
                block = block_function(builder.module, entry, height, width)
                pace = builder.fmul(rate, DOUBLE(height * width))
                fetch = builder.load(ahead), builder.fptosi(pace, WORD)
                builder.call(block, [left, right, target, add, *sizes, *fetch])
                share = builder.fptosi(builder.fmul(pace, builder.sitofp(trips, DOUBLE)), WORD)
                builder.store(builder.add(builder.load(ahead), share), ahead)

    return intrinsic(lambda _, a, b, c, d, e, f: (types.void(a, b, c, d, e, f), generate))


_of_doubles = _product(DOUBLE)
_of_singles = _product(ir.FloatType())


@kernel
def _run(a: Stack, b: Stack, out: Stack, shape: Shape, add: bool, upcoming: Upcoming) -> None:
    rate = upcoming.size / max(shape.rows * shape.inner * shape.columns * shape.depth, 1)
    if shape.depth < min(shape.inner, 8):  # the two sums commute; the longer one goes inside
        a = Stack(a.address, a.row, a.next, a.column, a.size)
        b = Stack(b.address, b.next, 1, b.row, 8)
        shape = Shape(shape.rows, shape.depth, shape.columns, shape.inner)
    if a.size == 4:
        _of_singles(a, b, out, shape, add, (upcoming.address, rate))
    else:
        _of_doubles(a, b, out, shape, add, (upcoming.address, rate))


# Numba would copy those loops into every caller, and optimise them again. So callers name them by
# a symbol, which `link` must have defined before any caller is compiled or loaded.
_EXAMPLE = *[Stack(0, 0, 0, 0, 0)] * 3, Shape(0, 0, 0, 0), True, Upcoming(0, 0)
_SIGNATURE = types.void(*map(numba.typeof, _EXAMPLE))
_SYMBOL = "tdbem_products"


def _call_by_symbol(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    prototype = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(cgutils.get_or_insert_function(builder.module, prototype, _SYMBOL), arguments)


_by_symbol: Any = intrinsic(lambda _, a, b, c, shape, add, upcoming: (_SIGNATURE, _call_by_symbol))


@cache
def link() -> bool:
    """Return whether the loops had to be compiled, as in the first run after an installation."""
    dispatcher: Any = _run
    compiled: Any = types.CompileResultWAP(dispatcher.get_compile_result(_SIGNATURE))
    llvmlite.binding.add_symbol(_SYMBOL, compiled.address)
    return bool(dispatcher.stats.cache_misses)


@inner
def add_products(a: Stack, b: Stack, out: Stack, shape: Shape) -> None:
    """out += the sum over k of a[k] @ b[k]. `b` and `out` are doubles with contiguous rows.

    A Stack does not keep its array alive; that is up to the Python code that calls the kernel.
    """
    _by_symbol(a, b, out, shape, True, Upcoming(a.address, runtime_int(0)))


@inner
def add_and_fetch(a: Stack, b: Stack, out: Stack, shape: Shape, upcoming: Upcoming) -> None:
    """The same, for one of a series of matrices that come from the main memory."""
    _by_symbol(a, b, out, shape, True, upcoming)


@inner
def set_products(a: Stack, b: Stack, out: Stack, shape: Shape) -> None:
    """The same with = for +=."""
    _by_symbol(a, b, out, shape, False, Upcoming(a.address, runtime_int(0)))


@inner
def stack(array: Any, offset: int, row: int, next: int) -> Stack:
    """Matrices with contiguous rows, from `offset` entries into an array of doubles."""
    address = runtime_int(array.ctypes.data) + 8 * offset
    return Stack(address, runtime_int(row), 1, runtime_int(next), 8)


@inner
def transposed(a: Stack) -> Stack:
    return Stack(a.address, a.column, a.row, a.next, a.size)


@inner
def shifted(a: Stack, entries: int) -> Stack:
    return Stack(a.address + a.size * entries, a.row, a.column, a.next, a.size)


def odd_lines(count: int) -> int:
    """Over `count` + 7 numbers, in an odd number of cache lines, so that rows do not collide."""
    return (count + 15) // 16 * 16 + 8


def _aligned(room: Floats, shape: tuple[int, ...]) -> Floats:
    start = -room.ctypes.data % 64 // 8
    return room[start : start + room.size - 8].reshape(shape)


def aligned_zeros(shape: tuple[int, ...]) -> Floats:
    """An array that starts on a cache line."""
    return _aligned(np.zeros(math.prod(shape) + 8), shape)


def aligned_empty(shape: tuple[int, ...]) -> Floats:
    return _aligned(np.empty(math.prod(shape) + 8), shape)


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
        byte = ir.IntType(8)
        word = ir.IntType(32)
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

    pair = types.UniTuple(types.int64, 2)
    triple = types.UniTuple(types.int64, 3)
    flags = types.UniTuple(types.boolean, 2)
    return types.void(flags, triple, pair, pair, types.float64, pair), generate


# gemm((transpose_a, transpose_b), (m, n, k), a, b, beta, c) sets C = op(A) op(B) + beta C for
# row-major matrices, each given by `window`. The caller's caller must keep the arrays alive.
gemm: Any = _dgemm


@inner
def window(array: Any, offset: int, stride: int) -> Window:
    """The matrix that starts `offset` entries into `array`, with rows `stride` entries apart."""
    return numba.int64(array.ctypes.data) + 8 * offset, stride

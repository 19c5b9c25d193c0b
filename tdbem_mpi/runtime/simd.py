"""Strided views of matrices, and sums of their products in vector registers.

BLAS has no call for a sum over many lags of products that are 5 to 50 entries wide, nor for
single-precision factors in double-precision arithmetic. The loops here are written out as LLVM
vector code, which keeps a block of the sum in registers for all lags.

Kernels reach memory through a `MatrixView`, because slicing an array in an inner loop costs more
than the arithmetic. Only this file, lanes.py and the stores of the history see its address.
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
from tdbem_mpi.runtime.compiled import CHECK_BOUNDS, inlined, inner, kernel, runtime_int
from tdbem_mpi.runtime.simd_codegen import (
    DOUBLE,
    HEIGHTS,
    WORD,
    block_function,
    emit_cover,
    registers,
)

_ANY_ADDRESS = 2**63 - 1


class MatrixView(NamedTuple):
    """A sequence of matrices in memory, for use inside kernels. Make one with `view_of`.

    Entry (i, j) of matrix k lies i * row + j * column + k * next entries after the first. The view
    does not keep its array alive; that is up to the Python code that calls the kernel.
    """

    address: int  # of the first entry
    row: int
    column: int
    next: int
    size: int  # bytes of an entry: 8, or 4 for single precision
    lowest: int  # the addresses that may be touched; read only when bounds are checked
    highest: int


class ProductShape(NamedTuple):
    """`depth` products of a (rows, inner) with an (inner, columns) matrix."""

    rows: int
    inner: int
    columns: int
    depth: int


class Prefetch(NamedTuple):
    """A range of memory that the next matrix product reads, and the present one prefetches."""

    address: int
    size: int  # bytes


def _product(entry: Any) -> Any:
    """An intrinsic that emits the sum of products, for left factors of the LLVM type `entry`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        a, b, out = (MatrixView(*cgutils.unpack_tuple(builder, item)) for item in arguments[:3])
        shape = ProductShape(*cgutils.unpack_tuple(builder, arguments[3]))
        add = arguments[4]
        sizes = a.row, a.column, a.next, b.row, b.next, out.row, shape.inner, shape.depth
        address, rate = cgutils.unpack_tuple(builder, arguments[5])  # bytes for a multiplication
        ahead = cgutils.alloca_once_value(builder, address)
        trips = builder.mul(*sizes[-2:])

        def at(view: MatrixView, kind: Any, offset: Any) -> Any:
            return builder.gep(builder.inttoptr(view.address, kind.as_pointer()), [offset])

        widths = [width for width in (32, 24, 16, 8, 4, 2, 1) if width <= math.prod(registers())]
        for column, width in emit_cover(builder, shape.columns, widths):
            for row, height in emit_cover(builder, shape.rows, HEIGHTS):
                left = at(a, entry, builder.mul(row, a.row))
                right = at(b, DOUBLE, column)
                target = at(out, DOUBLE, builder.add(builder.mul(row, out.row), column))
                block = block_function(builder.module, entry, height, width)
                pace = builder.fmul(rate, DOUBLE(height * width))
                fetch = builder.load(ahead), builder.fptosi(pace, WORD)
                builder.call(block, [left, right, target, add, *sizes, *fetch])
                fetched = builder.fptosi(builder.fmul(pace, builder.sitofp(trips, DOUBLE)), WORD)
                builder.store(builder.add(builder.load(ahead), fetched), ahead)

    return intrinsic(lambda _, a, b, c, d, e, f: (types.void(a, b, c, d, e, f), generate))


_of_doubles = _product(DOUBLE)
_of_singles = _product(ir.FloatType())


@kernel
def _sum_products(
    a: MatrixView,
    b: MatrixView,
    out: MatrixView,
    shape: ProductShape,
    add: bool,
    prefetch: Prefetch,
) -> None:
    """Set or add the sum over k of a[k] @ b[k]. This is the one compiled copy of the loops."""
    rate = prefetch.size / max(shape.rows * shape.inner * shape.columns * shape.depth, 1)
    if shape.depth < min(shape.inner, 8):  # the two sums commute; the longer one goes inside
        a = MatrixView(a.address, a.row, a.next, a.column, a.size, 0, 0)
        b = MatrixView(b.address, b.next, 1, b.row, 8, 0, 0)
        shape = ProductShape(shape.rows, shape.depth, shape.columns, shape.inner)
    if a.size == 4:
        _of_singles(a, b, out, shape, add, (prefetch.address, rate))
    else:
        _of_doubles(a, b, out, shape, add, (prefetch.address, rate))


# Numba would copy those loops into every caller, and optimise them again. So callers name them by
# a symbol, which `link_products` must have defined before any caller is compiled or loaded.
_EXAMPLE = *[MatrixView(0, 0, 0, 0, 0, 0, 0)] * 3, ProductShape(0, 0, 0, 0), True, Prefetch(0, 0)
_SIGNATURE = types.void(*map(numba.typeof, _EXAMPLE))
_SYMBOL = "tdbem_products"


def _call_by_symbol(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    prototype = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(cgutils.get_or_insert_function(builder.module, prototype, _SYMBOL), arguments)


_by_symbol: Any = intrinsic(lambda _, a, b, c, shape, add, prefetch: (_SIGNATURE, _call_by_symbol))


@cache
def link_products() -> bool:
    """Make the product loops available to other kernels. Call it before any of those runs.

    Return whether the loops had to be compiled, as in the first run after an installation.
    """
    dispatcher: Any = _sum_products
    compiled: Any = types.CompileResultWAP(dispatcher.get_compile_result(_SIGNATURE))
    llvmlite.binding.add_symbol(_SYMBOL, compiled.address)
    return bool(dispatcher.stats.cache_misses)


@inlined
def _check_matrices(view: MatrixView, rows: int, columns: int, count: int) -> None:
    """Raise IndexError unless `count` matrices of a view lie within its array.

    The strides may be negative.
    """
    if min(rows, columns, count) <= 0:
        return
    i = (rows - 1) * view.row
    j = (columns - 1) * view.column
    k = (count - 1) * view.next
    start = view.address + view.size * (min(i, 0) + min(j, 0) + min(k, 0))
    stop = view.address + view.size * (max(i, 0) + max(j, 0) + max(k, 0) + 1)
    if start < view.lowest or stop > view.highest:
        raise IndexError("a MatrixView reaches outside its array")


@inlined
def _checked_products(
    a: MatrixView, b: MatrixView, out: MatrixView, shape: ProductShape, add: bool, ahead: Prefetch
) -> None:
    if CHECK_BOUNDS:
        _check_matrices(a, shape.rows, shape.inner, shape.depth)
        _check_matrices(b, shape.inner, shape.columns, shape.depth)
        _check_matrices(out, shape.rows, shape.columns, runtime_int(1))
    _by_symbol(a, b, out, shape, add, ahead)


@inner
def add_products(a: MatrixView, b: MatrixView, out: MatrixView, shape: ProductShape) -> None:
    """out += the sum over k of a[k] @ b[k]. `b` and `out` are doubles with contiguous rows."""
    _checked_products(a, b, out, shape, True, Prefetch(a.address, runtime_int(0)))


@inner
def add_products_and_prefetch(
    a: MatrixView, b: MatrixView, out: MatrixView, shape: ProductShape, prefetch: Prefetch
) -> None:
    """out += the sum over k of a[k] @ b[k], while the next product's factors enter the cache."""
    _checked_products(a, b, out, shape, True, prefetch)


@inner
def set_products(a: MatrixView, b: MatrixView, out: MatrixView, shape: ProductShape) -> None:
    """out = the sum over k of a[k] @ b[k]. `b` and `out` are doubles with contiguous rows."""
    _checked_products(a, b, out, shape, False, Prefetch(a.address, runtime_int(0)))


@inner
def view_of(array: Any, offset: int, row: int, next: int) -> MatrixView:
    """A view of matrices with contiguous rows, in an `array` of doubles.

    It starts `offset` entries into the array. `row` and `next` are the strides, in entries, from
    one row to the next and from one matrix to the next.
    """
    start = runtime_int(array.ctypes.data)
    stop = start + 8 * array.size
    if CHECK_BOUNDS and array.size:  # a slice of the last axis spans more than its own entries
        stop = start + 8
        for axis in range(array.ndim):
            stop += (array.shape[axis] - 1) * array.strides[axis]
    return MatrixView(start + 8 * offset, runtime_int(row), 1, runtime_int(next), 8, start, stop)


@inner
def view_at(address: int, row: int, column: int, next: int, size: int) -> MatrixView:
    """A view of matrices at a raw address. The array is unknown, so bounds cannot be checked.

    `row`, `column` and `next` are the strides, in entries, between rows, columns and matrices.
    `size` is the bytes of one entry: 8 or 4.
    """
    strides = runtime_int(row), runtime_int(column), runtime_int(next)
    return MatrixView(runtime_int(address), *strides, runtime_int(size), 0, _ANY_ADDRESS)


@inner
def transposed(a: MatrixView) -> MatrixView:
    """A view of the transposes of the matrices."""
    return MatrixView(a.address, a.column, a.row, a.next, a.size, a.lowest, a.highest)


@inner
def shifted(a: MatrixView, entries: int) -> MatrixView:
    """A view with the same strides that starts so many entries later."""
    address = a.address + a.size * entries
    return MatrixView(address, a.row, a.column, a.next, a.size, a.lowest, a.highest)


@inner
def with_row_stride(a: MatrixView, row: int) -> MatrixView:
    """A view from the same first entry, whose rows are `row` entries apart."""
    return MatrixView(a.address, runtime_int(row), a.column, a.next, a.size, a.lowest, a.highest)


def padded_row_length(count: int) -> int:
    """A row length above `count` + 7 that fills an odd number of cache lines.

    Rows of an even number of lines would compete for the same places in the cache.
    """
    return (count + 15) // 16 * 16 + 8


def _aligned(buffer: Floats, shape: tuple[int, ...]) -> Floats:
    """An array of `shape` that starts on a cache line, within a `buffer` of 8 more entries."""
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + buffer.size - 8].reshape(shape)


def aligned_zeros(shape: tuple[int, ...]) -> Floats:
    """An array of zeros that starts on a cache line."""
    return _aligned(np.zeros(math.prod(shape) + 8), shape)


def aligned_empty(shape: tuple[int, ...]) -> Floats:
    """An uninitialised array that starts on a cache line."""
    return _aligned(np.empty(math.prod(shape) + 8), shape)


# Compiled code names BLAS's routine by a symbol, not by its address, so that numba can cache it.
_DGEMM = "tdbem_dgemm"
llvmlite.binding.add_symbol(
    _DGEMM, get_cython_function_address("scipy.linalg.cython_blas", "dgemm")
)


def _emit_dgemm(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    """Emit the call of BLAS for out += a @ b^T, with row-major matrices."""

    def by_reference(value: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, value), cgutils.voidptr_t)

    def integer(value: Any) -> Any:
        return by_reference(builder.trunc(value, ir.IntType(32)))

    views = [MatrixView(*cgutils.unpack_tuple(builder, item)) for item in arguments[:3]]
    a, b, out = ([builder.inttoptr(v.address, cgutils.voidptr_t), integer(v.row)] for v in views)
    rows, inner, columns, _ = map(integer, cgutils.unpack_tuple(builder, arguments[3]))
    one = by_reference(DOUBLE(1.0))
    # Fortran sees each row-major matrix transposed, so the factors change places.
    letters = [by_reference(ir.IntType(8)(ord(letter))) for letter in "TN"]
    values = [*letters, columns, rows, inner, one, *b, *a, one, *out]
    prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(values))
    builder.call(cgutils.get_or_insert_function(builder.module, prototype, _DGEMM), values)


_dgemm: Any = intrinsic(lambda _, a, b, out, shape: (types.void(a, b, out, shape), _emit_dgemm))


@inner
def add_row_products(a: MatrixView, b: MatrixView, out: MatrixView, shape: ProductShape) -> None:
    """out += a @ b^T by BLAS, for one pair of matrices with long contiguous rows."""
    if CHECK_BOUNDS:
        _check_matrices(a, shape.rows, shape.inner, runtime_int(1))
        _check_matrices(b, shape.columns, shape.inner, runtime_int(1))
        _check_matrices(out, shape.rows, shape.columns, runtime_int(1))
    _dgemm(a, b, out, shape)

"""Sums of small matrix products, in vector registers.

BLAS has no call for a sum over many lags of products that are 5 to 50 entries wide, nor for
single-precision factors in double-precision arithmetic. The loops here are written out as LLVM
vector code, which keeps a block of the sum in registers for all lags.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from tdbem_mpi.arrays import Floats
from tdbem_mpi.runtime.compiled import inner, kernel, whole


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


_WORD, _DOUBLE = ir.IntType(64), ir.DoubleType()
_HEIGHTS = (6, 4, 3, 2, 1)  # rows of a block of the sum


def _registers() -> tuple[int, int]:
    """Doubles in a vector register, and how many registers a row of the block may take."""
    features = llvmlite.binding.get_host_cpu_features()
    if features.get("avx512f"):
        return 8, 4
    return (4, 2) if features.get("avx") else (2, 4)


def _block(builder: Any, stacks: Any, trips: Any, add: Any, height: int, width: int) -> None:
    """Emit one block of the sum. Here the addresses are typed pointers to its first entries."""
    a, b, out = stacks
    lanes = min(width, _registers()[0])
    vector = ir.VectorType(_DOUBLE, lanes)
    prototype = ir.FunctionType(vector, [vector] * 3)
    fma = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.fmuladd.v{lanes}f64")
    first_lane = ir.Constant(ir.VectorType(ir.IntType(32), lanes), None)

    def moved(pointer: Any, *steps: tuple[Any, Any]) -> Any:
        for count, stride in steps:
            pointer = builder.gep(pointer, [builder.mul(count, stride)])
        return pointer

    def vectors(pointer: Any) -> list[Any]:
        starts = (builder.gep(pointer, [_WORD(at)]) for at in range(0, width, lanes))
        return [builder.bitcast(start, vector.as_pointer()) for start in starts]

    targets = [vectors(moved(out.address, (_WORD(i), out.row))) for i in range(height)]
    sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in row] for row in targets]
    with cgutils.for_range(builder, trips[0]) as j, cgutils.for_range(builder, trips[1]) as k:
        left = moved(a.address, (j.index, a.column), (k.index, a.next))
        right = moved(b.address, (j.index, b.row), (k.index, b.next))
        loaded = [builder.load(pointer, align=8) for pointer in vectors(right)]
        for i, row in enumerate(sums):
            factor = builder.fpext(builder.load(moved(left, (_WORD(i), a.row))), _DOUBLE)
            factor = builder.insert_element(vector(None), factor, _WORD(0))
            factor = builder.shuffle_vector(factor, factor, first_lane)
            for total, values in zip(row, loaded, strict=True):
                builder.store(builder.call(fma, [factor, values, builder.load(total)]), total)
    for places, row in zip(targets, sums, strict=True):
        for place, total in zip(places, row, strict=True):
            before = builder.select(add, builder.load(place, align=8), vector(None))
            builder.store(builder.fadd(before, builder.load(total)), place, align=8)


def _block_function(module: Any, entry: Any, height: int, width: int) -> Any:
    """A function of its own, or every call would pay for the set-up of all the blocks."""
    pointers = [entry.as_pointer(), _DOUBLE.as_pointer(), _DOUBLE.as_pointer()]
    prototype = ir.FunctionType(ir.VoidType(), [*pointers, *[_WORD] * 8, ir.IntType(1)])
    function = ir.Function(module, prototype, f"tdbem_block_{entry}_{height}_{width}")
    function.linkage = "internal"
    function.attributes.add("noinline")
    function.attributes.add("optsize")  # unrolling would gain nothing, and takes long to compile
    builder = ir.IRBuilder(function.append_basic_block())
    a, b, out, a_row, a_column, a_next, b_row, b_next, out_row, inside, depth, add = function.args
    stacks = (
        Stack(a, a_row, a_column, a_next, 0),
        Stack(b, b_row, 1, b_next, 8),
        Stack(out, out_row, 1, 0, 8),
    )
    _block(builder, stacks, (inside, depth), add, height, width)
    builder.ret_void()
    return function


def _pieces(builder: Any, total: Any, sizes: Any) -> Any:
    """Emit loops that cover range(total) with pieces of falling `sizes`; yield start and size."""
    done = cgutils.alloca_once_value(builder, _WORD(0))
    for size in sizes:
        test, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        start = builder.load(done)
        end = builder.add(start, _WORD(size))
        fits = builder.icmp_signed("<=", end, total)
        if size == 6:  # 4 + 4 is quicker than 6 + 2
            fits = builder.and_(fits, builder.icmp_signed("!=", builder.add(end, _WORD(2)), total))
        builder.cbranch(fits, body, after)
        builder.position_at_end(body)
        yield start, size
        builder.store(end, done)
        builder.branch(test)
        builder.position_at_end(after)


def _product(entry: Any) -> Any:
    """The whole product as an intrinsic, for left factors of the LLVM type `entry`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        a, b, out = (Stack(*cgutils.unpack_tuple(builder, item)) for item in arguments[:3])
        shape, add = Shape(*cgutils.unpack_tuple(builder, arguments[3])), arguments[4]
        sizes = a.row, a.column, a.next, b.row, b.next, out.row, shape.inner, shape.depth

        def at(stack: Stack, kind: Any, offset: Any) -> Any:
            return builder.gep(builder.inttoptr(stack.address, kind.as_pointer()), [offset])

        widths = [width for width in (32, 24, 16, 8, 4, 2, 1) if width <= math.prod(_registers())]
        for column, width in _pieces(builder, shape.columns, widths):
            for row, height in _pieces(builder, shape.rows, _HEIGHTS):
                left, right = at(a, entry, builder.mul(row, a.row)), at(b, _DOUBLE, column)
                target = at(out, _DOUBLE, builder.add(builder.mul(row, out.row), column))
                block = _block_function(builder.module, entry, height, width)
                builder.call(block, [left, right, target, *sizes, add])

    return intrinsic(lambda _, a, b, c, shape, add: (types.void(a, b, c, shape, add), generate))


_of_doubles, _of_singles = _product(_DOUBLE), _product(ir.FloatType())


@kernel
def _run(a: Stack, b: Stack, out: Stack, shape: Shape, add: bool) -> None:
    if shape.depth < min(shape.inner, 8):  # the two sums commute; the longer one goes inside
        a = Stack(a.address, a.row, a.next, a.column, a.size)
        b = Stack(b.address, b.next, 1, b.row, 8)
        shape = Shape(shape.rows, shape.depth, shape.columns, shape.inner)
    if a.size == 4:
        _of_singles(a, b, out, shape, add)
    else:
        _of_doubles(a, b, out, shape, add)


# Numba would copy those loops into every caller, and optimise them again. So callers name them by
# a symbol, which `link` must have defined before any caller is compiled or loaded.
_STACK = numba.typeof(Stack(0, 0, 0, 0, 0))
_SIGNATURE = types.void(_STACK, _STACK, _STACK, numba.typeof(Shape(0, 0, 0, 0)), types.boolean)
_SYMBOL = "tdbem_products"


def _call_by_symbol(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    prototype = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(cgutils.get_or_insert_function(builder.module, prototype, _SYMBOL), arguments)


_by_symbol: Any = intrinsic(lambda _, a, b, c, shape, add: (_SIGNATURE, _call_by_symbol))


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
    _by_symbol(a, b, out, shape, True)


@inner
def set_products(a: Stack, b: Stack, out: Stack, shape: Shape) -> None:
    """The same with = for +=."""
    _by_symbol(a, b, out, shape, False)


@inner
def stack(array: Any, offset: int, row: int, next: int) -> Stack:
    """Matrices with contiguous rows, from `offset` entries into an array of doubles."""
    address = whole(array.ctypes.data) + 8 * offset
    return Stack(address, whole(row), 1, whole(next), 8)


@inner
def transposed(a: Stack) -> Stack:
    return Stack(a.address, a.column, a.row, a.next, a.size)


@inner
def shifted(a: Stack, entries: int) -> Stack:
    return Stack(a.address + a.size * entries, a.row, a.column, a.next, a.size)


def odd_lines(count: int) -> int:
    """Over `count` + 7 numbers, in an odd number of cache lines, so that rows do not collide."""
    return (count + 15) // 16 * 16 + 8


def aligned_zeros(shape: tuple[int, ...]) -> Floats:
    """An array that starts on a cache line."""
    room = np.zeros(math.prod(shape) + 8)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + room.size - 8].reshape(shape)

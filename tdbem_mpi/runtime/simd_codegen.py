"""The LLVM code of simd.py's products: one block of a sum, which stays in registers."""

from typing import Any, NamedTuple

import llvmlite.binding
from llvmlite import ir
from numba.core import cgutils

WORD = ir.IntType(64)
DOUBLE = ir.DoubleType()
HEIGHTS = (6, 4, 3, 2, 1)  # rows of a block of the sum


class _Matrices(NamedTuple):
    """The LLVM values that stand for a `MatrixView`. The address is a typed pointer."""

    address: Any
    row: Any
    column: Any
    next: Any


def registers() -> tuple[int, int]:
    """How many doubles fit a vector register, and how many registers a row of a block may take."""
    features = llvmlite.binding.get_host_cpu_features()
    if features.get("avx512f"):
        return 8, 4
    return (4, 2) if features.get("avx") else (2, 4)


def emit_prefetch(builder: Any, address: Any) -> None:
    """Emit a request to load the cache line at an address, which need not be valid."""
    pointer = builder.inttoptr(address, ir.IntType(8).as_pointer())
    flag = ir.IntType(32)
    prototype = ir.FunctionType(ir.VoidType(), [pointer.type, flag, flag, flag])
    prefetch = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
    builder.call(prefetch, [pointer, flag(0), flag(2), flag(1)])  # to read, soon, as data


def _emit_block(
    builder: Any, views: Any, trips: Any, add: Any, fetch: Any, size: tuple[int, int]
) -> None:
    """Emit the loops that compute one block of the sum of products, of `size` rows and columns.

    `views` are a, b and out of the sum over k of a[k] @ b[k]. If `add`, the sum is added to out.
    `trips` are the lengths of the inner dimension and of the sum over k. `fetch` holds the first
    address to prefetch, and the bytes by which that address advances in each iteration.
    """
    a, b, out = views
    height, width = size
    ahead = cgutils.alloca_once_value(builder, fetch[0])
    lanes = min(width, registers()[0])
    vector = ir.VectorType(DOUBLE, lanes)
    prototype = ir.FunctionType(vector, [vector] * 3)
    fma = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.fmuladd.v{lanes}f64")
    first_lane = ir.Constant(ir.VectorType(ir.IntType(32), lanes), None)

    def moved(pointer: Any, *steps: tuple[Any, Any]) -> Any:
        for count, stride in steps:
            pointer = builder.gep(pointer, [builder.mul(count, stride)])
        return pointer

    def vectors(pointer: Any) -> list[Any]:
        starts = (builder.gep(pointer, [WORD(at)]) for at in range(0, width, lanes))
        return [builder.bitcast(start, vector.as_pointer()) for start in starts]

    targets = [vectors(moved(out.address, (WORD(i), out.row))) for i in range(height)]
    sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in row] for row in targets]
    with cgutils.for_range(builder, trips[0]) as j, cgutils.for_range(builder, trips[1]) as k:
        emit_prefetch(builder, builder.load(ahead))
        builder.store(builder.add(builder.load(ahead), fetch[1]), ahead)
        left = moved(a.address, (j.index, a.column), (k.index, a.next))
        right = moved(b.address, (j.index, b.row), (k.index, b.next))
        loaded = [builder.load(pointer, align=8) for pointer in vectors(right)]
        for i, row in enumerate(sums):
            factor = builder.fpext(builder.load(moved(left, (WORD(i), a.row))), DOUBLE)
            factor = builder.insert_element(vector(None), factor, WORD(0))
            factor = builder.shuffle_vector(factor, factor, first_lane)
            for total, values in zip(row, loaded, strict=True):
                builder.store(builder.call(fma, [factor, values, builder.load(total)]), total)
    for pointers, row in zip(targets, sums, strict=True):
        for pointer, total in zip(pointers, row, strict=True):
            before = builder.select(add, builder.load(pointer, align=8), vector(None))
            builder.store(builder.fadd(before, builder.load(total)), pointer, align=8)


def block_function(module: Any, entry: Any, height: int, width: int) -> Any:
    """An LLVM function that computes a `height` by `width` block of the sum over k of a[k] @ b[k].

    `entry` is the LLVM type of a's entries. Each size has a function of its own, or every call
    would pay for the set-up of all sizes.
    """
    pointers = [entry.as_pointer(), DOUBLE.as_pointer(), DOUBLE.as_pointer()]
    prototype = ir.FunctionType(ir.VoidType(), [*pointers, ir.IntType(1), *[WORD] * 10])
    function = ir.Function(module, prototype, f"tdbem_block_{entry}_{height}_{width}")
    function.linkage = "internal"
    function.attributes.add("noinline")
    function.attributes.add("optsize")  # unrolling would gain nothing, and takes long to compile
    builder = ir.IRBuilder(function.append_basic_block())
    a, b, out, add, a_row, a_column, a_next, b_row, b_next, out_row, *rest = function.args
    views = (
        _Matrices(a, a_row, a_column, a_next),
        _Matrices(b, b_row, 1, b_next),
        _Matrices(out, out_row, 1, 0),
    )
    _emit_block(builder, views, rest[:2], add, rest[2:], (height, width))
    builder.ret_void()
    return function


def emit_cover(builder: Any, total: Any, sizes: Any) -> Any:
    """Emit loops that cut range(total) into pieces: one loop for each of the decreasing `sizes`.

    Yield a piece's start and size inside each loop, so that the caller can emit the loop's body.
    """
    done = cgutils.alloca_once_value(builder, WORD(0))
    for size in sizes:
        test, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        start = builder.load(done)
        end = builder.add(start, WORD(size))
        fits = builder.icmp_signed("<=", end, total)
        if size == 6:  # 4 + 4 is quicker than 6 + 2
            fits = builder.and_(fits, builder.icmp_signed("!=", builder.add(end, WORD(2)), total))
        builder.cbranch(fits, body, after)
        builder.position_at_end(body)
        yield start, size
        builder.store(end, done)
        builder.branch(test)
        builder.position_at_end(after)

"""`Lanes`: eight numbers that a kernel treats as one. They add, multiply and divide like a float.

The compiler cannot vectorise a long formula that writes to many places. With this type the formula
is written once, and runs in vector registers of whatever width the processor has. `sqrt`, `log`
and `greatest` also take floats, so that one formula serves both types.

Loads and stores of lanes are never checked against the bounds of their view: with a branch that
raises an error between them, LLVM 22 was seen to generate wrong code.
"""

import math
import operator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from tdbem_mpi.runtime.compiled import inlined, inner
from tdbem_mpi.runtime.simd import MatrixView
from tdbem_mpi.runtime.simd_codegen import emit_prefetch

WIDTH = 8
Lanes = Any  # exists only inside kernels
# For the logarithm:
_FRACTION = 52  # bits of a double
_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of sqrt(1/2)
_SERIES = 10  # terms of atanh(s)/s after the first; the next is under 1e-18


class _LanesType(types.Type):
    """Numba's type for a vector of `width` doubles."""

    def __init__(self, width: int) -> None:
        super().__init__(f"Lanes{width}")
        self.vector = ir.VectorType(ir.DoubleType(), width)


_LANES = _LanesType(WIDTH)
_HALF = _LanesType(WIDTH // 2)


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    """Tells numba to keep lanes in an LLVM vector."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def _broadcast(builder: Any, value: Any, vector: Any) -> Any:
    """Emit a copy of the float `value` into every lane of the LLVM type `vector`.

    A `value` that already has that type is returned as it is.
    """
    if value.type == vector:
        return value
    first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


def _define(function: Any, instruction: str) -> None:
    """Teach numba an operator on lanes, or on lanes and a float, by an LLVM instruction."""
    results = {
        operands: kind
        for kind in (_LANES, _HALF)
        for operands in ((kind, kind), (kind, types.float64), (types.float64, kind))
    }
    type_callable(function)(lambda _: lambda a, b: results.get((a, b)))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = (_broadcast(builder, value, signature.return_type.vector) for value in arguments)
        return getattr(builder, instruction)(*operands, flags=("contract",))

    for operands in results:
        lower_builtin(function, *operands)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _emit_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = context.get_value_type(signature.return_type)
    return builder.load(builder.inttoptr(arguments[0], kind.as_pointer()), align=8)


def _emit_store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    address, value = arguments
    builder.store(value, builder.inttoptr(address, value.type.as_pointer()), align=8)


def _emit_fetch(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    emit_prefetch(builder, arguments[0])


def _emit_powers(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the lanes 1, x, x^2, ... by repeated squaring."""
    vector = signature.return_type.vector
    base = _broadcast(builder, arguments[0], vector)
    found = vector([1.0] * vector.count)
    for bit in range(vector.count.bit_length() - 1):
        wanted = [lane >> bit & 1 for lane in range(vector.count)]
        wanted = ir.VectorType(ir.IntType(1), vector.count)(wanted)
        found = builder.select(wanted, builder.fmul(found, base), found)
        base = builder.fmul(base, base)
    return found


def _emit_leading(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit lanes of which the first `count` are 1 and the others 0."""
    vector = signature.return_type.vector
    count = _broadcast(builder, builder.sitofp(arguments[0], ir.DoubleType()), vector)
    within = builder.fcmp_ordered("<", vector([float(lane) for lane in range(vector.count)]), count)
    return builder.select(within, vector([1.0] * vector.count), vector(None))


_load_like: Any = intrinsic(lambda _, address, like: (like(types.int64, like), _emit_load))
_store: Any = intrinsic(lambda _, address, value: (types.void(types.int64, value), _emit_store))
_fetch: Any = intrinsic(lambda _, address: (types.void(types.int64), _emit_fetch))
# powers(x, like) is 1, x, x^2, ..., in as many lanes as `like` has.
powers: Any = intrinsic(lambda _, x, like: (like(types.float64, like), _emit_powers))
# leading_ones(count) is 1 in the first `count` lanes, and 0 in the others.
leading_ones: Any = intrinsic(lambda _, count: (_LANES(types.int64), _emit_leading))
_half_leading_ones: Any = intrinsic(lambda _, count: (_HALF(types.int64), _emit_leading))


@inlined
def zero_lanes() -> Lanes:
    """A SIMD vector of eight zeros."""
    return leading_ones(0)


@inlined
def zero_half_lanes() -> Lanes:
    """A SIMD vector of four zeros. On most processors, four lanes take half the time of eight."""
    return _half_leading_ones(0)


@inner
def load(rows: MatrixView, row: int) -> Lanes:
    """Load the first eight entries of row `row` of the matrix `rows` as one SIMD vector."""
    return _load_like(rows.address + 8 * row * rows.row, zero_lanes())


@inner
def load_entry(rows: MatrixView, row: int, column: int) -> Any:
    """One entry of a matrix, as a float."""
    return _load_like(rows.address + 8 * (row * rows.row + column), 0.0)


@inner
def prefetch_rows(rows: MatrixView, count: int) -> None:
    """Start to load the first `count` rows of a matrix into the processor's cache."""
    for at in range(0, count * rows.row, WIDTH):
        _fetch(rows.address + 8 * at)


@inner
def store(rows: MatrixView, row: int, value: Lanes) -> None:
    """Write the SIMD vector `value` to the first entries of row `row` of the matrix `rows`."""
    _store(rows.address + 8 * row * rows.row, value)


@inner
def add_to(rows: MatrixView, row: int, value: Lanes) -> None:
    """Add the SIMD vector `value` to the first entries of row `row` of the matrix `rows`."""
    store(rows, row, _load_like(rows.address + 8 * row * rows.row, value) + value)


def _call(builder: Any, name: str, result: Any, x: Any) -> Any:
    """Emit a call of one of LLVM's built-in functions, on a float or on lanes."""
    kind = "f64" if x.type == ir.DoubleType() else f"v{x.type.count}f64"
    prototype = ir.FunctionType(result, [x.type])
    function = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.{name}.{kind}")
    return builder.call(function, [x])


def _emit_sqrt(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _call(builder, "sqrt", arguments[0].type, arguments[0])


def _emit_greatest(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    x = arguments[0]
    return (
        x if x.type == ir.DoubleType() else _call(builder, "vector.reduce.fmax", ir.DoubleType(), x)
    )


def _emit_log(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit log(x) = e log(2) + 2 atanh((m - 1)/(m + 1)), for x = 2^e m with m nearest to 1.

    The C library would take the lanes one by one. `x` must be positive, finite and normal.
    """
    x = arguments[0]
    if x.type == ir.DoubleType():
        return _call(builder, "log", x.type, x)
    reals = x.type
    words = ir.VectorType(ir.IntType(64), WIDTH)
    bits = builder.bitcast(x, words)
    exponent = builder.ashr(builder.sub(bits, words(_ROOT_HALF)), words(_FRACTION))
    m = builder.bitcast(builder.sub(bits, builder.shl(exponent, words(_FRACTION))), reals)
    s = builder.fdiv(builder.fsub(m, reals(1.0)), builder.fadd(m, reals(1.0)))

    def product_plus(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

    square = builder.fmul(s, s)
    series = reals(2 / (2 * _SERIES + 1))
    for term in reversed(range(_SERIES)):
        series = product_plus(series, square, reals(2 / (2 * term + 1)))
    of_exponent = builder.fmul(builder.sitofp(exponent, reals), reals(math.log(2)))
    return product_plus(s, series, of_exponent)


sqrt: Any = intrinsic(lambda _, x: (x(x), _emit_sqrt))
log: Any = intrinsic(lambda _, x: (x(x), _emit_log))
greatest: Any = intrinsic(lambda _, x: (types.float64(x), _emit_greatest))  # of the lanes

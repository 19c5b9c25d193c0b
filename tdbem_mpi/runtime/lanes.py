"""Eight numbers that a kernel treats as one: they add, multiply and divide like a float.

The compiler cannot vectorise a long formula that writes to many places. With this type the formula
is written once, and runs in vector registers of whatever width the processor has.

Roots and logarithms of `Lanes`. They also take floats, so that one formula serves both.
"""

import math
import operator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from tdbem_mpi.runtime.compiled import inner
from tdbem_mpi.runtime.simd import Stack
from tdbem_mpi.runtime.simd_codegen import emit_prefetch

WIDTH = 8
Lanes = Any  # exists only inside kernels


class _LanesType(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(f"Lanes{width}")
        self.vector = ir.VectorType(ir.DoubleType(), width)


_LANES = _LanesType(WIDTH)
_HALF = _LanesType(WIDTH // 2)


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def _spread(builder: Any, value: Any, vector: Any) -> Any:
    """A float in every lane; lanes stay as they are."""
    if value.type == vector:
        return value
    first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


def _define(function: Any, instruction: str) -> None:
    results = {
        operands: kind
        for kind in (_LANES, _HALF)
        for operands in ((kind, kind), (kind, types.float64), (types.float64, kind))
    }
    type_callable(function)(lambda _: lambda a, b: results.get((a, b)))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        spread = (_spread(builder, value, signature.return_type.vector) for value in arguments)
        return getattr(builder, instruction)(*spread, flags=("contract",))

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
    vector = signature.return_type.vector
    base = _spread(builder, arguments[0], vector)
    found = vector([1.0] * vector.count)
    for bit in range(vector.count.bit_length() - 1):
        wanted = [lane >> bit & 1 for lane in range(vector.count)]
        wanted = ir.VectorType(ir.IntType(1), vector.count)(wanted)
        found = builder.select(wanted, builder.fmul(found, base), found)
        base = builder.fmul(base, base)
    return found


def _emit_leading(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = signature.return_type.vector
    count = _spread(builder, builder.sitofp(arguments[0], ir.DoubleType()), vector)
    within = builder.fcmp_ordered("<", vector([float(lane) for lane in range(vector.count)]), count)
    return builder.select(within, vector([1.0] * vector.count), vector(None))


_load_like: Any = intrinsic(lambda _, address, like: (like(types.int64, like), _emit_load))
_store: Any = intrinsic(lambda _, address, value: (types.void(types.int64, value), _emit_store))
_fetch: Any = intrinsic(lambda _, address: (types.void(types.int64), _emit_fetch))
powers: Any = intrinsic(lambda _, x, like: (like(types.float64, like), _emit_powers))  # 1, x, ...
leading: Any = intrinsic(lambda _, count: (_LANES(types.int64), _emit_leading))  # ones, then zeros
# The same with half as many lanes, which take half the time on most processors.
half_leading: Any = intrinsic(lambda _, count: (_HALF(types.int64), _emit_leading))


@inner
def load(rows: Stack, row: int) -> Lanes:
    """The first eight numbers of a row."""
    return _load_like(rows.address + 8 * row * rows.row, leading(0))


@inner
def number(rows: Stack, row: int, column: int) -> Any:
    return _load_like(rows.address + 8 * (row * rows.row + column), 0.0)


@inner
def fetch(rows: Stack, count: int) -> None:
    """Start to bring some whole rows into the cache."""
    for at in range(0, count * rows.row, WIDTH):
        _fetch(rows.address + 8 * at)


@inner
def store(rows: Stack, row: int, value: Lanes) -> None:
    _store(rows.address + 8 * row * rows.row, value)


@inner
def add_to(rows: Stack, row: int, value: Lanes) -> None:
    store(rows, row, _load_like(rows.address + 8 * row * rows.row, value) + value)


_FRACTION = 52  # bits of a double
_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of sqrt(1/2)
_SERIES = 10  # terms of atanh(s)/s after the first; the next is under 1e-18


def _call(builder: Any, name: str, result: Any, x: Any) -> Any:
    """One of LLVM's own functions."""
    kind = "f64" if x.type == ir.DoubleType() else f"v{WIDTH}f64"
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
    """With x = 2^e m and m within a factor sqrt(2) of 1, it is e log(2) + 2 atanh((m - 1)/(m + 1)).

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
    whole_part = builder.fmul(builder.sitofp(exponent, reals), reals(math.log(2)))
    return product_plus(s, series, whole_part)


sqrt: Any = intrinsic(lambda _, x: (x(x), _emit_sqrt))
log: Any = intrinsic(lambda _, x: (x(x), _emit_log))
greatest: Any = intrinsic(lambda _, x: (types.float64(x), _emit_greatest))  # of the lanes

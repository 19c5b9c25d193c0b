"""Roots and logarithms of `Lanes`. They also take floats, so that one formula serves both."""

import math
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from tdbem_mpi.runtime.lanes import WIDTH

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
    reals, words = x.type, ir.VectorType(ir.IntType(64), WIDTH)
    bits = builder.bitcast(x, words)
    exponent = builder.ashr(builder.sub(bits, words(_ROOT_HALF)), words(_FRACTION))
    m = builder.bitcast(builder.sub(bits, builder.shl(exponent, words(_FRACTION))), reals)
    s = builder.fdiv(builder.fsub(m, reals(1.0)), builder.fadd(m, reals(1.0)))

    def product_plus(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

    square, series = builder.fmul(s, s), reals(2 / (2 * _SERIES + 1))
    for term in reversed(range(_SERIES)):
        series = product_plus(series, square, reals(2 / (2 * term + 1)))
    whole_part = builder.fmul(builder.sitofp(exponent, reals), reals(math.log(2)))
    return product_plus(s, series, whole_part)


sqrt: Any = intrinsic(lambda _, x: (x(x), _emit_sqrt))
log: Any = intrinsic(lambda _, x: (x(x), _emit_log))
greatest: Any = intrinsic(lambda _, x: (types.float64(x), _emit_greatest))  # of the lanes

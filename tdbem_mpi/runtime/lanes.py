"""Eight numbers that a kernel treats as one: they add, subtract and multiply like a float.

The compiler cannot vectorise a long formula that writes to many places. With this type the formula
is written once, and runs in vector registers of whatever width the processor has.
"""

import operator
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from tdbem_mpi.runtime.compiled import inner
from tdbem_mpi.runtime.simd import Stack

WIDTH = 8
Lanes = Any  # exists only inside kernels
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _spread(builder: Any, value: Any) -> Any:
    """A float in every lane; lanes stay as they are."""
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define(function: Any, instruction: str) -> None:
    operands = (_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)
    type_callable(function)(lambda _: lambda a, b: _LANES if (a, b) in operands else None)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        spread = (_spread(builder, value) for value in arguments)
        return getattr(builder, instruction)(*spread, flags=("contract",))

    for pair in operands:
        lower_builtin(function, *pair)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _emit_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(builder.inttoptr(arguments[0], _VECTOR.as_pointer()), align=8)


def _emit_store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    builder.store(arguments[1], builder.inttoptr(arguments[0], _VECTOR.as_pointer()), align=8)


def _emit_powers(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    base, found = _spread(builder, arguments[0]), _VECTOR([1.0] * WIDTH)
    for bit in range(3):
        wanted = ir.VectorType(ir.IntType(1), WIDTH)([lane >> bit & 1 for lane in range(WIDTH)])
        found = builder.select(wanted, builder.fmul(found, base), found)
        base = builder.fmul(base, base)
    return found


def _emit_leading(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    count = _spread(builder, builder.sitofp(arguments[0], ir.DoubleType()))
    within = builder.fcmp_ordered("<", _VECTOR([float(lane) for lane in range(WIDTH)]), count)
    return builder.select(within, _VECTOR([1.0] * WIDTH), _VECTOR(None))


_load: Any = intrinsic(lambda _, address: (_LANES(types.int64), _emit_load))
_store: Any = intrinsic(lambda _, address, value: (types.void(types.int64, _LANES), _emit_store))
powers: Any = intrinsic(lambda _, x: (_LANES(types.float64), _emit_powers))  # 1, x, ..., x^7
leading: Any = intrinsic(lambda _, count: (_LANES(types.int64), _emit_leading))  # ones, then zeros


@inner
def load(rows: Stack, row: int) -> Lanes:
    """The first eight numbers of a row."""
    return _load(rows.address + 8 * row * rows.row)


@inner
def store(rows: Stack, row: int, value: Lanes) -> None:
    _store(rows.address + 8 * row * rows.row, value)


@inner
def add_to(rows: Stack, row: int, value: Lanes) -> None:
    store(rows, row, load(rows, row) + value)

"""Whether a formula is a function of the place plus a function of time."""

from functools import partial
from typing import Any

import numpy as np

from tdbem_mpi.case import formula
from tdbem_mpi.case.fields import program_of
from tdbem_mpi.case.problem import Field

_SPACE, _TIME, _MIXED = 1, 2, 4  # what a part of a formula reads; the first two together are a sum


def _combined(function: Any, parts: list[int]) -> int:
    if isinstance(function, partial) and function.func is formula.switched:
        function = function.args[0]
    kind = int(np.bitwise_or.reduce(parts))
    scaled = (function is np.multiply and 0 in parts) or (function is np.divide and not parts[1])
    linear = scaled or function in (np.add, np.subtract, np.negative, np.positive)
    return kind if linear or kind != _SPACE | _TIME else _MIXED


def keeps_its_shape(field: Field) -> bool:
    """Whether a field changes by the same amount everywhere, as far as its text shows."""
    program = program_of(field)
    if program is None:
        return "t" not in getattr(field, "variables", "t")
    stack: list[int] = []
    for item in program:
        if isinstance(item, tuple):
            stack[-item[1] :] = [_combined(item[0], stack[-item[1] :])]
        else:
            stack.append(_TIME if item == "t" else _SPACE * isinstance(item, str))
    return stack[0] < _MIXED

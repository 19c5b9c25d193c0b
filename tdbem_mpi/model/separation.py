"""Splits a load into products of a shape in space and a history, and a rest that is neither.

Whether a formula is a function of the place plus a function of time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.model import formula
from tdbem_mpi.model.case import Field
from tdbem_mpi.model.fields import Constant, FormulaRule, Varying, program_of

_MOST_TERMS = 32
_LONGEST = 800  # items of a program that is worth splitting; it bounds the recursion


class Product(NamedTuple):
    shape: Field
    history: Field


@dataclass(frozen=True)
class Separated:
    products: tuple[Product, ...] = ()
    rest: Field | None = None


def _variables(program: formula.Program) -> tuple[str, ...]:
    return tuple(name for name in formula.VARIABLES if name in program)


def _is_mixed(program: formula.Program) -> bool:
    return "t" in program and len(_variables(program)) > 1


def _operator(program: formula.Program) -> object:
    """The last operation, with a switched product or quotient as a plain one."""
    assert isinstance(program[-1], tuple)
    function = program[-1][0]
    is_switched = isinstance(function, partial) and function.func is formula.switched
    return function.args[0] if isinstance(function, partial) and is_switched else function


def _two_operands(program: formula.Program) -> tuple[formula.Program, formula.Program]:
    start = len(program) - 1
    missing = 1
    while missing:
        start -= 1
        item = program[start]
        missing += (item[1] if isinstance(item, tuple) else 0) - 1
    return program[:start], program[start:-1]


def _terms(program: formula.Program) -> Iterator[formula.Program]:
    operator = _operator(program) if _is_mixed(program) else None
    if operator not in (np.add, np.subtract):
        yield program
        return
    left, right = _two_operands(program)
    yield from _terms(left)
    for term in _terms(right):
        yield term if operator is np.add else (*term, (np.negative, 1))


def _factors(program: formula.Program) -> tuple[formula.Program, formula.Program] | None:
    """The programs in space and in time whose product this is, if there are such."""
    if not _is_mixed(program):
        return ((1.0,), program) if "t" in program else (program, (1.0,))
    operator = _operator(program)
    if operator is np.negative:
        inner = _factors(program[:-1])
        return inner and (inner[0] + program[-1:], inner[1])
    if operator not in (np.multiply, np.divide):
        return None
    left, right = map(_factors, _two_operands(program))
    if left is None or right is None:
        return None
    space, time = (
        a if b == (1.0,) else a + b + program[-1:] for a, b in zip(left, right, strict=True)
    )
    return space, time


def _part(whole: Varying, program: formula.Program) -> Varying:
    return replace(whole, rule=FormulaRule(program), variables=_variables(program))


def separate(field: Field) -> Separated:
    one = Constant(1.0)
    program = program_of(field)
    if field == Constant(0.0):
        return Separated()
    if isinstance(field, Constant) or (isinstance(field, Varying) and "t" not in field.variables):
        return Separated((Product(field, one),))
    if isinstance(field, Varying) and field.variables == ("t",):
        return Separated((Product(one, field),))
    if program is None or not isinstance(field, Varying) or len(program) > _LONGEST:
        return Separated(rest=field)
    products: list[Product] = []
    rest: formula.Program = ()
    for term in _terms(program):
        factors = _factors(term)
        if factors is None or len(products) == _MOST_TERMS:
            rest = (*rest, *term, (np.add, 2)) if rest else term
        else:
            products.append(Product(*(_part(field, factor) for factor in factors)))
    return Separated(tuple(products), _part(field, rest) if rest else None)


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

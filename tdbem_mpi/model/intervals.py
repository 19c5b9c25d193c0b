"""Interval arithmetic: bounds on a formula while its variables range over intervals.

The bounds may be too wide, but never too narrow. So they show a peak that all samples miss.
"""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model import formula
from tdbem_mpi.model.case import Field, field_at
from tdbem_mpi.model.fields import Recorded, program_of


class Interval(NamedTuple):
    low: Any
    high: Any


def _hull(*values: Any) -> Interval:
    return Interval(reduce(np.minimum, values), reduce(np.maximum, values))


def _unless(doubt: Any, bounds: Interval, low: Any = -np.inf, high: Any = np.inf) -> Interval:
    return Interval(np.where(doubt, low, bounds.low), np.where(doubt, high, bounds.high))


def _has_zero(a: Interval) -> Any:
    return (a.low <= 0) & (a.high >= 0)


def _rising(function: Callable[..., Any], *operands: Interval) -> Interval:
    return Interval(function(*(a.low for a in operands)), function(*(a.high for a in operands)))


def _within(function: Callable[..., Any], low: float, high: float, a: Interval) -> Interval:
    """A monotonic function, which is defined from `low` to `high`."""
    return _hull(*(function(np.clip(end, low, high)) for end in a))


def _size(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high))


def _difference(a: Interval, b: Interval) -> Interval:
    return Interval(a.low - b.high, a.high - b.low)


def _product(a: Interval, b: Interval) -> Interval:
    corners = (np.multiply(x, y) for x in a for y in b)
    return _hull(*(np.where(np.isnan(corner), 0.0, corner) for corner in corners))  # 0 * inf


def _quotient(a: Interval, b: Interval) -> Interval:
    inverse = Interval(np.divide(1.0, b.high), np.divide(1.0, b.low))
    return _product(a, _unless(_has_zero(b), inverse))


def _power(a: Interval, b: Interval) -> Interval:
    whole = (b.low == b.high) & (b.low % 1 == 0)
    if np.all(whole & (b.low % 2 == 0)):
        a = _size(a)
    ends = [np.where(whole, end, np.maximum(end, 0)) for end in a]
    bounds = _hull(*(np.power(end, exponent) for end in ends for exponent in b))
    return _unless(whole & (b.low < 0) & (a.low < 0) & (a.high >= 0), bounds)


def _passes(a: Interval, place: float, period: float) -> Any:
    return np.floor((a.high - place) / period) >= np.ceil((a.low - place) / period)


def _wave(function: Callable[..., Any], crest: float, a: Interval) -> Interval:
    low, high = _hull(*map(function, a))
    return Interval(
        np.where(_passes(a, crest + np.pi, 2 * np.pi), -1.0, low),
        np.where(_passes(a, crest, 2 * np.pi), 1.0, high),
    )


def _remainder(a: Interval, b: Interval) -> Interval:
    wraps = (b.low != b.high) | (np.floor(a.low / b.low) != np.floor(a.high / b.low))
    return _unless(wraps, _hull(*(np.mod(end, b.low) for end in a)), *_hull(0.0, *b))


def _angle(y: Interval, x: Interval) -> Interval:
    corners = _hull(*(np.arctan2(a, b) for a in y for b in x))
    return _unless(_has_zero(y) & (x.low <= 0), corners, -np.pi, np.pi)


def _holds(a: Interval) -> Interval:
    """1 where `a` is not zero."""
    return Interval(1.0 - _has_zero(a), 1.0 * ((a.low != 0) | (a.high != 0)))


def _fails(a: Interval) -> Interval:
    return _difference(Interval(1.0, 1.0), _holds(a))


def _comparison(test: Callable[..., Any], a: Interval, b: Interval) -> Interval:
    apart = _difference(a, b)
    if test in (np.equal, np.not_equal):
        return _fails(apart) if test is np.equal else _holds(apart)
    return _hull(*(1.0 * test(end, 0) for end in apart))


def _choice(condition: Interval, a: Interval, b: Interval) -> Interval:
    surely, possibly = _holds(condition)
    return _unless(surely, _unless(possibly, b, *_hull(*a, *b)), *a)


_RISING = np.add, np.minimum, np.maximum, np.exp, np.sinh, np.tanh, np.arctan, np.arcsinh
_STAIRS = np.sign, np.floor, np.ceil, formula.unit_step
_RULES: dict[Any, Callable[..., Interval]] = {
    **{f: partial(_rising, f) for f in (*_RISING, *_STAIRS)},
    **{f: partial(_within, f, 0, np.inf) for f in (np.sqrt, np.log, np.log10, np.log2)},
    **{f: partial(_within, f, -1, 1) for f in (np.arcsin, np.arccos, np.arctanh)},
    np.arccosh: partial(_within, np.arccosh, 1, np.inf),
    np.negative: lambda a: Interval(-a.high, -a.low),
    np.subtract: _difference,
    np.multiply: _product,
    np.divide: _quotient,
    np.power: _power,
    np.mod: _remainder,
    np.abs: _size,
    np.cosh: lambda a: _rising(np.cosh, _size(a)),
    np.hypot: lambda a, b: _rising(np.hypot, _size(a), _size(b)),
    np.sin: partial(_wave, np.sin, np.pi / 2),
    np.cos: partial(_wave, np.cos, 0.0),
    np.tan: lambda a: _unless(_passes(a, np.pi / 2, np.pi), _rising(np.tan, a)),
    np.arctan2: _angle,
    formula.defined_or: lambda a, b: _unless(np.isfinite(a.high - a.low), b, *a),
    formula.choose: _choice,
    formula.negation: _fails,
    formula.both: lambda a, b: _rising(np.minimum, _holds(a), _holds(b)),
    formula.either: lambda a, b: _rising(np.maximum, _holds(a), _holds(b)),
}


def _rule(function: Callable[..., Any]) -> Callable[..., Interval]:
    if isinstance(function, Recorded):
        return lambda t: Interval(*function.extremes(*t))
    if isinstance(function, partial):  # a comparison, or a product that a switch can make zero
        inner = function.args[0]
        return partial(_comparison, inner) if function.func is formula.truth else _RULES[inner]
    return _RULES[function]


def enclose(program: formula.Program, ranges: Mapping[str, Interval]) -> Interval:
    """Bounds with the broadcast shape of those `ranges` that the formula uses."""
    stack: list[Interval] = []
    with np.errstate(all="ignore"):
        for item in program:
            if isinstance(item, tuple):
                function, count = item
                low, high = _rule(function)(*stack[-count:])
                stack[-count:] = [Interval(np.fmax(low, -np.inf), np.fmin(high, np.inf))]  # no NaN
            elif isinstance(item, str):
                stack.append(ranges[item])
            else:
                stack.append(Interval(np.float64(item), np.float64(item)))
    return stack[0]


def field_bounds(
    program: formula.Program, first: Any, last: Any, t: Interval, normals: Any
) -> Interval:
    """Bounds between the points `first` and `last` (..., d), where the `normals` are constant."""
    ranges = {"t": t}
    for axis, name in enumerate("xyz"[: first.shape[-1]]):
        ranges[name] = _hull(first[..., axis], last[..., axis])
        ranges[f"n{name}"] = Interval(normals[..., axis], normals[..., axis])
    return enclose(program, ranges)


def element_bounds(
    field: Field, mesh: Mesh, elements: Ints, start: Floats, end: Floats
) -> Interval:
    """Bounds (times, elements) from each `start` to its `end`. A callable is only sampled."""
    corners = mesh.points[mesh.elements[elements]]
    normals = mesh.normals[elements]
    t = Interval(start[:, None], end[:, None])
    program = program_of(field)
    if program is None:
        bounds = _hull(field_at(field, corners.mean(axis=1), t.high, normals))
    else:
        bounds = field_bounds(program, corners.min(axis=1), corners.max(axis=1), t, normals)
    return Interval(*(np.broadcast_to(side, (start.size, elements.size)) for side in bounds))

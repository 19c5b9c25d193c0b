"""Interval arithmetic: bounds on a formula while its variables range over intervals.

The bounds may be too wide, but never too narrow. So they reveal a peak that all samples miss. Each
function of the formula language has a rule that maps intervals to an interval, in `_RULES`.
"""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model import formula
from tdbem_mpi.model.case import Field, field_at, history_of
from tdbem_mpi.model.fields import TimeSeries, program_of


class Interval(NamedTuple):
    """Lower and upper bounds: numbers, or arrays that broadcast against each other."""

    low: Any
    high: Any


def _hull(*values: Any) -> Interval:
    """Return the smallest interval that contains all `values`."""
    return Interval(reduce(np.minimum, values), reduce(np.maximum, values))


def _replaced_where(
    mask: Any, bounds: Interval, low: Any = -np.inf, high: Any = np.inf
) -> Interval:
    """Return `bounds`, with [low, high] in their place wherever `mask` is true."""
    return Interval(np.where(mask, low, bounds.low), np.where(mask, high, bounds.high))


def _contains_zero(a: Interval) -> Any:
    return (a.low <= 0) & (a.high >= 0)


def _increasing(function: Callable[..., Any], *operands: Interval) -> Interval:
    """Bound a function that never decreases with any of its arguments."""
    return Interval(function(*(a.low for a in operands)), function(*(a.high for a in operands)))


def _monotonic_on(function: Callable[..., Any], low: float, high: float, a: Interval) -> Interval:
    """Bound a monotonic function whose domain is [low, high]."""
    return _hull(*(function(np.clip(end, low, high)) for end in a))


def _absolute(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high))


def _difference(a: Interval, b: Interval) -> Interval:
    return Interval(a.low - b.high, a.high - b.low)


def _product(a: Interval, b: Interval) -> Interval:
    corners = (np.multiply(x, y) for x in a for y in b)
    return _hull(*(np.where(np.isnan(corner), 0.0, corner) for corner in corners))  # 0 * inf


def _quotient(a: Interval, b: Interval) -> Interval:
    inverse = Interval(np.divide(1.0, b.high), np.divide(1.0, b.low))
    return _product(a, _replaced_where(_contains_zero(b), inverse))


def _power(a: Interval, b: Interval) -> Interval:
    """Bound a**b. Negative bases are ignored unless the exponent is one fixed integer."""
    integer = (b.low == b.high) & (b.low % 1 == 0)
    if np.all(integer & (b.low % 2 == 0)):
        a = _absolute(a)
    ends = [np.where(integer, end, np.maximum(end, 0)) for end in a]
    bounds = _hull(*(np.power(end, exponent) for end in ends for exponent in b))
    return _replaced_where(integer & (b.low < 0) & (a.low < 0) & (a.high >= 0), bounds)


def _contains_periodic(a: Interval, point: float, period: float) -> Any:
    """Return whether `a` contains point + k * period for some integer k."""
    return np.floor((a.high - point) / period) >= np.ceil((a.low - point) / period)


def _sinusoid(function: Callable[..., Any], crest: float, a: Interval) -> Interval:
    """Bound the sine or the cosine, which has a maximum at `crest`."""
    low, high = _hull(*map(function, a))
    return Interval(
        np.where(_contains_periodic(a, crest + np.pi, 2 * np.pi), -1.0, low),
        np.where(_contains_periodic(a, crest, 2 * np.pi), 1.0, high),
    )


def _remainder(a: Interval, b: Interval) -> Interval:
    """Bound a mod b. Where it may wrap around, it can take any value between 0 and b."""
    wraps = (b.low != b.high) | (np.floor(a.low / b.low) != np.floor(a.high / b.low))
    return _replaced_where(wraps, _hull(*(np.mod(end, b.low) for end in a)), *_hull(0.0, *b))


def _angle(y: Interval, x: Interval) -> Interval:
    """Bound atan2(y, x). Across the branch cut it can take any value from -pi to pi."""
    corners = _hull(*(np.arctan2(a, b) for a in y for b in x))
    return _replaced_where(_contains_zero(y) & (x.low <= 0), corners, -np.pi, np.pi)


def _is_nonzero(a: Interval) -> Interval:
    """Bound the truth value (0 or 1) of a != 0."""
    return Interval(1.0 - _contains_zero(a), 1.0 * ((a.low != 0) | (a.high != 0)))


def _is_zero(a: Interval) -> Interval:
    """Bound the truth value (0 or 1) of a == 0."""
    return _difference(Interval(1.0, 1.0), _is_nonzero(a))


def _comparison(test: Callable[..., Any], a: Interval, b: Interval) -> Interval:
    """Bound the truth value (0 or 1) of the comparison `test(a, b)`."""
    difference = _difference(a, b)
    if test in (np.equal, np.not_equal):
        return _is_zero(difference) if test is np.equal else _is_nonzero(difference)
    return _hull(*(1.0 * test(end, 0) for end in difference))


def _choice(condition: Interval, a: Interval, b: Interval) -> Interval:
    """Bound where(condition, a, b): by a or b if the condition is decided, else by both."""
    surely, possibly = _is_nonzero(condition)
    return _replaced_where(surely, _replaced_where(possibly, b, *_hull(*a, *b)), *a)


_INCREASING = np.add, np.minimum, np.maximum, np.exp, np.sinh, np.tanh, np.arctan, np.arcsinh
_STAIRCASES = np.sign, np.floor, np.ceil, formula.unit_step
_RULES: dict[Any, Callable[..., Interval]] = {
    **{f: partial(_increasing, f) for f in (*_INCREASING, *_STAIRCASES)},
    **{f: partial(_monotonic_on, f, 0, np.inf) for f in (np.sqrt, np.log, np.log10, np.log2)},
    **{f: partial(_monotonic_on, f, -1, 1) for f in (np.arcsin, np.arccos, np.arctanh)},
    np.arccosh: partial(_monotonic_on, np.arccosh, 1, np.inf),
    np.negative: lambda a: Interval(-a.high, -a.low),
    np.subtract: _difference,
    np.multiply: _product,
    np.divide: _quotient,
    np.power: _power,
    np.mod: _remainder,
    np.abs: _absolute,
    np.cosh: lambda a: _increasing(np.cosh, _absolute(a)),
    np.hypot: lambda a, b: _increasing(np.hypot, _absolute(a), _absolute(b)),
    np.sin: partial(_sinusoid, np.sin, np.pi / 2),
    np.cos: partial(_sinusoid, np.cos, 0.0),
    np.tan: lambda a: _replaced_where(
        _contains_periodic(a, np.pi / 2, np.pi), _increasing(np.tan, a)
    ),
    np.arctan2: _angle,
    formula.defined_or: lambda a, b: _replaced_where(np.isfinite(a.high - a.low), b, *a),
    formula.choose: _choice,
    formula.negation: _is_zero,
    formula.both: lambda a, b: _increasing(np.minimum, _is_nonzero(a), _is_nonzero(b)),
    formula.either: lambda a, b: _increasing(np.maximum, _is_nonzero(a), _is_nonzero(b)),
}


def _rule(function: Callable[..., Any]) -> Callable[..., Interval]:
    """Return the interval version of an operation in a formula's program."""
    if isinstance(function, TimeSeries):
        return lambda t: Interval(*function.extremes(*t))
    if isinstance(function, partial):  # a comparison, or a product that a switch can make zero
        inner = function.args[0]
        return partial(_comparison, inner) if function.func is formula.truth else _RULES[inner]
    return _RULES[function]


def enclose(program: formula.Program, ranges: Mapping[str, Interval]) -> Interval:
    """Return bounds on a formula while each variable ranges over its interval in `ranges`.

    The bounds have the broadcast shape of those ranges that the formula uses.
    """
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
    """Return bounds on a formula over boxes in space and over the time intervals `t`.

    `first` and `last` (..., d) are opposite corners of the boxes. `normals` (..., d) is constant in
    each box.
    """
    ranges = {"t": t}
    for axis, name in enumerate("xyz"[: first.shape[-1]]):
        ranges[name] = _hull(first[..., axis], last[..., axis])
        ranges[f"n{name}"] = Interval(normals[..., axis], normals[..., axis])
    return enclose(program, ranges)


def element_bounds(
    field: Field, mesh: Mesh, elements: Ints, start: Floats, end: Floats
) -> Interval:
    """Return bounds (times, elements) on a field over each element, from each `start` to its `end`.

    A Python callable cannot be bounded. It is sampled at the element centres, at the `end` times.
    """
    corners = mesh.points[mesh.elements[elements]]
    normals = mesh.normals[elements]
    t = Interval(start[:, None], end[:, None])
    program = program_of(field)
    if program is None:
        bounds = _hull(field_at(field, corners.mean(axis=1), t.high, normals))
    else:
        bounds = field_bounds(program, corners.min(axis=1), corners.max(axis=1), t, normals)
    return Interval(*(np.broadcast_to(side, (start.size, elements.size)) for side in bounds))


class Peak(NamedTuple):
    """The largest absolute value of a function of time, and when it occurs."""

    size: float
    time: float


def find_peak(field: Field, end: float) -> Peak:
    """Return the peak of a field of time alone, between t = 0 and `end`.

    The field is sampled. If interval arithmetic cannot rule out a peak more than 1% higher, the
    interval with the highest bound is sampled more finely. That is done up to three times.
    """
    time = np.linspace(0, end, 4097)
    best = Peak(0.0, 0.0)
    program = program_of(field)
    for _ in range(4):
        midpoints = (time[:-1] + time[1:]) / 2
        sizes = np.abs(history_of(field, midpoints))
        best = max(best, Peak(float(sizes.max()), float(midpoints[sizes.argmax()])))
        if program is None:
            break
        low, high = enclose(program, {"t": Interval(time[:-1], time[1:])})
        bounds = np.maximum(-low, high)
        bounds = np.where(np.isfinite(bounds), bounds, sizes)
        if bounds.max() <= 1.01 * best.size:
            break
        time = np.linspace(time[bounds.argmax()], time[bounds.argmax() + 1], 257)
    return best

"""Fields: the scalar data of a case, as functions of position, time and outward normal.

Each component of a load, a prescribed displacement or an obstacle's motion is a `Field`. It is a
`Constant`, a `PressureComponent`, or a `Varying` field whose rule is a formula or a Python
callable. A time series is an operation within a formula.

Formulas can also be analysed. `separate` writes one as a sum of products g(x) h(t), so that a load
is integrated over the elements once, and not in every step.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model import formula
from tdbem_mpi.model.case import Body, Field, Traction, field_at

_SAMPLES = 100_000  # values of each field, over space and time, that the checks of a case evaluate
_MAX_PRODUCTS = 32  # of a separated field; each has its own load vector, so more go into the rest
_MAX_PROGRAM_LENGTH = 800  # longer formulas are not separated, which bounds the recursion
# Flags for what a subexpression depends on. _SPACE | _TIME is a sum g(x) + h(t); _MIXED is any
# other function of both.
_SPACE = 1
_TIME = 2
_MIXED = 4

Arguments = Mapping[str, ArrayLike]  # the values of x, y, z, t, nx, ny and nz, by name
Rule = Callable[[Arguments], Any]  # what computes the values of a `Varying` field


@dataclass(frozen=True)
class Constant:
    """A field with the same value everywhere and at all times."""

    value: float

    def __call__(
        self, x: ArrayLike, y: ArrayLike, t: ArrayLike, *normal: ArrayLike, z: ArrayLike = 0.0
    ) -> Floats:
        return np.array(self.value)


@dataclass(frozen=True, eq=False)
class Varying:
    """A field computed by `rule`: a formula or a function of position, time and normal.

    A value that is not finite raises CaseError.
    """

    label: str  # the file and key, for messages
    rule: Rule
    variables: tuple[str, ...]  # those that the rule reads
    checked: bool = True  # if False, a value that is not finite becomes 0 and is no error

    def __call__(
        self, x: ArrayLike, y: ArrayLike, t: ArrayLike, *normal: ArrayLike, z: ArrayLike = 0.0
    ) -> Floats:
        nx, ny, nz = (*normal, 0.0, 0.0, 0.0)[:3]
        arguments = {"x": x, "y": y, "z": z, "t": t, "nx": nx, "ny": ny, "nz": nz}
        value = np.asarray(self.rule(arguments), dtype=float)
        if np.isfinite(value).all():
            return value
        if not self.checked:
            return np.where(np.isfinite(value), value, 0.0)
        bad, *used = np.broadcast_arrays(value, *(arguments[name] for name in self.variables))
        first = np.flatnonzero(~np.isfinite(bad))[0]
        where = ", ".join(
            f"{name} = {array.flat[first]:.9g}"
            for name, array in zip(self.variables, used, strict=True)
        )
        at = f" at {where}" if where else ""
        raise CaseError(
            f"{self.label}: the value is not finite ({bad.flat[first]}){at}. Change the formula,"
            " or switch it off there with H(...) or where(...)."
        )


@dataclass(frozen=True, eq=False)
class PythonRule:
    """Evaluates a user's Python function, given the values of x, y, z, t, nx, ny and nz by name.

    It is called with arrays, or point by point if it accepts only numbers.
    """

    label: str
    function: Callable[..., Any]
    positional: tuple[str, ...]  # the variables that it takes by position
    named: tuple[str, ...]  # the variables that it takes by keyword

    def _call(self, *values: Any) -> Any:
        count = len(self.positional)
        return self.function(*values[:count], **dict(zip(self.named, values[count:], strict=True)))

    def __call__(self, arguments: Arguments) -> Floats:
        values = [np.asarray(arguments[name], float) for name in self.positional + self.named]
        shape = np.broadcast_shapes(*(value.shape for value in values))
        try:
            with np.errstate(all="ignore"):
                try:
                    # Copies, because the function may write into its arguments.
                    result = np.asarray(self._call(*(v + np.zeros(shape) for v in values)))
                except (TypeError, ValueError):  # such as math.sin(t), or `if t < 1`
                    result = np.asarray(np.vectorize(self._call, otypes=[float])(*values))
            if result.dtype.kind not in "biuf":
                raise TypeError(f"it returned values of type {result.dtype}")
            if result.shape not in ((), shape):
                raise ValueError(f"it returned shape {result.shape} for arguments of shape {shape}")
        except Exception as error:
            raise CaseError(
                f"{self.label}: the function failed ({type(error).__name__}: {error}). "
                "It must return one real number for each point and time."
            ) from error
        return result.astype(float)


def python_rule(
    label: str, function: Callable[..., Any], allowed: Sequence[str], dimension: int
) -> PythonRule:
    """Wrap a user's function for a field, and find from its signature which variables it takes.

    `label` is the file and key, for messages. `allowed` names the variables that this key may use.
    If the required parameters are named like variables (x, t, nx, ...), they are passed by name.
    Otherwise the `allowed` coordinates and t are passed by position, in that order; a function with
    dimension + 1 required parameters gets all coordinates and t.
    """
    known = formula.in_dimension(formula.VARIABLES, dimension)
    in_order = (*"xyz"[:dimension], "t")
    by_position = tuple(name for name in allowed if name in in_order)
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return PythonRule(label, function, by_position, ())
    plain = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    keywords = [p for p in parameters if p.kind == p.VAR_KEYWORD]
    needed = [p for p in parameters if p.default is p.empty and p not in keywords]
    if all(p in plain and p.name in known for p in needed):
        named = tuple(p.name for p in plain if p.name in known)
        if keywords:
            named += tuple(name for name in allowed if name not in named)
        return PythonRule(label, function, (), named)
    if len(needed) == dimension + 1:
        return PythonRule(label, function, in_order, ())
    return PythonRule(label, function, by_position, ())


@dataclass(frozen=True, eq=False)
class FormulaRule:
    """Evaluates a parsed formula, given the values of x, y, z, t, nx, ny and nz by name.

    The formula may contain time series. Unlike a Python callable, it can be bounded and separated.
    """

    program: formula.Program

    def __call__(self, arguments: Arguments) -> Any:
        return formula.evaluate(self.program, arguments)

    def frozen_at(self, time: float, fallback: float) -> "FormulaRule":
        """Return the formula with t = `time`; wherever that is not finite, with t = `fallback`."""
        first, second = (
            tuple(t if item == "t" else item for item in self.program) for t in (time, fallback)
        )
        return FormulaRule((*first, *second, (formula.defined_or, 2)))


def program_of(field: Field) -> formula.Program | None:
    """Return the postfix program of a constant or a formula, and None for any other field."""
    if isinstance(field, Constant):
        return (field.value,)
    if isinstance(field, Varying) and isinstance(field.rule, FormulaRule):
        return field.rule.program
    return None


def varies_in_space(field: Field) -> bool:
    """Return whether a `Varying` field depends on x, y or z. Any other field gives False."""
    return isinstance(field, Varying) and bool({"x", "y", "z"} & set(field.variables))


def zero_where_undefined(field: Field) -> Field:
    """Return the same field, but with 0 in place of an error where its value is not finite.

    Adaptive quadrature needs this. It closes in on a point such as x = 0 in sin(x)/x or log(abs(x))
    and finally hits it, although the integral exists.
    """
    return replace(field, checked=False) if isinstance(field, Varying) else field


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """Sampled values as a function of time, interpolated linearly."""

    times: Floats  # (samples,), never decreasing
    values: Floats  # (samples,)
    beyond: float | None  # the value before and after the samples; None holds the nearest one

    def __call__(self, t: ArrayLike) -> Floats:
        return np.asarray(
            np.interp(np.asarray(t), self.times, self.values, self.beyond, self.beyond)
        )

    def means(self, time: Floats) -> Floats:
        """Return the exact mean value over each interval between consecutive entries of `time`."""
        first, last = np.searchsorted(self.times, time[[0, -1]])
        cuts = np.union1d(time, self.times[first:last])
        areas = np.diff(cuts) * self((cuts[:-1] + cuts[1:]) / 2)
        return np.asarray(np.add.reduceat(areas, np.searchsorted(cuts, time[:-1])) / np.diff(time))

    def extremes(self, start: Floats, end: Floats) -> tuple[Floats, Floats]:
        """Return the minimum and the maximum of the series from each `start` to its `end`."""
        ends = np.array([self(start), self(end)]).reshape(2, -1)
        low = ends.min(axis=0)
        high = ends.max(axis=0)
        rows = np.searchsorted(self.times, [np.ravel(start), np.ravel(end)]).T
        some = np.flatnonzero(rows[:, 0] < rows[:, 1])
        if some.size:
            some = some[rows[some, 0].argsort()]  # `reduceat` also runs through the gaps between
            first = rows[some].min()
            last = rows[some].max()
            values = np.append(self.values[first:last], 0)
            cuts = rows[some].ravel() - first
            low[some] = np.minimum(low[some], np.minimum.reduceat(values, cuts)[::2])
            high[some] = np.maximum(high[some], np.maximum.reduceat(values, cuts)[::2])
        return low.reshape(np.shape(start)), high.reshape(np.shape(start))


def evaluate_product(first: Field, second: Field, arguments: Arguments) -> Any:
    """Evaluate the product of two fields at `arguments`, the values of x, y, z, t, nx, ny and nz.

    `partial(evaluate_product, first, second)` can serve as the rule of a `Varying` field.
    """
    x, y, z, t, *normal = (arguments[name] for name in formula.VARIABLES)
    with np.errstate(all="ignore"):
        return first(x, y, t, *normal, z=z) * second(x, y, t, *normal, z=z)


@dataclass(frozen=True)
class PressureComponent:
    """The component along `axis` of the traction -p n, for a pressure field p."""

    pressure: Field
    axis: int

    def __call__(
        self, x: ArrayLike, y: ArrayLike, t: ArrayLike, *normal: ArrayLike, z: ArrayLike = 0.0
    ) -> Floats:
        along = np.asarray(normal[self.axis] if normal else 0.0)
        return np.asarray(-self.pressure(x, y, t, *normal, z=z) * along)


def scalar_loads(traction: Traction, normals: Floats) -> list[tuple[Field, Floats]]:
    """Write a traction as a sum of scalar fields times directions, and return those pairs.

    Each direction has the shape of `normals` (elements, d). A pressure gives one pair, with the
    direction -n. Any other traction gives one pair for each component that is not zero.
    """
    first = traction.components[0]
    if isinstance(first, PressureComponent):
        return [(first.pressure, -normals)]
    axes = np.eye(normals.shape[1])
    return [
        (field, np.broadcast_to(axis, normals.shape))
        for field, axis in zip(traction.components, axes, strict=True)
        if field != Constant(0.0)
    ]


def sample_field(
    field: Field, points: Floats, times: Floats, normals: Floats | None = None
) -> Floats:
    """Evaluate a field at `points` (count, d): (times, count), or (1, count) if constant in time.

    Like every evaluation of a field, this raises CaseError for a value that is not finite.
    """
    return field_at(field, points, times[:, None], normals) + np.zeros((1, len(points)))


def sample_times(step: float, steps: int, end: float, elements: int) -> Floats:
    """Return the times at which the data of a case are sampled to check them before the run.

    The run has `steps` time steps of length `step`, and no sample lies after the time `end`.
    `elements` is the number of elements to be sampled. A small case is sampled at every step, and
    a large one at fewer times, which include t = 0, the first step and the last.
    """
    count = max(32, _SAMPLES // elements)
    index: Floats = np.arange(steps + 1, dtype=np.float64)
    if count < steps:  # uneven spacing keeps the samples off the zeros of a periodic load
        index = np.append(0.0, np.round(np.linspace(1, steps**0.8, count) ** 1.25))
    return np.minimum(step * index, end)


def element_centres(mesh: Mesh, elements: Ints) -> Floats:
    """Return the centroids (count, d) of some elements."""
    return np.asarray(mesh.points[mesh.elements[elements]].mean(axis=1))


def fixed_components(body: Body) -> Bools:
    """Return the mask (elements, d) of the components that have a Dirichlet condition."""
    fixed = np.zeros(body.mesh.elements.shape, dtype=bool)
    for condition in body.displacements:
        fixed[condition.elements] |= [part is not None for part in condition.components]
    return fixed


class Product(NamedTuple):
    """One separable term of a field: shape(x, n) * history(t)."""

    shape: Field  # of the position and the normal
    history: Field  # of time


@dataclass(frozen=True)
class SeparatedField:
    """A field as a sum of separable `products`, plus a `rest` that could not be separated."""

    products: tuple[Product, ...] = ()
    rest: Field | None = None


def _variables(program: formula.Program) -> tuple[str, ...]:
    return tuple(name for name in formula.VARIABLES if name in program)


def _is_mixed(program: formula.Program) -> bool:
    """Return whether a program depends on both time and space."""
    return "t" in program and len(_variables(program)) > 1


def _without_switch(function: Any) -> Any:
    """Unwrap an np.multiply or np.divide from `formula.switched`. Return other functions as is."""
    if isinstance(function, partial) and function.func is formula.switched:
        return function.args[0]
    return function


def _operator(program: formula.Program) -> object:
    """Return the outermost operation of a program, which is its last item."""
    assert isinstance(program[-1], tuple)
    return _without_switch(program[-1][0])


def _two_operands(program: formula.Program) -> tuple[formula.Program, formula.Program]:
    """Return the programs of the left and right operands of a program's outermost operation."""
    start = len(program) - 1
    missing = 1
    while missing:
        start -= 1
        item = program[start]
        missing += (item[1] if isinstance(item, tuple) else 0) - 1
    return program[:start], program[start:-1]


def _terms(program: formula.Program) -> Iterator[formula.Program]:
    """Yield the terms of a sum, with their signs. Only sums that mix space and time are split."""
    operator = _operator(program) if _is_mixed(program) else None
    if operator not in (np.add, np.subtract):
        yield program
        return
    left, right = _two_operands(program)
    yield from _terms(left)
    for term in _terms(right):
        yield term if operator is np.add else (*term, (np.negative, 1))


def _factors(program: formula.Program) -> tuple[formula.Program, formula.Program] | None:
    """Return programs g and h with program = g(x) h(t), or None if it is no such product."""
    if not _is_mixed(program):
        return ((1.0,), program) if "t" in program else (program, (1.0,))
    operator = _operator(program)
    if operator is np.negative:
        inner = _factors(program[:-1])
        if inner is None:
            return None
        return inner[0] + program[-1:], inner[1]
    if operator not in (np.multiply, np.divide):
        return None
    left, right = map(_factors, _two_operands(program))
    if left is None or right is None:
        return None
    space, time = (
        a if b == (1.0,) else a + b + program[-1:] for a, b in zip(left, right, strict=True)
    )
    return space, time


def _with_program(field: Varying, program: formula.Program) -> Varying:
    return replace(field, rule=FormulaRule(program), variables=_variables(program))


def separate(field: Field) -> SeparatedField:
    """Write a field as a sum of products g(x) h(t), plus a remainder that is not separable."""
    one = Constant(1.0)
    program = program_of(field)
    if field == Constant(0.0):
        return SeparatedField()
    if isinstance(field, Constant) or (isinstance(field, Varying) and "t" not in field.variables):
        return SeparatedField((Product(field, one),))
    if isinstance(field, Varying) and field.variables == ("t",):
        return SeparatedField((Product(one, field),))
    if program is None or not isinstance(field, Varying) or len(program) > _MAX_PROGRAM_LENGTH:
        return SeparatedField(rest=field)
    products: list[Product] = []
    rest: formula.Program = ()
    for term in _terms(program):
        factors = _factors(term)
        if factors is None or len(products) == _MAX_PRODUCTS:
            rest = (*rest, *term, (np.add, 2)) if rest else term
        else:
            products.append(Product(*(_with_program(field, factor) for factor in factors)))
    return SeparatedField(tuple(products), _with_program(field, rest) if rest else None)


def _dependence(function: Any, parts: list[int]) -> int:
    """Return how the result of `function` depends on space and time, as bit flags.

    `parts` has the flags of its operands. 0 is a constant, _SPACE is g(x), _TIME is h(t), both
    together are g(x) + h(t), and _MIXED is any other function of space and time.
    """
    function = _without_switch(function)
    kind = int(np.bitwise_or.reduce(parts))
    scaled = (function is np.multiply and 0 in parts) or (function is np.divide and not parts[1])
    linear = scaled or function in (np.add, np.subtract, np.negative, np.positive)
    return kind if linear or kind != _SPACE | _TIME else _MIXED


def is_space_plus_time(field: Field) -> bool:
    """Return whether a field has the form g(x) + h(t), as far as its formula shows.

    Such a field changes by the same amount everywhere, like the clearance of a rigid punch.
    """
    program = program_of(field)
    if program is None:
        return "t" not in getattr(field, "variables", "t")
    stack: list[int] = []
    for item in program:
        if isinstance(item, tuple):
            stack[-item[1] :] = [_dependence(item[0], stack[-item[1] :])]
        elif isinstance(item, str):
            stack.append(_TIME if item == "t" else _SPACE)
        else:
            stack.append(0)
    return stack[0] < _MIXED

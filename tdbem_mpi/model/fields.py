"""The kinds of `Field`: constants, formulas, Python callables, time series and products."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdbem_mpi.arrays import Floats
from tdbem_mpi.errors import CaseError
from tdbem_mpi.model import formula
from tdbem_mpi.model.case import Field, Traction

Arguments = Mapping[str, ArrayLike]
Rule = Callable[[Arguments], Any]


@dataclass(frozen=True)
class Constant:
    value: float

    def __call__(
        self, x: ArrayLike, y: ArrayLike, t: ArrayLike, *normal: ArrayLike, z: ArrayLike = 0.0
    ) -> Floats:
        return np.array(self.value)


@dataclass(frozen=True, eq=False)
class Varying:
    """The values of a rule, checked to be finite."""

    label: str  # the file and key, for messages
    rule: Rule
    variables: tuple[str, ...]  # those that the rule reads
    checked: bool = True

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
        raise CaseError(
            f"{self.label}: the value is not finite ({bad.flat[first]}){' at ' * bool(where)}"
            f"{where}. Change it, or switch it off there with H(...) or where(...)."
        )


@dataclass(frozen=True, eq=False)
class PythonRule:
    """Calls a user's function with arrays, or point by point if it takes only numbers."""

    label: str
    function: Callable[..., Any]
    positional: tuple[str, ...]
    named: tuple[str, ...]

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
    """Pass the variables that the signature names, or else the position and then t."""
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
        named += tuple(name for name in allowed if keywords and name not in named)
        return PythonRule(label, function, (), named)
    return PythonRule(
        label, function, in_order if len(needed) == dimension + 1 else by_position, ()
    )


@dataclass(frozen=True, eq=False)
class FormulaRule:
    """A formula, which may hold time series. Unlike a callable, it can be analysed."""

    program: formula.Program

    def __call__(self, arguments: Arguments) -> Any:
        return formula.evaluate(self.program, arguments)

    def at_first_of(self, time: float, fallback: float) -> "FormulaRule":
        """The formula at a `time`, or at the `fallback` wherever it has no value then."""
        first, second = (
            tuple(t if item == "t" else item for item in self.program) for t in (time, fallback)
        )
        return FormulaRule((*first, *second, (formula.defined_or, 2)))


def program_of(field: Field) -> formula.Program | None:
    if isinstance(field, Constant):
        return (field.value,)
    if isinstance(field, Varying) and isinstance(field.rule, FormulaRule):
        return field.rule.program
    return None


def varies_in_space(field: Field) -> bool:
    return isinstance(field, Varying) and bool({"x", "y", "z"} & set(field.variables))


def unchecked(field: Field) -> Field:
    """The field with 0 where it is not finite. A search that closes in on a point such as x = 0 in
    sin(x)/x or log(abs(x)) hits it in the end, although the integral exists.
    """
    return replace(field, checked=False) if isinstance(field, Varying) else field


@dataclass(frozen=True, eq=False)
class Recorded:
    """A time series, linear between its samples."""

    times: Floats
    values: Floats
    beyond: float | None  # the value outside them; None holds the nearest one

    def __call__(self, t: ArrayLike) -> Floats:
        return np.asarray(
            np.interp(np.asarray(t), self.times, self.values, self.beyond, self.beyond)
        )

    def means(self, time: Floats) -> Floats:
        """Exactly, over the steps between the `time`s."""
        first, last = np.searchsorted(self.times, time[[0, -1]])
        cuts = np.union1d(time, self.times[first:last])
        areas = np.diff(cuts) * self((cuts[:-1] + cuts[1:]) / 2)
        return np.asarray(np.add.reduceat(areas, np.searchsorted(cuts, time[:-1])) / np.diff(time))

    def extremes(self, start: Floats, end: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest value from each `start` to its `end`."""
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


def product_rule(first: Field, second: Field, arguments: Arguments) -> Any:
    x, y, z, t, *normal = (arguments[name] for name in formula.VARIABLES)
    with np.errstate(all="ignore"):
        return first(x, y, t, *normal, z=z) * second(x, y, t, *normal, z=z)


@dataclass(frozen=True)
class PressureComponent:
    """One component of the traction -p n."""

    pressure: Field
    axis: int

    def __call__(
        self, x: ArrayLike, y: ArrayLike, t: ArrayLike, *normal: ArrayLike, z: ArrayLike = 0.0
    ) -> Floats:
        along = np.asarray(normal[self.axis] if normal else 0.0)
        return np.asarray(-self.pressure(x, y, t, *normal, z=z) * along)


def scalar_loads(traction: Traction, normals: Floats) -> list[tuple[Field, Floats]]:
    """Fields, and the traction (elements, d) that a value of 1 stands for. A pressure is one."""
    first = traction.components[0]
    if isinstance(first, PressureComponent):
        return [(first.pressure, -normals)]
    axes = np.eye(normals.shape[1])
    return [
        (field, np.broadcast_to(axis, normals.shape))
        for field, axis in zip(traction.components, axes, strict=True)
        if field != Constant(0.0)
    ]

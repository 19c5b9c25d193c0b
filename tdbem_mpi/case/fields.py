"""The kinds of `Field`: constants, formulas, Python callables, time series and products."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case import formula
from tdbem_mpi.case.problem import Field
from tdbem_mpi.errors import CaseError

Arguments = Mapping[str, ArrayLike]
Rule = Callable[[Arguments], Any]


@dataclass(frozen=True)
class Constant:
    value: float

    def __call__(
        self, x: ArrayLike, y: ArrayLike, t: ArrayLike, nx: ArrayLike = 0.0, ny: ArrayLike = 0.0
    ) -> Floats:
        return np.array(self.value)


@dataclass(frozen=True, eq=False)
class Varying:
    """The values of a rule, checked to be finite."""

    label: str  # the file and key, for messages
    rule: Rule
    variables: tuple[str, ...]  # those that the rule reads

    def __call__(
        self, x: ArrayLike, y: ArrayLike, t: ArrayLike, nx: ArrayLike = 0.0, ny: ArrayLike = 0.0
    ) -> Floats:
        arguments = {"x": x, "y": y, "t": t, "nx": nx, "ny": ny}
        value = np.asarray(self.rule(arguments), dtype=float)
        if np.isfinite(value).all():
            return value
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


def python_rule(label: str, function: Callable[..., Any], allowed: Sequence[str]) -> PythonRule:
    """Pass the variables that the signature names, or else (x, y, t) by position."""
    by_position = tuple(name for name in allowed if name in ("x", "y", "t"))
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return PythonRule(label, function, by_position, ())
    plain = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    keywords = [p for p in parameters if p.kind == p.VAR_KEYWORD]
    needed = [p for p in parameters if p.default is p.empty and p not in keywords]
    if all(p in plain and p.name in formula.VARIABLES for p in needed):
        named = tuple(p.name for p in plain if p.name in formula.VARIABLES)
        named += tuple(name for name in allowed if keywords and name not in named)
        return PythonRule(label, function, (), named)
    return PythonRule(label, function, ("x", "y", "t") if len(needed) == 3 else by_position, ())


def series_rule(times: Floats, values: Floats, beyond: float | None, arguments: Arguments) -> Any:
    """Linear between the samples. Outside them `beyond`, or the nearest sample if that is None."""
    return np.interp(np.asarray(arguments["t"], dtype=float), times, values, beyond, beyond)


def product_rule(first: Field, second: Field, arguments: Arguments) -> Any:
    with np.errstate(all="ignore"):
        return first(**arguments) * second(**arguments)


@dataclass(frozen=True)
class PressureComponent:
    """One component of the traction -p n."""

    pressure: Field
    axis: int

    def __call__(
        self, x: ArrayLike, y: ArrayLike, t: ArrayLike, nx: ArrayLike = 0.0, ny: ArrayLike = 0.0
    ) -> Floats:
        return np.asarray(-self.pressure(x, y, t, nx, ny) * np.asarray(ny if self.axis else nx))

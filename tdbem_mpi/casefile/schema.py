"""The tables and keys of a case file, with the checks that need only one value."""

import math
import re
from collections.abc import Callable
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator as After
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

from tdbem_mpi.mesh.generate.subdivision import MAX_ELEMENTS
from tdbem_mpi.model import formula
from tdbem_mpi.runtime.messages import brief

LARGEST = 1e30  # keeps every product of a few inputs within floating point
MAX_GRADING = 12
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
T = TypeVar("T")


def _number(value: Any) -> float:
    if isinstance(value, str):
        try:
            number = formula.evaluate(formula.parse(value, ()), {})
        except formula.FormulaError as error:
            raise ValueError(f"{brief(value)} is not a number: {error}") from None
    elif isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"found {brief(value)}. Give a number.")
    else:
        number = value
    if not abs(number) <= LARGEST:
        raise ValueError(f"found {brief(value)}. Give a finite number, within {LARGEST:g} of 0.")
    return float(number)


def _within(low: float, high: float = math.inf, whole: bool = False) -> PlainValidator:
    def check(value: Any) -> float:
        number = _number(value)
        if not low <= number <= high or (whole and number != int(number)):
            kind = "a whole number" if whole else "a number"
            span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
            wanted = "a positive number" if number <= 0 < low < 1 else f"{kind} {span}"
            raise ValueError(f"found {brief(value)}. Give {wanted}.")
        return int(number) if whole else number

    return PlainValidator(check)


def _compression(value: float) -> float:
    if value != 0 and not 1e-12 <= value <= 1e-4:
        raise ValueError(f"found {value:g}. Give 0, or a tolerance from 1e-12 to 1e-4.")
    return value


def _name(value: Any) -> str:
    if isinstance(value, int) and not isinstance(value, bool) and abs(value) < LARGEST:
        return str(value)
    if not isinstance(value, str) or _CONTROL.search(value):
        raise ValueError(f"found {brief(value)}. Give a name in quotes, on one line.")
    return value


def _sides(value: Any) -> str | list[str]:
    return [_name(item) for item in value] if isinstance(value, list) else _name(value)


def _column(value: Any) -> str | int:
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, bool) or not isinstance(value, int) or not 0 < value < LARGEST:
        raise ValueError(f"found {brief(value)}. Give a column's name, or its number from 1.")
    return value


def _value(value: Any) -> Any:
    if isinstance(value, dict):
        return Series.model_validate(value)
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, list):
        raise ValueError(f"found {brief(value)}. Give one number or formula.")
    return value if callable(value) else _number(value)


def _components(value: Any) -> Any:
    if not isinstance(value, list):
        raise ValueError(
            f"found {brief(value)}. Give two components, as in [0, 1], or three for a solid."
        )
    return value


def _numbers(value: Any) -> float | tuple[float, ...]:
    return tuple(map(_number, value)) if isinstance(value, list) else _number(value)


def _named(value: Any) -> Any:
    if not isinstance(value, dict):
        raise ValueError(
            f'found {brief(value)}. Give names and formulas, as in {{ top = "y > 0" }}.'
        )
    return {_name(name): item for name, item in value.items()}


def _wave_kind(value: Any) -> Any:
    kind = value.strip().upper() if isinstance(value, str) else value
    if kind == "SH":
        raise ValueError(
            "in two dimensions all motion lies in the plane, so there is no SH wave. In three, give"
            ' "S" and a polarization.'
        )
    return kind


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


_word = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
Number = Annotated[float, PlainValidator(_number)]
Positive = Annotated[float, _within(1 / LARGEST)]
Name = Annotated[str, PlainValidator(_name)]
Vector = Annotated[tuple[T, ...], BeforeValidator(_components)]  # dimension.py checks the length
Numbers = Annotated[float | tuple[float, ...], PlainValidator(_numbers)]
Many = Annotated[list[T], BeforeValidator(_listed)]  # a lone item counts as a list of one
Sides = Annotated[str | list[str], PlainValidator(_sides)]
Column = Annotated[str | int, PlainValidator(_column)]
_PlaneShape = Literal["polygon", "disk", "line", "half-plane", "plane"]
_SolidShape = Literal["box", "sphere", "half-space", "space"]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Series(Table):
    file: Name
    column: Column | None = None
    time: Column | None = None
    scale: Annotated[Any, PlainValidator(_value)] = 1.0
    time_scale: Positive = 1.0
    time_offset: Number | None = None
    interval: Positive | None = None
    outside: Annotated[Literal["refuse", "zero", "hold"], _word] = "refuse"
    decimal: Literal[".", ","] | None = None
    sha256: Name | None = None


Value = Annotated[float | str | Series | Callable[..., Any], PlainValidator(_value)]


class Material(Table):
    density: Positive
    cp: Positive | None = None
    cs: Positive | None = None
    young: Positive | None = None
    poisson: Number | None = None
    plane: Annotated[Literal["strain", "stress"] | None, _word] = None


class Hole(Table):
    points: list[Vector[Number]] | None = None
    sides: Sides | None = None
    center: Vector[Number] | None = None
    radius: Positive | None = None
    elements: Annotated[int, _within(3, MAX_ELEMENTS, whole=True)] | None = None


class Refine(Table):
    at: Vector[Number]
    radius: Annotated[float, _within(0)]
    h: Positive


class Geometry(Table):
    shape: Annotated[Literal[_PlaneShape, _SolidShape, "mesh"], _word]
    points: list[Vector[Number]] | None = None
    sides: Sides | None = None
    holes: Many[Hole] | None = None
    center: Vector[Number] | None = None
    radius: Positive | None = None
    elements: Annotated[int, _within(3, MAX_ELEMENTS, whole=True)] | None = None
    file: Name | None = None
    sha256: Name | None = None
    region: Name | None = None
    scale: Positive | None = None
    h: Positive | None = None
    grading: Annotated[int, _within(0, MAX_GRADING, whole=True)] = 0
    domain: Annotated[Literal["interior", "exterior"], _word] = "interior"
    from_: Numbers | None = Field(None, alias="from")
    to: Numbers | None = None
    absorber: Positive | None = None
    refine: Many[Refine] | None = None
    where: Annotated[dict[str, Value], BeforeValidator(_named)] | None = None


class Crack(Table):
    name: Name
    body: Name | None = None
    points: list[Vector[Number]] | None = None
    center: Vector[Number] | None = None
    radius: Positive | None = None
    angles: Many[Number] | None = None
    normal: Vector[Number] | None = None
    curve: Many[Name] | None = None
    surface: Many[Name] | None = None
    file: Name | None = None
    sha256: Name | None = None
    scale: Positive | None = None
    h: Positive | None = None
    grading: Annotated[int, _within(0, MAX_GRADING, whole=True)] | None = None
    overlap: Annotated[Literal["warn", "intended"] | None, _word] = None


class Prestress(Table):
    xx: Value | None = None
    yy: Value | None = None
    xy: Value | None = None
    zz: Value | None = None
    xz: Value | None = None
    yz: Value | None = None


class Motion(Table):
    velocity: Vector[Number] = (0.0, 0.0)
    gravity: Vector[Number] = (0.0, 0.0)
    spin: Numbers | None = None


class Exact(Table):
    displacement: Vector[Value]


class Body(Table):
    material: Material
    geometry: Geometry
    motion: Motion = Field(default_factory=Motion)
    exact: Exact | None = None


class Time(Table):
    end: Positive
    step: Positive | None = None
    start: Annotated[Literal["rest", "equilibrium"] | None, _word] = None


class Boundary(Table):
    on: Many[Name]
    displacement: Vector[Value] | None = None
    traction: Vector[Value] | None = None
    pressure: Value | None = None


class Force(Table):
    at: Vector[Number]
    value: Vector[Value]
    body: Name | None = None


class Plane(Table):
    normal: Vector[Number]
    offset: Value = 0.0
    shift: Vector[Value] | None = None


class Circle(Table):
    center: Vector[Value]
    radius: Value


class Friction(Table):
    coulomb: Annotated[float, _within(0)] | None = None
    tresca: Annotated[float, _within(0)] | None = None
    static: Annotated[float, _within(0)] | None = None
    dynamic: Annotated[float, _within(0)] | None = None
    distance: Positive | None = None


class Contact(Table):
    name: Name | None = None
    on: Many[Name]
    plane: Plane | None = None
    clearance: Value | None = None
    circle: Circle | None = None
    sphere: Circle | None = None
    against: Many[Name] | None = None
    friction: Friction | None = None


class Wave(Table):
    kind: Annotated[Literal["P", "S"], BeforeValidator(_wave_kind)]
    direction: Vector[Number]
    stress: Value
    origin: Vector[Number] | None = None
    polarization: Vector[Number] | None = None


class Probe(Table):
    name: Name
    at: Vector[Number]
    body: Name | None = None


class Method(Table):
    preset: Annotated[Literal["default", "paper"] | None, _word] = None
    formulation: Annotated[Literal["symmetric", "nonsymmetric"], _word] = "symmetric"
    traction_degree: Annotated[int, _within(0, 1, whole=True)] | None = None
    multiplier: Annotated[Literal["nodal", "element"], _word] = "nodal"
    constraint: Annotated[Literal["end", "mean"], _word] = "end"
    solver: Annotated[Literal["newton", "uzawa", "uzawa-spacetime"], _word] = "newton"
    tolerance: Annotated[float, _within(1e-16, 0.5)] | None = None
    rho: Positive | None = None
    max_iterations: Annotated[int, _within(1, 1e9, whole=True)] | None = None
    quadrature: Annotated[Literal["default", "fine", "finest"], _word] = "default"
    compression: Annotated[Number, After(_compression)] = 1e-7
    free_traction: Annotated[Literal["zero", "solved"] | None, _word] = None


class Common(Table):
    """The tables that do not belong to one body."""

    time: Time
    crack: Many[Crack] | None = None
    prestress: Prestress | None = None
    boundary: Many[Boundary] = Field(default_factory=list)
    force: Many[Force] | None = None
    wave: Many[Wave] | None = None
    contact: Many[Contact] = Field(default_factory=list)
    probe: Many[Probe] = Field(default_factory=list)
    method: Method = Field(default_factory=Method)
    large_strains: Annotated[Literal["warn", "intended"] | None, _word] = None


class OneBody(Common, Body):
    pass


class SeveralBodies(Common):
    bodies: dict[str, Body]

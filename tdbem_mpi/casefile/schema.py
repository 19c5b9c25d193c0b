"""The tables and keys of a case, as pydantic models, with the checks that need only one value.

Each class is one table of the case file, and each field is a key; the manual describes them. A
validator raises ValueError with a text that follows the key. Checks that involve several keys are
in `validation.py`, and in the modules that read each table.
"""

import math
import numbers
import re
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import AfterValidator as After
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, TypeAdapter

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.generate.subdivision import MAX_ELEMENTS
from tdbem_mpi.model import formula
from tdbem_mpi.runtime.messages import brief

LARGEST = 1e30  # keeps every product of a few inputs within floating point
MAX_GRADING = 12  # halvings toward a corner or a crack tip
MAX_SIDES = 2000  # names of sides; each costs a mask over all elements
ARRAY_DIGEST = "<array "  # starts the text that stands for a large array in a stored case
_FACET_WIDTHS_3D = {
    3,
    4,
    6,
    8,
    9,
}  # nodes of triangles and quadrilaterals, of first or second order
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
T = TypeVar("T")


def dotted(path: Sequence[str | int]) -> str:
    """Return a path through the tables as the key that messages use, such as "contact[0].on"."""
    parts = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)
    return "".join(parts).removeprefix(".")


def _number(value: Any) -> float:
    """Return a finite number, which may be written as a constant formula such as "2 * pi"."""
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
    """Return a validator for a number from `low` to `high`, which is an integer if `whole`."""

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
    """Return a name as text. An integer serves too, as for a numbered Gmsh group."""
    if isinstance(value, int) and not isinstance(value, bool) and abs(value) < LARGEST:
        return str(value)
    if not isinstance(value, str) or _CONTROL.search(value):
        raise ValueError(f"found {brief(value)}. Give a name in quotes, on one line.")
    return value


def _sides(value: Any) -> str | list[str]:
    return [_name(item) for item in value] if isinstance(value, list) else _name(value)


def _numeric_array(value: Any, rows: str) -> Floats:
    """Return a new 2D array of finite floats. `rows` tells, for messages, what each row holds."""
    if isinstance(value, str) and value.startswith(ARRAY_DIGEST):
        raise ValueError("a stored case has only the hash of a large array. Give the array itself.")
    try:
        array = np.asarray(value)
    except ValueError:
        lengths = [len(row) if isinstance(row, list | np.ndarray) else 1 for row in value]
        row = next((i for i, length in enumerate(lengths) if length != lengths[0]), 0)
        found = f": row 0 has {lengths[0]} entries, and row {row} has {lengths[row]}" if row else ""
        raise ValueError(
            f"it is ragged{found}. Give rows of one length, each with {rows}."
        ) from None
    if array.ndim == 0:
        raise ValueError(
            f"found {_one_line(value)}. Give an array or a list of rows, each with {rows}."
        )
    if array.size == 0:
        raise ValueError(f"it is empty. Give at least one row, with {rows}.")
    if array.ndim != 2:
        raise ValueError(f"found the shape {array.shape}. Give a 2D array: rows, each with {rows}.")
    if array.dtype.kind not in "iuf":
        for item in array.astype(object).flat:
            if not isinstance(item, numbers.Real):
                raise ValueError(f"found {_one_line(item)}. Give only real numbers.")
            _number(item if isinstance(item, int) else float(item))  # no booleans or huge integers
    array = np.array(array, dtype=float, order="C")
    finite = (np.abs(array) <= LARGEST).all(axis=1)
    if not finite.all():
        row = int(finite.argmin())
        raise ValueError(
            f"row {row}, {brief(array[row].tolist())}, is not finite. Give finite numbers, within "
            f"{LARGEST:g} of 0."
        )
    return array


def _one_line(value: Any) -> str:
    return " ".join(brief(value).split())


def _nodes(value: Any) -> Floats:
    """Return the coordinates (nodes, 2 or 3) of a mesh that is given as arrays."""
    nodes = _numeric_array(value, "the 2 or 3 coordinates of a node")
    if nodes.shape[1] not in (2, 3):
        remedy = "Give the shape (n, 2) or (n, 3): one row for each node."
        if len(nodes) in (2, 3):
            remedy += " If each column is a node, as in scikit-fem, give the transpose."
        raise ValueError(f"found the shape {nodes.shape}. {remedy}")
    return nodes + 0.0  # -0.0 would change the hash


def _node_indices(value: Any, rows: str) -> Ints:
    """Return a 2D array of indices into the nodes: whole numbers, from 0."""
    array = _numeric_array(value, rows)
    for wrong, problem in (
        (array != np.round(array), "an index that is not an integer"),
        (array < 0, "a negative index"),
        (array > 2**53, "an index that is out of range"),
    ):
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise ValueError(
                f"row {row} has {problem}, {array[row, column]:.9g}. Give indices of rows of "
                "nodes, counted from 0."
            )
    return array.astype(np.int64)


def _cells(value: Any) -> Ints:
    return _node_indices(value, "the node indices of one cell")


def _facets(value: Any) -> Ints:
    """Return the facets of one side. Triangles among quadrilaterals repeat their last node."""
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.size:
        raise ValueError(
            "found a flat list. Give each facet by its nodes, as in [[0, 1], [1, 2]]; for facet "
            "numbers of scikit-fem, that is mesh.facets[:, numbers].T."
        )
    if isinstance(value, list) and all(isinstance(row, list) for row in value):
        widths = set(map(len, value))
        if widths <= _FACET_WIDTHS_3D:  # a side of a mesh of wedges may have both kinds
            value = [row + row[-1:] * (max(widths) - len(row)) for row in value]
    return _node_indices(value, "the node indices of one facet")


_NAMED_FACETS = TypeAdapter(dict[str, Annotated[Any, PlainValidator(_facets)]])


def _geometry_sides(value: Any) -> str | list[str] | dict[str, Ints]:
    """Return the names of a polygon's sides, or the facets of each side of a mesh of arrays."""
    if isinstance(value, list) and any(isinstance(item, list) for item in value):
        raise ValueError(
            "found no names. Give each name with its facets, as in { top = [[2, 3]] }."
        )
    if not isinstance(value, dict):
        return _sides(value)
    if len(value) > MAX_SIDES:
        raise ValueError(f"it has over {MAX_SIDES} names. Join some of the sides.")
    if not all(map(_name, value)):
        raise ValueError("a side has an empty name. Give it one.")
    return _NAMED_FACETS.validate_python(value)


def _column(value: Any) -> str | int:
    """Return the name of a column in a CSV file, or its number from 1."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, bool) or not isinstance(value, int) or not 0 < value < LARGEST:
        raise ValueError(f"found {brief(value)}. Give a column's name, or its number from 1.")
    return value


def _value(value: Any) -> Any:
    """Return a value that may vary: a number, a formula, a time series or a Python callable."""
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
            f"found {brief(value)}. Give two components, as in [0, 1], or three in 3D."
        )
    return value


def _numbers(value: Any) -> float | tuple[float, ...]:
    return tuple(map(_number, value)) if isinstance(value, list) else _number(value)


def _named_formulas(value: Any) -> Any:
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


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


_any_case = BeforeValidator(
    lambda value: value.strip().lower() if isinstance(value, str) else value
)
Number = Annotated[float, PlainValidator(_number)]
Positive = Annotated[float, _within(1 / LARGEST)]
Name = Annotated[str, PlainValidator(_name)]
Vector = Annotated[tuple[T, ...], BeforeValidator(_components)]  # validation.py checks the length
Numbers = Annotated[float | tuple[float, ...], PlainValidator(_numbers)]
Many = Annotated[list[T], BeforeValidator(_as_list)]  # a lone item counts as a list of one
Sides = Annotated[str | list[str], PlainValidator(_sides)]
Nodes = Annotated[Any, PlainValidator(_nodes)]  # Floats
Cells = Annotated[Any, PlainValidator(_cells)]  # Ints
GeometrySides = Annotated[str | list[str] | dict[str, Any], PlainValidator(_geometry_sides)]
Column = Annotated[str | int, PlainValidator(_column)]
_Shape2D = Literal["polygon", "disk", "line", "half-plane", "plane"]
_Shape3D = Literal["box", "sphere", "half-space", "space"]


class Table(BaseModel):
    """A table of the case file. An unknown key is an error."""

    model_config = ConfigDict(extra="forbid")


class Series(Table):
    """A time series in a CSV file, in place of a formula."""

    file: Name
    column: Column | None = None
    time: Column | None = None
    scale: Annotated[Any, PlainValidator(_value)] = 1.0
    time_scale: Positive = 1.0
    time_offset: Number | None = None
    interval: Positive | None = None
    outside: Annotated[Literal["refuse", "zero", "hold"], _any_case] = "refuse"
    decimal: Literal[".", ","] | None = None
    sha256: Name | None = None


Value = Annotated[float | str | Series | Callable[..., Any], PlainValidator(_value)]


class Material(Table):
    """A density, with either the wave speeds or Young's modulus and Poisson's ratio."""

    density: Positive
    cp: Positive | None = None
    cs: Positive | None = None
    young: Positive | None = None
    poisson: Number | None = None
    plane: Annotated[Literal["strain", "stress"] | None, _any_case] = None


class Hole(Table):
    """A polygonal or circular hole in a 2D body."""

    points: list[Vector[Number]] | None = None
    sides: Sides | None = None
    center: Vector[Number] | None = None
    radius: Positive | None = None
    elements: Annotated[int, _within(3, MAX_ELEMENTS, whole=True)] | None = None


class Refine(Table):
    """A disk or a ball in which the elements have the smaller size `h`: a refinement zone."""

    at: Vector[Number]
    radius: Annotated[float, _within(0)]
    h: Positive


class Geometry(Table):
    """A body's shape and mesh. `validation.py` lists the keys that each shape takes."""

    shape: Annotated[Literal[_Shape2D, _Shape3D, "mesh"], _any_case]
    points: list[Vector[Number]] | None = None
    nodes: Nodes | None = None
    cells: Cells | None = None
    sides: GeometrySides | None = None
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
    domain: Annotated[Literal["interior", "exterior"], _any_case] = "interior"
    from_: Numbers | None = Field(None, alias="from")
    to: Numbers | None = None
    absorber: Positive | None = None
    refine: Many[Refine] | None = None
    where: Annotated[dict[str, Value], BeforeValidator(_named_formulas)] | None = None


class Crack(Table):
    """A crack: by its points, as an arc or a penny, from a mesh file, or from arrays."""

    name: Name
    body: Name | None = None
    points: list[Vector[Number]] | None = None
    center: Vector[Number] | None = None
    radius: Positive | None = None
    angles: Many[Number] | None = None
    normal: Vector[Number] | None = None
    nodes: Nodes | None = None
    cells: Cells | None = None
    curve: Many[Name] | None = None
    surface: Many[Name] | None = None
    file: Name | None = None
    sha256: Name | None = None
    scale: Positive | None = None
    h: Positive | None = None
    grading: Annotated[int, _within(0, MAX_GRADING, whole=True)] | None = None
    overlap: Annotated[Literal["warn", "intended"] | None, _any_case] = None


class Prestress(Table):
    """The initial stress of the uncracked bodies, which loads the faces of the cracks."""

    xx: Value | None = None
    yy: Value | None = None
    xy: Value | None = None
    zz: Value | None = None
    xz: Value | None = None
    yz: Value | None = None


class Motion(Table):
    """The initial rigid-body velocity and spin of a bounded body, and its gravity."""

    velocity: Vector[Number] = (0.0, 0.0)
    gravity: Vector[Number] = (0.0, 0.0)
    spin: Numbers | None = None


class Exact(Table):
    """An exact solution, against which a convergence study measures the error."""

    displacement: Vector[Value]


class Body(Table):
    """The tables of one body."""

    material: Material
    geometry: Geometry
    motion: Motion = Field(default_factory=Motion)
    exact: Exact | None = None


class Time(Table):
    """The end time, the time step, and whether the run starts at rest or in static equilibrium."""

    end: Positive
    step: Positive | None = None
    start: Annotated[Literal["rest", "equilibrium"] | None, _any_case] = None


class Boundary(Table):
    """A Dirichlet or Neumann condition on some sides."""

    on: Many[Name]
    displacement: Vector[Value] | None = None
    traction: Vector[Value] | None = None
    pressure: Value | None = None


class Force(Table):
    """A point force on the boundary."""

    at: Vector[Number]
    value: Vector[Value]
    body: Name | None = None


class Plane(Table):
    """A rigid, flat obstacle."""

    normal: Vector[Number]
    offset: Value = 0.0
    shift: Vector[Value] | None = None


class Circle(Table):
    """A rigid obstacle that is a circle in 2D, or a sphere in 3D."""

    center: Vector[Value]
    radius: Value


class Friction(Table):
    """A friction law: Coulomb, Tresca, or slip weakening (static, dynamic and distance)."""

    coulomb: Annotated[float, _within(0)] | None = None
    tresca: Annotated[float, _within(0)] | None = None
    static: Annotated[float, _within(0)] | None = None
    dynamic: Annotated[float, _within(0)] | None = None
    distance: Positive | None = None


class Contact(Table):
    """Unilateral contact of some sides with an obstacle, another body, or a crack's other face."""

    name: Name | None = None
    on: Many[Name]
    plane: Plane | None = None
    clearance: Value | None = None
    circle: Circle | None = None
    sphere: Circle | None = None
    against: Many[Name] | None = None
    friction: Friction | None = None


class Wave(Table):
    """An incident plane wave."""

    kind: Annotated[Literal["P", "S"], BeforeValidator(_wave_kind)]
    direction: Vector[Number]
    stress: Value
    origin: Vector[Number] | None = None
    polarization: Vector[Number] | None = None


class Probe(Table):
    """A point at which the solution is recorded."""

    name: Name
    at: Vector[Number]
    body: Name | None = None


class Method(Table):
    """The discretisation, the contact solver and their tolerances."""

    preset: Annotated[Literal["default", "paper"] | None, _any_case] = None
    formulation: Annotated[Literal["symmetric", "nonsymmetric"], _any_case] = "symmetric"
    traction_degree: Annotated[int, _within(0, 1, whole=True)] | None = None
    multiplier: Annotated[Literal["nodal", "element"], _any_case] = "nodal"
    constraint: Annotated[Literal["end", "mean"], _any_case] = "end"
    solver: Annotated[Literal["newton", "uzawa", "uzawa-spacetime"], _any_case] = "newton"
    tolerance: Annotated[float, _within(1e-16, 0.5)] | None = None
    rho: Positive | None = None
    max_iterations: Annotated[int, _within(1, 1e9, whole=True)] | None = None
    quadrature: Annotated[Literal["default", "fine", "finest"], _any_case] = "default"
    compression: Annotated[Number, After(_compression)] = 1e-7
    free_traction: Annotated[Literal["zero", "solved"] | None, _any_case] = None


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
    large_strains: Annotated[Literal["warn", "intended"] | None, _any_case] = None


class OneBody(Common, Body):
    """A case with one body, whose tables stand at the top level."""


class SeveralBodies(Common):
    """A case with named bodies, each under [bodies.NAME]."""

    bodies: dict[str, Body]

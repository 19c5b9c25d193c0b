"""The [[boundary]] and [[contact]] tables, read onto the segments of the outlines.

The mesh is graded toward changes of condition, so conditions come first and elements later.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from tdbem_mpi.arrays import Bools
from tdbem_mpi.case import problem, schema
from tdbem_mpi.case.context import SPACE_TIME, TIME, Context
from tdbem_mpi.case.fields import Constant, PressureComponent
from tdbem_mpi.case.formula import VARIABLES
from tdbem_mpi.case.sides import select, select_one
from tdbem_mpi.geometry.meshing import Subdivision
from tdbem_mpi.geometry.outline import Outline
from tdbem_mpi.runtime.messages import BadKeyError

Placed = TypeVar(
    "Placed", problem.Traction, problem.Displacement, problem.Contact, problem.OtherBody
)
Obstacle = problem.Plane | problem.Clearance | problem.Circle | problem.OtherBody
ROUND = {2: "circle", 3: "sphere"}  # the key of a `problem.Circle` in each dimension


@dataclass(frozen=True)
class Conditions:
    """What acts on one body. Here `elements` still counts the segments of its outline."""

    tractions: list[problem.Traction] = field(default_factory=list)
    displacements: list[problem.Displacement] = field(default_factory=list)
    forces: list[problem.Force] = field(default_factory=list)
    touching: list[Bools] = field(default_factory=list)

    def pattern(self, segments: int) -> Bools:
        """(conditions, segments): each fixed component, each load and each contact."""
        rows = np.zeros((2 + len(self.tractions), segments), dtype=bool)
        for displacement in self.displacements:
            for axis, component in enumerate(displacement.components):
                rows[axis, displacement.elements] |= component is not None
        for row, traction in zip(rows[2:], self.tractions, strict=True):
            row[traction.elements] = True
        return np.vstack([rows, *self.touching])


def on_elements(item: Placed, subdivision: Subdivision) -> Placed:
    """The same condition, moved from segments to the elements that they were split into."""
    member = np.zeros(subdivision.parent.max() + 1, dtype=bool)
    member[item.elements] = True
    return replace(item, elements=subdivision.elements(member))


def read_vector(
    values: Sequence[schema.Value], key: str, variables: Sequence[str], context: Context
) -> tuple[problem.Field, ...]:
    return tuple(context.field(v, f"{key}[{i}]", variables) for i, v in enumerate(values))


def _is_free(value: schema.Value) -> bool:
    return isinstance(value, str) and value.lower() == "free"


def read_boundary(
    table: schema.Boundary,
    key: str,
    outlines: Mapping[str, Outline],
    conditions: Sequence[Conditions],
    context: Context,
) -> None:
    """Add a table to the conditions of the bodies that it names."""
    selection = select(table.on, outlines, f"{key}.on")
    if table.traction is not None and table.pressure is not None:
        raise BadKeyError(key, "it has traction and pressure. To add them, write two tables.")
    if table.traction is None and table.pressure is None and table.displacement is None:
        raise BadKeyError(key, "it sets nothing. Add displacement, traction or pressure.")
    loads = {}
    if table.traction is not None:
        loads["traction"] = read_vector(table.traction, f"{key}.traction", VARIABLES, context)
    if table.pressure is not None:
        pressure = context.field(table.pressure, f"{key}.pressure", VARIABLES)
        loads["pressure"] = tuple(PressureComponent(pressure, i) for i in range(context.dimension))
    held = tuple(
        None if _is_free(value) else context.field(value, f"{key}.displacement[{i}]", SPACE_TIME)
        for i, value in enumerate(table.displacement or ())
    )
    for body, member in selection.items():
        segments = np.flatnonzero(member)
        if held and list(outlines.values())[body].mesh.crack_elements[segments].any():
            raise BadKeyError(
                f"{key}.displacement",
                "a crack takes no displacement. Give its faces a pressure or a traction.",
            )
        for name, load in loads.items():
            conditions[body].tractions.append(problem.Traction(f"{key}.{name}", segments, load))
        if any(component is not None for component in held):
            fixed = problem.Displacement(f"{key}.displacement", segments, held)
            conditions[body].displacements.append(fixed)


def _only(table: schema.Table, names: Sequence[str], key: str) -> str:
    given = [name for name in names if getattr(table, name) is not None]
    if len(given) != 1:
        found = " and ".join(given) or "none"
        raise BadKeyError(key, f"give exactly one of {', '.join(names)}; found {found}.")
    return given[0]


def _plane(table: schema.Plane, key: str, context: Context) -> problem.Plane:
    length = math.hypot(*table.normal)
    if length < 1 / schema.LARGEST:
        raise BadKeyError(f"{key}.normal", "it is zero. Point it from the plane toward the body.")
    offset = context.field(table.offset, f"{key}.offset", TIME)
    return problem.Plane(
        tuple(component / length for component in table.normal),
        context.product(offset, Constant(1 / length), f"{key}.offset"),
        None if table.shift is None else read_vector(table.shift, f"{key}.shift", TIME, context),
    )


def _weakening(table: schema.Friction, key: str) -> problem.Friction:
    if table.static is None or table.dynamic is None or table.distance is None:
        raise BadKeyError(
            key,
            "slip weakening needs static, dynamic and distance. Give all three, or only coulomb"
            " for a constant coefficient.",
        )
    _only(table, ("coulomb", "tresca", "static"), key)
    if table.dynamic > table.static:
        raise BadKeyError(
            f"{key}.dynamic", f"found {table.dynamic:g}. Give at most static = {table.static:g}."
        )
    return problem.Friction("coulomb", table.static, table.dynamic, table.distance)


def _friction(table: schema.Friction | None, key: str) -> problem.Friction | None:
    if table is None:
        return None
    if (table.static, table.dynamic, table.distance) != (None, None, None):
        return _weakening(table, key)
    law = _only(table, ("coulomb", "tresca", "static"), key)
    return problem.Friction("coulomb" if law == "coulomb" else "tresca", getattr(table, law))


def _faces(table: schema.Contact, on_cracks: Bools, key: str) -> problem.Faces:
    if not on_cracks.all():
        raise BadKeyError(
            f"{key}.on", "it names a crack and the boundary. Write one [[contact]] for each."
        )
    for name in ("plane", "clearance", *ROUND.values(), "against"):
        if getattr(table, name) is not None:
            raise BadKeyError(
                f"{key}.{name}", "the faces of a crack meet only each other. Remove this key."
            )
    return problem.Faces(Constant(0.0))


def read_contact(
    table: schema.Contact,
    index: int,
    outlines: Mapping[str, Outline],
    conditions: Sequence[Conditions],
    context: Context,
) -> problem.Contact:
    key, name = f"contact[{index}]", str(index) if table.name is None else table.name
    body, member = select_one(table.on, outlines, f"{key}.on")
    conditions[body].touching.append(member)
    own, foreign = ROUND[context.dimension], ROUND[5 - context.dimension]
    if getattr(table, foreign) is not None:
        raise BadKeyError(
            f"{key}.{foreign}", f"the geometry has {context.dimension} dimensions. Write {own}."
        )
    cracks = [outline.mesh.crack_elements for outline in outlines.values()]
    faces = _faces(table, cracks[body][member], key) if cracks[body][member].any() else None
    where = key if faces else f"{key}.{_only(table, ('plane', 'clearance', own, 'against'), key)}"
    obstacle: Obstacle
    if faces:
        obstacle = faces
    elif table.plane is not None:
        obstacle = _plane(table.plane, where, context)
    elif table.clearance is not None:
        obstacle = problem.Clearance(context.field(table.clearance, where, SPACE_TIME))
    elif (ball := table.circle or table.sphere) is not None:
        center = read_vector(ball.center, f"{where}.center", TIME, context)
        obstacle = problem.Circle(center, context.field(ball.radius, f"{where}.radius", TIME))
    else:
        other, facing = select_one(table.against or (), outlines, where)
        if other == body:
            raise BadKeyError(where, "a body cannot touch itself. Name a side of another body.")
        if cracks[other][facing].any():
            raise BadKeyError(where, "nothing reaches into a crack. Name a side of the boundary.")
        conditions[other].touching.append(facing)
        obstacle = problem.OtherBody(other, np.flatnonzero(facing))
    friction = _friction(table.friction, f"{key}.friction")
    return problem.Contact(key, body, np.flatnonzero(member), obstacle, friction, name)

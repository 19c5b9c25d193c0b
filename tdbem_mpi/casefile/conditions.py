"""The [[boundary]] and [[contact]] tables, read onto the segments of the outlines.

The mesh is graded toward changes of condition, so conditions come first and elements later.

The meaning of names: which body, and which segments of its outline.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from tdbem_mpi.arrays import Bools
from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.context import SPACE_TIME, TIME, Context
from tdbem_mpi.mesh.generate.subdivision import Subdivision
from tdbem_mpi.mesh.outline import WHOLE, Outline
from tdbem_mpi.model import case
from tdbem_mpi.model.fields import Constant, PressureComponent
from tdbem_mpi.model.formula import VARIABLES
from tdbem_mpi.runtime.messages import BadKeyError, brief, match_name, suggest

Selection = dict[int, Bools]  # for each body that is named, a mask over its outline's segments


def find_body(word: str, names: Sequence[str], key: str) -> int:
    name = match_name(word, names)
    if name is None:
        advice = suggest(word, names) if any(names) else "This case has no [bodies]; remove it."
        raise BadKeyError(key, f"unknown body {brief(word)}. {advice}")
    return names.index(name)


def find_owner(word: str | None, names: Sequence[str], key: str) -> int:
    """The body of a table, which need not name a lone one."""
    if word is None and len(names) > 1:
        raise BadKeyError(key, f"it is missing. Name one of: {', '.join(names)}.")
    return 0 if word is None else find_body(word, names, key)


def _find_side(word: str, outline: Outline) -> Bools | None:
    sides = outline.mesh.sides
    name = match_name(word, sides) or outline.numbers.get(word.strip())
    member = np.zeros(len(outline.mesh.elements), dtype=bool)
    if name is not None:
        member[sides[name]] = True
        return member
    whole = ~outline.mesh.crack_elements
    return whole if word.strip().casefold() == WHOLE and whole.any() else None


def _find(word: str, outlines: Mapping[str, Outline], key: str) -> tuple[int, Bools]:
    names = list(outlines)
    head, _, tail = word.partition(".")
    readings = [(names[0], word)] if len(names) == 1 else []
    if body := match_name(head, names):
        readings.append((body, tail))
    for body, side in readings:
        member = _find_side(side, outlines[body])
        if member is not None:
            return names.index(body), member
        ignored = outlines[body].ignored
        if group := match_name(side, ignored):
            raise BadKeyError(key, f"the group {brief(word)} {ignored[group]}")
    choices = [
        f"{body}.{side}" if body else side
        for body, outline in outlines.items()
        for side in (*outline.mesh.sides, WHOLE)
        if _find_side(side, outline) is not None
    ]
    raise BadKeyError(key, f"unknown side {brief(word)}. {suggest(word, choices)}")


def select(words: Sequence[str], outlines: Mapping[str, Outline], key: str) -> Selection:
    if not words:
        raise BadKeyError(key, "the list is empty. Name at least one side.")
    selection: Selection = {}
    for word in words:
        body, member = _find(word, outlines, key)
        selection[body] = selection.get(body, False) | member
    return selection


def select_one(
    words: Sequence[str], outlines: Mapping[str, Outline], key: str
) -> tuple[int, Bools]:
    """Sides that must all belong to one body."""
    first, *others = select(words, outlines, key).items()
    if others:
        raise BadKeyError(key, "it names sides of several bodies. Write one [[contact]] for each.")
    return first


Placed = TypeVar("Placed", case.Traction, case.DirichletCondition, case.Contact, case.OtherBody)
Obstacle = case.Plane | case.Clearance | case.Circle | case.OtherBody
ROUND = {2: "circle", 3: "sphere"}  # the key of a `problem.Circle` in each dimension


@dataclass(frozen=True)
class Conditions:
    """What acts on one body. Here `elements` still counts the segments of its outline."""

    tractions: list[case.Traction] = field(default_factory=list)
    displacements: list[case.DirichletCondition] = field(default_factory=list)
    forces: list[case.Force] = field(default_factory=list)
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
) -> tuple[case.Field, ...]:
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
            conditions[body].tractions.append(case.Traction(f"{key}.{name}", segments, load))
        if any(component is not None for component in held):
            fixed = case.DirichletCondition(f"{key}.displacement", segments, held)
            conditions[body].displacements.append(fixed)


def _only(table: schema.Table, names: Sequence[str], key: str) -> str:
    given = [name for name in names if getattr(table, name) is not None]
    if len(given) != 1:
        found = " and ".join(given) or "none"
        raise BadKeyError(key, f"give exactly one of {', '.join(names)}; found {found}.")
    return given[0]


def _plane(table: schema.Plane, key: str, context: Context) -> case.Plane:
    length = math.hypot(*table.normal)
    if length < 1 / schema.LARGEST:
        raise BadKeyError(f"{key}.normal", "it is zero. Point it from the plane toward the body.")
    offset = context.field(table.offset, f"{key}.offset", TIME)
    return case.Plane(
        tuple(component / length for component in table.normal),
        context.product(offset, Constant(1 / length), f"{key}.offset"),
        None if table.shift is None else read_vector(table.shift, f"{key}.shift", TIME, context),
    )


def _weakening(table: schema.Friction, key: str) -> case.Friction:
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
    return case.Friction("coulomb", table.static, table.dynamic, table.distance)


def _friction(table: schema.Friction | None, key: str) -> case.Friction | None:
    if table is None:
        return None
    if (table.static, table.dynamic, table.distance) != (None, None, None):
        return _weakening(table, key)
    law = _only(table, ("coulomb", "tresca", "static"), key)
    return case.Friction("coulomb" if law == "coulomb" else "tresca", getattr(table, law))


def _faces(table: schema.Contact, on_cracks: Bools, key: str) -> case.CrackFaces:
    if not on_cracks.all():
        raise BadKeyError(
            f"{key}.on", "it names a crack and the boundary. Write one [[contact]] for each."
        )
    for name in ("plane", "clearance", *ROUND.values(), "against"):
        if getattr(table, name) is not None:
            raise BadKeyError(
                f"{key}.{name}", "the faces of a crack meet only each other. Remove this key."
            )
    return case.CrackFaces(Constant(0.0))


def read_contact(
    table: schema.Contact,
    index: int,
    outlines: Mapping[str, Outline],
    conditions: Sequence[Conditions],
    context: Context,
) -> case.Contact:
    key = f"contact[{index}]"
    name = str(index) if table.name is None else table.name
    body, member = select_one(table.on, outlines, f"{key}.on")
    conditions[body].touching.append(member)
    own = ROUND[context.dimension]
    foreign = ROUND[5 - context.dimension]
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
        obstacle = case.Clearance(context.field(table.clearance, where, SPACE_TIME))
    elif (ball := table.circle or table.sphere) is not None:
        center = read_vector(ball.center, f"{where}.center", TIME, context)
        obstacle = case.Circle(center, context.field(ball.radius, f"{where}.radius", TIME))
    else:
        other, facing = select_one(table.against or (), outlines, where)
        if other == body:
            raise BadKeyError(where, "a body cannot touch itself. Name a side of another body.")
        if cracks[other][facing].any():
            raise BadKeyError(where, "nothing reaches into a crack. Name a side of the boundary.")
        conditions[other].touching.append(facing)
        obstacle = case.OtherBody(other, np.flatnonzero(facing))
    friction = _friction(table.friction, f"{key}.friction")
    return case.Contact(key, body, np.flatnonzero(member), obstacle, friction, name)

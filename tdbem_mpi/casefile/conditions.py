"""The [[boundary]] and [[contact]] tables, and the names of bodies and sides that they use.

The mesh is graded toward changes of boundary condition, so conditions come before elements. They
are read onto the segments of each body's outline, and `on_elements` later moves them to the mesh.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from tdbem_mpi.arrays import Bools
from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.context import SPACE_TIME, TIME, Context
from tdbem_mpi.contact.laws import LAWS, ContactLaw
from tdbem_mpi.mesh.generate.subdivision import Subdivision
from tdbem_mpi.mesh.outline import WHOLE_BOUNDARY, Outline
from tdbem_mpi.model import case
from tdbem_mpi.model.fields import Constant, PressureComponent
from tdbem_mpi.model.formula import VARIABLES
from tdbem_mpi.runtime.messages import BadKeyError, brief, match_name, suggest

Selection = dict[int, Bools]  # for each body that is named, a mask over its outline's segments
_OnSide = TypeVar("_OnSide", case.Traction, case.DirichletCondition, case.Contact, case.OtherBody)
_Obstacle = case.Plane | case.Clearance | case.Circle | case.OtherBody


def find_body(word: str, names: Sequence[str], key: str) -> int:
    """Return the index of the body that `word` names, or refuse the `key` that holds it."""
    name = match_name(word, names)
    if name is None:
        advice = suggest(word, names) if any(names) else "This case has no [bodies]; remove it."
        raise BadKeyError(key, f"unknown body {brief(word)}. {advice}")
    return names.index(name)


def find_owner(word: str | None, names: Sequence[str], key: str) -> int:
    """Return the index in `names` of the body `word`, which is the value of a table's `body` key.

    `word` may be None if the case has only one body.
    """
    if word is None and len(names) > 1:
        raise BadKeyError(key, f"it is missing. Name one of: {', '.join(names)}.")
    return 0 if word is None else find_body(word, names, key)


def _find_side(word: str, outline: Outline) -> Bools | None:
    """Return a mask over the segments of the side that `word` names or numbers, or None."""
    sides = outline.mesh.sides
    name = match_name(word, sides) or outline.numbers.get(match_name(word, outline.numbers) or "")
    member = np.zeros(len(outline.mesh.elements), dtype=bool)
    if name is not None:
        member[sides[name]] = True
        return member
    boundary = ~outline.mesh.crack_elements
    return boundary if word.strip().casefold() == WHOLE_BOUNDARY and boundary.any() else None


def _find_body_and_side(word: str, outlines: Mapping[str, Outline], key: str) -> tuple[int, Bools]:
    """Return the body and the mask of segments for "body.side", or for a lone body's "side"."""
    names = list(outlines)
    head, _, tail = word.partition(".")
    readings = [(names[0], word)] if len(names) == 1 else []
    named_body = match_name(head, names)
    if named_body:
        readings.append((named_body, tail))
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
        for side in (*outline.mesh.sides, WHOLE_BOUNDARY)
        if _find_side(side, outline) is not None
    ]
    raise BadKeyError(key, f"unknown side {brief(word)}. {suggest(word, choices)}")


def select(words: Sequence[str], outlines: Mapping[str, Outline], key: str) -> Selection:
    """Return, by body index, a mask of the outline segments on the sides that `words` name."""
    if not words:
        raise BadKeyError(key, "the list is empty. Name at least one side.")
    selection: Selection = {}
    for word in words:
        body, member = _find_body_and_side(word, outlines, key)
        selection[body] = selection.get(body, False) | member
    return selection


def _select_on_one_body(
    words: Sequence[str], outlines: Mapping[str, Outline], key: str
) -> tuple[int, Bools]:
    """Return the body and the mask of segments for sides that must all belong to one body."""
    first, *others = select(words, outlines, key).items()
    if others:
        raise BadKeyError(key, "it names sides of several bodies. Write one [[contact]] for each.")
    return first


@dataclass(frozen=True)
class Conditions:
    """The loads, supports and contacts of one body, before it is meshed.

    Their `elements` still number the segments of its outline.
    """

    tractions: list[case.Traction] = field(default_factory=list)
    displacements: list[case.DirichletCondition] = field(default_factory=list)
    forces: list[case.Force] = field(default_factory=list)
    contact_sides: list[Bools] = field(default_factory=list)  # masks over the segments

    def pattern(self, segments: int) -> Bools:
        """Return a mask (conditions, segments) of where each condition acts on a 2D outline.

        `segments` is the number of segments. There is a row for each displacement component, each
        load and each contact. The mesh is graded toward the points at which a row changes.
        """
        rows = np.zeros((2 + len(self.tractions), segments), dtype=bool)
        for displacement in self.displacements:
            for axis, component in enumerate(displacement.components):
                rows[axis, displacement.elements] |= component is not None
        for row, traction in zip(rows[2:], self.tractions, strict=True):
            row[traction.elements] = True
        return np.vstack([rows, *self.contact_sides])


def on_elements(item: _OnSide, subdivision: Subdivision) -> _OnSide:
    """Return a condition, moved from the outline's segments to the elements that subdivide them."""
    member = np.zeros(subdivision.parent.max() + 1, dtype=bool)
    member[item.elements] = True
    return replace(item, elements=subdivision.elements(member))


def read_vector(
    values: Sequence[schema.Value], key: str, variables: Sequence[str], context: Context
) -> tuple[case.Field, ...]:
    """Return a field for each component of a vector, whose formulas may use the `variables`."""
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
    """Add one [[boundary]] table to the `conditions` of the bodies that it names."""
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
    prescribed = tuple(
        None if _is_free(value) else context.field(value, f"{key}.displacement[{i}]", SPACE_TIME)
        for i, value in enumerate(table.displacement or ())
    )
    for body, member in selection.items():
        segments = np.flatnonzero(member)
        if prescribed and list(outlines.values())[body].mesh.crack_elements[segments].any():
            raise BadKeyError(
                f"{key}.displacement",
                "a crack takes no displacement. Give its faces a pressure or a traction.",
            )
        for name, load in loads.items():
            conditions[body].tractions.append(case.Traction(f"{key}.{name}", segments, load))
        if any(component is not None for component in prescribed):
            fixed = case.DirichletCondition(f"{key}.displacement", segments, prescribed)
            conditions[body].displacements.append(fixed)


def _exactly_one(table: schema.Table, names: Sequence[str], key: str) -> str:
    """Return the one of the keys `names` that a table gives; refuse none, or several."""
    given = [name for name in names if getattr(table, name) is not None]
    if len(given) != 1:
        found = " and ".join(given) or "none"
        raise BadKeyError(key, f"give exactly one of {', '.join(names)}; found {found}.")
    return given[0]


def _read_plane(table: schema.Plane, key: str, context: Context) -> case.Plane:
    """Return a rigid plane, scaled so that its normal has unit length."""
    length = math.hypot(*table.normal)
    if length < 1 / schema.LARGEST:
        raise BadKeyError(f"{key}.normal", "it is zero. Point it from the plane toward the body.")
    offset = context.field(table.offset, f"{key}.offset", TIME)
    return case.Plane(
        tuple(component / length for component in table.normal),
        context.product(offset, Constant(1 / length), f"{key}.offset"),
        None if table.shift is None else read_vector(table.shift, f"{key}.shift", TIME, context),
    )


def _read_friction(table: schema.Friction | None, key: str) -> ContactLaw | None:
    """Return the contact law that the keys of a `friction` table select, if there is a table."""
    if table is None:
        return None
    given = {name: value for name, value in table if value is not None}
    laws = [law.from_table(given, key) for law in LAWS if given.keys() & law.KEYS]
    _exactly_one(table, [law.KEYS[0] for law in LAWS], key)
    return laws[0]


def _read_crack_faces(table: schema.Contact, on_cracks: Bools, key: str) -> case.CrackFaces:
    """Return the obstacle of a contact on cracks, which is each crack's opposite face.

    `on_cracks` tells, for each segment that the contact names, whether it lies on a crack.
    """
    if not on_cracks.all():
        raise BadKeyError(
            f"{key}.on", "it names a crack and the boundary. Write one [[contact]] for each."
        )
    for name in ("plane", "clearance", *case.CIRCLE_KEYS.values(), "against"):
        if getattr(table, name) is not None:
            raise BadKeyError(
                f"{key}.{name}", "the faces of a crack can touch only each other. Remove this key."
            )
    return case.CrackFaces(Constant(0.0))


def _read_obstacle(
    table: schema.Contact,
    key: str,
    body: int,
    outlines: Mapping[str, Outline],
    conditions: Sequence[Conditions],
    context: Context,
) -> _Obstacle:
    """Return the obstacle that the outer boundary of `body` meets in one [[contact]] table."""
    kinds = "plane", "clearance", case.CIRCLE_KEYS[context.dimension], "against"
    key = f"{key}.{_exactly_one(table, kinds, key)}"
    if table.plane is not None:
        return _read_plane(table.plane, key, context)
    if table.clearance is not None:
        return case.Clearance(context.field(table.clearance, key, SPACE_TIME))
    circle = table.circle or table.sphere
    if circle is not None:
        center = read_vector(circle.center, f"{key}.center", TIME, context)
        return case.Circle(center, context.field(circle.radius, f"{key}.radius", TIME))
    other, member = _select_on_one_body(table.against or (), outlines, key)
    if other == body:
        raise BadKeyError(key, "a body cannot touch itself. Name a side of another body.")
    if list(outlines.values())[other].mesh.crack_elements[member].any():
        raise BadKeyError(
            key, "it names a crack, which no other body can touch. Name a side of the boundary."
        )
    conditions[other].contact_sides.append(member)
    return case.OtherBody(other, np.flatnonzero(member))


def read_contact(
    table: schema.Contact,
    index: int,
    outlines: Mapping[str, Outline],
    conditions: Sequence[Conditions],
    context: Context,
) -> case.Contact:
    """Return the contact of one [[contact]] table, and add its sides to the bodies' conditions."""
    key = f"contact[{index}]"
    body, member = _select_on_one_body(table.on, outlines, f"{key}.on")
    conditions[body].contact_sides.append(member)
    d = context.dimension
    for dimension, name in case.CIRCLE_KEYS.items():
        if dimension != d and getattr(table, name) is not None:
            raise BadKeyError(
                f"{key}.{name}", f"the geometry has {d} dimensions. Write {case.CIRCLE_KEYS[d]}."
            )
    on_cracks = list(outlines.values())[body].mesh.crack_elements[member]
    obstacle: _Obstacle
    if on_cracks.any():
        obstacle = _read_crack_faces(table, on_cracks, key)
    else:
        obstacle = _read_obstacle(table, key, body, outlines, conditions, context)
    return case.Contact(
        key=key,
        body=body,
        elements=np.flatnonzero(member),
        obstacle=obstacle,
        friction=_read_friction(table.friction, f"{key}.friction"),
        name=str(index) if table.name is None else table.name,
    )

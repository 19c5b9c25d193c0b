"""From validated tables to a `Case`: outlines, conditions, meshes, then the checks."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Bools, Ints
from tdbem_mpi.case import conflicts, placement, schema, stepping
from tdbem_mpi.case.conditions import (
    Conditions,
    on_elements,
    read_boundary,
    read_contact,
    read_pair,
)
from tdbem_mpi.case.context import SPACE_TIME, Context
from tdbem_mpi.case.material import read_material
from tdbem_mpi.case.problem import Body, Case, Contact, Material, OtherBody
from tdbem_mpi.case.shapes import read_outline
from tdbem_mpi.case.validation import to_document
from tdbem_mpi.geometry import meshing, planar
from tdbem_mpi.geometry.meshing import Subdivision
from tdbem_mpi.geometry.outline import Outline
from tdbem_mpi.runtime.messages import BadKeyError, brief

Tables = schema.OneBody | schema.SeveralBodies


def _key(body: str, table: str) -> str:
    return f"bodies.{body}.{table}" if body else table


def _body_tables(tables: Tables) -> Mapping[str, schema.Body]:
    if isinstance(tables, schema.OneBody):
        return {"": tables}
    if not tables.bodies:
        raise BadKeyError("bodies", "it is empty. Add [bodies.NAME.material] and a geometry.")
    taken: set[str] = set()
    for name in tables.bodies:
        if not name or "." in name or not name.isprintable() or name.casefold() in taken:
            raise BadKeyError(
                "bodies",
                f"{brief(name)} cannot name a body. Use names without a dot, which differ in "
                "more than letter case.",
            )
        taken.add(name.casefold())
    return tables.bodies


def _unrefined_element(outline: Outline, counts: Ints, level: int) -> float:
    """The longest element at level 0, before grading."""
    longest = float((outline.mesh.lengths / counts).max())
    if outline.smooth:  # chords do not halve exactly
        half_angle = np.pi / len(counts)
        return longest * np.sin(half_angle * 2**level) / np.sin(half_angle)
    return longest * 2**level


def _mesh(
    outline: Outline, counts: Ints, grading: int, conditions: Conditions, key: str, context: Context
) -> Subdivision:
    singular: Bools = np.zeros(len(counts), dtype=bool)
    if grading:
        singular = meshing.singular_starts(outline, conditions.pattern(len(counts)))
        if not singular.any():
            context.notices.append(
                f"{key}.grading has no effect: there is no re-entrant corner and no change of "
                "boundary condition."
            )
    subdivision = meshing.subdivide(outline.mesh, counts, grading, singular)
    meshing.check_count(len(subdivision.parent), f"{key}.grading")
    if subdivision.mesh.lengths.min() < planar.tolerance(outline.mesh.points):
        raise BadKeyError(
            f"{key}.{'grading' if grading else 'h'}",
            "the smallest element is lost in the rounding of its coordinates. Use a coarser mesh.",
        )
    return subdivision


def _body(
    name: str,
    table: schema.Body,
    material: Material,
    subdivision: Subdivision,
    conditions: Conditions,
    context: Context,
) -> Body:
    for quantity, vector in vars(table.motion).items():
        if np.any(vector) and not subdivision.mesh.bounded:
            raise BadKeyError(
                _key(name, f"motion.{quantity}"),
                "only a bounded body can have it. Remove it, or move the obstacle instead.",
            )
    exact = None
    if table.exact is not None:
        key = _key(name, "exact.displacement")
        exact = read_pair(table.exact.displacement, key, SPACE_TIME, context)
    return Body(
        name,
        material,
        subdivision.mesh,
        table.motion.velocity,
        table.motion.gravity,
        tuple(on_elements(item, subdivision) for item in conditions.tractions),
        tuple(on_elements(item, subdivision) for item in conditions.displacements),
        exact,
        table.geometry.shape == "disk"
        or len(subdivision.parent) > 1.5 * (subdivision.parent[-1] + 1),
        spin=table.motion.spin or 0.0,
    )


def _contact_on_elements(contact: Contact, subdivisions: list[Subdivision]) -> Contact:
    obstacle = contact.obstacle
    if isinstance(obstacle, OtherBody):
        contact = replace(contact, obstacle=on_elements(obstacle, subdivisions[obstacle.body]))
    return on_elements(contact, subdivisions[contact.body])


def build_case(tables: Tables, level: int, context: Context) -> Case:
    """Fills the defaults and file hashes into `tables`, which then give the document."""
    defaults = {
        f"method.{name}" for name in vars(tables.method).keys() - tables.method.model_fields_set
    }
    defaults |= {"time.step"} if tables.time.step is None else set()
    method = stepping.read_method(tables.method)
    stated = _body_tables(tables)
    materials, outlines, counts = {}, {}, {}
    for name, table in stated.items():
        key = _key(name, "geometry")
        materials[name] = read_material(table.material, _key(name, "material"))
        outlines[name] = read_outline(table.geometry, level, key, context)
        counts[name] = meshing.even_counts(outlines[name], table.geometry.h, level, key)
    elements = sum(count.sum() for count in counts.values())
    meshing.check_count(elements, "bodies")
    crossing = min(
        _unrefined_element(outlines[name], counts[name], level) / materials[name].cp
        for name in stated
    )
    step, steps = stepping.read_time(tables.time, crossing, level)

    conditions = [Conditions() for _ in stated]
    for i, boundary in enumerate(tables.boundary):
        read_boundary(boundary, f"boundary[{i}]", outlines, conditions, context)
    contacts = [
        read_contact(contact, i, outlines, conditions, context)
        for i, contact in enumerate(tables.contact)
    ]

    times = stepping.sample_times(step, steps, tables.time.end, elements)
    subdivisions, bodies, sags = [], [], []
    for (name, table), own in zip(stated.items(), conditions, strict=True):
        key = _key(name, "geometry")
        subdivision = _mesh(outlines[name], counts[name], table.geometry.grading, own, key, context)
        subdivisions.append(subdivision)
        sags.append(outlines[name].sag[subdivision.parent])
        bodies.append(_body(name, table, materials[name], subdivision, own, context))
        conflicts.check_body(bodies[-1], times, key)
    contacts = [_contact_on_elements(contact, subdivisions) for contact in contacts]
    for contact in contacts:
        placement.check_obstacle(bodies[contact.body].mesh, contact, times)
        conflicts.check_contact(bodies[contact.body], contact)
    placement.check_repeats(contacts)
    placement.check_apart(bodies, sags)
    probes = placement.read_probes(tables.probe, bodies, sags)

    document = to_document(tables)
    document["time"]["step"] = step
    if level:
        document["level"] = level
    notices = (*context.notices, *stepping.stability_notices(bodies, step, method))
    return Case(
        context.source,
        tuple(bodies),
        step,
        steps,
        tuple(contacts),
        probes,
        method,
        document,
        frozenset(defaults),
        notices,
    )

"""The bodies before they are meshed: their layouts, with all conditions on them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from tdbem_mpi.case import absorbers, schema
from tdbem_mpi.case.conditions import (
    Conditions,
    read_boundary,
    read_contact,
)
from tdbem_mpi.case.context import Context
from tdbem_mpi.case.crack_keys import StatedCrack
from tdbem_mpi.case.cracks import cracked, cracks_by_body, read_cracks
from tdbem_mpi.case.default_step import Draft
from tdbem_mpi.case.dimension import body_key
from tdbem_mpi.case.forces import read_force
from tdbem_mpi.case.layout import Layout, endless_layout, read_layout, with_names
from tdbem_mpi.case.material import read_material
from tdbem_mpi.case.prestress import prestress_loads
from tdbem_mpi.case.problem import Contact
from tdbem_mpi.case.shape_keys import ENDLESS, GROUNDS
from tdbem_mpi.geometry import meshing
from tdbem_mpi.runtime.messages import BadKeyError, brief

Tables = schema.OneBody | schema.SeveralBodies


def body_tables(tables: Tables) -> Mapping[str, schema.Body]:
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
        if len(tables.bodies) > 1 and (shape := tables.bodies[name].geometry.shape) in ENDLESS:
            raise BadKeyError(
                body_key(name, "geometry.shape"),
                f"the whole {shape} leaves no room for another body. Give it a cavity, by that"
                ' shape and domain = "exterior".',
            )
    return tables.bodies


def _layout(
    table: schema.Geometry, key: str, stated: Sequence[StatedCrack], context: Context
) -> Layout:
    cracks = read_cracks(stated, context)
    groups = [group for crack in stated for group in crack.groups]
    if table.shape in ENDLESS:
        if not cracks:
            raise BadKeyError(
                f"{key}.shape",
                f"the whole {table.shape} has no boundary, and nothing to solve for. Add a"
                ' [[crack]], or state a cavity by its shape and domain = "exterior".',
            )
        if table.file is not None and table.sha256 is None:
            raise BadKeyError(f"{key}.file", "no crack comes from it. Remove this key.")
        layout = cracked(endless_layout(table, key, cracks, context))
        return replace(layout, outline=with_names(layout.outline, table, key, context))
    if context.dimension == 2:
        layout = read_layout(table, key, cracks, groups, context)
    else:
        from tdbem_mpi.case.solids import read_solid_layout  # a plane case needs none of it

        layout = read_solid_layout(table, key, cracks, groups, context)
    return cracked(layout) if cracks else layout


def _draft(
    name: str, table: schema.Body, cracks: Sequence[StatedCrack], level: int, context: Context
) -> Draft:
    key = body_key(name, "geometry")
    material = read_material(table.material, body_key(name, "material"))
    layout = _layout(table.geometry, key, cracks, context)
    count = layout.counts.sum() * 2.0 ** (level * (context.dimension - 1))
    meshing.check_count(count, f"{key}.{'elements' if table.geometry.elements else 'h'}")
    return Draft(material, layout, Conditions(), table.motion)


def read_drafts(
    tables: Tables, stated: Mapping[str, schema.Body], level: int, context: Context
) -> tuple[list[Draft], list[Contact]]:
    """The bodies and contacts, with all conditions on the segments of the outlines."""
    cracks = cracks_by_body(tables.crack or (), stated)
    drafts = [_draft(name, table, cracks[name], level, context) for name, table in stated.items()]
    outlines = {name: draft.layout.outline for name, draft in zip(stated, drafts, strict=True)}
    conditions = [draft.conditions for draft in drafts]
    for i, force in enumerate(tables.force or ()):
        read_force(force, f"force[{i}]", list(stated), conditions, context)
    for i, boundary in enumerate(tables.boundary):
        read_boundary(boundary, f"boundary[{i}]", outlines, conditions, context)
    if tables.prestress is not None:
        if not tables.crack:
            raise BadKeyError(
                "prestress",
                "it loads only the faces of cracks, and there is no [[crack]]. Add one; or load"
                ' the boundary, with time.start = "equilibrium".',
            )
        for own, outline in zip(conditions, outlines.values(), strict=True):
            own.tractions.extend(prestress_loads(tables.prestress, outline.mesh, context))
    contacts = [
        read_contact(contact, i, outlines, conditions, context)
        for i, contact in enumerate(tables.contact)
    ]
    return drafts, contacts


def choose_absorbers(
    tables: Tables, stated: Mapping[str, schema.Body], context: Context
) -> set[str]:
    """Fill in each `absorber` from a first reading. Return the keys that were set."""
    chosen: set[str] = set()
    for index, (name, table) in enumerate(stated.items()):
        geometry, key = table.geometry, body_key(name, "geometry.absorber")
        if geometry.shape not in GROUNDS:
            continue
        drafts, contacts = read_drafts(tables, stated, 0, replace(context, notices=[]))
        needed = absorbers.needed_length(index, drafts, contacts, tables.time.end)
        if absorbers.has_only_long_waves(index, drafts, contacts, tables.time.end):
            context.long_waves.add(body_key(name, "geometry"))
        static = absorbers.static_length(
            geometry, drafts[index].layout.outline.mesh, tables.time.start
        )
        length = absorbers.default_length(geometry, max(needed, static))
        if geometry.absorber is None:
            geometry.absorber = min(length, absorbers.longest_default(geometry))
            chosen.add(key)
        if absorbers.echoes(geometry, needed):
            costly = length > absorbers.longest_default(geometry)
            cheaper = " With a larger h and a refine zone, a long one takes less memory." * costly
            context.notices.append(
                f"{key}: waves of length {needed:.3g} echo from an absorber of "
                f"{geometry.absorber:g}. Lengthen it to {length:.3g}, or shorten time.end.{cheaper}"
            )
        elif geometry.absorber < 0.4 * static:
            context.notices.append(
                f"{key}: with an absorber of {geometry.absorber:g}, the ground is too stiff in "
                f"its static state. Lengthen it to {length:.3g}."
            )
    return chosen

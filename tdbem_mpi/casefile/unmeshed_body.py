"""The bodies before they are meshed: their layouts, with all conditions on them.

Wave speeds from either way of stating a material.

The [prestress] table: a stress that the uncracked bodies bear already.

A run finds the change from it. A crack's face has lost the traction sigma . n, so it takes the load
-sigma . n; its other loads and its contact pressure are then totals.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.casefile import default_step, schema
from tdbem_mpi.casefile.conditions import Conditions, read_boundary, read_contact
from tdbem_mpi.casefile.context import Context
from tdbem_mpi.casefile.cracks import cracked, cracks_by_body, read_cracks
from tdbem_mpi.casefile.cracks_2d import StatedCrack
from tdbem_mpi.casefile.default_step import UnmeshedBody
from tdbem_mpi.casefile.dimension import FULL_SPACES, HALF_SPACES, body_key
from tdbem_mpi.casefile.geometry_2d import (
    BaseMesh,
    full_space_base_mesh,
    read_base_mesh_2d,
    with_names,
)
from tdbem_mpi.casefile.point_data import read_force
from tdbem_mpi.mesh.generate import subdivision
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import Contact, Field, Material, Traction
from tdbem_mpi.model.fields import Constant
from tdbem_mpi.runtime.messages import BadKeyError, brief

MAX_SPEED_RATIO = 1000


def _from_moduli(table: schema.Material, young: float, poisson: float, key: str) -> Material:
    if not -1 < poisson < 0.5 and not (poisson == 0.5 and table.plane == "stress"):
        raise BadKeyError(
            f"{key}.poisson", f"found {poisson:g}. Give a value above -1 and below 0.5."
        )
    cs = math.sqrt(young / (2 * (1 + poisson)) / table.density)
    if table.plane == "stress":
        ratio = math.sqrt(2 / (1 - poisson))
    else:
        ratio = math.sqrt(2 * (1 - poisson) / (1 - 2 * poisson))
    if ratio > MAX_SPEED_RATIO:
        raise BadKeyError(f"{key}.poisson", "it is too close to 0.5. Give at most 0.499999.")
    return Material(table.density, ratio * cs, cs, table.plane or "strain")


def _from_speeds(table: schema.Material, cp: float, cs: float, key: str) -> Material:
    low, high = (1.0, 2.0) if table.plane == "stress" else (math.sqrt(4 / 3), MAX_SPEED_RATIO)
    if not low < cp / cs <= high * (1 + 1e-12):
        state = f" in plane {table.plane}" if table.plane else ""
        raise BadKeyError(
            f"{key}.cp",
            f"cp/cs = {cp / cs:.6g} gives no Poisson ratio between -1 and 0.5{state}. "
            f"Choose cp and cs with a ratio above {low:.5g} and up to {high:g}.",
        )
    return Material(table.density, cp, cs, table.plane or "strain")


def read_material(table: schema.Material, key: str) -> Material:
    names = ("cp", "cs", "young", "poisson")
    values = {name: value for name in names if (value := getattr(table, name)) is not None}
    if values.keys() == {"cp", "cs"}:
        return _from_speeds(table, values["cp"], values["cs"], key)
    if values.keys() == {"young", "poisson"}:
        return _from_moduli(table, values["young"], values["poisson"], key)
    found = ", ".join(values) or "no stiffness"
    raise BadKeyError(key, f"found {found}. Give either cp and cs, or young and poisson.")


_AXES = "xyz"


def _inward(normals: Floats, axis: int, key: str, context: Context) -> Field:
    """A component of -n. On a flat crack it is a number, so a uniform load needs no quadrature."""
    if np.ptp(normals[:, axis]) < 1e-10:
        return Constant(-float(normals[0, axis]))
    return context.field(f"-n{_AXES[axis]}", key, ("nx", "ny", "nz"))


def prestress_loads(table: schema.Prestress, mesh: Mesh, context: Context) -> Iterator[Traction]:
    """One for each component of the stress and each crack that feels it."""
    for name, value in vars(table).items():
        if value is None:
            continue
        key = f"prestress.{name}"
        first, second = map(_AXES.index, name)
        if second >= context.dimension:
            raise BadKeyError(key, "the geometry is two-dimensional. Give only xx, yy and xy.")
        stress = context.field(value, key, _AXES)
        for elements in mesh.cracks.values():
            components: list[Field] = [Constant(0.0)] * context.dimension
            for row, column in ((first, second), (second, first)):
                factor = _inward(mesh.normals[elements], column, key, context)
                if factor != Constant(0.0):
                    components[row] = context.product(stress, factor, key)
            if set(components) != {Constant(0.0)}:
                yield Traction(key, elements, tuple(components))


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
        if len(tables.bodies) > 1 and (shape := tables.bodies[name].geometry.shape) in FULL_SPACES:
            raise BadKeyError(
                body_key(name, "geometry.shape"),
                f"the whole {shape} leaves no room for another body. Give it a cavity, by that"
                ' shape and domain = "exterior".',
            )
    return tables.bodies


def _layout(
    table: schema.Geometry, key: str, stated: Sequence[StatedCrack], context: Context
) -> BaseMesh:
    cracks = read_cracks(stated, context)
    groups = [group for crack in stated for group in crack.groups]
    if table.shape in FULL_SPACES:
        if not cracks:
            raise BadKeyError(
                f"{key}.shape",
                f"the whole {table.shape} has no boundary, and nothing to solve for. Add a"
                ' [[crack]], or state a cavity by its shape and domain = "exterior".',
            )
        if table.file is not None and table.sha256 is None:
            raise BadKeyError(f"{key}.file", "no crack comes from it. Remove this key.")
        layout = cracked(full_space_base_mesh(table, key, cracks, context))
        return replace(layout, outline=with_names(layout.outline, table, key, context))
    if context.dimension == 2:
        layout = read_base_mesh_2d(table, key, cracks, groups, context)
    else:
        from tdbem_mpi.casefile.geometry_3d import (
            read_base_mesh_3d,  # a plane case needs none of it
        )

        layout = read_base_mesh_3d(table, key, cracks, groups, context)
    return cracked(layout) if cracks else layout


def _draft(
    name: str, table: schema.Body, cracks: Sequence[StatedCrack], level: int, context: Context
) -> UnmeshedBody:
    key = body_key(name, "geometry")
    material = read_material(table.material, body_key(name, "material"))
    layout = _layout(table.geometry, key, cracks, context)
    count = layout.counts.sum() * 2.0 ** (level * (context.dimension - 1))
    subdivision.check_count(count, f"{key}.{'elements' if table.geometry.elements else 'h'}")
    return UnmeshedBody(material, layout, Conditions(), table.motion)


def read_unmeshed_bodies(
    tables: Tables, stated: Mapping[str, schema.Body], level: int, context: Context
) -> tuple[list[UnmeshedBody], list[Contact]]:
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
        geometry = table.geometry
        key = body_key(name, "geometry.absorber")
        if geometry.shape not in HALF_SPACES:
            continue
        drafts, contacts = read_unmeshed_bodies(tables, stated, 0, replace(context, warnings=[]))
        needed = default_step.needed_length(index, drafts, contacts, tables.time.end)
        if default_step.has_only_long_waves(index, drafts, contacts, tables.time.end):
            context.long_waves.add(body_key(name, "geometry"))
        static = default_step.static_length(
            geometry, drafts[index].layout.outline.mesh, tables.time.start
        )
        length = default_step.default_length(geometry, max(needed, static))
        if geometry.absorber is None:
            geometry.absorber = min(length, default_step.longest_default(geometry))
            chosen.add(key)
        if default_step.echoes(geometry, needed):
            costly = length > default_step.longest_default(geometry)
            cheaper = " With a larger h and a refine zone, a long one takes less memory." * costly
            context.warnings.append(
                f"{key}: waves of length {needed:.3g} echo from an absorber of "
                f"{geometry.absorber:g}. Lengthen it to {length:.3g}, or shorten time.end.{cheaper}"
            )
        elif geometry.absorber < 0.4 * static:
            context.warnings.append(
                f"{key}: with an absorber of {geometry.absorber:g}, the ground is too stiff in "
                f"its static state. Lengthen it to {length:.3g}."
            )
    return chosen

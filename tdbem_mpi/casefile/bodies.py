"""The bodies of a case: from their tables to meshed bodies with their loads and supports.

This takes two passes. `read_unmeshed_bodies` reads each material and base mesh, and puts the
conditions on the base mesh's segments. `mesh_bodies` then subdivides those segments, with grading
toward the points where the conditions change, and moves the conditions onto the elements.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.casefile import half_plane, prestress, schema
from tdbem_mpi.casefile.conditions import (
    Conditions,
    on_elements,
    read_boundary,
    read_contact,
    read_vector,
)
from tdbem_mpi.casefile.context import SPACE_TIME, Context
from tdbem_mpi.casefile.crack_shapes import StatedCrack
from tdbem_mpi.casefile.cracks import add_cracks, cracks_by_body, join_cracks, read_cracks
from tdbem_mpi.casefile.geometry_2d import (
    BaseMesh,
    full_space_base_mesh,
    read_base_mesh_2d,
    with_where_sides,
)
from tdbem_mpi.casefile.point_data import locate_force, read_force
from tdbem_mpi.casefile.unmeshed_body import UnmeshedBody, has_only_long_waves, longest_wavelength
from tdbem_mpi.casefile.validation import FULL_SPACES, HALF_SPACES
from tdbem_mpi.diagnostics.before_run import ineffective_grading
from tdbem_mpi.diagnostics.truncation import short_absorber
from tdbem_mpi.mesh.generate.subdivision import (
    Subdivision,
    as_outline,
    check_count,
    check_smallest,
    singular_starts,
    subdivide,
)
from tdbem_mpi.model.case import Body, Contact, Material, OtherBody
from tdbem_mpi.runtime.messages import BadKeyError, body_key, brief

MAX_SPEED_RATIO = 1000  # cP / cS, which is that of a Poisson's ratio of 0.4999995

Tables = schema.OneBody | schema.SeveralBodies


def _from_moduli(table: schema.Material, young: float, poisson: float, key: str) -> Material:
    """Return the material with this Young's modulus and Poisson's ratio."""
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
        raise BadKeyError(
            f"{key}.poisson",
            "it is too close to 0.5, at which the P wave is infinitely fast."
            " Give at most 0.499999.",
        )
    return Material(table.density, ratio * cs, cs, table.plane or "strain")


def _from_speeds(table: schema.Material, cp: float, cs: float, key: str) -> Material:
    """Return the material with these wave speeds, if they give a valid Poisson's ratio."""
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
    """Read a [material] table, which gives either the wave speeds or the elastic moduli."""
    given = {"cp": table.cp, "cs": table.cs, "young": table.young, "poisson": table.poisson}
    values = {name: value for name, value in given.items() if value is not None}
    if values.keys() == {"cp", "cs"}:
        return _from_speeds(table, values["cp"], values["cs"], key)
    if values.keys() == {"young", "poisson"}:
        return _from_moduli(table, values["young"], values["poisson"], key)
    found = ", ".join(values) or "no stiffness"
    raise BadKeyError(key, f"found {found}. Give either cp and cs, or young and poisson.")


def body_tables(tables: Tables) -> Mapping[str, schema.Body]:
    """Return the table of each body by its name. A case without [bodies] has one, named ""."""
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
        shape = tables.bodies[name].geometry.shape
        if len(tables.bodies) > 1 and shape in FULL_SPACES:
            raise BadKeyError(
                body_key(name, "geometry.shape"),
                f"a body that fills the whole {shape} leaves no room for another body. Give it a"
                ' cavity: state the shape of the cavity, with domain = "exterior".',
            )
    return tables.bodies


def _read_base_mesh(
    table: schema.Geometry, key: str, stated: Sequence[StatedCrack], context: Context
) -> BaseMesh:
    """Return the base mesh of a geometry table, joined with this body's `stated` cracks."""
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
            raise BadKeyError(
                f"{key}.file",
                f"the whole {table.shape} uses a mesh file only for cracks, and no crack comes from"
                " it. Remove this key.",
            )
        base = join_cracks(full_space_base_mesh(table, key, cracks, context))
        return replace(base, outline=with_where_sides(base.outline, table, key, context))
    if context.dimension == 2:
        base = read_base_mesh_2d(table, key, cracks, groups, context)
    else:  # imported here, so that a 2D case loads none of the 3D meshing
        from tdbem_mpi.casefile.geometry_3d import read_base_mesh_3d

        base = read_base_mesh_3d(table, key, cracks, groups, context)
    return join_cracks(base) if cracks else base


def _read_unmeshed_body(
    name: str, table: schema.Body, cracks: Sequence[StatedCrack], level: int, context: Context
) -> UnmeshedBody:
    """Return a body without conditions yet. Refuse it if `level` halvings make it too large."""
    key = body_key(name, "geometry")
    material = read_material(table.material, body_key(name, "material"))
    base = _read_base_mesh(table.geometry, key, cracks, context)
    count = base.counts.sum() * 2.0 ** (level * (context.dimension - 1))
    check_count(count, f"{key}.{'elements' if table.geometry.elements else 'h'}")
    return UnmeshedBody(material, base, Conditions(), table.motion)


def read_unmeshed_bodies(
    tables: Tables, stated: Mapping[str, schema.Body], level: int, context: Context
) -> tuple[list[UnmeshedBody], list[Contact]]:
    """Return the bodies and the contacts, with all conditions on the base meshes' segments.

    `stated` has the table of each body by its name, and `level` is the number of times that a
    convergence study will halve the elements.
    """
    cracks = cracks_by_body(tables.crack or (), stated)
    bodies = [
        _read_unmeshed_body(name, table, cracks[name], level, context)
        for name, table in stated.items()
    ]
    outlines = {name: body.base_mesh.outline for name, body in zip(stated, bodies, strict=True)}
    conditions = [body.conditions for body in bodies]
    for i, force in enumerate(tables.force or ()):
        read_force(force, f"force[{i}]", list(stated), conditions, context)
    for i, boundary in enumerate(tables.boundary):
        read_boundary(boundary, f"boundary[{i}]", outlines, conditions, context)
    if tables.prestress is not None:
        if not tables.crack:
            raise BadKeyError(
                "prestress",
                "it loads only the faces of cracks, and there is no [[crack]]. Add one; or, to"
                ' preload the body, load its boundary and set time.start = "equilibrium".',
            )
        for body in bodies:
            loads = prestress.crack_loads(tables.prestress, body.outline_mesh, context)
            body.conditions.tractions.extend(loads)
    contacts = [
        read_contact(contact, i, outlines, conditions, context)
        for i, contact in enumerate(tables.contact)
    ]
    return bodies, contacts


def choose_absorbers(
    tables: Tables, stated: Mapping[str, schema.Body], context: Context
) -> set[str]:
    """Fill in the default `absorber` of each half-plane or half-space, and warn of a short one.

    `absorber` is the length of the absorbing layer. It depends on the loads and contacts, so the
    bodies are read once here just to estimate it. `stated` has the table of each body by its name.
    Return the dotted keys that were filled in.
    """
    filled: set[str] = set()
    end = tables.time.end
    for index, (name, table) in enumerate(stated.items()):
        geometry = table.geometry
        if geometry.shape not in HALF_SPACES:
            continue
        key = body_key(name, "geometry.absorber")
        bodies, contacts = read_unmeshed_bodies(tables, stated, 0, replace(context, warnings=[]))
        wavelength = longest_wavelength(index, bodies, contacts, end)
        if has_only_long_waves(index, bodies, contacts, end):
            context.long_waves.add(body_key(name, "geometry"))
        static_length = 0.0
        if tables.time.start == "equilibrium":
            static_length = half_plane.static_absorber(geometry, bodies[index].outline_mesh)
        advised = half_plane.rounded_absorber(geometry, max(wavelength, static_length))
        affordable = half_plane.longest_default_absorber(geometry)
        if geometry.absorber is None:
            geometry.absorber = min(advised, affordable)
            filled.add(key)
        width = half_plane.surface_widths(geometry).min()
        context.warnings.extend(
            short_absorber(
                key,
                geometry.absorber,
                wavelength=wavelength,
                static_length=static_length,
                surface_width=width if geometry.shape == "half-space" else None,
                advised=advised,
                advised_is_costly=advised > affordable,
            )
        )
    return filled


def count_elements(bodies: Sequence[UnmeshedBody], level: int, dimension: int) -> int:
    """Count all bodies' elements after `level` halvings, before grading. Refuse too many."""
    count = sum(int(body.base_mesh.counts.sum()) for body in bodies)
    count <<= level * (dimension - 1)
    check_count(count, "bodies")
    return count


def _final_mesh_2d(
    body: UnmeshedBody, level: int, grading: int, key: str, context: Context
) -> tuple[Subdivision, Floats]:
    """Return a 2D boundary's final mesh, and how far the true curve may lie from each element.

    All elements are halved `level` times, and `grading` more times toward singular points.
    """
    outline = body.base_mesh.boundary.outline
    counts = body.base_mesh.boundary.counts << level
    singular: Bools = np.zeros(len(counts), dtype=bool)
    if grading:
        pattern = body.conditions.pattern(len(body.base_mesh.counts))
        singular = singular_starts(outline, pattern[:, : len(counts)])
        if not singular.any():
            context.warnings.append(ineffective_grading(key))
    subdivision = subdivide(outline, counts, grading, singular)
    check_count(len(subdivision.parent), f"{key}.grading")
    check_smallest(subdivision.mesh, f"{key}.{'grading' if grading else 'h'}")
    return subdivision, as_outline(outline, subdivision).sag


def _meshed_body(
    name: str,
    table: schema.Body,
    unmeshed: UnmeshedBody,
    subdivision: Subdivision,
    context: Context,
) -> Body:
    """Return the body on its final mesh, with all its conditions except point forces and waves."""
    mesh = subdivision.mesh
    conditions = unmeshed.conditions
    for quantity, vector in vars(table.motion).items():
        if np.any(vector) and not mesh.bounded:
            raise BadKeyError(
                body_key(name, f"motion.{quantity}"),
                "only a bounded body can move as a whole, and this one is unbounded. Remove this"
                " key, or move the obstacle instead.",
            )
    dashpots = None
    if table.geometry.shape in HALF_SPACES:
        dashpots = np.zeros(len(subdivision.parent))
        dashpots[~mesh.crack_elements] = half_plane.dashpots(mesh.boundary, unmeshed.material)
    exact = None
    if table.exact is not None:
        key = body_key(name, "exact.displacement")
        exact = read_vector(table.exact.displacement, key, SPACE_TIME, context)
    zeros = (0.0,) * context.dimension
    return Body(
        name=name,
        material=unmeshed.material,
        mesh=mesh,
        velocity=table.motion.velocity,
        gravity=table.motion.gravity,
        tractions=tuple(on_elements(item, subdivision) for item in conditions.tractions),
        displacements=tuple(on_elements(item, subdivision) for item in conditions.displacements),
        exact=exact,
        subdivided=unmeshed.base_mesh.subdivided,
        spin=table.motion.spin or (zeros if context.dimension == 3 else 0.0),
        borne_gravity=zeros,
        dashpots=dashpots,
    )


def _contact_on_elements(contact: Contact, subdivisions: Sequence[Subdivision]) -> Contact:
    """Move both sides of a contact from the base meshes' segments onto the final elements."""
    obstacle = contact.obstacle
    if isinstance(obstacle, OtherBody):
        contact = replace(contact, obstacle=on_elements(obstacle, subdivisions[obstacle.body]))
    return on_elements(contact, subdivisions[contact.body])


def mesh_bodies(
    stated: Mapping[str, schema.Body],
    unmeshed: Sequence[UnmeshedBody],
    contacts: Sequence[Contact],
    level: int,
    times: Floats,
    context: Context,
) -> tuple[list[Body], list[Contact], list[Floats]]:
    """Make the final meshes, halved `level` times, and move all conditions onto their elements.

    Return the bodies, the contacts, and each body's sag (elements,): how far the true curve or
    surface may lie from each element. Point forces are checked at the sampled `times`.
    `stated` has the table of each body by its name.
    """
    bodies = []
    subdivisions = []
    sags = []
    for index, (name, table) in enumerate(stated.items()):
        key = body_key(name, "geometry")
        own = unmeshed[index]
        if table.geometry.shape in FULL_SPACES:
            empty = own.base_mesh.boundary.outline.mesh
            subdivision = Subdivision(empty, np.zeros(0, np.int64), np.zeros((2, 0)))
            sag = np.zeros(0)
        elif context.dimension == 2:
            subdivision, sag = _final_mesh_2d(own, level, table.geometry.grading, key, context)
        else:
            from tdbem_mpi.casefile.geometry_3d import final_mesh_3d

            subdivision, sag = final_mesh_3d(
                index, unmeshed, contacts, level, key, context.warnings
            )
        if own.base_mesh.cracks:
            subdivision, sag = add_cracks(own.base_mesh, subdivision, sag, level)
        body = _meshed_body(name, table, own, subdivision, context)
        forces = tuple(locate_force(force, body, sag, times) for force in own.conditions.forces)
        bodies.append(replace(body, forces=forces))
        subdivisions.append(subdivision)
        sags.append(sag)
    return bodies, [_contact_on_elements(contact, subdivisions) for contact in contacts], sags

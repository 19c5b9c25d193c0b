"""From validated tables to a `Case`: outlines, conditions, meshes, then the checks."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.case import conflicts, half_plane, placement, schema, stepping
from tdbem_mpi.case.apart import check_apart
from tdbem_mpi.case.conditions import (
    on_elements,
    read_vector,
)
from tdbem_mpi.case.context import SPACE_TIME, Context
from tdbem_mpi.case.crack_notices import crack_notices
from tdbem_mpi.case.cracks import add_cracks
from tdbem_mpi.case.default_step import Draft, default_step
from tdbem_mpi.case.dimension import body_key, fit_dimension, read_dimension
from tdbem_mpi.case.drafts import Tables, body_tables, choose_absorbers, read_drafts
from tdbem_mpi.case.echoes import echo_notices
from tdbem_mpi.case.forces import placed
from tdbem_mpi.case.probes import read_probes
from tdbem_mpi.case.problem import Body, Case, Contact, OtherBody
from tdbem_mpi.case.shape_keys import ENDLESS, GROUNDS
from tdbem_mpi.case.thin_walls import thin_wall_notices
from tdbem_mpi.case.validation import to_document
from tdbem_mpi.case.waves import read_waves, struck_body
from tdbem_mpi.geometry import meshing
from tdbem_mpi.geometry.meshing import Subdivision
from tdbem_mpi.runtime.messages import BadKeyError


@dataclass(frozen=True)
class Halvings:
    """How often a study halves the elements, and the time step."""

    space: int = 0
    time: int = 0

    def as_keys(self) -> dict[str, int]:
        """What the stored case says of them."""
        if self.space != self.time:
            return {"space_level": self.space, "time_level": self.time}
        return {"level": self.space} if self.space else {}


def _plane_mesh(
    draft: Draft, level: int, grading: int, key: str, context: Context
) -> tuple[Subdivision, Floats]:
    """The mesh, and how far the true curve may lie from each of its elements."""
    outline, counts = draft.layout.boundary.outline, draft.layout.boundary.counts << level
    singular: Bools = np.zeros(len(counts), dtype=bool)
    if grading:
        pattern = draft.conditions.pattern(len(draft.layout.counts))
        singular = meshing.singular_starts(outline, pattern[:, : len(counts)])
        if not singular.any():
            context.notices.append(
                f"{key}.grading has no effect: there is no re-entrant corner and no change of "
                "boundary condition."
            )
    subdivision = meshing.subdivide(outline, counts, grading, singular)
    meshing.check_count(len(subdivision.parent), f"{key}.grading")
    meshing.check_smallest(subdivision.mesh, f"{key}.{'grading' if grading else 'h'}")
    return subdivision, meshing.as_outline(outline, subdivision).sag


def _body(
    name: str, table: schema.Body, draft: Draft, subdivision: Subdivision, context: Context
) -> Body:
    material, conditions = draft.material, draft.conditions
    for quantity, vector in vars(table.motion).items():
        if np.any(vector) and not subdivision.mesh.bounded:
            raise BadKeyError(
                body_key(name, f"motion.{quantity}"),
                "only a bounded body can have it. Remove it, or move the obstacle instead.",
            )
    dashpots = None
    if table.geometry.shape in GROUNDS:
        dashpots = np.zeros(len(subdivision.parent))
        dashpots[~subdivision.mesh.crack_elements] = half_plane.dashpots(
            subdivision.mesh.boundary, material
        )
    exact, zeros = None, (0.0,) * context.dimension
    if table.exact is not None:
        key = body_key(name, "exact.displacement")
        exact = read_vector(table.exact.displacement, key, SPACE_TIME, context)
    return Body(
        name,
        material,
        subdivision.mesh,
        table.motion.velocity,
        table.motion.gravity,
        tuple(on_elements(item, subdivision) for item in conditions.tractions),
        tuple(on_elements(item, subdivision) for item in conditions.displacements),
        exact,
        draft.layout.subdivided,
        spin=table.motion.spin or (zeros if context.dimension == 3 else 0.0),
        borne_gravity=zeros,
        dashpots=dashpots,
    )


def _contact_on_elements(contact: Contact, subdivisions: list[Subdivision]) -> Contact:
    obstacle = contact.obstacle
    if isinstance(obstacle, OtherBody):
        contact = replace(contact, obstacle=on_elements(obstacle, subdivisions[obstacle.body]))
    return on_elements(contact, subdivisions[contact.body])


def build_case(
    tables: Tables, halvings: Halvings, context: Context, short: Collection[str]
) -> Case:
    """Fills the defaults and file hashes into `tables`, which then give the document.

    `short` has the keys of vectors that may lack their z.
    """
    stated = body_tables(tables)
    context = replace(context, dimension=read_dimension(stated, context))
    fit_dimension(tables, stated, context.dimension, short)
    defaults = {
        f"method.{name}" for name in vars(tables.method).keys() - tables.method.model_fields_set
    }
    defaults |= {"time.step"} if tables.time.step is None else set()
    method = stepping.read_method(tables.method, bool(tables.wave))
    if tables.crack and method.formulation != "symmetric":
        raise BadKeyError(
            "method.formulation", 'only the symmetric form has cracks. Set it to "symmetric".'
        )
    tables.crack = tables.crack or None  # stored cases lack the key
    preloaded = tables.time.start == "equilibrium"
    tables.time.start = "equilibrium" if preloaded else None  # stored cases lack the default
    struck = struck_body(tables, stated)
    defaults |= choose_absorbers(tables, stated, context)
    drafts, contacts = read_drafts(tables, stated, halvings.space, context)
    elements = sum(int(draft.layout.counts.sum()) for draft in drafts)
    elements <<= halvings.space * (context.dimension - 1)
    meshing.check_count(elements, "bodies")
    step, steps = stepping.read_time(
        tables.time, default_step(drafts, contacts, tables.time.end, struck), halvings.time
    )
    times = stepping.sample_times(step, steps, tables.time.end, elements)
    subdivisions, bodies, sags = [], [], []
    for index, (name, table) in enumerate(stated.items()):
        key, draft, level = body_key(name, "geometry"), drafts[index], halvings.space
        if table.geometry.shape in ENDLESS:
            nothing, sag = draft.layout.boundary.outline.mesh, np.zeros(0)
            subdivision = Subdivision(nothing, np.zeros(0, np.int64), np.zeros((2, 0)))
        elif context.dimension == 2:
            subdivision, sag = _plane_mesh(draft, level, table.geometry.grading, key, context)
        else:
            from tdbem_mpi.case.solid_meshes import solid_mesh

            subdivision, sag = solid_mesh(index, drafts, contacts, level, key, context.notices)
        if draft.layout.cracks:
            subdivision, sag = add_cracks(draft.layout, subdivision, sag, level)
        subdivisions.append(subdivision)
        sags.append(sag)
        body = _body(name, table, draft, subdivision, context)
        conflicts.check_body(body, times, key, preloaded)
        context.notices.extend(crack_notices(body, draft.layout.cracks, key))
        forces = (placed(force, body, sags[-1], times) for force in draft.conditions.forces)
        bodies.append(replace(body, forces=tuple(forces)))
    contacts = [_contact_on_elements(contact, subdivisions) for contact in contacts]
    for contact in contacts:
        placement.check_obstacle(bodies[contact.body].mesh, contact, times, preloaded)
        conflicts.check_contact(bodies[contact.body], contact)
        stepping.check_friction(contact, method)
    placement.check_repeats(contacts)
    check_apart(bodies, sags, contacts if preloaded else ())
    probes = read_probes(tables.probe, bodies, sags, context.notices)
    if struck is not None:
        bodies[struck] = read_waves(tables, struck, bodies[struck], probes, step, context)

    method = stepping.suit_quadrature(method, tables, bodies)
    document = to_document(tables)
    document["time"]["step"] = step
    document.pop("large_strains", None)  # it changes no number, so a resume may differ in it
    for crack in document.get("crack", ()):
        crack.pop("overlap", None)  # likewise
    document |= halvings.as_keys()
    context.notices.extend(stepping.stability_notices(bodies, step, method))
    context.notices.extend(stepping.ring_notices(tables, bodies))
    context.notices.extend(thin_wall_notices(bodies))
    context.notices.extend(echo_notices(bodies, contacts, times))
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
        tuple(context.notices),
        large_strains_intended=tables.large_strains == "intended",
        overlaps_intended=frozenset(c.name for c in tables.crack or () if c.overlap == "intended"),
        crossing_step=min(draft.crossing for draft in drafts) / 2**halvings.time,
        start=tables.time.start or "rest",
    )

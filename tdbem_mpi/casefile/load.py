"""The way in: from a case file, an example or a mapping to a validated `Case`.

From validated tables to a `Case`: outlines, conditions, meshes, then the checks.
"""

import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.casefile import consistency, half_plane, schema
from tdbem_mpi.casefile import method as stepping
from tdbem_mpi.casefile.conditions import on_elements, read_vector
from tdbem_mpi.casefile.context import SPACE_TIME, Context
from tdbem_mpi.casefile.cracks import add_cracks
from tdbem_mpi.casefile.default_step import UnmeshedBody, default_step
from tdbem_mpi.casefile.dimension import (
    FULL_SPACES,
    HALF_SPACES,
    body_key,
    fit_dimension,
    read_dimension,
)
from tdbem_mpi.casefile.initial_penetration import check_initial_penetration
from tdbem_mpi.casefile.point_data import placed, read_probes
from tdbem_mpi.casefile.source import (
    Source,
    apply_overrides,
    locate,
    normalise,
    parse_overrides,
    read_toml,
)
from tdbem_mpi.casefile.unmeshed_body import (
    Tables,
    body_tables,
    choose_absorbers,
    read_unmeshed_bodies,
)
from tdbem_mpi.casefile.validation import to_document, validate
from tdbem_mpi.casefile.waves import read_waves, struck_body
from tdbem_mpi.diagnostics.discretisation import crack_notices, echo_notices, thin_wall_notices
from tdbem_mpi.errors import CaseError
from tdbem_mpi.mesh.generate import subdivision as meshing
from tdbem_mpi.mesh.generate.subdivision import Subdivision
from tdbem_mpi.model.case import Body, Case, Contact, OtherBody
from tdbem_mpi.runtime.messages import BadKeyError, brief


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
    draft: UnmeshedBody, level: int, grading: int, key: str, context: Context
) -> tuple[Subdivision, Floats]:
    """The mesh, and how far the true curve may lie from each of its elements."""
    outline = draft.layout.boundary.outline
    counts = draft.layout.boundary.counts << level
    singular: Bools = np.zeros(len(counts), dtype=bool)
    if grading:
        pattern = draft.conditions.pattern(len(draft.layout.counts))
        singular = meshing.singular_starts(outline, pattern[:, : len(counts)])
        if not singular.any():
            context.warnings.append(
                f"{key}.grading has no effect: there is no re-entrant corner and no change of "
                "boundary condition."
            )
    subdivision = meshing.subdivide(outline, counts, grading, singular)
    meshing.check_count(len(subdivision.parent), f"{key}.grading")
    meshing.check_smallest(subdivision.mesh, f"{key}.{'grading' if grading else 'h'}")
    return subdivision, meshing.as_outline(outline, subdivision).sag


def _body(
    name: str, table: schema.Body, draft: UnmeshedBody, subdivision: Subdivision, context: Context
) -> Body:
    material = draft.material
    conditions = draft.conditions
    for quantity, vector in vars(table.motion).items():
        if np.any(vector) and not subdivision.mesh.bounded:
            raise BadKeyError(
                body_key(name, f"motion.{quantity}"),
                "only a bounded body can have it. Remove it, or move the obstacle instead.",
            )
    dashpots = None
    if table.geometry.shape in HALF_SPACES:
        dashpots = np.zeros(len(subdivision.parent))
        dashpots[~subdivision.mesh.crack_elements] = half_plane.dashpots(
            subdivision.mesh.boundary, material
        )
    exact = None
    zeros = (0.0,) * context.dimension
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
    drafts, contacts = read_unmeshed_bodies(tables, stated, halvings.space, context)
    elements = sum(int(draft.layout.counts.sum()) for draft in drafts)
    elements <<= halvings.space * (context.dimension - 1)
    meshing.check_count(elements, "bodies")
    step, steps = stepping.read_time(
        tables.time, default_step(drafts, contacts, tables.time.end, struck), halvings.time
    )
    times = stepping.sample_times(step, steps, tables.time.end, elements)
    subdivisions = []
    bodies = []
    sags = []
    for index, (name, table) in enumerate(stated.items()):
        key = body_key(name, "geometry")
        draft = drafts[index]
        level = halvings.space
        if table.geometry.shape in FULL_SPACES:
            nothing = draft.layout.boundary.outline.mesh
            sag = np.zeros(0)
            subdivision = Subdivision(nothing, np.zeros(0, np.int64), np.zeros((2, 0)))
        elif context.dimension == 2:
            subdivision, sag = _plane_mesh(draft, level, table.geometry.grading, key, context)
        else:
            from tdbem_mpi.casefile.geometry_3d import final_mesh_3d

            subdivision, sag = final_mesh_3d(index, drafts, contacts, level, key, context.warnings)
        if draft.layout.cracks:
            subdivision, sag = add_cracks(draft.layout, subdivision, sag, level)
        subdivisions.append(subdivision)
        sags.append(sag)
        body = _body(name, table, draft, subdivision, context)
        consistency.check_body(body, times, key, preloaded)
        context.warnings.extend(crack_notices(body, draft.layout.cracks, key))
        forces = (placed(force, body, sags[-1], times) for force in draft.conditions.forces)
        bodies.append(replace(body, forces=tuple(forces)))
    contacts = [_contact_on_elements(contact, subdivisions) for contact in contacts]
    for contact in contacts:
        consistency.check_obstacle(bodies[contact.body].mesh, contact, times, preloaded)
        consistency.check_contact(bodies[contact.body], contact)
        stepping.check_friction(contact, method)
    consistency.check_repeats(contacts)
    check_initial_penetration(bodies, sags, contacts if preloaded else ())
    probes = read_probes(tables.probe, bodies, sags, context.warnings)
    if struck is not None:
        bodies[struck] = read_waves(tables, struck, bodies[struck], probes, step, context)

    method = stepping.suit_quadrature(method, tables, bodies)
    document = to_document(tables)
    document["time"]["step"] = step
    document.pop("large_strains", None)  # it changes no number, so a resume may differ in it
    for crack in document.get("crack", ()):
        crack.pop("overlap", None)  # likewise
    document |= halvings.as_keys()
    context.warnings.extend(stepping.stability_notices(bodies, step, method))
    context.warnings.extend(stepping.ring_notices(tables, bodies))
    context.warnings.extend(thin_wall_notices(bodies))
    context.warnings.extend(echo_notices(bodies, contacts, times))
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
        tuple(context.warnings),
        large_strains_intended=tables.large_strains == "intended",
        overlaps_intended=frozenset(c.name for c in tables.crack or () if c.overlap == "intended"),
        crossing_step=min(draft.crossing for draft in drafts) / 2**halvings.time,
        start=tables.time.start or "rest",
    )


__all__ = ["load_case", "parse_overrides", "refine"]
MAX_LEVEL = 20
REFINEMENTS = "both", "space", "time"


def load_case(source: Source, overrides: Mapping[str, Any] | None = None) -> Case:
    """Read and check a case, or raise CaseError.

    `source` is the path of a TOML file, the name of an example, or a mapping of the same tables,
    in which a Python callable may stand for any formula. `overrides` maps dotted keys to values,
    as in `{"geometry.h": 0.025, "contact.0.friction.coulomb": 0.3}`; None removes a key.
    """
    return refine(source, overrides, 0)


def refine(
    case_source: Source, overrides: Mapping[str, Any] | None, level: int, what: str = "both"
) -> Case:
    """The case with its elements, its step or both halved `level` times. The levels are nested."""
    name, path = locate(case_source)
    try:
        if not isinstance(level, numbers.Integral) or not 0 <= level <= MAX_LEVEL:
            raise BadKeyError("level", f"found {brief(level)}. Give 0 to {MAX_LEVEL}.")
        raw = normalise(case_source if path is None else read_toml(path))
        short = apply_overrides(raw, overrides)
        tables = validate(raw if overrides is None else normalise(raw))
        context = Context(name, Path() if path is None else path.parent, tables.time.end)
        halvings = Halvings(int(level) * (what != "time"), int(level) * (what != "space"))
        return build_case(tables, halvings, context, short)
    except BadKeyError as error:
        raise CaseError(f"{name}: {error}") from None

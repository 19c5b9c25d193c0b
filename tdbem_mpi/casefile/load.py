"""Loading a case: from a TOML file, an example's name or a mapping to a checked `Case`."""

import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tdbem_mpi.casefile import consistency, prestress
from tdbem_mpi.casefile.bodies import (
    Tables,
    body_tables,
    choose_absorbers,
    count_elements,
    mesh_bodies,
    read_unmeshed_bodies,
)
from tdbem_mpi.casefile.context import Context, MeshCache
from tdbem_mpi.casefile.initial_penetration import check_initial_penetration
from tdbem_mpi.casefile.method import (
    choose_quadrature,
    default_step,
    read_method,
    read_time,
)
from tdbem_mpi.casefile.point_data import read_probes
from tdbem_mpi.casefile.source import (
    Source,
    apply_overrides,
    locate,
    normalise,
    parse_overrides,
    read_toml,
)
from tdbem_mpi.casefile.validation import fit_dimension, read_dimension, to_document, validate
from tdbem_mpi.casefile.waves import find_wave_body, read_waves
from tdbem_mpi.contact.laws import law_of
from tdbem_mpi.diagnostics.before_run import check_case
from tdbem_mpi.diagnostics.repeats import without_repeats
from tdbem_mpi.errors import CaseError
from tdbem_mpi.model.case import Case
from tdbem_mpi.model.fields import sample_times
from tdbem_mpi.runtime.messages import BadKeyError, brief

__all__ = ["load_case", "parse_overrides", "refine"]

MAX_LEVEL = 20  # of a refinement study; the limits on elements and steps are met long before
REFINEMENTS = "both", "space", "time"  # what a study can refine


@dataclass(frozen=True)
class Levels:
    """How many times a refinement study halves the element size, and the time step."""

    space: int = 0
    time: int = 0

    def as_keys(self) -> dict[str, int]:
        """Return the keys that record these levels in the stored case document."""
        if self.space != self.time:
            return {"space_level": self.space, "time_level": self.time}
        return {"level": self.space} if self.space else {}


def load_case(source: Source, overrides: Mapping[str, Any] | None = None) -> Case:
    """Read and check a case, or raise CaseError.

    `source` is the path of a TOML file, the name of an example, or a mapping of the same tables,
    in which a Python callable may stand for any formula. `overrides` maps dotted keys to values,
    as in `{"geometry.h": 0.025, "contact.0.friction.coulomb": 0.3}`; None removes a key.
    """
    return refine(source, overrides, 0)


def refine(
    case_source: Source,
    overrides: Mapping[str, Any] | None,
    level: int,
    what: str = "both",
    meshes: MeshCache | None = None,
) -> Case:
    """Load a case with its element size, its time step or both halved `level` times.

    `what` is "space", "time" or "both". `case_source` and `overrides` are as for `load_case`. The
    meshes and the time grids of successive levels are nested. Loads that get the same dictionary
    `meshes` generate a mesh that they have in common only once.
    """
    name, path = locate(case_source)
    try:
        if not isinstance(level, numbers.Integral) or not 0 <= level <= MAX_LEVEL:
            raise BadKeyError("level", f"found {brief(level)}. Give 0 to {MAX_LEVEL}.")
        raw = normalise(case_source if path is None else read_toml(path))
        short = apply_overrides(raw, overrides)
        tables = validate(raw if overrides is None else normalise(raw))
        folder = Path() if path is None else path.parent
        context = Context(name, folder, tables.time.end, meshes={} if meshes is None else meshes)
        levels = Levels(
            space=0 if what == "time" else int(level), time=0 if what == "space" else int(level)
        )
        return build_case(tables, levels, context, short)
    except BadKeyError as error:
        raise CaseError(f"{name}: {error}") from None


def build_case(tables: Tables, levels: Levels, context: Context, short: Collection[str]) -> Case:
    """Turn the validated tables of a case file into a `Case`, or raise BadKeyError.

    Defaults and file hashes are also written into `tables`, which are then stored with the result.
    `short` has the dotted keys of the vectors that an override created by setting one component.
    In 3D these are padded with a zero z component.
    """
    # The dimension and the method.
    stated = body_tables(tables)
    context = replace(context, dimension=read_dimension(stated, context))
    fit_dimension(tables, stated, context.dimension, short)
    defaults = _omitted_keys(tables)
    method = read_method(tables)
    preloaded = tables.time.start == "equilibrium"

    # Materials, base meshes and conditions. The default time step follows from them.
    wave_body = find_wave_body(tables, stated)
    defaults |= choose_absorbers(tables, stated, context)
    unmeshed, contacts = read_unmeshed_bodies(tables, stated, levels.space, context)
    elements = count_elements(unmeshed, levels.space, context.dimension)
    end = tables.time.end
    suggested_step = default_step(unmeshed, contacts, end, wave_body)
    step, steps = read_time(tables.time, suggested_step, levels.time)

    # The final meshes with the conditions on their elements, checked at a sample of the times.
    times = sample_times(step, steps, end, elements)
    bodies, contacts, sags = mesh_bodies(stated, unmeshed, contacts, levels.space, times, context)
    for body in bodies:
        consistency.check_body(body, times, preloaded)
        if tables.prestress is not None:
            warnings = prestress.check_free_sides(tables.prestress, body, times, context)
            context.warnings.extend(warnings)
    for contact in contacts:
        consistency.check_obstacle(bodies[contact.body].mesh, contact, times, preloaded)
        consistency.check_contact(bodies[contact.body], contact)
        law_of(contact).check_method(method, f"{contact.key}.friction")
    consistency.check_repeats(contacts)
    check_initial_penetration(bodies, sags, contacts if preloaded else ())

    # Probes, incident waves and the quadrature, which depend on the final meshes.
    probes = read_probes(tables.probe, bodies, sags)
    if wave_body is not None:
        bodies[wave_body] = read_waves(tables, wave_body, bodies[wave_body], probes, step, context)
    method = choose_quadrature(method, tables, bodies)

    case = Case(
        source=context.source,
        bodies=tuple(bodies),
        step=step,
        steps=steps,
        contacts=tuple(contacts),
        probes=probes,
        method=method,
        document=_case_document(tables, step, levels),
        defaults=frozenset(defaults),
        large_strains_intended=tables.large_strains == "intended",
        overlaps_intended=frozenset(c.name for c in tables.crack or () if c.overlap == "intended"),
        crossing_step=min(body.crossing_time for body in unmeshed) / 2**levels.time,
        start="equilibrium" if preloaded else "rest",
    )
    return replace(case, warnings=tuple(without_repeats([*context.warnings, *check_case(case)])))


def _omitted_keys(tables: Tables) -> set[str]:
    """Return the dotted keys of [method], and time.step, that the user left to their defaults."""
    keys = {
        f"method.{name}" for name in vars(tables.method).keys() - tables.method.model_fields_set
    }
    if tables.time.step is None:
        keys.add("time.step")
    return keys


def _case_document(tables: Tables, step: float, levels: Levels) -> dict[str, Any]:
    """Return the tables as plain values, to be stored with a result.

    A run can be resumed only if its document matches. So keys that do not affect the solution are
    left out, and some others are left out where they have their default value.
    """
    document = to_document(tables)
    document["time"]["step"] = step
    if tables.time.start == "rest":
        del document["time"]["start"]
    for name in ("crack", "wave"):
        if not document.get(name):
            document.pop(name, None)
    document.pop("large_strains", None)
    for crack in document.get("crack", ()):
        crack.pop("overlap", None)
    return document | levels.as_keys()

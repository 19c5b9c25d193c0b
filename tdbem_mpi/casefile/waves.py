"""The [[wave]] tables: incident plane waves, which come from afar through an unbounded body."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.context import TIME, Context
from tdbem_mpi.casefile.validation import FULL_SPACES, HALF_SPACES, format_vector
from tdbem_mpi.diagnostics.before_run import ANGLE_TOLERANCE
from tdbem_mpi.model.case import MAX_STEPS, Body, Probe, Wave
from tdbem_mpi.model.intervals import find_peak
from tdbem_mpi.runtime.messages import BadKeyError, format_point

# The fraction of its peak that a pulse may have at the boundary before t = 0, as a Gaussian does.
_EARLY_STRESS = 1e-3


def find_wave_body(tables: schema.Common, stated: Mapping[str, schema.Body]) -> int | None:
    """Return the index of the body that carries the incident waves, or None if there are none.

    `stated` has the table of each body by its name. That body must be unbounded in all directions,
    so there can be only one.
    """
    if not tables.wave:
        return None
    geometries = [body.geometry for body in stated.values()]
    for geometry in geometries:
        if geometry.shape in (*HALF_SPACES, "line"):
            raise BadKeyError(
                "wave",
                f"a {geometry.shape} has no end, so a plane wave would have met it already before"
                " t = 0. Load its surface with [[boundary]] or [[force]] instead, or put a cavity"
                ' in an unbounded body with geometry.domain = "exterior".',
            )
    for index, geometry in enumerate(geometries):
        if geometry.domain == "exterior" or geometry.shape in FULL_SPACES:
            return index
    raise BadKeyError(
        "wave",
        "a bounded body has no outside for a wave to come from. Load a side with [[boundary]]"
        ' instead, or make the shape a cavity with geometry.domain = "exterior".',
    )


def _unit_vector(vector: Sequence[float], key: str) -> Floats:
    """Return a vector scaled to length 1, and refuse a zero one."""
    length = math.hypot(*vector)
    if length < 1 / schema.LARGEST:
        raise BadKeyError(key, "it is zero. Give a direction, of any length.")
    return np.array(vector) / length


def _polarization(table: schema.Wave, direction: Floats, key: str) -> Floats:
    """Return the unit vector of a wave's particle motion.

    For an S wave it is the part of the given polarization that is perpendicular to `direction`. In
    2D it defaults to `direction` rotated anticlockwise by 90 degrees.
    """
    if table.kind == "P":
        if table.polarization is not None:
            raise BadKeyError(
                key,
                "a P wave is always polarized along its direction. Remove this key, or use"
                ' kind = "S".',
            )
        return direction
    if table.polarization is None:
        if direction.size == 3:
            raise BadKeyError(
                key,
                "an S wave in 3D needs it. Give the direction of the particle motion: a vector"
                " perpendicular to the wave's direction.",
            )
        return np.array([-direction[1], direction[0]])
    given = _unit_vector(table.polarization, key)
    across = given - (given @ direction) * direction
    if np.linalg.norm(across) < ANGLE_TOLERANCE:
        raise BadKeyError(
            key,
            f"{format_vector(table.polarization)} lies along the direction, but an S wave moves"
            ' across it. Give a perpendicular vector, or remove this key and use kind = "P".',
        )
    return np.asarray(across / np.linalg.norm(across))


def _read_wave(
    table: schema.Wave, key: str, body: Body, probes: Floats, step: float, context: Context
) -> Wave:
    """Read one [[wave]] table. Refuse a pulse that reaches the boundary before t = 0.

    `probes` (count, d) are the interior probes of the body, at which the wave is evaluated too.
    `step` is the time step.
    """
    direction = _unit_vector(table.direction, f"{key}.direction")
    points = body.mesh.points
    polarization = _polarization(table, direction, f"{key}.polarization")
    speed = body.material.cp if table.kind == "P" else body.material.cs
    first = points[(points @ direction).argmin()]
    origin = first if table.origin is None else np.array(table.origin)
    # `lead` is the wave's travel time from the first boundary node that it meets to the origin.
    # `ahead` is the longest such time from that node or any interior probe. The pulse must be
    # defined up to time.end + ahead.
    lead = float((origin - first) @ direction / speed)
    ahead = max(lead, ((origin - probes) @ direction / speed).max(initial=0))
    if ahead > MAX_STEPS * step:
        raise BadKeyError(
            key,
            f"this wave would have passed the boundary or a probe over {MAX_STEPS:,} steps before"
            " t = 0. Check the units of its origin and of the probes.",
        )
    # A lead this short comes from an origin whose coordinates are typed to a few digits.
    slack = max(0.1 * step, 1e-3 * np.ptp(points, axis=0).max() / speed)
    if ahead > slack:
        context = replace(context, end=context.end + ahead)
    stress = context.field(table.stress, f"{key}.stress", TIME)
    wave = Wave(key, direction, polarization, origin, speed, stress)
    peak = find_peak(stress, context.end)
    if lead > slack and find_peak(stress, lead - slack).size > _EARLY_STRESS * peak.size:
        raise BadKeyError(
            f"{key}.origin",
            f"the wave has reached the boundary at {format_point(first)} before t = 0, but the run"
            " starts undisturbed. Remove this key to start with the wave front there, or delay the"
            f" pulse by {lead * 1.005:.3g}.",
        )
    return wave


def read_waves(
    tables: schema.Common,
    index: int,
    body: Body,
    probes: Sequence[Probe],
    step: float,
    context: Context,
) -> Body:
    """Return `body`, whose number is `index`, with the incident waves of the case added to it.

    `probes` are those of all bodies, and `step` is the time step.
    """
    inside = [probe.at for probe in probes if probe.body == index and probe.element is None]
    positions = np.reshape(inside, (-1, context.dimension))
    waves = tuple(
        _read_wave(table, f"wave[{number}]", body, positions, step, context)
        for number, table in enumerate(tables.wave or ())
    )
    return replace(body, waves=waves)

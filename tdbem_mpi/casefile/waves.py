"""The [[wave]] tables: plane waves that come from afar through an unbounded body."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.context import TIME, Context
from tdbem_mpi.casefile.dimension import FULL_SPACES, HALF_SPACES
from tdbem_mpi.casefile.validation import listed
from tdbem_mpi.diagnostics.discretisation import find_peak, pulse_notices
from tdbem_mpi.model.case import MAX_STEPS, Body, Probe, Wave
from tdbem_mpi.runtime.messages import BadKeyError, format_point

_OBLIQUE = 0.05  # radians: directions that differ by less count as the same
_QUIET = 1e-3  # of a pulse's peak: what may have reached the boundary before the start


def struck_body(tables: schema.Common, stated: Mapping[str, schema.Body]) -> int | None:
    """The body that carries the waves, if there are any. Only one can reach out to all sides."""
    if not tables.wave:
        tables.wave = None  # stored cases lack the key
        return None
    geometries = [body.geometry for body in stated.values()]
    for geometry in geometries:
        if geometry.shape in (*HALF_SPACES, "line"):
            raise BadKeyError(
                "wave",
                f"a {geometry.shape} has no end, so a plane wave would always have met it. Load"
                " its surface with [[boundary]] or [[force]] instead, or put a cavity in an"
                ' unbounded body with geometry.domain = "exterior".',
            )
    for index, geometry in enumerate(geometries):
        if geometry.domain == "exterior" or geometry.shape in FULL_SPACES:
            return index
    raise BadKeyError(
        "wave",
        "a bounded body has no outside for a wave to come from. Load a side with [[boundary]]"
        ' instead, or make the shape a cavity with geometry.domain = "exterior".',
    )


def _unit(vector: Sequence[float], key: str) -> Floats:
    length = math.hypot(*vector)
    if length < 1 / schema.LARGEST:
        raise BadKeyError(key, "it is zero. Give a direction, of any length.")
    return np.array(vector) / length


def _polarization(table: schema.Wave, direction: Floats, key: str, warnings: list[str]) -> Floats:
    if table.kind == "P":
        if table.polarization is not None:
            raise BadKeyError(
                key, 'a P wave moves along its direction. Remove it, or use kind = "S".'
            )
        return direction
    if table.polarization is None:
        if direction.size == 3:
            raise BadKeyError(
                key, "an S wave in space needs it. Give a vector across the direction."
            )
        return np.array([-direction[1], direction[0]])
    given = _unit(table.polarization, key)
    along = given @ direction
    across = given - along * direction
    if np.linalg.norm(across) < _OBLIQUE:
        raise BadKeyError(
            key,
            f"{listed(table.polarization)} lies along the direction. Give a vector across it, or"
            ' remove the key and use kind = "P".',
        )
    across /= np.linalg.norm(across)
    if abs(along) > _OBLIQUE:
        warnings.append(
            f"{key}: {listed(table.polarization)} is not at right angles to the direction, so the"
            f" wave moves along {format_point(across.round(6))}. Give that to confirm it."
        )
    return np.asarray(across)


def _read_wave(
    table: schema.Wave, key: str, body: Body, probes: Floats, step: float, context: Context
) -> Wave:
    direction = _unit(table.direction, f"{key}.direction")
    points = body.mesh.points
    polarization = _polarization(table, direction, f"{key}.polarization", context.warnings)
    speed = body.material.cp if table.kind == "P" else body.material.cs
    first = points[(points @ direction).argmin()]
    origin = first if table.origin is None else np.array(table.origin)
    # By how much the pulse's clock is ahead at the boundary, and at the farthest probe upstream.
    lead = float((origin - first) @ direction / speed)
    ahead = max(lead, ((origin - probes) @ direction / speed).max(initial=0))
    if ahead > MAX_STEPS * step:
        raise BadKeyError(
            key,
            f"it would have passed the boundary or a probe over {MAX_STEPS:,} steps before the"
            " start. Check the units of its origin and of the probes.",
        )
    slack = max(0.1 * step, 1e-3 * np.ptp(points, axis=0).max() / speed)  # of typed coordinates
    context = replace(context, end=context.end + ahead * (ahead > slack))
    stress = context.field(table.stress, f"{key}.stress", TIME)
    wave = Wave(key, direction, polarization, origin, speed, stress)
    peak = find_peak(stress, context.end)
    if lead > slack and find_peak(stress, lead - slack).size > _QUIET * peak.size:
        raise BadKeyError(
            f"{key}.origin",
            f"the wave has reached the boundary at {format_point(first)} before t = 0, when the run starts"
            f" undisturbed. Remove the key to start with the front there, or delay the pulse by"
            f" {lead * 1.005:.3g}.",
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
    """The body with its waves."""
    inside = [probe.at for probe in probes if probe.body == index and probe.element is None]
    places = np.reshape(inside, (-1, context.dimension))
    waves = tuple(
        _read_wave(table, f"wave[{number}]", body, places, step, context)
        for number, table in enumerate(tables.wave or ())
    )
    for wave in waves:
        context.warnings.extend(pulse_notices(wave, body, step, context.end))
    return replace(body, waves=waves)

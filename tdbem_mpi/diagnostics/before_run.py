"""The checks of a case before it is run, and the warnings about input that may be a mistake."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from tdbem_mpi.arrays import Floats, off_round
from tdbem_mpi.diagnostics import discretisation, truncation
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.proximity import bounding_diagonal, closest_points, coincidence_tolerance
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.messages import format_point

ANGLE_TOLERANCE = 0.05  # radians: a wave's directions that differ by less count as the same
# In elements: a probe that is closer to a crack than this is probably meant to lie on it.
_NEAR_CRACK = off_round(0.02, 0.001)


def check_case(case: Case) -> list[str]:
    """Run all checks on a complete case, and return their warnings."""
    checks: list[Callable[[Case], Iterable[str]]] = [
        truncation.cracks_beneath_absorbers,
        discretisation.stiff_ligaments,
        probes_beside_cracks,
        oblique_polarizations,
        waves_that_never_arrive,
        discretisation.unresolved_pulses,
        discretisation.unstable_long_steps,
        discretisation.unstable_crack_fronts,
        discretisation.thin_walls,
        truncation.echoes_from_line_ends,
    ]
    return [warning for check in checks for warning in check(case)]


def snap_distance(mesh: Mesh) -> float:
    """Return the distance within which a given point counts as lying on the mesh.

    It allows for coordinates that are typed to six digits.
    """
    return 1e-6 * bounding_diagonal(mesh.points) + coincidence_tolerance(mesh.points)


def format_mesh_point(point: Floats, mesh: Mesh) -> str:
    """Write a point of a mesh with enough digits that, typed back in, it counts as on the mesh."""
    decimals = 1 - int(np.floor(np.log10(snap_distance(mesh))))
    rounded = np.round(point, decimals) + 0.0  # the sum turns -0 into 0
    return f"({', '.join(f'{x:.15g}' for x in rounded)})"


def probes_beside_cracks(case: Case) -> Iterator[str]:
    """Warn of interior probes that just miss a crack, and so do not record its opening."""
    for index, body in enumerate(case.bodies):
        mesh = body.mesh
        interior = {
            number: probe
            for number, probe in enumerate(case.probes)
            if probe.body == index and probe.element is None
        }
        if not mesh.cracks or not interior:
            continue
        closest = closest_points(mesh, np.array([probe.at for probe in interior.values()]))
        for number, element, barycentric, distance in zip(interior, *closest, strict=True):
            if mesh.crack_elements[element] and distance < _NEAR_CRACK * mesh.sizes[element]:
                point = format_mesh_point(barycentric @ mesh.points[mesh.elements[element]], mesh)
                yield (
                    f"probe[{number}].at: the probe '{interior[number].name}' lies {distance:.2g}"
                    " beside a crack, so it records the displacement of one face. To record the"
                    f" displacement jump across the crack, move it to {point}."
                )


def oblique_polarizations(case: Case) -> Iterator[str]:
    """Warn of S waves whose given polarization had to be made perpendicular to the direction."""
    waves = [wave for body in case.bodies for wave in body.waves]
    for wave, table in zip(waves, case.document.get("wave", ()), strict=True):
        given = table.get("polarization")
        if given and abs(given @ wave.direction) > ANGLE_TOLERANCE * np.hypot.reduce(given):
            yield (
                f"{wave.key}.polarization: {format_point(given)} is not perpendicular to the"
                " direction of this S wave, so only its perpendicular part,"
                f" {format_point(wave.polarization.round(6))}, is used. If that is what you mean,"
                " give it as the polarization."
            )


def waves_that_never_arrive(case: Case) -> Iterator[str]:
    """Warn of incident waves whose stress is zero on the whole boundary throughout the run."""
    end = case.document["time"]["end"]
    for body in case.bodies:
        for wave in body.waves:
            peak, _ = discretisation.arriving_peak(wave, body.mesh, end)
            if not peak.size:
                yield (
                    f"{wave.key}: this wave has no effect, because nothing of it reaches the"
                    f" boundary before time.end = {end:g}. Check its origin and its stress, or"
                    " raise time.end."
                )


# The readers of a case call the following, with facts that a `Case` does not keep.


def ineffective_grading(geometry_key: str) -> str:
    """Return the warning for a 2D mesh that has no singular point to be graded toward."""
    return (
        f"{geometry_key}.grading has no effect: the mesh is graded only toward re-entrant corners"
        " and changes of boundary condition, and this body has none. Remove the key; to refine"
        f" elsewhere, use [[{geometry_key}.refine]]."
    )


def prestress_on_free_side(
    sides: Sequence[str], traction: float, release: Sequence[str] | None, dimension: int
) -> str:
    """Return the warning for a prestress that puts up to this `traction` on some free `sides`.

    `release` has the formulas of the load that would remove it, if they can be written down.
    """
    names = json.dumps(sides[0] if len(sides) == 1 else list(sides), ensure_ascii=False)
    load = f"traction = {json.dumps(list(release))}" if release else "the traction -prestress . n"
    return (
        f"prestress: it puts a traction of up to {traction:.3g} on {names}, which no support bears"
        " and no load removes. The run keeps that traction there, so the stresses are not those of"
        " a free surface, such as a tunnel's wall. To free the surface, add a [[boundary]] with"
        f" on = {names} and {load}. If it does bear the prestress, give it"
        f" traction = {[0] * dimension} instead."
    )


def blank_first_value(first_line: int) -> str:
    """Return the warning for a blank line between a time series' header and its first value.

    `first_line` is the line number of that value. The caller puts the file's name before the text.
    """
    return (
        f"has no value in line {first_line - 1}, so its record starts in line {first_line}. If a"
        " value is missing there, all others come one interval early. Fill in or remove that line."
    )


def unconverted_time_unit(label: str, seconds: float) -> str:
    """Return the warning for a time column whose header `label` names a unit that is ignored.

    `seconds` is the length of that unit. The caller puts the file's name before the text.
    """
    return (
        f"has times in '{label}', which are used without conversion. Set time_scale = {seconds:g}"
        " if the case is in seconds, or 1 if it is in the file's unit."
    )

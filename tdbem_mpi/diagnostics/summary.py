"""The checks of a finished run, and its summary: as plain values, and as lines of text."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from tdbem_mpi.diagnostics.accuracy import accuracy_figures, estimate_accuracy, inaccurate_solution
from tdbem_mpi.diagnostics.contact import (
    contact_loads,
    contacts_at_surface_ends,
    find_impacts,
    penetrated_supports,
    unresolved_impacts,
)
from tdbem_mpi.diagnostics.cracks import unreliable_intensity_factors
from tdbem_mpi.diagnostics.finished_run import FinishedRun, Note
from tdbem_mpi.diagnostics.kinematics import large_rotations, large_strains
from tdbem_mpi.diagnostics.penetration import PenetrationCheck, check_crack_faces, check_penetration
from tdbem_mpi.diagnostics.process_zone import unresolved_process_zones
from tdbem_mpi.diagnostics.repeats import without_repeats
from tdbem_mpi.fracture.intensity import find_peaks, peak_lines
from tdbem_mpi.runtime.parallel import CyclicArray


def check_run(run: FinishedRun) -> list[str]:
    """Collective. Run all checks on a finished run, and return their warnings and `Note`s."""
    checks: list[Callable[[FinishedRun], Iterable[str]]] = [
        check_crack_faces,
        penetrated_supports,
        unreliable_intensity_factors,
        large_strains,
        large_rotations,
        unresolved_process_zones,
        contacts_at_surface_ends,
    ]
    return [message for check in checks for message in check(run)]


def _contact_figures(run: FinishedRun) -> dict[str, dict[str, Any]]:
    """Collective. Return each contact's impact count, duration and peak values, by its name."""
    case = run.case
    loads = contact_loads(run)
    forces = np.linalg.norm(run.gathered("contacts/force"), axis=2)
    return {
        contact.name: {
            "impacts": len(find_impacts(loads[:, index], case.step)),
            "duration": np.count_nonzero(loads[1:, index]) * case.step,
            "peak_force": float(forces[:, index].max()),
            "peak_pressure": float(run.gathered("contacts/peak_pressure")[:, index].max()),
            "closed_at_end": bool(loads[-1, index]),
        }
        for index, contact in enumerate(case.contacts)
    }


def _body_figures(run: FinishedRun) -> dict[str, dict[str, Any]]:
    """Collective. Return the final rigid-body motion of each body, by its name."""
    return {
        body.name or "body": {
            name: run.gathered(f"bodies/{name}")[-1, index].tolist()
            for name in ("velocity", "spin", "rigid_energy")
        }
        for index, body in enumerate(run.case.bodies)
    }


def summarise(
    run: FinishedRun, earlier: Sequence[str], begun: PenetrationCheck | None = None
) -> tuple[dict[str, Any], dict[str, CyclicArray]]:
    """Collective. Return the summary of a run, and the datasets of /overlap for its result file.

    The summary's warnings begin with the `earlier` ones, which were given before the run.
    `begun` is the search for penetration that has followed the run, if there was one.
    """
    # These checks are not in the list, because they give datasets and figures too.
    datasets, penetrations = check_penetration(run, begun)
    estimates = estimate_accuracy(run)
    resolution = list(unresolved_impacts(run))
    if all(isinstance(message, Note) for message in resolution):
        # An unresolved impact must be mended first, and its own remedy is far cheaper.
        resolution += inaccurate_solution(run.case, estimates)
    messages = [*earlier, *without_repeats([*penetrations, *resolution, *check_run(run)])]
    summary = {
        "contacts": _contact_figures(run),
        "bodies": _body_figures(run),
        "accuracy": accuracy_figures(estimates),
        "notes": [str(message) for message in messages if isinstance(message, Note)],
        "warnings": [message for message in messages if not isinstance(message, Note)],
        "overlap": {
            name: max(run.comm.allgather(float(datasets[f"overlap/{name}"].local.max(initial=0))))
            for name in ("depth", "ratio")
        },
    }
    if run.cracks:
        summary["cracks"] = find_peaks(run.gathered, [crack.name for crack in run.cracks])
    return summary, datasets


def _format_values(values: Any, scale: float) -> str:
    """Write a number or a vector to four digits. Values below 1e-7 times `scale` become 0."""
    text = ", ".join(f"{x if abs(x) > 1e-7 * scale else 0:.4g}" for x in np.atleast_1d(values))
    return f"({text})" if np.ndim(values) else text


def summary_lines(run: FinishedRun, summary: dict[str, Any]) -> Iterator[str]:
    """Yield the lines in which a summary is logged. Its warnings are logged separately."""
    yield f"Summary at t = {run.case.steps * run.case.step:.6g}"
    for name, contact in summary["contacts"].items():
        if not contact["impacts"]:
            yield f"  contact {name}: never in contact"
            continue
        state = ", still closed" if contact["closed_at_end"] else ""
        yield (
            f"  contact {name}: duration {contact['duration']:.4g} in {contact['impacts']}"
            f" impact(s){state}; peak force {contact['peak_force']:.4g}, peak pressure"
            f" {contact['peak_pressure']:.4g}"
        )
    crack_points = np.vstack([body.mesh.points[body.mesh.crack_nodes] for body in run.case.bodies])
    yield from (f"  {line}" for line in peak_lines(summary.get("cracks", {}), crack_points))
    speed = np.abs(run.gathered("bodies/velocity")).max()
    for (name, body), shape in zip(summary["bodies"].items(), run.shapes, strict=True):
        if shape is not None:
            velocity = _format_values(body["velocity"], speed)
            spin = _format_values(body["spin"], speed / np.abs(shape.arms).max())
            label = f"body {name}" if run.case.bodies[0].name else name
            yield f"  {label}: final velocity {velocity}, spin {spin}"
    accuracy = summary["accuracy"]
    yield (
        f"  rough error of the displacement: {accuracy['steps']:.1%} from the time step,"
        f" {accuracy['mesh']:.1%} from the mesh"
    )
    for note in summary["notes"]:
        yield f"  note: {note}"

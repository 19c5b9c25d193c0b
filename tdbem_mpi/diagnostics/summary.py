"""What an engineer wants to know of a run: as plain values, and as lines of text."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tdbem_mpi.diagnostics.contact import (
    contact_loads,
    find_impacts,
    major_impacts,
    outgrown_surfaces,
    pierced_supports,
    too_few_steps,
)
from tdbem_mpi.diagnostics.contact_patch import review_patches
from tdbem_mpi.diagnostics.cracks import review_tips, unresolved_weakening
from tdbem_mpi.diagnostics.finished_run import FinishedRun
from tdbem_mpi.diagnostics.kinematics import large_strains, large_turns
from tdbem_mpi.diagnostics.penetration import crossed_faces, review_overlaps
from tdbem_mpi.fracture.intensity import peak_lines
from tdbem_mpi.model.case import CrackFaces
from tdbem_mpi.runtime.parallel import CyclicArray

_INTENDED = "The strains of this case are not meant to be small: it tests the linear equations."


def _add_contacts(run: FinishedRun, summary: dict[str, Any]) -> None:
    case = run.case
    loads = contact_loads(run)
    forces = np.linalg.norm(run.gathered("contacts/force"), axis=2)
    for index, contact in enumerate(case.contacts):
        load = loads[:, index]
        impacts = find_impacts(load, case.step)
        summary["contacts"][contact.name] = {
            "impacts": len(impacts),
            "duration": np.count_nonzero(load[1:]) * case.step,
            "peak_force": float(forces[:, index].max()),
            "peak_pressure": float(run.gathered("contacts/peak_pressure")[:, index].max()),
            "closed_at_end": bool(load[-1]),
        }
        if isinstance(contact.obstacle, CrackFaces):  # no Hertzian patch, and no rebound
            continue
        major = major_impacts(run, contact, impacts)
        warnings, notes = review_patches(run, index, load, major)
        summary["warnings"] += warnings + too_few_steps(run, contact, major)
        summary["notes"] += notes


def review(
    run: FinishedRun, earlier: Sequence[str]
) -> tuple[dict[str, Any], dict[str, CyclicArray]]:
    """Collective. The summary, which includes the `earlier` warnings, and the new datasets."""
    datasets, overlaps = review_overlaps(run)
    summary: dict[str, Any] = {"contacts": {}, "bodies": {}, "notes": []}
    summary["warnings"] = [*earlier, *overlaps, *crossed_faces(run), *pierced_supports(run)]
    summary["overlap"] = {
        name: max(run.comm.allgather(float(datasets[f"overlap/{name}"].local.max(initial=0))))
        for name in ("depth", "ratio")
    }
    _add_contacts(run, summary)
    if "cracks/intensity" in run.datasets:
        summary["cracks"], doubts = review_tips(run)
        summary["warnings"] += doubts
    for index, body in enumerate(run.case.bodies):
        summary["bodies"][body.name or "body"] = {
            name: run.gathered(f"bodies/{name}")[-1, index].tolist()
            for name in ("velocity", "spin", "rigid_energy")
        }
    strains = large_strains(run)
    if not run.case.large_strains_intended:
        summary["warnings"] += strains
    elif strains:
        summary["notes"].append(_INTENDED)
    summary["warnings"] += [*large_turns(run), *unresolved_weakening(run), *outgrown_surfaces(run)]
    return summary, datasets


def _numbers(values: Any, scale: float) -> str:
    """What is rounding beside `scale` is written as 0."""
    text = ", ".join(f"{x if abs(x) > 1e-7 * scale else 0:.4g}" for x in np.atleast_1d(values))
    return f"({text})" if np.ndim(values) else text


def summary_lines(run: FinishedRun, summary: dict[str, Any]) -> Iterator[str]:
    """All but the warnings."""
    yield f"Summary at t = {run.case.steps * run.case.step:.6g}"
    for name, contact in summary["contacts"].items():
        if not contact["impacts"]:
            yield f"  contact {name}: never presses"
            continue
        state = ", still closed" if contact["closed_at_end"] else ""
        yield (
            f"  contact {name}: duration {contact['duration']:.4g} in {contact['impacts']}"
            f" impact(s){state}; peak force {contact['peak_force']:.4g}, peak pressure"
            f" {contact['peak_pressure']:.4g}"
        )
    cracked = np.vstack([body.mesh.points[body.mesh.crack_nodes] for body in run.case.bodies])
    yield from (f"  {line}" for line in peak_lines(summary.get("cracks", {}), cracked))
    speed = np.abs(run.gathered("bodies/velocity")).max()
    for (name, body), shape in zip(summary["bodies"].items(), run.shapes, strict=True):
        if shape is not None:
            velocity = _numbers(body["velocity"], speed)
            spin = _numbers(body["spin"], speed / np.abs(shape.arms).max())
            label = f"body {name}" if run.case.bodies[0].name else name
            yield f"  {label}: final velocity {velocity}, spin {spin}"
    for note in summary["notes"]:
        yield f"  note: {note}"

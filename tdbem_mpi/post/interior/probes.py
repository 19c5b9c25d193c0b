"""The fields at points that the user names: those of `interior_fields`, and the case's probes."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import Result, StoredBody, stored_run, with_dataset
from tdbem_mpi.mesh.proximity import closest_points
from tdbem_mpi.post.interior.boundary_layer import (
    boundary_tolerance,
    foot_positions,
    move_off_cracks,
    outside_tolerance,
)
from tdbem_mpi.post.interior.fields import (
    FIELD_NAMES,
    Fields,
    point_fields,
    representation_fields,
    zero_fields,
)
from tdbem_mpi.post.stress import von_mises
from tdbem_mpi.runtime.parallel import Comm


def interior_fields(
    result: Result,
    points: ArrayLike,
    *,
    body: str | int | None = None,
    steps: ArrayLike | None = None,
    comm: Comm | None = None,
) -> Fields:
    """Displacement, velocity and stress at reference positions `points` (points, 2 or 3).

    `body` is a name or an index; by default each point belongs to the body that holds it.
    `steps` are indices into `result.time`; by default all. Every rank of `comm` (default: the
    solve's, or the world) calls with the same arguments and gets the same fields.
    Points may lie on the boundary; one outside raises CaseError. One on a crack is on the face that
    the crack's normal points to. The stress includes the case's prestress.
    """
    run = stored_run(result)
    comm = comm or run.comm or MPI.COMM_WORLD
    positions = _checked_points(points, run.dimension)
    rows = _checked_steps(steps, len(result.time))
    owners = _containing_bodies(_candidate_bodies(run.bodies, body), positions)
    fields = zero_fields(rows, positions, FIELD_NAMES)
    equivalent = np.empty((len(rows), len(positions)))
    for index in np.unique(owners):
        mask = owners == index
        values = point_fields(result, run.bodies[index], positions[mask], rows, comm, FIELD_NAMES)
        for name in fields:
            fields[name][:, mask] = values[name]
        equivalent[:, mask] = von_mises(values["stress"], run.bodies[index].material)
    return Fields(result.time[rows], von_mises=equivalent, **fields)


def _checked_points(points: ArrayLike, d: int) -> Floats:
    """Return the user's points as an array (points, d). Refuse anything but finite coordinates."""
    try:
        array = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.size and (array.ndim > 2 or array.shape[-1:] != (d,) or not np.isfinite(array).all()):
        example = "[[x1, y1], [x2, y2]]" if d == 2 else "[[x1, y1, z1], [x2, y2, z2]]"
        raise CaseError(f"points: give finite coordinates, as in {example}.")
    return array.reshape(-1, d)


def _checked_steps(steps: ArrayLike | None, count: int) -> Ints:
    """Return the user's steps as indices into `count` times; None stands for all of them."""
    if steps is None:
        return np.arange(count)
    try:
        return np.arange(count)[np.ravel(steps)] if np.size(steps) else np.arange(0)
    except (IndexError, TypeError, ValueError):
        raise CaseError(
            f"steps: give indices of the result's times, whole numbers from 0 to {count - 1}."
        ) from None


def _candidate_bodies(bodies: Sequence[StoredBody], key: str | int | None) -> Sequence[StoredBody]:
    """Return a list of the one body with this name or index, or of all bodies for None."""
    if key is None:
        return bodies
    for body in bodies:
        if key in (body.index, body.name):
            return [body]
    known = ", ".join(f"{body.index} ({body.name or 'unnamed'})" for body in bodies)
    raise CaseError(f"body: the result has no body {key!r}. Choose from {known}.")


def _containing_bodies(bodies: Sequence[StoredBody], points: Floats) -> Ints:
    """Return the index of the first body that has each point inside, or else on its boundary."""
    strictly_inside = np.full(len(points), -1)
    inside_or_on = np.full(len(points), -1)
    if not len(points):
        return strictly_inside
    for body in reversed(bodies):
        feet = closest_points(body.mesh, points)
        strictly_inside[feet.depth > boundary_tolerance(body.mesh)] = body.index
        inside_or_on[feet.depth >= -outside_tolerance(body.mesh)[feet.element]] = body.index
    outside = np.flatnonzero(inside_or_on < 0)
    if len(outside):
        where = "the body" if len(bodies) == 1 else "every body"
        position = ", ".join(f"{coordinate:g}" for coordinate in points[outside[0]])
        raise CaseError(
            f"points[{outside[0]}]: ({position}) lies outside {where}. "
            "Give reference positions inside, or on the boundary."
        )
    return np.where(strictly_inside < 0, inside_or_on, strictly_inside)


def probe_fields(result: Result, steps: Ints, comm: Comm) -> Fields:
    """Return the fields at all probes of a result, which must have one at least. Collective."""
    bodies = stored_run(result).bodies
    owners = result["probes/body"]
    by_body = [_body_probe_fields(result, bodies[i], steps, comm) for i in np.unique(owners)]
    order = np.argsort(np.argsort(owners, kind="stable"))
    joined = {name: np.hstack([each[name] for each in by_body])[:, order] for name in by_body[0]}
    return Fields(result.time[steps], **joined)


def _body_probe_fields(
    result: Result, body: StoredBody, steps: Ints, comm: Comm
) -> dict[str, Floats]:
    """Return the fields (steps, probes, ...) at the probes of one body.

    A probe on a crack gets the displacement jump, its rate, and the mean stress of the two faces.
    """
    mesh = body.mesh
    probes = np.flatnonzero(result["probes/body"] == body.index)
    given = result["probes/at"][probes]
    # A probe on a curved boundary lies beside the flat elements, so it moves onto the closest.
    on_mesh = foot_positions(mesh, closest_points(mesh, given))
    points = np.where(result["probes/inside"][probes, None], given, on_mesh)
    other_face = move_off_cracks(mesh, points, side=-1)
    on_crack = (other_face != points).any(axis=1)
    fields = zero_fields(steps, points, FIELD_NAMES)
    off_crack = point_fields(result, body, points[~on_crack], steps, comm, FIELD_NAMES)
    for name, values in off_crack.items():
        fields[name][:, ~on_crack] = values
    if on_crack.any():
        faces = np.vstack([points[on_crack], other_face[on_crack]])
        stress = point_fields(result, body, faces, steps, comm, ["stress"])["stress"]
        fields["stress"][:, on_crack] = np.mean(np.split(stress, 2, axis=1), axis=0)
        jump = result["probes/displacement"][:, probes[on_crack]]
        rate = np.gradient(jump, result.time, axis=0) if len(jump) > 1 else np.zeros_like(jump)
        rate[0] = 0
        fields["displacement"][:, on_crack] = jump[steps]
        fields["velocity"][:, on_crack] = rate[steps]
    return fields | {"von_mises": von_mises(fields["stress"], body.material)}


def with_interior_probes(result: Result, comm: Comm) -> Result:
    """Return the result with the displacement of its interior probes filled in. Collective.

    The time loop does not compute them, so they are zero in a checkpoint. If they are already
    filled in, they are left as they are. The result's other histories may be `CyclicArray`s.
    """
    displacement = result["probes/displacement"].copy()
    inside = result["probes/inside"] == 1
    steps = np.arange(len(result.time))
    if not displacement[:, inside].any():
        for index in np.unique(result["probes/body"][inside]):
            mask = inside & (result["probes/body"] == index)
            body = stored_run(result).bodies[index]
            points = result["probes/at"][mask]
            fields = representation_fields(result, body, points, steps, comm, ["displacement"])
            displacement[:, mask] = fields["displacement"]
    return with_dataset(result, "probes/displacement", displacement)

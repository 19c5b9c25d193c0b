"""The public way to the fields: the checks of the input, and each point's body.

The fields at the probes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import Part, Result
from tdbem_mpi.mesh.proximity import nearest
from tdbem_mpi.post.interior.boundary_layer import foot_points, margin, off_cracks, reach_outside
from tdbem_mpi.post.interior.fields import NAMES, Fields, body_fields, point_fields, zero_fields
from tdbem_mpi.post.stress import von_mises
from tdbem_mpi.runtime.parallel import Comm


def _read_points(points: ArrayLike, d: int) -> Floats:
    try:
        array = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.size and (array.ndim > 2 or array.shape[-1:] != (d,) or not np.isfinite(array).all()):
        example = "[[x1, y1], [x2, y2]]" if d == 2 else "[[x1, y1, z1], [x2, y2, z2]]"
        raise CaseError(f"points: give finite coordinates, as in {example}.")
    return array.reshape(-1, d)


def _read_steps(steps: ArrayLike | None, count: int) -> Ints:
    if steps is None:
        return np.arange(count)
    try:
        return np.arange(count)[np.ravel(steps)] if np.size(steps) else np.arange(0)
    except (IndexError, TypeError, ValueError):
        raise CaseError(
            f"steps: give indices of the result's times, whole numbers from 0 to {count - 1}."
        ) from None


def _candidates(parts: Sequence[Part], body: str | int | None) -> list[int]:
    if body is None:
        return list(range(len(parts)))
    chosen = [i for i, part in enumerate(parts) if body in (i, part.body.name)]
    if not chosen:
        known = ", ".join(f"{i} ({p.body.name or 'unnamed'})" for i, p in enumerate(parts))
        raise CaseError(f"body: the result has no body {body!r}. Choose from {known}.")
    return chosen[:1]


def _owners(parts: Sequence[Part], candidates: list[int], points: Floats) -> Ints:
    """The first of the candidate bodies that holds each point, or else has it on its boundary."""
    holder, toucher = np.full((2, len(points)), -1)
    for index in reversed(candidates if len(points) else []):
        mesh = parts[index].body.mesh
        found = nearest(mesh, points)
        holder[found.depth > margin(mesh)] = index
        toucher[found.depth >= -reach_outside(mesh)[found.element]] = index
    for i in np.flatnonzero(toucher < 0)[:1]:
        where = "the body" if len(candidates) == 1 else "every body"
        place = ", ".join(f"{coordinate:g}" for coordinate in points[i])
        raise CaseError(
            f"points[{i}]: ({place}) lies outside {where}. "
            "Give reference positions inside, or on the boundary."
        )
    return np.where(holder < 0, toucher, holder)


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
    comm = comm or result._comm or MPI.COMM_WORLD
    parts = result._parts
    at = _read_points(points, result._dimension)
    rows = _read_steps(steps, len(result.time))
    owners = _owners(parts, _candidates(parts, body), at)
    fields = zero_fields(rows, at, NAMES)
    equivalent = np.empty((len(rows), len(at)))
    for index in np.unique(owners):
        held = owners == index
        values = point_fields(result, parts[index], at[held], rows, comm, tuple(fields))
        for name in fields:
            fields[name][:, held] = values[name]
        equivalent[:, held] = von_mises(values["stress"], parts[index].body.material)
    return Fields(result.time[rows], von_mises=equivalent, **fields)


def _places(result: Result, body: int, probes: Ints) -> Floats:
    """A probe on a curve lies beside the straight elements, so it moves onto the nearest."""
    mesh = result._parts[body].body.mesh
    at = result["probes/at"][probes]
    return np.where(result["probes/inside"][probes, None], at, foot_points(mesh, nearest(mesh, at)))


def _of_body(result: Result, body: int, steps: Ints, comm: Comm) -> dict[str, Floats]:
    """A probe on a crack gets the jump and its rate, and the mean stress of the two faces."""
    part = result._parts[body]
    probes = np.flatnonzero(result["probes/body"] == body)
    mesh = part.body.mesh
    places = _places(result, body, probes)
    behind = off_cracks(mesh, places, side=-1)
    on_crack = (behind != places).any(axis=1)
    fields = zero_fields(steps, places, NAMES)
    for name, values in point_fields(result, part, places[~on_crack], steps, comm, NAMES).items():
        fields[name][:, ~on_crack] = values
    if on_crack.any():
        faces = np.vstack([places[on_crack], behind[on_crack]])
        stress = point_fields(result, part, faces, steps, comm, ["stress"])["stress"]
        fields["stress"][:, on_crack] = np.mean(np.split(stress, 2, axis=1), axis=0)
        jump = result["probes/displacement"][:, probes[on_crack]]
        fields["displacement"][:, on_crack] = jump[steps]
        rate = np.gradient(jump, result.time, axis=0) if len(jump) > 1 else 0 * jump
        fields["velocity"][:, on_crack] = rate[steps] * (steps > 0)[:, None, None]
    return fields | {"von_mises": von_mises(fields["stress"], part.body.material)}


def probe_fields(result: Result, steps: Ints, comm: Comm) -> Fields:
    """The fields at all the probes, of which there must be one. Every rank calls."""
    bodies = result["probes/body"]
    pieces = [_of_body(result, body, steps, comm) for body in np.unique(bodies)]
    order = np.argsort(np.argsort(bodies, kind="stable"))
    joined = {name: np.hstack([piece[name] for piece in pieces])[:, order] for name in pieces[0]}
    return Fields(result.time[steps], **joined)


def with_interior_probes(result: Result, comm: Comm) -> Result:
    """Fill in the displacements of such probes if they are all zero, as in a checkpoint."""
    values = result["probes/displacement"].copy()
    inside = result["probes/inside"] == 1
    steps = np.arange(len(result.time))
    if not values[:, inside].any():
        for body in np.unique(result["probes/body"][inside]):
            held = inside & (result["probes/body"] == body)
            part = result._parts[body]
            at = result["probes/at"][held]
            fields = body_fields(result, part, at, steps, comm, ["displacement"])
            values[:, held] = fields["displacement"]
    return replace(result, _datasets={**result._datasets, "probes/displacement": values})

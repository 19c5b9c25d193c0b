"""Fields at points of the bodies: the checks of the input, and the share of each rank."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Material
from tdbem_mpi.errors import CaseError
from tdbem_mpi.geometry.planar import nearest
from tdbem_mpi.post.boundary import BoundaryFields
from tdbem_mpi.post.interior.layer import find_layer, margin, reach_outside
from tdbem_mpi.post.interior.potential import Potential, compile_kernels
from tdbem_mpi.post.interior.static import static_fields
from tdbem_mpi.results.result import Part, Result
from tdbem_mpi.runtime.parallel import Comm, root_first, shared_errors
from tdbem_mpi.runtime.shares import share

_COMPONENTS = {"displacement": 2, "velocity": 2, "stress": 3}


@dataclass(frozen=True, eq=False)
class Fields:
    """Fields at some points and times, in the case's units.

    Velocity and stress are means over one time step centred on each time.
    """

    time: Floats  # (times,)
    displacement: Floats  # (times, points, 2)
    velocity: Floats  # (times, points, 2)
    stress: Floats  # (times, points, 3): xx, yy, xy
    von_mises: Floats  # (times, points)


def von_mises(stress: Floats, material: Material) -> Floats:
    """The equivalent stress of (..., 3) stresses. Plane strain adds zz = nu (xx + yy)."""
    xx, yy, xy = np.moveaxis(stress, -1, 0)
    ratio = (material.cp / material.cs) ** 2
    zz = (xx + yy) * ((ratio - 2) / (2 * ratio - 2) if material.plane == "strain" else 0.0)
    return np.sqrt(((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2 + 3 * xy**2)


def body_fields(
    result: Result,
    part: Part,
    points: Floats,
    steps: Ints,
    comm: Comm,
    names: Sequence[str] = tuple(_COMPONENTS),
) -> dict[str, Floats]:
    """The named fields at points known to be inside one body. Each rank takes some elements."""
    fields: dict[str, Floats]
    if len(result.time) < 2 or not len(points) or not len(steps):
        fields = {name: np.zeros((len(steps), len(points), _COMPONENTS[name])) for name in names}
    else:
        root_first(comm, compile_kernels)
        count = len(part.body.mesh.elements)
        mine = range(count)[share(count, comm.rank, comm.size)]
        with shared_errors(comm):
            shares = Potential(result, part, points).evaluate(mine, steps, names)
            fields = {name: np.ascontiguousarray(values) for name, values in shares.items()}
        for values in fields.values():
            comm.Allreduce(MPI.IN_PLACE, values)
    for name, values in static_fields(result, part, points, comm).items():
        if name in fields:
            fields[name] += values
    time = result.time[steps]
    if "displacement" in fields:
        fields["displacement"] += part.body.flight(time, points)
    if "velocity" in fields:
        fields["velocity"] += part.body.initial_velocity(points)
        fields["velocity"] += time[:, None, None] * np.array(part.body.gravity)
    return fields


def point_fields(
    result: Result, part: Part, points: Floats, steps: Ints, comm: Comm, names: Sequence[str]
) -> dict[str, Floats]:
    """The named fields anywhere in one body: from the potential, and in the layer under the
    boundary from the boundary's own values too. A point outside stands for the nearest one on it.
    """
    fields = {name: np.zeros((len(steps), len(points), _COMPONENTS[name])) for name in names}
    if not len(steps):
        return fields
    layer = find_layer(part.body.mesh, points)
    near, inside = layer.weight < 1, np.flatnonzero(layer.inside)
    if near.any():
        fraction = layer.foot.fraction[near]
        shares = np.column_stack([1 - fraction, fraction])
        on_boundary = BoundaryFields(result, part).at(
            layer.foot.element[near], shares, steps, names
        )
        for name in names:
            fields[name][:, near] = on_boundary[name]
    # Displacement and velocity are good up to the boundary; only the stress needs the anchors.
    blended = inside[near[inside] & ("stress" in names)]
    places = np.concatenate([points[inside], layer.anchors[blended]])
    for name, values in body_fields(result, part, places, steps, comm, names).items():
        own, anchored = np.split(values, [len(inside)], axis=1)
        at_feet = fields[name][:, blended]
        fields[name][:, inside] = own
        if name == "stress":
            fields[name][:, blended] = at_feet + layer.weight[blended, None] * (anchored - at_feet)
    return fields


def _read_points(points: ArrayLike) -> Floats:
    try:
        array = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.size and (array.ndim > 2 or array.shape[-1:] != (2,) or not np.isfinite(array).all()):
        raise CaseError("points: give finite coordinates, as in [[x1, y1], [x2, y2]].")
    return array.reshape(-1, 2)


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
        raise CaseError(
            f"points[{i}]: ({points[i, 0]:g}, {points[i, 1]:g}) lies outside {where}. "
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
    """Displacement, velocity and stress at reference positions `points` (points, 2).

    `body` is a name or an index; by default each point belongs to the body that holds it.
    `steps` are indices into `result.time`; by default all. Every rank of `comm` (default: the
    solve's, or the world) calls with the same arguments and gets the same fields.
    Points may lie on the boundary; one outside raises CaseError.
    """
    comm = comm or result._comm or MPI.COMM_WORLD
    parts = result._parts
    at, rows = _read_points(points), _read_steps(steps, len(result.time))
    owners = _owners(parts, _candidates(parts, body), at)
    fields = {name: np.empty((len(rows), len(at), n)) for name, n in _COMPONENTS.items()}
    equivalent = np.empty((len(rows), len(at)))
    for index in np.unique(owners):
        held = owners == index
        values = point_fields(result, parts[index], at[held], rows, comm, tuple(fields))
        for name in fields:
            fields[name][:, held] = values[name]
        equivalent[:, held] = von_mises(values["stress"], parts[index].body.material)
    return Fields(result.time[rows], von_mises=equivalent, **fields)

"""Fields at points of the bodies, with the share of each rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Body
from tdbem_mpi.post.boundary import BoundaryFields
from tdbem_mpi.post.interior.faces import between_faces, with_face_traction
from tdbem_mpi.post.interior.incident import add_incident
from tdbem_mpi.post.interior.layer import (
    find_layer,
    off_cracks,
    twice_as_deep,
)
from tdbem_mpi.post.interior.static import Representation, static_fields
from tdbem_mpi.post.prestress import prestress
from tdbem_mpi.post.stress import COMPONENTS
from tdbem_mpi.results.mapped import row_blocks
from tdbem_mpi.results.result import Part, Result
from tdbem_mpi.runtime.parallel import Comm, root_first, shared_errors
from tdbem_mpi.runtime.shares import share

NAMES = "displacement", "velocity", "stress"


@dataclass(frozen=True, eq=False)
class Fields:
    """Fields at some points and times, in the case's units.

    Velocity and stress are means over one time step centred on each time.
    """

    time: Floats  # (times,)
    displacement: Floats  # (times, points, d)
    velocity: Floats  # (times, points, d)
    stress: Floats  # (times, points, 3): xx, yy, xy; or in 3D (..., 6): xx, yy, zz, xy, xz, yz
    von_mises: Floats  # (times, points)


def zero_fields(steps: Ints, points: Floats, names: Sequence[str]) -> dict[str, Floats]:
    count, d = points.shape
    widths = {name: len(COMPONENTS[d]) if name == "stress" else d for name in names}
    return {name: np.zeros((len(steps), count, width)) for name, width in widths.items()}


class _Formula(NamedTuple):
    potential: Callable[[Body, float, Floats, Floats, Floats], Any]
    static_values: Representation
    compile_kernels: Callable[[], None]


def _formula(dimension: int) -> _Formula:
    if dimension == 2:
        from tdbem_mpi.post.interior.plane import potential, static

        return _Formula(potential.Potential, static.static_values, potential.compile_kernels)
    from tdbem_mpi.post.interior.space import potential as space

    return _Formula(space.Potential, space.static_values, space.compile_kernels)


def _changes(result: Result, part: Part) -> tuple[Floats, Floats]:
    """The boundary's displacement and traction since the start, beyond free flight.

    A mean about the last time reaches half a step further, so the last step is repeated.
    """
    stored, outer = result.displacement[:, part.nodes], part.body.mesh.boundary.points
    u = np.empty((len(stored) + 1, *stored.shape[1:]))
    for rows in row_blocks(result.displacement):
        u[rows] = stored[rows] - stored[0]
    u[:-1, : len(outer)] -= part.body.flight(result.time, outer)
    u[-1] = 2 * u[-2] - u[-3]
    psi = result.traction[:, part.elements]
    if not len(outer):  # the tractions on the two faces of a crack cancel
        return u, np.broadcast_to(0.0, (len(u), *psi.shape[1:]))
    psi = np.concatenate([psi, psi[-1:]])
    psi -= psi[0].copy()
    return u, psi


def body_fields(
    result: Result,
    part: Part,
    points: Floats,
    steps: Ints,
    comm: Comm,
    names: Sequence[str] = NAMES,
) -> dict[str, Floats]:
    """The named fields at points known to be inside one body. Each rank takes some elements."""
    fields, formula = zero_fields(steps, points, names), _formula(result._dimension)
    if not len(points):
        return fields
    root_first(comm, formula.compile_kernels)
    if (later := steps > 0).any():  # the initial state is known; no mean is needed
        count, step = len(part.body.mesh.elements), float(result.time[1] - result.time[0])
        mine = range(count)[share(count, comm.rank, comm.size)]
        with shared_errors(comm):
            potential = formula.potential(part.body, step, *_changes(result, part), points)
            for name, values in potential.evaluate(mine, steps[later], names).items():
                fields[name][later] = values
        for values in fields.values():
            comm.Allreduce(MPI.IN_PLACE, values)
    for name, values in static_fields(result, part, points, formula.static_values, comm).items():
        if name in fields:
            fields[name] += values
    add_incident(fields, result, part, points, steps)
    time = result.time[steps]
    if "stress" in fields:
        fields["stress"] += prestress(result, points)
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
    fields = zero_fields(steps, points, names)
    if not len(steps) or not len(points):
        return fields
    mesh = part.body.mesh
    points = off_cracks(mesh, points)
    layer = find_layer(mesh, points)
    by_crack, inside = mesh.crack_elements[layer.foot.element], np.flatnonzero(layer.inside)
    near, on_faces = (layer.weight < 1) & ~by_crack, (layer.weight < 1) & by_crack
    if near.any():
        elements, shares = layer.foot.element[near], layer.foot.shares[near]
        on_boundary = BoundaryFields(result, part).at(elements, shares, steps, names)
        for name in names:
            fields[name][:, near] = on_boundary[name]
    # Displacement and velocity are good up to the boundary; only the stress needs the anchors.
    if motion := [name for name in names if name != "stress"]:
        for name, values in body_fields(result, part, points[inside], steps, comm, motion).items():
            fields[name][:, inside] = values
    if "stress" in names:
        feet = layer.feet(on_faces)
        deeper = twice_as_deep(mesh, feet, layer.anchors[on_faces])
        places = np.vstack([layer.anchors[inside], deeper])
        stress = body_fields(result, part, places, steps, comm, ["stress"])["stress"]
        anchored, beyond = np.split(stress, [len(inside)], axis=1)
        if on_faces.any():
            outward = 2 * anchored[:, on_faces[inside]] - beyond
            fields["stress"][:, on_faces] = with_face_traction(result, part, feet, steps, outward)
        at_feet = fields["stress"][:, inside]
        fields["stress"][:, inside] += layer.weight[inside, None] * (anchored - at_feet)
    return fields


def moved_nodes(result: Result, part: Part, steps: Ints, comm: Comm) -> Floats:
    """(steps, nodes, d): the displacement; on a crack, the mean of its faces'. Every rank calls."""

    def inside(points: Floats) -> Floats:
        return body_fields(result, part, points, steps, comm, ["displacement"])["displacement"]

    mesh, nodal = part.body.mesh, result.displacement[steps, part.nodes]
    return between_faces(mesh, nodal, inside) if mesh.cracks else nodal

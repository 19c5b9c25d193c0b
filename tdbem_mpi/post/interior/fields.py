"""Displacement, velocity and stress at points of one body.

The field is the sum of

- the retarded potentials of the boundary's displacement and traction since the start;
- the static field of a start from equilibrium;
- the incident plane waves;
- the body's rigid-body motion without loads, and the prestress.

`representation_fields` gives that sum at points inside. `point_fields` serves anywhere, also on and
just under the boundary, and `grid_fields` on grids that fill the bodies. Each rank integrates over
its owned range of the elements, and all ranks get the whole fields.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from scipy.interpolate import RBFInterpolator

from tdbem_mpi.arrays import Floats, Ints, owned_range
from tdbem_mpi.bem.loads import GravityField
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import Result, StoredBody, stored_run
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import Wave
from tdbem_mpi.model.fields import Constant
from tdbem_mpi.post.boundary_fields import BoundaryFields
from tdbem_mpi.post.interior.boundary_history import first_row, owned_history
from tdbem_mpi.post.interior.boundary_layer import (
    locate_in_layer,
    match_face_traction,
    move_off_cracks,
    select_feet,
    twice_as_deep,
)
from tdbem_mpi.post.interior.grids import Grid, body_grid
from tdbem_mpi.post.stress import COMPONENTS, as_components, prestress, von_mises
from tdbem_mpi.runtime.messages import format_point
from tdbem_mpi.runtime.parallel import Comm, gather, root_first, shared_errors, sum_in_place

FIELD_NAMES = "displacement", "velocity", "stress"
# The mean displacement of a crack's faces is interpolated from at most so many samples, each a
# pair of points at this fraction of an element's size from the crack.
_CRACK_SAMPLES = 80
_SAMPLE_OFFSET = 0.02

# For each body its grid, and the fields (times, points, ...) at the grid's points by name.
GridFields = Sequence[tuple[Grid, dict[str, Floats]]]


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
    """Return an array of zeros (steps, points, components) for each of the named fields."""
    count, d = points.shape
    widths = {name: len(COMPONENTS[d]) if name == "stress" else d for name in names}
    return {name: np.zeros((len(steps), count, width)) for name, width in widths.items()}


def representation_fields(
    result: Result,
    body: StoredBody,
    points: Floats,
    steps: Ints,
    comm: Comm,
    names: Sequence[str] = FIELD_NAMES,
) -> dict[str, Floats]:
    """Return the named fields (steps, points, components) at points inside a body. Collective.

    The stress is accurate only at about half an element or more from the boundary; `point_fields`
    has no such limit. The result's displacement and traction may be `CyclicArray`s.
    """
    fields = zero_fields(steps, points, names)
    if not len(points):
        return fields
    root_first(comm, _potentials(body.mesh.dimension).compile_kernels)
    later = steps > 0  # at time 0 the retarded potentials are zero
    if later.any():
        for name, values in _retarded_fields(
            result, body, points, steps[later], comm, names
        ).items():
            fields[name][later] = values
    for name, values in _static_fields(result, body, points, comm).items():
        if name in fields:
            fields[name] += values
    _add_incident_waves(fields, result, body, points, steps)
    time = result.time[steps]
    if "stress" in fields:
        fields["stress"] += prestress(result, points)
    if "displacement" in fields:
        fields["displacement"] += body.model.rigid_body_motion(time, points)
    if "velocity" in fields:
        fields["velocity"] += body.model.initial_velocity(points)
        fields["velocity"] += time[:, None, None] * np.array(body.model.gravity)
    return fields


def point_fields(
    result: Result, body: StoredBody, points: Floats, steps: Ints, comm: Comm, names: Sequence[str]
) -> dict[str, Floats]:
    """Return the named fields (steps, points, components) anywhere in or on a body. Collective.

    A point outside the body stands for the closest point of its boundary.
    """
    fields = zero_fields(steps, points, names)
    if not len(steps) or not len(points):
        return fields
    mesh = body.mesh
    points = move_off_cracks(mesh, points)
    layer = locate_in_layer(mesh, points)
    inside = np.flatnonzero(layer.inside)
    foot_on_crack = mesh.crack_elements[layer.feet.element]
    near_boundary = (layer.weight < 1) & ~foot_on_crack
    near_crack = (layer.weight < 1) & foot_on_crack

    # Start with the values at the feet.
    if near_boundary.any():
        feet = select_feet(layer.feet, near_boundary)
        boundary = BoundaryFields(result, body)
        for name, values in boundary.at_points(
            feet.element, feet.barycentric, steps, names
        ).items():
            fields[name][:, near_boundary] = values

    # Displacement and velocity are accurate up to the boundary; only the stress needs the anchors.
    motion_names = [name for name in names if name != "stress"]
    if motion_names:
        motion = representation_fields(result, body, points[inside], steps, comm, motion_names)
        for name, values in motion.items():
            fields[name][:, inside] = values
    if "stress" in names:
        stress = fields["stress"]
        feet = select_feet(layer.feet, near_crack)
        deeper = twice_as_deep(mesh, feet, layer.anchors[near_crack])
        deep_points = np.vstack([layer.anchors[inside], deeper])
        deep = representation_fields(result, body, deep_points, steps, comm, ["stress"])["stress"]
        at_anchors, at_deeper = np.split(deep, [len(inside)], axis=1)
        if near_crack.any():
            extrapolated = 2 * at_anchors[:, near_crack[inside]] - at_deeper
            stress[:, near_crack] = match_face_traction(result, body, feet, steps, extrapolated)
        stress[:, inside] += layer.weight[inside, None] * (at_anchors - stress[:, inside])
    return fields


def grid_fields(
    result: Result, steps: Ints, comm: Comm, names: Sequence[str], grids: Sequence[Grid] = ()
) -> GridFields:
    """Return each body's grid with the named fields on it; "stress" adds "von_mises". Collective.

    Without `grids`, each body gets a grid that fills it.
    """
    interior = []
    for body in stored_run(result).bodies:
        grid = grids[body.index] if grids else body_grid(result, body, comm)
        fields = point_fields(result, body, grid.points, steps, comm, names)
        if "stress" in fields:
            fields["von_mises"] = von_mises(fields["stress"], body.material)
        interior.append((grid, fields))
    return interior


def _potentials(dimension: int) -> ModuleType:
    """Return the module with `Potential`, `static_values` and `compile_kernels` of a dimension."""
    # Imported late, so that a 2D run loads nothing of 3D.
    if dimension == 2:
        from tdbem_mpi.post.interior import potential_2d

        return potential_2d
    from tdbem_mpi.post.interior import potential_3d

    return potential_3d


def _retarded_fields(
    result: Result, body: StoredBody, points: Floats, steps: Ints, comm: Comm, names: Sequence[str]
) -> dict[str, Floats]:
    """Return the named fields of V psi - K u at steps after the start. Collective.

    V and K are the retarded single-layer and double-layer potentials, of the boundary's traction
    psi and displacement u.
    """
    history = owned_history(result, body, comm)
    step = float(result.time[1] - result.time[0])
    with shared_errors(comm):
        if len(history.mesh.elements):
            potential = _potentials(body.mesh.dimension).Potential(
                body.model, step, history, points
            )
            partial_sums = potential.evaluate(steps, names)
        else:
            partial_sums = zero_fields(steps, points, names)
        fields = {name: np.ascontiguousarray(partial_sums.pop(name)) for name in names}
    for values in fields.values():
        sum_in_place(values, comm)
    return fields


def _static_fields(
    result: Result, body: StoredBody, points: Floats, comm: Comm
) -> dict[str, Floats]:
    """Return the "displacement" and "stress" (points, components) at time 0. Collective.

    They are zero unless the run starts from equilibrium. Then they are a particular solution for
    gravity, plus V psi - K u with Kelvin's kernels for the rest of the boundary data.
    """
    mesh = body.mesh
    d = mesh.dimension
    u = first_row(result.displacement)[body.nodes]
    psi = first_row(result.traction)[body.elements]
    values = np.zeros((len(points), d + len(COMPONENTS[d])))
    if u.any() or psi.any():
        gravity = GravityField(body.model, np.array(body.model.borne_gravity))
        u = u - gravity.displacement(mesh.points) * ~mesh.crack_nodes[:, None]
        psi = psi - gravity.traction(psi.shape[1]) * ~mesh.crack_elements[:, None, None]
        owned = points[owned_range(len(points), comm.rank, comm.size)]
        with shared_errors(comm):
            owned_values = _potentials(d).static_values(body.model, u, psi, owned)
        values = gather(owned_values, len(points), comm)
        values[:, :d] += gravity.displacement(points)
        values[:, d:] += as_components(gravity.stress(points))
    return {"displacement": values[:, :d], "stress": values[:, d:]}


def _stored_waves(result: Result, body: StoredBody) -> Iterator[tuple[Wave, float, Floats]]:
    """Yield each wave in a body, its sampling interval, and its mean stress in each interval."""
    for number in itertools.count():
        group = f"waves/{number}"
        if f"{group}/body" not in result or result[f"{group}/body"] != body.index:
            return
        direction, polarization, origin, speed = (result[f"{group}/{n}"] for n in Wave.GEOMETRY)
        wave = Wave(f"wave[{number}]", direction, polarization, origin, float(speed), Constant(0.0))
        yield wave, float(result[f"{group}/interval"]), result[f"{group}/stress"]


def _add_incident_waves(
    fields: dict[str, Floats], result: Result, body: StoredBody, points: Floats, steps: Ints
) -> None:
    """Add the fields of the incident plane waves to `fields`, which hold the scattered ones.

    Velocity and stress are means over one step about each time; at time 0, over the sampling
    interval before it.
    """
    time = result.time[steps, None]
    for wave, interval, means in _stored_waves(result, body):
        sample_times = interval * np.arange(means.size + 1)
        impulse = np.r_[0, interval * means.cumsum()]  # the time integral of the stress
        half_step = result.case["time"]["step"] / 2
        before = np.where(time > 0, half_step, interval)
        after = np.where(time > 0, half_step, 0)
        retarded = time - wave.delay(points)
        not_stored = (retarded + after).max(axis=0, initial=0) > sample_times[-1]
        if not_stored.any():
            raise CaseError(
                f"{format_point(points[not_stored][0])} lies so far upstream that {wave.key} has"
                " not been stored for it. Put a probe there, and run the case again."
            )
        unit_velocity = wave.velocity(body.material)  # for a stress of 1
        if "displacement" in fields:
            integral = np.interp(retarded, sample_times, impulse)
            fields["displacement"] += integral[..., None] * unit_velocity
        amplitude = np.interp(retarded + after, sample_times, impulse)
        amplitude -= np.interp(retarded - before, sample_times, impulse)
        amplitude /= before + after
        if "velocity" in fields:
            fields["velocity"] += amplitude[..., None] * unit_velocity
        if "stress" in fields:
            fields["stress"] += amplitude[..., None] * as_components(wave.tensor(body.material))


def midsurface_displacement(result: Result, body: StoredBody, steps: Ints, comm: Comm) -> Floats:
    """Return the displacement (steps, nodes, d) at which to show a body's nodes. Collective.

    On the boundary it is the stored one. On a crack, where the jump is stored, it is the mean of
    the two faces' displacements.
    """

    def displacement_at(points: Floats) -> Floats:
        fields = representation_fields(result, body, points, steps, comm, ["displacement"])
        return fields["displacement"]

    nodal = result.displacement[steps, body.nodes]
    return _with_face_means(body.mesh, nodal, displacement_at) if body.mesh.cracks else nodal


def _farthest_point_sample(points: Floats) -> Ints:
    """Return the indices of a few of the points, each as far as can be from those before it."""
    sample = [0]
    distances = np.full(len(points), np.inf)
    while len(sample) < min(_CRACK_SAMPLES, len(points)):
        distances = np.minimum(distances, np.linalg.norm(points - points[sample[-1]], axis=1))
        sample.append(int(distances.argmax()))
    return np.array(sample)


def _with_face_means(
    mesh: Mesh, nodal: Floats, displacement_at: Callable[[Floats], Floats]
) -> Floats:
    """Return `nodal` (steps, nodes, d), with the mean of both faces in place of each crack's jump.

    `displacement_at` evaluates the displacement inside the body. The mean is smooth, so it is
    interpolated from a few pairs of points on either side of each crack, and from its mouths.
    """
    centres = mesh.points[mesh.elements].mean(axis=1)
    samples = [crack[_farthest_point_sample(centres[crack])] for crack in mesh.cracks.values()]
    sampled = np.concatenate(samples)
    sizes = 2 * mesh.measures / mesh.diameters ** (mesh.dimension - 2)
    offsets = _SAMPLE_OFFSET * sizes[sampled, None] * mesh.normals[sampled]
    both_sides = displacement_at(
        np.vstack([centres[sampled] + offsets, centres[sampled] - offsets])
    )
    all_means = np.mean(np.split(both_sides, 2, axis=1), axis=0)
    means = np.split(all_means, np.cumsum([len(sample) for sample in samples])[:-1], axis=1)
    displacement = nodal.copy()
    for crack, sample, mean in zip(mesh.cracks.values(), samples, means, strict=True):
        nodes = np.unique(mesh.elements[crack])
        mouths = mesh.mouths[np.isin(mesh.mouths[:, 2], nodes)]
        positions = np.vstack([centres[sample], mesh.points[mouths[:, 2]]])
        values = np.hstack([mean, nodal[:, mouths[:, :2]].mean(axis=2)]).swapaxes(0, 1)
        interpolant = RBFInterpolator(positions, values, kernel="linear")
        displacement[:, nodes] = interpolant(mesh.points[nodes]).swapaxes(0, 1)
    return displacement

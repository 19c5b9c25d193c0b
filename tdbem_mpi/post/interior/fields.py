"""Fields at points of the bodies, with the share of each rank.

The faces of cracks: where they move, and the traction that they are known to bear.

The fields of a result's plane waves, which add to those that the boundary scatters.

The static field in a body that starts from equilibrium.

Less its weight field, it is u = V psi - K u with Kelvin's kernels.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.interpolate import RBFInterpolator

from tdbem_mpi.arrays import Floats, Ints, owned_range
from tdbem_mpi.bem.gravity import GravityField
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import Part, Result, row_blocks
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.simplices import ClosestPoints
from tdbem_mpi.model.case import Body, Wave
from tdbem_mpi.model.fields import Constant
from tdbem_mpi.post.boundary_fields import BoundaryFields, Tractions
from tdbem_mpi.post.interior.boundary_layer import find_layer, off_cracks, twice_as_deep
from tdbem_mpi.post.stress import COMPONENTS, as_components, as_tensors, prestress
from tdbem_mpi.runtime.messages import format_point
from tdbem_mpi.runtime.parallel import Comm, gather, root_first, shared_errors

_SAMPLES = 80  # on each crack
_BESIDE = 0.02  # of an element's size
_VALUES = 2**16  # elements times steps at once, to bound the memory


def _spread_out(points: Floats) -> Ints:
    """Some of the points, each as far as can be from those before it."""
    chosen = [0]
    distances = np.full(len(points), np.inf)
    while len(chosen) < min(_SAMPLES, len(points)):
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return np.array(chosen)


def between_faces(mesh: Mesh, nodal: Floats, inside: Callable[[Floats], Floats]) -> Floats:
    """`nodal` (steps, nodes, d), with the mean displacement of both faces in place of each jump.

    `inside` gives the displacement at points in the body. The mean is smooth, so a few serve.
    """
    centres = mesh.points[mesh.elements].mean(axis=1)
    picks = [own[_spread_out(centres[own])] for own in mesh.cracks.values()]
    picked = np.concatenate(picks)
    aside = _BESIDE * (2 * mesh.measures / mesh.diameters ** (mesh.dimension - 2))[picked, None]
    aside = aside * mesh.normals[picked]
    sides = np.split(inside(np.vstack([centres[picked] + aside, centres[picked] - aside])), 2, 1)
    means = np.split(np.mean(sides, axis=0), np.cumsum(list(map(len, picks)))[:-1], axis=1)
    found = nodal.copy()
    for own, pick, mean in zip(mesh.cracks.values(), picks, means, strict=True):
        nodes = np.unique(mesh.elements[own])
        mouths = mesh.mouths[np.isin(mesh.mouths[:, 2], nodes)]
        places = np.vstack([centres[pick], mesh.points[mouths[:, 2]]])
        values = np.hstack([mean, nodal[:, mouths[:, :2]].mean(axis=2)]).swapaxes(0, 1)
        smooth = RBFInterpolator(places, values, kernel="linear")
        found[:, nodes] = smooth(mesh.points[nodes]).swapaxes(0, 1)
    return found


def with_face_traction(
    result: Result, part: Part, feet: ClosestPoints, steps: Ints, stress: Floats
) -> Floats:
    """`stress` (steps, feet, components), changed so that it meets the faces' loads and contact."""
    mesh = part.body.mesh
    around = np.flatnonzero(np.isin(mesh.elements, mesh.elements[feet.element]).any(axis=1))
    tractions = Tractions(result, part, around)
    places = np.searchsorted(around, feet.element)
    normals = mesh.normals[feet.element]
    tensors = as_tensors(stress)
    shares = feet.barycentric * ~np.isin(
        mesh.elements[feet.element], mesh.tips
    )  # a tip has no contact
    unknown = tractions.unknown[places].any(axis=1) | ~shares.any(axis=1)
    shares /= shares.sum(axis=1, keepdims=True) + unknown[:, None]
    later = np.flatnonzero(steps > 0)  # the start is known
    length = max(_VALUES // len(around), 1)
    for rows in (later[first : first + length] for first in range(0, len(later), length)):
        known = np.einsum("spnd,pn->spd", tractions.at_times(steps[rows])[:, places], shares)
        lack = known - np.einsum("spij,pj->spi", tensors[rows], normals)
        lack[:, unknown] = 0
        lack -= (lack * normals).sum(axis=2, keepdims=True) * normals / 2
        dyad = lack[..., :, None] * normals[:, None, :]
        tensors[rows] += dyad + dyad.swapaxes(-1, -2)
    return as_components(tensors)


def has_waves(result: Result) -> bool:
    return "waves/0/body" in result


def _stored_waves(result: Result, part: Part) -> Iterator[tuple[Wave, float, Floats]]:
    """Each with its interval, and the pulse's means over those."""
    for number in itertools.count():
        group = f"waves/{number}"
        if f"{group}/body" not in result:
            return
        if result._parts[result[f"{group}/body"]].nodes != part.nodes:
            return
        direction, polarization, origin, speed = (result[f"{group}/{n}"] for n in Wave.GEOMETRY)
        wave = Wave(f"wave[{number}]", direction, polarization, origin, float(speed), Constant(0.0))
        yield wave, float(result[f"{group}/interval"]), result[f"{group}/stress"]


def add_incident(
    fields: dict[str, Floats], result: Result, part: Part, points: Floats, steps: Ints
) -> None:
    """Velocity and stress are means over one step about each time; at 0, over the last interval."""
    material = part.body.material
    time = result.time[steps, None]
    for wave, interval, means in _stored_waves(result, part):
        clock = interval * np.arange(means.size + 1)
        impulse = np.r_[0, interval * means.cumsum()]
        half = result.case["time"]["step"] / 2
        before, after = (np.where(time > 0, half, at_start) for at_start in (interval, 0))
        own = time - wave.delay(points)
        for point in points[(own + after).max(axis=0, initial=0) > clock[-1]][:1]:
            raise CaseError(
                f"{format_point(point)} lies so far upstream that {wave.key} has not been stored for it."
                " Put a probe there, and run the case again."
            )
        if "displacement" in fields:
            shift = np.interp(own, clock, impulse)
            fields["displacement"] += shift[..., None] * wave.velocity(material)
        stress = np.interp(own + after, clock, impulse) - np.interp(own - before, clock, impulse)
        units = {
            "velocity": wave.velocity(material),
            "stress": as_components(wave.tensor(material)),
        }
        for name in units.keys() & fields.keys():
            fields[name] += (stress / (before + after))[..., None] * units[name]


# From a body, its u and psi, and some points to their displacement and stress, side by side.
Representation = Callable[[Body, Floats, Floats, Floats], Floats]


def static_fields(
    result: Result, part: Part, points: Floats, represent: Representation, comm: Comm
) -> dict[str, Floats]:
    """Collective. The `displacement` and `stress` of the first row, each (points, components)."""
    body = part.body
    mesh = part.body.mesh
    d = result._dimension
    u = result.displacement[0, part.nodes]
    psi = result.traction[0, part.elements]
    values = np.zeros((len(points), d + len(COMPONENTS[d])))
    if u.any() or psi.any():
        weight = GravityField(body, np.array(body.borne_gravity))
        u = u - weight.displacement(mesh.points) * ~mesh.crack_nodes[:, None]
        psi = psi - weight.traction(psi.shape[1]) * ~mesh.crack_elements[:, None, None]
        with shared_errors(comm):
            mine = represent(body, u, psi, points[owned_range(len(points), comm.rank, comm.size)])
        values = gather(mine, len(points), comm)
        values[:, :d] += weight.displacement(points)
        values[:, d:] += as_components(weight.stress(points))
    return {"displacement": values[:, :d], "stress": values[:, d:]}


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
        from tdbem_mpi.post.interior import potential_2d

        return _Formula(
            potential_2d.Potential, potential_2d.static_values, potential_2d.compile_kernels
        )
    from tdbem_mpi.post.interior import potential_3d

    return _Formula(
        potential_3d.Potential, potential_3d.static_values, potential_3d.compile_kernels
    )


def _changes(result: Result, part: Part) -> tuple[Floats, Floats]:
    """The boundary's displacement and traction since the start, beyond free flight.

    A mean about the last time reaches half a step further, so the last step is repeated.
    """
    stored = result.displacement[:, part.nodes]
    outer = part.body.mesh.boundary.points
    u = np.empty((len(stored) + 1, *stored.shape[1:]))
    for rows in row_blocks(result.displacement):
        u[rows] = stored[rows] - stored[0]
    u[:-1, : len(outer)] -= part.body.rigid_body_motion(result.time, outer)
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
    fields = zero_fields(steps, points, names)
    formula = _formula(result._dimension)
    if not len(points):
        return fields
    root_first(comm, formula.compile_kernels)
    if (later := steps > 0).any():  # the initial state is known; no mean is needed
        count = len(part.body.mesh.elements)
        step = float(result.time[1] - result.time[0])
        mine = range(count)[owned_range(count, comm.rank, comm.size)]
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
        fields["displacement"] += part.body.rigid_body_motion(time, points)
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
    by_crack = mesh.crack_elements[layer.foot.element]
    inside = np.flatnonzero(layer.inside)
    near = (layer.weight < 1) & ~by_crack
    on_faces = (layer.weight < 1) & by_crack
    if near.any():
        elements = layer.foot.element[near]
        shares = layer.foot.barycentric[near]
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

    mesh = part.body.mesh
    nodal = result.displacement[steps, part.nodes]
    return between_faces(mesh, nodal, inside) if mesh.cracks else nodal

"""One side of a 2D body as a chain of cubic arcs, and its contact with rigid obstacles.

The arc over an element passes through both nodes, perpendicular to the true normals there. A
point on it is given by the fraction s along the element, from 0 to 1. Inside the kernels a vector
is a complex number, and the two ends of element e have the numbers 2e and 2e + 1.
"""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.contact.constraints import Constraints, add_contact_point, add_term, clear_constraint
from tdbem_mpi.contact.search.common import (
    NODE_RADIUS,
    ClearanceFunction,
    LowestPoints,
    ProfilePeaks,
    is_between_nodes,
)
from tdbem_mpi.mesh.box_tree import BoxTree, first_leaf, make_box_tree, next_leaf, refit
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.runtime.compiled import inner, kernel

_PEAK_SAMPLES = np.arange(1, 16) / 16  # the fractions of an element at which a profile is sampled


class Arcs(NamedTuple):
    """The arrays of a 2D side that the kernels read. Axes of length 2 count the element's ends."""

    nodes: Ints  # (elements, 2), numbered among the contact nodes
    corners: Floats  # (elements, 2, 2): the reference positions of those nodes
    normals: Floats  # (elements, 2, 2): the outward normals of the true curve there
    lengths: Floats  # (elements,)
    curvature: Floats  # (elements,): positive where the body is convex
    smooth_neighbour: Ints  # (elements, 2): the element that continues the curve, or -1
    convex: Bools  # (elements, 2): whether the end is a convex corner, or an end of the side
    other_end: Ints  # (elements, 2): at a corner, the end of the other element there; else -1
    point: Ints  # (elements, 2): the contact point at which forces are recorded, or -1
    rotation: Floats  # (2,): the cosine and sine of the side's present mean rotation


def _make_arcs(mesh: Mesh, elements: Ints, nodes: Ints, recorded: Ints) -> Arcs:
    """Return the arcs over some `elements` of a mesh. See `driver.make_surface`."""
    number_in_side = np.full(len(mesh.elements), -1)
    number_in_side[elements] = np.arange(elements.size)
    adjacent = mesh.neighbours[elements]
    neighbour = np.where(adjacent == elements[:, None], -1, number_in_side[adjacent])
    normals = mesh.true_normals[elements]
    smooth = np.abs(normals - mesh.true_normals[adjacent, [1, 0]]).max(axis=2) < 1e-7
    convexity = (mesh.normals[adjacent] * mesh.tangents[elements, None]).sum(axis=2) * [-1, 1]
    angle = (np.diff(normals, axis=1)[:, 0] * mesh.tangents[elements]).sum(axis=1)
    lengths = mesh.lengths[elements]
    return Arcs(
        nodes=nodes,
        corners=mesh.points[mesh.elements[elements]],
        normals=normals,
        lengths=lengths,
        curvature=np.where(np.abs(angle) > 1e-9, angle / lengths, 0.0),
        smooth_neighbour=np.where(smooth, neighbour, -1),
        convex=(neighbour < 0) | (~smooth & (convexity > 0)),
        other_end=np.where(smooth | (neighbour < 0), -1, 2 * neighbour + [1, 0]),
        point=recorded,
        rotation=np.array([1.0, 0.0]),
    )


@inner
def dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag


@inner
def cross(a: complex, b: complex) -> float:
    return a.real * b.imag - a.imag * b.real


@inner
def unit(z: complex) -> complex:
    return z * (1 / np.sqrt(dot(z, z)))


@inner
def start_and_change(values: Floats, element: int) -> tuple[complex, complex]:
    """Return a vector field (elements, 2, 2) at an element's start, and its change to the end."""
    start = complex(values[element, 0, 0], values[element, 0, 1])
    return start, complex(values[element, 1, 0], values[element, 1, 1]) - start


@inner
def displaced_chord(arcs: Arcs, u: Floats, element: int) -> tuple[complex, complex]:
    """Return the displaced position of an element's start, and the vector from there to its end."""
    start, chord = start_and_change(arcs.corners, element)
    a = arcs.nodes[element, 0]
    b = arcs.nodes[element, 1]
    u_start = complex(u[a, 0], u[a, 1])
    return start + u_start, chord + complex(u[b, 0], u[b, 1]) - u_start


@inner
def normal_at(arcs: Arcs, element: int, s: float) -> complex:
    """Return the outward unit normal of the undeformed arc at the fraction s."""
    start, change = start_and_change(arcs.normals, element)
    return unit(start + s * change)


@inner
def rotated_normal_at(arcs: Arcs, element: int, s: float) -> complex:
    """Return the outward unit normal at the fraction s, rotated with the side as a whole.

    Constraints use this one: a node that slid along the unrotated tangent would penetrate.
    """
    return normal_at(arcs, element, s) * complex(arcs.rotation[0], arcs.rotation[1])


@inner
def arc_offset(arcs: Arcs, element: int, s: float) -> complex:
    """Return the vector from the straight element to its arc, at the fraction s."""
    start, change = start_and_change(arcs.normals, element)
    chord = start_and_change(arcs.corners, element)[1]
    height = s * (1 - s) * (s * dot(start + change, chord) - (1 - s) * dot(start, chord))
    return -1j * chord * (height / arcs.lengths[element])


@inner
def reference_position(arcs: Arcs, element: int, s: float) -> complex:
    """Return the point of the undeformed arc at the fraction s."""
    start, chord = start_and_change(arcs.corners, element)
    return start + s * chord + arc_offset(arcs, element, s)


@inner
def update_rotation(arcs: Arcs, u: Floats) -> None:
    """Set `arcs.rotation` to the mean rotation of the elements, weighted by their lengths."""
    total = 0j
    for element, length in enumerate(arcs.lengths):
        reference_chord = start_and_change(arcs.corners, element)[1]
        total += displaced_chord(arcs, u, element)[1] * reference_chord.conjugate() / length
    arcs.rotation[0] = unit(total).real
    arcs.rotation[1] = unit(total).imag


@inner
def project(arcs: Arcs, u: Floats, element: int, point: complex) -> tuple[float, float]:
    """Project a point on a displaced arc, along the interpolated normal.

    Return the fraction s, which may lie outside [0, 1], and the signed gap. The gap is infinite
    if there is no projection.
    """
    start, chord = displaced_chord(arcs, u, element)
    normal, change = start_and_change(arcs.normals, element)
    # cross(point - start - s chord, normal + s change) = 0 is a s^2 + b s + c = 0.
    a = cross(change, chord)
    b = cross(point - start, change) + cross(normal, chord)
    c = cross(point - start, normal)
    discriminant = b * b - 4 * a * c
    if discriminant < 0 or b <= 0:  # beyond the centre of curvature
        return -1.0, np.inf
    s = -2 * c / (b + np.sqrt(discriminant))
    offset = point - start - s * chord - arc_offset(arcs, element, s)
    return s, dot(offset, unit(normal + s * change))


@inner
def set_frame(out: Constraints, i: int, normal: complex) -> None:
    """Write the frame of constraint i: the unit normal, and the tangent clockwise from it."""
    out.frame[i, 0, 0] = normal.real
    out.frame[i, 0, 1] = normal.imag
    out.frame[i, 1, 0] = normal.imag
    out.frame[i, 1, 1] = -normal.real


@inner
def add_interpolation(
    out: Constraints, i: int, arcs: Arcs, element: int, s: float, factor: float
) -> None:
    """Add `factor` times the displacement at the fraction s of an element to constraint i.

    The factor is negative on the master side. The force is recorded at the element's two ends.
    """
    for end in range(2):
        shape_value = s if end else 1 - s
        add_term(out, i, arcs.nodes[element, end], factor * shape_value)
        clamped = min(max(shape_value, 0.0), 1.0)
        add_contact_point(out, i, arcs.point[element, end], abs(factor) * clamped)


@kernel
def _constrain_at(
    out: Constraints, first: int, arcs: Arcs, elements: Ints, fractions: Floats
) -> None:
    for k, element in enumerate(elements):
        clear_constraint(out, first + k)
        add_interpolation(out, first + k, arcs, element, fractions[k], 1.0)


@kernel
def _constrain_to_circle(
    out: Constraints,
    first: int,
    arcs: Arcs,
    elements: Ints,
    u: Floats,
    center: Floats,
    radius: Floats,
) -> None:
    """Write a constraint for each of the `elements`, at the projection of a circle's centre on it.

    It stays unused unless that projection lies between the nodes.
    """
    old_center = complex(center[0, 0], center[0, 1])
    shift = complex(center[1, 0], center[1, 1]) - old_center
    update_rotation(arcs, u)
    for k, element in enumerate(elements):
        i = first + k
        clear_constraint(out, i)
        s, height = project(arcs, u, element, old_center)
        bend = arcs.lengths[element] * (arcs.curvature[element] + 1 / radius[1])
        if radius[1] / 2 < height < np.inf and is_between_nodes(max(s, 1 - s), bend):
            normal = -rotated_normal_at(arcs, element, s)
            set_frame(out, i, normal)
            add_interpolation(out, i, arcs, element, s, 1.0)
            radial = reference_position(arcs, element, s) - old_center
            out.offset[i] = dot(normal, radial) - radius[0]
            out.motion[i, 0] = dot(normal, shift) + radius[1] - radius[0]
            out.motion[i, 1] = dot(-1j * normal, shift)


@inner
def _distance_to_chord(arcs: Arcs, u: Floats, element: int, point: complex) -> tuple[float, float]:
    """Return a point's distance from a displaced straight element, and the closest fraction s.

    `proximity_kernels.distance_to` is the same up to rounding. But where a point touches a node,
    rounding chooses between the two elements there, and results store that choice.
    """
    start, chord = displaced_chord(arcs, u, element)
    s = min(max(dot(point - start, chord) / dot(chord, chord), 0.0), 1.0)
    offset = point - start - s * chord
    return np.sqrt(dot(offset, offset)), s


@kernel
def _closest_points(
    arcs: Arcs, tree: BoxTree, u: Floats, points: Floats
) -> tuple[Floats, Ints, Floats]:
    """Return the distances, closest elements and normals of `ContactSurface.closest_points`."""
    distances = np.empty(points.shape[:2])
    elements = np.empty(points.shape[:2], np.int64)
    normals = np.empty(points.shape)
    for step in range(len(points)):
        refit(tree, arcs.corners, arcs.nodes, u[step])
        best = 0  # the element of the previous point is a good first guess
        for i in range(points.shape[1]):
            point = complex(points[step, i, 0], points[step, i, 1])
            least, s = _distance_to_chord(arcs, u[step], best, point)
            leaf = first_leaf(tree, (point.real, point.imag), least)
            while leaf >= 0:
                distance, fraction = _distance_to_chord(arcs, u[step], tree.elements[leaf], point)
                if distance < least * (1 - 1e-9):
                    least = distance
                    s = fraction
                    best = tree.elements[leaf]
                leaf = next_leaf(tree, (point.real, point.imag), least, leaf)
            normal = normal_at(arcs, best, s)
            distances[step, i] = max(least - dot(arc_offset(arcs, best, s), normal), 0.0)
            elements[step, i] = best
            normals[step, i, 0] = normal.real
            normals[step, i, 1] = normal.imag
    return distances, elements, normals


@kernel
def _reference_positions(arcs: Arcs, elements: Ints, fractions: Floats) -> Floats:
    """Return the points (count, 2) of the undeformed arcs at some fractions of some elements."""
    positions = np.empty((len(elements), 2))
    for k, element in enumerate(elements):
        position = reference_position(arcs, element, fractions[k])
        positions[k, 0] = position.real
        positions[k, 1] = position.imag
    return positions


class Surface2D:
    """The `driver.ContactSurface` of a 2D side. Each element has one sub-element constraint."""

    def __init__(self, mesh: Mesh, elements: Ints, nodes: Ints, recorded: Ints) -> None:
        self.arcs = _make_arcs(mesh, elements, nodes, recorded)
        self.nodes = nodes
        self.corners = self.arcs.corners
        self.normals = self.arcs.normals
        self.subelement_weights = self.arcs.lengths / 2
        self.subelement_nodes = nodes[:, 0]
        self.tree: BoxTree = make_box_tree(self.corners.mean(axis=1))

    def closest_points(self, u: Floats, points: Floats) -> tuple[Floats, Ints, Floats]:
        return _closest_points(self.arcs, self.tree, u, points)

    def lowest_points(self, normal: Floats) -> LowestPoints:
        slopes = self.normals @ np.array([normal[1], -normal[0]])
        facing = self.normals[:, 0] @ normal < 0
        elements = np.flatnonzero((slopes.prod(axis=1) < 0) & facing & (self.arcs.curvature > 0))
        s = slopes[elements, 0] / (slopes[elements, 0] - slopes[elements, 1])
        between_nodes = np.minimum(s, 1 - s) > NODE_RADIUS
        elements = elements[between_nodes]
        s = s[between_nodes]
        return LowestPoints(
            elements=elements,
            coordinates=s,
            heights=_reference_positions(self.arcs, elements, s) @ normal,
            weights=self.subelement_weights[elements],
        )

    def find_peaks(
        self, clearance: ClearanceFunction, time: Floats, threshold: Floats
    ) -> ProfilePeaks:
        start, end = self.corners.swapaxes(0, 1)
        samples = start[:, None] + _PEAK_SAMPLES[:, None] * (end - start)[:, None]
        values = clearance(samples.reshape(-1, 2), time).reshape(time.size, len(start), -1)
        best = values[1:].argmin(axis=2)
        old = np.take_along_axis(values[:-1], best[..., None], 2)[..., 0]
        new = np.take_along_axis(values[1:], best[..., None], 2)[..., 0]
        has_peak = new < threshold
        inward = -self.normals.sum(axis=1)
        inward /= np.linalg.norm(inward, axis=1, keepdims=True)
        return ProfilePeaks(
            elements=np.tile(np.arange(len(start)), (len(new), 1)),
            coordinates=_PEAK_SAMPLES[best],
            inward=np.broadcast_to(inward, (*new.shape, 2)),
            clearance=np.where(has_peak, old, np.inf),
            approach=np.where(has_peak, old - new, 0.0),
        )

    def constrain_at(
        self, out: Constraints, first: int, elements: Ints, coordinates: Floats
    ) -> None:
        _constrain_at(out, first, self.arcs, elements, coordinates)

    def constrain_to_circle(
        self, out: Constraints, first: int, owned: Ints, u: Floats, center: Floats, radius: Floats
    ) -> None:
        _constrain_to_circle(out, first, self.arcs, owned, u, center, radius)

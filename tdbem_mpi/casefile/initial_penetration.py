"""The check that no two bodies start inside each other.

A function here that takes two meshes returns a point at which the first penetrates the second by
more than `tolerance`, or None.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.casefile.consistency import MAX_INTERFERENCE
from tdbem_mpi.mesh.features import curvatures
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import turning_angles
from tdbem_mpi.mesh.polygons import close_pairs, crossing
from tdbem_mpi.mesh.proximity import bounding_diagonal, closest_points, coincidence_tolerance
from tdbem_mpi.model.case import Body, Contact, OtherBody
from tdbem_mpi.runtime.messages import BadKeyError, format_point

# These bound the cost on huge meshes.
_MAX_EDGE_PIECES = 20_000  # in one round of bisection
_MAX_PAIRS_2D = 10**7  # of a sample point and a segment


def _node_inside(mesh: Mesh, other: Mesh, tolerance: float) -> Floats | None:
    """Return the node or element centre of `mesh` that is deepest inside `other`, if any is."""
    # Centres are moved just below the surface, to find two bodies whose boundaries coincide.
    centres = mesh.points[mesh.elements].mean(axis=1) - 2 * tolerance * mesh.normals
    points = np.concatenate([mesh.points, centres[2 * tolerance < mesh.sizes]])
    if other.bounded:
        in_box = (points > other.points.min(axis=0)) & (points < other.points.max(axis=0))
        points = points[in_box.all(axis=1)]
    if not len(points):
        return None
    if other.dimension == 2:  # a sample will do, as `_segments_cross` still sees every element
        points = points[:: 1 + len(points) * len(other.elements) // _MAX_PAIRS_2D]
    depth = closest_points(other, points).depth
    return points[depth.argmax()] if depth.max() > tolerance else None


def _edge_inside(mesh: Mesh, other: Mesh, tolerance: float) -> Floats | None:
    """Return a point on an edge of the 3D `mesh` that lies inside `other`, if any does.

    The edges are searched by bisection. Penetration changes by no more than the distance moved, so
    a piece is dropped once its midpoint's penetration plus half its length is within `tolerance`.
    """
    edges = np.stack([mesh.elements, np.roll(mesh.elements, 1, axis=1)], axis=-1).reshape(-1, 2)
    start, end = mesh.points[np.unique(np.sort(edges, axis=1), axis=0).T]
    while len(start):
        middle = (start + end) / 2
        half_length = np.linalg.norm(end - start, axis=1) / 2
        depth = closest_points(other, middle).depth
        if depth.max() > tolerance:
            return np.asarray(middle[depth.argmax()])
        undecided = (depth + half_length > tolerance) & (half_length > 1e-5 * mesh.sizes.min())
        if undecided.sum() > _MAX_EDGE_PIECES:  # pieces on faces that touch are never decided
            undecided &= np.abs(depth) > tolerance
        if undecided.sum() > _MAX_EDGE_PIECES:
            break
        start = np.r_[start[undecided], end[undecided]]
        end = np.tile(middle[undecided], (2, 1))
    return None


def _sphere_inside(sphere: Mesh, other: Mesh, tolerance: float) -> Floats | None:
    """Return a point of `other` inside the exact sphere through `sphere`'s nodes, if any is.

    The sphere bulges beyond the flat triangles, so it can penetrate where they do not.
    """
    chords = sphere.points - sphere.points[0]
    to_centre = np.linalg.lstsq(2 * chords, (chords**2).sum(axis=1), rcond=None)[0]
    closest = closest_points(other, sphere.points[:1] + to_centre)
    if closest.depth[0] + np.linalg.norm(to_centre) <= tolerance:
        return None
    return np.asarray(closest.barycentric[0] @ other.points[other.elements[closest.element[0]]])


def _segments_cross(first: Mesh, second: Mesh, tolerance: float) -> Floats | None:
    """Return a point at which the boundaries of two 2D bodies cross, if they do."""
    start, end = np.concatenate([mesh.points[mesh.elements.T] for mesh in (first, second)], axis=1)
    for i, j in close_pairs(start, end, 0.0):
        point = crossing(start[i], end[i], start[j], end[j], tolerance)
        if point is not None:
            return point
    return None


def _find_penetration(first: Mesh, second: Mesh, tolerance: float) -> Floats | None:
    """Return a point at which either body penetrates the other, if one does."""
    for mesh, other in ((first, second), (second, first)):
        point = _node_inside(mesh, other, tolerance)
        if point is None and mesh.uncorrected_points is not None:  # only a sphere has these
            point = _sphere_inside(mesh, other, tolerance)
        if point is not None:
            return point
    if first.dimension == 2:
        return _segments_cross(first, second, tolerance)
    point = _edge_inside(first, second, tolerance)
    return _edge_inside(second, first, tolerance) if point is None else point


def _rounding_tolerance(body: Body) -> float:
    """Return the distance below which two points of a body coincide.

    The absorbing layer of a half-space is left out: it may be far larger than anything on it.
    """
    mesh = body.mesh
    elements = mesh.elements if body.dashpots is None else mesh.elements[body.dashpots == 0]
    return coincidence_tolerance(mesh.points[elements.ravel()])


def _concave_sagitta(body: Body, sagittas: Floats) -> float:
    """Return the greatest of a body's `sagittas` where its boundary is concave.

    `sagittas` (elements,) are the distances of the flat elements from the true boundary.
    """
    boundary = body.mesh.boundary
    concave = (turning_angles(boundary) if boundary.dimension == 2 else curvatures(boundary)) < 0
    return float(sagittas[: concave.size][concave].max(initial=0.0))


def _bounding_box(body: Body) -> tuple[Floats, Floats]:
    """Return the least and the greatest coordinates within a body; they may be infinite."""
    points = body.mesh.points
    if body.mesh.bounded:
        return points.min(axis=0), points.max(axis=0)
    low = np.full(body.mesh.dimension, -np.inf)
    high = np.full(body.mesh.dimension, np.inf)
    if body.dashpots is not None:  # a half-space lies below its surface
        high[-1] = 0
    return low, high


def _pairs_with_overlapping_boxes(bodies: Sequence[Body]) -> Iterator[tuple[Body, Body, float]]:
    """Yield the pairs of bodies whose bounding boxes overlap, each with its rounding tolerance."""
    low, high = np.array([_bounding_box(body) for body in bodies]).swapaxes(0, 1)
    own_tolerances = np.array([_rounding_tolerance(body) for body in bodies])
    for i, body in enumerate(bodies[:-1]):
        tolerances = np.maximum(own_tolerances[i], own_tolerances[i + 1 :])
        common_low = np.maximum(low[i], low[i + 1 :])
        common_high = np.minimum(high[i], high[i + 1 :])
        for j in np.flatnonzero((common_low < common_high - tolerances[:, None]).all(axis=1)):
            yield body, bodies[i + 1 + j], float(tolerances[j])


def check_initial_penetration(
    bodies: Sequence[Body], sagittas: Sequence[Floats], press_fits: Sequence[Contact]
) -> None:
    """Raise a `BadKeyError` if two bodies start inside each other. They may touch.

    `sagittas` has, for each body, the distances of its flat elements from its true boundary. The
    elements of a concave boundary may cut that far into a body that fits it. A slight overlap is
    also allowed between two bodies that one of the contacts in `press_fits` pushes apart.
    """
    if len(bodies) == 1:
        return
    fitted = [
        {bodies[contact.body], bodies[contact.obstacle.body]}
        for contact in press_fits
        if isinstance(contact.obstacle, OtherBody)
    ]
    sagittas_of = dict(zip(bodies, sagittas, strict=True))
    for first, second, tolerance in _pairs_with_overlapping_boxes(bodies):
        pair = first, second
        for body in pair:
            tolerance += 1.01 * _concave_sagitta(body, sagittas_of[body])
        if {first, second} in fitted:
            tolerance += MAX_INTERFERENCE * min(
                bounding_diagonal(body.mesh.points) for body in pair
            )
        boundaries = [body.mesh.boundary for body in pair]
        first_mesh, second_mesh = (replace(mesh, points=mesh.true_points) for mesh in boundaries)
        point = _find_penetration(first_mesh, second_mesh, tolerance)
        if point is not None:
            raise BadKeyError(
                f"bodies.{second.name}.geometry",
                f"the body starts inside '{first.name}': they overlap at {format_point(point)}. "
                'Move them apart; they may touch. A press fit needs time.start = "equilibrium", a '
                "[[contact]] between them, and a slight overlap.",
            )

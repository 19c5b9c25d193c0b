"""The thin layer under the boundary, where the stress of the potentials cannot be trusted.

A piecewise linear displacement has a stress that is singular at every node; the ripple dies out
within half an element. So the stress at a point in that layer is interpolated between two others:

- its foot, the closest point of the boundary, where Hooke's law gives the stress;
- its anchor, a point just beneath the layer, where the potentials give it.

A crack has such a layer on each side.
"""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.io.result import Result, StoredBody
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.proximity import ClosestPoints, closest_points, from_barycentric
from tdbem_mpi.post.stress import as_components, as_tensors
from tdbem_mpi.post.tractions import BoundaryTraction

_THICKNESS = 0.45  # of the layer, in element sizes
_OFF_CRACK = 1e-4  # in element sizes: a point on a crack moves this far off it
_ON_BOUNDARY = 1e-9  # in sizes of the smallest element: a closer point lies on the boundary
_BATCH_SIZE = 2**16  # elements times steps that are evaluated at once, to bound the memory


class NearBoundaryInterpolation(NamedTuple):
    """For some points, how to interpolate the stress in the thin layer under the boundary.

    It is interpolated between a point's foot, the closest point of the boundary, and its anchor, a
    point just beneath the layer.
    """

    feet: ClosestPoints  # the closest point of the boundary
    inside: Bools  # (points,): in the body, and not on its boundary
    anchors: Floats  # (points, d); a point beneath the layer is its own anchor
    weight: Floats  # (points,): of the anchor, from 0 on the boundary to 1 beneath the layer


def select_feet(feet: ClosestPoints, mask: Bools) -> ClosestPoints:
    """Return the closest boundary points of those points that `mask` marks."""
    return ClosestPoints(feet.element[mask], feet.barycentric[mask], feet.depth[mask])


def foot_positions(mesh: Mesh, feet: ClosestPoints) -> Floats:
    """Return the coordinates (points, d) of closest points on the mesh."""
    return from_barycentric(feet.barycentric, mesh.points[mesh.elements[feet.element]])


def boundary_tolerance(mesh: Mesh) -> float:
    """Return the depth up to which a point inside the body counts as on its boundary."""
    return float(max(_ON_BOUNDARY * mesh.diameters.min(), 8 * np.spacing(abs(mesh.points).max())))


def outside_tolerance(mesh: Mesh) -> Floats:
    """Return how far outside each element a user's point still counts as on it.

    A curved boundary bulges beyond its flat elements, and coordinates are typed to six digits.
    """
    angle = np.linalg.norm(mesh.true_normals - mesh.normals[:, None], axis=2).max(axis=1)
    size = np.linalg.norm(np.ptp(mesh.points, axis=0))
    return np.asarray(0.3 * angle * mesh.diameters + 1e-6 * size)


def at_crack_tips(mesh: Mesh, feet: ClosestPoints) -> Bools:
    """Return which of the closest points are at a crack's tip or, in 3D, on its front."""
    on_front = np.isin(mesh.elements[feet.element], mesh.tips)
    return np.asarray((feet.barycentric * on_front).sum(axis=1) > 1 - 1e-9)


def move_off_cracks(mesh: Mesh, points: Floats, side: float = 1) -> Floats:
    """Return the points, with those on a crack moved just off it.

    They move to the side that the crack's normal points to, or with `side` -1 to the other.
    """
    if not mesh.cracks:
        return points
    feet = closest_points(mesh, points)
    tolerance = boundary_tolerance(mesh)
    on_crack = mesh.crack_elements[feet.element] & (feet.depth <= tolerance)
    elements = feet.element[on_crack]
    # Moving toward the element's centre too keeps clear of kinks and crack mouths.
    to_centre = mesh.points[mesh.elements[elements]].mean(axis=1) - points[on_crack]
    offset = (_OFF_CRACK * mesh.sizes[elements, None]).clip(4 * tolerance) * mesh.normals[elements]
    moved = points.copy()
    moved[on_crack] += 10 * _OFF_CRACK * to_centre - side * offset
    return moved


def _push_inward(mesh: Mesh, points: Floats, feet: ClosestPoints, depth: Floats) -> Floats:
    """Return the points, moved inward to at least `depth` from `feet`, their boundary points."""
    inside = feet.depth > boundary_tolerance(mesh)
    direction = (points - foot_positions(mesh, feet)) / np.where(inside, feet.depth, 1.0)[:, None]
    direction[~inside] = -mesh.normals[feet.element[~inside]]
    return points + np.maximum(depth - feet.depth, 0)[:, None] * direction


def _find_anchors(
    mesh: Mesh, points: Floats, feet: ClosestPoints, thickness: Floats
) -> tuple[Floats, Floats]:
    """Return, for points in the layer, nearby points as deep as can be found, and their depths.

    In a corner, one push inward comes close to the other side, so it takes several. A body that
    is thinner than two layers needs shorter pushes.
    """
    anchors = points.copy()
    depths = feet.depth.copy()
    for fraction in (1, 1 / 2, 1 / 4):
        trial = points
        trial_feet = feet
        for _ in range(3):
            if (depths > 0.99 * fraction * thickness).all():
                return anchors, depths
            trial = _push_inward(mesh, trial, trial_feet, fraction * thickness)
            trial_feet = closest_points(mesh, trial)
            distance = np.linalg.norm(trial - points, axis=1)
            better = trial_feet.depth > np.maximum(depths, 0.3 * distance)
            anchors[better] = trial[better]
            depths[better] = trial_feet.depth[better]
    return anchors, depths


def locate_in_layer(mesh: Mesh, points: Floats) -> NearBoundaryInterpolation:
    """Return each point's closest boundary point, a deeper point, and the weight between them.

    See `NearBoundaryInterpolation`. A point outside the body counts as on the boundary.
    """
    feet = closest_points(mesh, points)
    inside = feet.depth > boundary_tolerance(mesh)
    thickness = _THICKNESS * mesh.sizes[feet.element]
    shallow = inside & (feet.depth < thickness)
    anchors = points.copy()
    weight = inside.astype(float)
    if shallow.any():
        anchors[shallow], depths = _find_anchors(
            mesh, points[shallow], select_feet(feet, shallow), thickness[shallow]
        )
        weight[shallow] = feet.depth[shallow] / depths
    weight[inside & at_crack_tips(mesh, feet)] = 1  # ahead of a tip there is no face
    return NearBoundaryInterpolation(feet, inside, anchors, weight)


def twice_as_deep(mesh: Mesh, feet: ClosestPoints, anchors: Floats) -> Floats:
    """Return points twice as deep as the `anchors`, measured from the boundary points `feet`.

    Where the body is too thin for that, return the anchor itself. The strain of a crack's face is
    not stored, so the stress there is extrapolated from the anchor and this second point.
    """
    if not len(anchors):
        return anchors
    offset = anchors - foot_positions(mesh, feet)
    fits = closest_points(mesh, anchors + offset).depth > np.linalg.norm(offset, axis=1)
    return np.where(fits[:, None], anchors + offset, anchors)


def match_face_traction(
    result: Result, body: StoredBody, feet: ClosestPoints, steps: Ints, stress: Floats
) -> Floats:
    """Correct a `stress` (steps, feet, components) on crack faces, so that it gives their traction.

    `feet` are the points on the faces. The traction is known from the faces' loads and contact. The
    correction is the smallest symmetric tensor that does it.
    """
    mesh = body.mesh
    foot_nodes = mesh.elements[feet.element]
    neighbourhood = np.flatnonzero(np.isin(mesh.elements, foot_nodes).any(axis=1))
    traction = BoundaryTraction(result, body, neighbourhood)
    elements = np.searchsorted(neighbourhood, feet.element)
    normals = mesh.normals[feet.element]
    tensors = as_tensors(stress)
    weights = np.where(np.isin(foot_nodes, mesh.tips), 0.0, feet.barycentric)  # no contact at a tip
    unknown = traction.unknown[elements].any(axis=1) | ~weights.any(axis=1)
    weights[~unknown] /= weights[~unknown].sum(axis=1, keepdims=True)
    later = np.flatnonzero(steps > 0)  # the initial stress needs no correction
    length = max(_BATCH_SIZE // len(neighbourhood), 1)
    for first in range(0, len(later), length):
        rows = later[first : first + length]
        known = np.einsum("spnd,pn->spd", traction.at_times(steps[rows])[:, elements], weights)
        residual = known - np.einsum("spij,pj->spi", tensors[rows], normals)
        residual[:, unknown] = 0
        residual -= (residual * normals).sum(axis=2, keepdims=True) * normals / 2
        dyad = residual[..., :, None] * normals[:, None, :]
        tensors[rows] += dyad + dyad.swapaxes(-1, -2)
    return as_components(tensors)

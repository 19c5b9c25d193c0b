"""The layer under the boundary, where the stress of the potential cannot be trusted.

A piecewise linear displacement has a stress that is singular at every node; the ripple dies out
within half an element. In that layer we interpolate between the boundary's own value and the
potential at an anchor beneath it. A crack has such a layer on each side.
"""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.proximity import nearest
from tdbem_mpi.mesh.simplices import ClosestPoints, from_barycentric

_THICKNESS = 0.45  # in element lengths
_ASIDE = 1e-4  # of an element: a point on a crack moves this far off it
_CLOSEST = 1e-9  # nearer than this many shortest elements, a point is on the boundary


class Layer(NamedTuple):
    foot: ClosestPoints  # the place on the boundary that is nearest to each point
    inside: Bools  # (points,): not on the boundary
    anchors: Floats  # (points, d): beneath the layer, the point itself
    weight: Floats  # (points,): the anchor's share, from 0 on the boundary to 1 beneath the layer

    def feet(self, chosen: Bools) -> ClosestPoints:
        return ClosestPoints(
            self.foot.element[chosen], self.foot.barycentric[chosen], self.foot.depth[chosen]
        )


def margin(mesh: Mesh) -> float:
    """The depth within which a point is on the boundary."""
    return float(max(_CLOSEST * mesh.diameters.min(), 8 * np.spacing(abs(mesh.points).max())))


def reach_outside(mesh: Mesh) -> Floats:
    """How far outside each element a point still counts as on it: the true curve bulges, and
    coordinates are typed to six digits.
    """
    turn = np.linalg.norm(mesh.curve_normals - mesh.normals[:, None], axis=2).max(axis=1)
    size = np.linalg.norm(np.ptp(mesh.points, axis=0))
    return np.asarray(0.3 * turn * mesh.diameters + 1e-6 * size)


def foot_points(mesh: Mesh, found: ClosestPoints) -> Floats:
    return from_barycentric(found.barycentric, mesh.points[mesh.elements[found.element]])


def at_tips(mesh: Mesh, found: ClosestPoints) -> Bools:
    """Which of the places are at a crack's tip, or on its front."""
    on_front = np.isin(mesh.elements[found.element], mesh.tips)
    return np.asarray((found.barycentric * on_front).sum(axis=1) > 1 - 1e-9)


def off_cracks(mesh: Mesh, points: Floats, side: float = 1) -> Floats:
    """Points on a crack move to the `side` that its normal points to, or with -1 to the other."""
    if not mesh.cracks:
        return points
    found = nearest(mesh, points)
    moved = points.copy()
    on = mesh.crack_elements[found.element] & (found.depth <= margin(mesh))
    elements = found.element[on]
    # Moving toward the element's centre too keeps clear of kinks and mouths.
    inward = mesh.points[mesh.elements[elements]].mean(axis=1) - points[on]
    aside = (_ASIDE * mesh.sizes[elements, None]).clip(4 * margin(mesh)) * mesh.normals[elements]
    moved[on] += 10 * _ASIDE * inward - side * aside
    return moved


def _pushed(mesh: Mesh, points: Floats, found: ClosestPoints, depth: Floats) -> Floats:
    """The points, moved straight away from their feet until they lie at least `depth` from them."""
    clear = found.depth > margin(mesh)
    away = (points - foot_points(mesh, found)) / np.where(clear, found.depth, 1.0)[:, None]
    away[~clear] = -mesh.normals[found.element[~clear]]
    return points + np.maximum(depth - found.depth, 0)[:, None] * away


def _anchors(
    mesh: Mesh, points: Floats, foot: ClosestPoints, thickness: Floats
) -> tuple[Floats, Floats]:
    """The deepest places found near the points, and their depths.

    In a corner one push meets the other side, so it takes several. A thin body needs short ones.
    """
    anchors = points.copy()
    depths = foot.depth.copy()
    for share in (1, 1 / 2, 1 / 4):
        trial = points
        found = foot
        for _ in range(3):
            if (depths > 0.99 * share * thickness).all():
                return anchors, depths
            trial = _pushed(mesh, trial, found, share * thickness)
            found = nearest(mesh, trial)
            better = found.depth > np.maximum(depths, 0.3 * np.linalg.norm(trial - points, axis=1))
            anchors[better] = trial[better]
            depths[better] = found.depth[better]
    return anchors, depths


def find_layer(mesh: Mesh, points: Floats) -> Layer:
    """A point outside the body counts as on the boundary."""
    foot = nearest(mesh, points)
    inside = foot.depth > margin(mesh)
    thickness = _THICKNESS * mesh.sizes[foot.element]
    shallow = inside & (foot.depth < thickness)
    anchors = points.copy()
    weight = inside.astype(float)
    if shallow.any():
        feet = ClosestPoints(foot.element[shallow], foot.barycentric[shallow], foot.depth[shallow])
        anchors[shallow], depths = _anchors(mesh, points[shallow], feet, thickness[shallow])
        weight[shallow] = feet.depth / depths
    weight[inside & at_tips(mesh, foot)] = 1  # ahead of a tip there is no face to take a value from
    return Layer(foot, inside, anchors, weight)


def twice_as_deep(mesh: Mesh, feet: ClosestPoints, anchors: Floats) -> Floats:
    """A crack's face has no stretch of its own, so its stress is extrapolated from the anchor and
    this point. Where there is no room for it, it is the anchor again.
    """
    if not len(anchors):
        return anchors
    away = anchors - foot_points(mesh, feet)
    clear = nearest(mesh, anchors + away).depth > np.linalg.norm(away, axis=1)
    return np.asarray(anchors + clear[:, None] * away)

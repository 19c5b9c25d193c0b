"""The check that bodies do not start inside each other."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.casefile.consistency import DEEPEST_FIT, middles
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.features import curvatures
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import turns
from tdbem_mpi.mesh.proximity import nearest
from tdbem_mpi.model.case import Body, Contact, OtherBody
from tdbem_mpi.runtime.messages import BadKeyError, format_point

_MOST_PIECES = 20_000  # of edges, that are looked at in one round


def _point_within(guest: Mesh, host: Mesh, slack: float) -> Floats | None:
    # Points just below the surface also find two bodies whose boundaries coincide.
    below = middles(guest, np.arange(len(guest.elements))) - 2 * slack * guest.normals
    points = np.concatenate([guest.points, below[2 * slack < guest.sizes]])
    if host.bounded:
        boxed = (points > host.points.min(axis=0)) & (points < host.points.max(axis=0))
        points = points[boxed.all(axis=1)]
    if not len(points):
        return None
    # On huge meshes a sample must do; the search for crossings still sees every element.
    if host.dimension == 2:
        points = points[:: 1 + len(points) * len(host.elements) // 10**7]
    depth = nearest(host, points).depth
    return points[depth.argmax()] if depth.max() > slack else None


def _edge_within(guest: Mesh, host: Mesh, slack: float) -> Floats | None:
    """Halves the edges of triangles wherever they may be deep enough: along one, the depth
    changes by no more than the way.
    """
    edges = np.stack([guest.elements, np.roll(guest.elements, 1, axis=1)], axis=-1).reshape(-1, 2)
    start, end = guest.points[np.unique(np.sort(edges, axis=1), axis=0).T]
    while len(start):
        middle = (start + end) / 2
        half = np.linalg.norm(end - start, axis=1) / 2
        depth = nearest(host, middle).depth
        if depth.max() > slack:
            return np.asarray(middle[depth.argmax()])
        doubtful = (depth + half > slack) & (half > 1e-5 * guest.sizes.min())
        if doubtful.sum() > _MOST_PIECES:  # faces that touch never get clear
            doubtful &= np.abs(depth) > slack
        if doubtful.sum() > _MOST_PIECES:
            break
        start = np.r_[start[doubtful], end[doubtful]]
        end = np.tile(middle[doubtful], (2, 1))
    return None


def _ball_within(ball: Mesh, host: Mesh, slack: float) -> Floats | None:
    """A sphere bulges between its nodes, which all lie on it."""
    arms = ball.points - ball.points[0]
    spoke = np.linalg.lstsq(2 * arms, (arms**2).sum(axis=1), rcond=None)[0]
    found = nearest(host, ball.points[:1] + spoke)
    if found.depth[0] + np.linalg.norm(spoke) <= slack:
        return None
    return np.asarray(found.barycentric[0] @ host.points[host.elements[found.element[0]]])


def _overlap(first: Mesh, second: Mesh, slack: float) -> Floats | None:
    for guest, host in ((first, second), (second, first)):
        point = _point_within(guest, host, slack)
        if point is None and guest.uncorrected_points is not None:
            point = _ball_within(guest, host, slack)
        if point is not None:
            return point
    if first.dimension == 3:
        point = _edge_within(first, second, slack)
        return _edge_within(second, first, slack) if point is None else point
    start, end = np.concatenate([mesh.points[mesh.elements.T] for mesh in (first, second)], axis=1)
    for i, j in polygons.close_pairs(start, end, 0.0):
        if (point := polygons.crossing(start[i], end[i], start[j], end[j], slack)) is not None:
            return point
    return None


def _tolerance(body: Body) -> float:
    """A ground's absorbers may be far larger than anything on it."""
    mesh = body.mesh
    own = mesh.elements if body.dashpots is None else mesh.elements[body.dashpots == 0]
    return polygons.tolerance(mesh.points[own.ravel()])


def _box(body: Body) -> tuple[Floats, Floats]:
    """The least and the greatest coordinates within it."""
    points = body.mesh.points
    endless = np.full(body.mesh.dimension, np.inf)
    if body.mesh.bounded:
        return points.min(axis=0), points.max(axis=0)
    return -endless, endless if body.dashpots is None else np.r_[endless[1:], 0]


def check_initial_penetration(
    bodies: Sequence[Body], sags: Sequence[Floats], fits: Sequence[Contact]
) -> None:
    """Bodies may touch. The chords of a hollow curve cut into a body that fits it; that passes.

    So does a slight overlap of two bodies that one of the `fits` presses apart.
    """
    fitted = [
        {bodies[fit.body], bodies[fit.obstacle.body]}
        for fit in fits
        if isinstance(fit.obstacle, OtherBody)
    ]
    boxes = {body: _box(body) for body in bodies}
    for (first, sag_a), (second, sag_b) in combinations(zip(bodies, sags, strict=True), 2):
        low, high = zip(boxes[first], boxes[second], strict=True)
        slack = max(_tolerance(body) for body in (first, second))
        if any(np.maximum(*low) >= np.minimum(*high) - slack):
            continue
        for body, sag in ((first, sag_a), (second, sag_b)):
            hollow = (turns if body.mesh.dimension == 2 else curvatures)(body.mesh.boundary) < 0
            slack += 1.01 * sag[: hollow.size][hollow].max(initial=0.0)
        if {first, second} in fitted:
            slack += DEEPEST_FIT * min(polygons.size(body.mesh.points) for body in (first, second))
        meshes = first.mesh.boundary, second.mesh.boundary
        true = [replace(mesh, points=mesh.true_points) for mesh in meshes]
        point = _overlap(true[0], true[1], slack)
        if point is not None:
            raise BadKeyError(
                f"bodies.{second.name}.geometry",
                f"the body starts inside '{first.name}': they overlap at {format_point(point)}. "
                'Move them apart; they may touch. A press fit needs time.start = "equilibrium", a '
                "[[contact]] between them, and a slight overlap.",
            )

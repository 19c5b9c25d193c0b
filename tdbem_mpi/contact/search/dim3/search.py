"""The search between two sides, done anew in every step."""

from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.constraints import Constraints
from tdbem_mpi.contact.search import MARGIN, PARALLEL
from tdbem_mpi.contact.search.dim3.between_nodes import (
    cross_creases,
    no_links,
    open_links,
    pair_curves,
)
from tdbem_mpi.contact.search.dim3.node_to_face import (
    drop_twins,
    first_leaf,
    pair_tips,
    spread_opposite,
)
from tdbem_mpi.contact.search.dim3.patch import attach, bulge, clamp, normal_at, project
from tdbem_mpi.contact.search.dim3.side import Side
from tdbem_mpi.mesh.box_tree import Tree, next_leaf, refit
from tdbem_mpi.mesh.closest_point import distance_to
from tdbem_mpi.mesh.vectors import dot, row
from tdbem_mpi.runtime.compiled import kernel


class Meeting(NamedTuple):
    """Its constraints are those of the `own` side's tips; then their slots for a closest approach,
    two for each own crease, and one for each of the other side's sharp tips.
    """

    own: Side
    other: Side
    curves: int  # all own tips, or none if both sides are flat
    crossings: int
    corners: Ints  # the other side's sharp tips
    longest: float  # of all edges, about


def make_meeting(own: Side, other: Side) -> Meeting:
    curved = own.faces["bend"].any() or other.faces["bend"].any()
    return Meeting(
        own,
        other,
        own.tips.size if curved else 0,
        2 * own.creases.size if other.creases.size else 0,
        np.flatnonzero(other.tips["sharp"]),
        2 * max(own.faces["radius"].max(), other.faces["radius"].max()),
    )


def weights_between(meeting: Meeting) -> Floats:
    """The areas that the constraints between the own nodes stand for."""
    own = meeting.own
    other = meeting.other
    crossings = np.repeat(own.faces["area"][own.creases["face"]], 2)[: meeting.crossings]
    return np.r_[own.tips["area"][: meeting.curves], crossings, other.tips["area"][meeting.corners]]


@kernel
def _refit(tree: Tree, corners: Floats, nodes: Ints, u: Floats) -> None:
    refit(tree, corners, nodes, u)


def _corner_links(meeting: Meeting, travel: float) -> Any:
    """Of the other side's sharp tips, turned round so that the own side comes first."""
    own = meeting.own
    other = meeting.other
    links = no_links(meeting.corners.size)
    tips = other.tips[meeting.corners]
    pair_tips(other.faces, tips, own.faces, own.tree, travel, links)
    drop_twins(tips["node"], links)
    links["faces"], links["barycentric"] = links["faces"][:, ::-1], links["barycentric"][:, ::-1]
    links["normals"] *= -1
    return links


def _find_links(meeting: Meeting, u: Floats, travel: float, links: Any) -> None:
    own = meeting.own
    other = meeting.other
    own.move(u)
    other.move(u)
    at_tips, curves, crossings, corners = np.split(
        links, np.cumsum([own.tips.size, meeting.curves, meeting.crossings])
    )
    pair_tips(own.faces, own.tips, other.faces, other.tree, travel, at_tips)
    drop_twins(own.tips["node"], at_tips)
    if curves.size:
        pair_curves(own.faces, own.creases, other.faces, other.tree, travel, True, curves)
        pair_curves(other.faces, other.creases, own.faces, own.tree, travel, False, curves)
    creases = own.creases[: crossings.size]
    cross_creases(own.faces, creases, other.faces, other.creases, travel, crossings)
    corners[:] = _corner_links(meeting, travel)


def _climbs(meeting: Meeting, links: Any, increment: Floats) -> Floats:
    """How far some links can sink in a step as they slide.

    Their normals leave out the slope of a dent, and that which a hollow gains within the step.
    """
    slip = np.zeros((links.size, 3))
    slope = 0.0
    bend = np.zeros(links.size)
    for end, side in enumerate((meeting.own, meeting.other)):
        faces = links["faces"][:, end]
        slip = (links["barycentric"][:, end, None] @ increment[side.nodes[faces]])[:, 0] - slip
        slope = max(slope, 2 * side.tilts(faces).max())
        bend += side.faces["bend"][faces] / side.faces["size"][faces]
    way = np.linalg.norm(np.cross(links["normals"][:, 0], slip), axis=1)
    return np.asarray(way * (slope + way * bend))


def search(meeting: Meeting, u: Floats, increment: Floats, first: int, out: Constraints) -> None:
    """Write the constraints from `first` on, for nodes at u that are about to move on."""
    own = meeting.own
    other = meeting.other
    tips = meeting.own.tips
    travel = 0.0
    origin = increment[own.nodes[0, 0]]
    for side in (own, other):
        _refit(side.tree, side.corners, side.nodes, u)
        travel += 2 * np.linalg.norm(increment[side.tips["node"]] - origin, axis=1).max()
    links = no_links(tips.size + meeting.curves + meeting.crossings + meeting.corners.size)
    apart = np.maximum(own.tree.low[1] - other.tree.high[1], other.tree.low[1] - own.tree.high[1])
    if apart.max() <= meeting.longest + travel:
        _find_links(meeting, u, travel, links)
    open_links(out, first, links)
    parts = np.ones(links.size)
    at_tips = links[: tips.size]
    attach(out, first, own.faces, links, 0, parts)
    # A tip that cannot close in this step needs no more than the place opposite.
    near = (at_tips["gap"] < travel + MARGIN * tips["size"]) & (at_tips["cosine"] < -PARALLEL)
    parts[: tips.size] = spread_opposite(
        out, first, own.faces, tips, other.faces, other.tree, at_tips, near
    )
    attach(out, first, other.faces, links, 1, parts)
    out.sliding_penetration[first : first + links.size] = 0
    if (close := np.flatnonzero(links["gap"] < travel)).size:
        out.sliding_penetration[first + close] = _climbs(meeting, links[close], increment)


@kernel
def _nearest(
    faces: Any, tree: Tree, points: Floats, distances: Floats, elements: Ints, normals: Floats
) -> None:
    corners, best = np.arange(3), 0  # the last point's face is a good first guess
    for i in range(len(points)):
        least = distance_to(points[i], faces[best].x[:], corners)
        leaf = first_leaf(tree, row(points, i), least)
        while leaf >= 0:
            distance = distance_to(points[i], faces[tree.order[leaf]].x[:], corners)
            if distance < least * (1 - 1e-9):
                least = distance
                best = tree.order[leaf]
            leaf = next_leaf(tree, least, leaf)
        shares = clamp(project(faces[best], row(points, i))[0])
        normal = normal_at(faces[best], shares)
        distances[i] = max(least - dot(bulge(faces[best], shares), normal), 0.0)
        elements[i] = best
        normals[i, 0], normals[i, 1], normals[i, 2] = normal


def nearest(side: Side, u: Floats, points: Floats) -> tuple[Floats, Ints, Floats]:
    """For displacements (steps, nodes, 3) and points (steps, count, 3): the distance to the side,
    its nearest element, and its normal there.
    """
    distances = np.empty(points.shape[:2])
    normals = np.empty(points.shape)
    elements = np.empty(points.shape[:2], np.int64)
    for step, moved in enumerate(u):
        side.move(moved)
        _refit(side.tree, side.corners, side.nodes, moved)
        _nearest(
            side.faces, side.tree, points[step], distances[step], elements[step], normals[step]
        )
    return distances, elements, normals

"""What lies opposite a tip, on another side."""

from typing import Any

import numpy as np

from tdbem_mpi.arrays import Ints
from tdbem_mpi.geometry.touching.rules import DEEPEST, FACING, MARGIN, OVERHANG, PARALLEL, REACH
from tdbem_mpi.geometry.touching.space.patch import at_corner, normal_at, project
from tdbem_mpi.geometry.touching.space.records import CONVEX, SMOOTH, set_link
from tdbem_mpi.geometry.touching.space.vectors import plus_times, row, unit
from tdbem_mpi.geometry.tree import Tree, next_leaf
from tdbem_mpi.geometry.vectors import Vector, cross, dot, minus, times
from tdbem_mpi.runtime.compiled import inner, kernel, whole

_TIE = 1.37e-3  # of distances in sizes, and of cosines
_OUTWARD = -0.313  # a cosine: a tip whose faces point further out of a face does not rest on it
_SAME_FACE = 0.9987  # the cosine between its normals


@inner
def first_leaf(tree: Tree, point: Vector, radius: float) -> int:
    for axis in range(3):
        tree.probe[axis] = point[axis]
    return next_leaf(tree, radius, whole(-1))


@inner
def _outside(face: Any, shares: Vector, size: float, way: Vector, parallel: bool) -> float:
    """How far a place lies beyond a face, for a tip whose own faces leave it along `way`.

    It is infinite if the face does not carry the tip there.
    """
    beyond = 0.0
    for k in range(3):
        along = minus(row(face.x, (k + 1) % 3), row(face.x, k))
        inside = shares[(k + 2) % 3] * 2 * face.area / np.sqrt(dot(along, along))
        least = -_TIE if face.edges[k] == SMOOTH else -OVERHANG
        if face.edges[k] == CONVEX:
            inward = dot(way, unit(cross(row(face.n, k), along)))
            least = least if parallel and inward > _OUTWARD else MARGIN
        beyond = max(beyond, -inside if inside >= least * size else np.inf)
    return beyond


@kernel
def pair_tips(faces: Any, tips: Any, others: Any, tree: Tree, travel: float, links: Any) -> None:
    """Link each tip to the nearest of the `others` that faces it. The link's gap is a distance.

    The sides approach by at most `travel` in this step.
    """
    for number in range(len(tips)):
        tip, link = tips[number], links[number]
        point, normal = row(faces[tip.face].x, tip.corner), row(tip.axes, 0)
        least = reach = REACH * tip.size + travel
        leaf = first_leaf(tree, point, reach)
        while leaf >= 0:
            index = tree.order[leaf]
            other = others[index]
            (shares, gap), size = project(other, point), min(tip.size, other.size)
            if -DEEPEST * size < gap and abs(gap) < least:
                push = theirs = normal_at(other, shares)
                cosine = dot(normal, theirs)
                beyond = _outside(other, shares, size, row(tip.axes, 1), cosine < -PARALLEL)
                if cosine < FACING and abs(gap) + beyond < least:
                    # Between two convex surfaces the push joins their centres.
                    if other.curvature > 0 and not tip.sharp:
                        mine = max(tip.curvature, 0.0)
                        push = unit(plus_times(times(mine, theirs), -other.curvature, normal))
                    least = abs(gap) + beyond - 1e-12 * size
                    set_link(link, tip.face, at_corner(tip.corner), index, shares, abs(gap), push)
                    link.cosine = cosine
                    for axis in range(3):
                        link.normals[1, axis] = theirs[axis]
            leaf = next_leaf(tree, min(reach, abs(least) + OVERHANG * tip.size), leaf)


def drop_twins(nodes: Ints, links: Any) -> None:
    """Where tips of one node meet the same face, only the one that faces it best does."""
    linked = np.flatnonzero(links["gap"] < np.inf)
    for apart in range(1, linked.size):
        pairs = np.column_stack([linked[:-apart], linked[apart:]])
        first, second = pairs[nodes[pairs[:, 0]] == nodes[pairs[:, 1]]].T
        if not first.size:
            return
        normals, cosines = links["normals"][:, 1], links["cosine"]
        same = (normals[first] * normals[second]).sum(axis=1) > _SAME_FACE
        worse = np.where(cosines[first] < cosines[second] + _TIE, second, first)
        links["gap"][worse[same]] = np.inf

"""What lies opposite a tip, on another side.

The other side's displacement as the tips see it, on meshes that need not match.

On each own triangle it is projected onto linear functions, over the part that the other side
covers. Where that is all of it, this is the dual basis of mortar coupling, and a uniform pressure
loads both sides uniformly.
"""

from typing import Any

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.contact.constraints import Constraints, add_contact_point, add_term
from tdbem_mpi.contact.search import DEEPEST, FACING, MARGIN, OVERHANG, PARALLEL, REACH
from tdbem_mpi.contact.search.dim3.patch import (
    CENTRE,
    CONVEX,
    SMOOTH,
    at_corner,
    normal_at,
    project,
    set_link,
)
from tdbem_mpi.mesh.box_tree import Tree, next_leaf
from tdbem_mpi.mesh.vectors import Vector, blend, cross, dot, minus, plus_times, row, times, unit
from tdbem_mpi.runtime.compiled import inner, kernel, runtime_int

_TIE = 1.37e-3  # of distances in sizes, and of cosines
_OUTWARD = -0.313  # a cosine: a tip whose faces point further out of a face does not rest on it
_SAME_FACE = 0.9987  # the cosine between its normals


@inner
def first_leaf(tree: Tree, point: Vector, radius: float) -> int:
    for axis in range(3):
        tree.probe[axis] = point[axis]
    return next_leaf(tree, radius, runtime_int(-1))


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
        tip = tips[number]
        link = links[number]
        point = row(faces[tip.face].x, tip.corner)
        normal = row(tip.axes, 0)
        least = reach = REACH * tip.size + travel
        leaf = first_leaf(tree, point, reach)
        while leaf >= 0:
            index = tree.order[leaf]
            other = others[index]
            shares, gap = project(other, point)
            size = min(tip.size, other.size)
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
        normals = links["normals"][:, 1]
        cosines = links["cosine"]
        same = (normals[first] * normals[second]).sum(axis=1) > _SAME_FACE
        worse = np.where(cosines[first] < cosines[second] + _TIE, second, first)
        links["gap"][worse[same]] = np.inf


_SLIVER = 1e-9  # of a triangle: such a piece is rounding
_LEAST_COVER, _MOST_COVER = 0.613, 1.0137  # of a triangle; beyond these, tips keep their links
_OPPOSITE = -0.513  # the largest cosine between the normals of faces that cover each other


@inner
def _clip(face: Any, other: Any, polygons: Floats) -> int:
    """Put into polygons[1] the part of the other face that lies over this one; count its vertices.

    A vertex has the shape functions of this face, and then those of the other.
    """
    origin = row(face.x, 0)
    a = minus(row(face.x, 1), origin)
    b = minus(row(face.x, 2), origin)
    normal = times(1 / dot(cross(a, b), cross(a, b)), cross(a, b))
    for k in range(3):
        apart = minus(row(other.x, k), origin)
        s = dot(apart, cross(b, normal))
        t = dot(apart, cross(normal, a))
        for j, value in enumerate(
            (1 - s - t, s, t, 1.0 * (k == 0), 1.0 * (k == 1), 1.0 * (k == 2))
        ):
            polygons[0, k, j] = value
    count = 3
    for side in range(3):  # after Sutherland and Hodgman
        old = polygons[side & 1]
        new = polygons[1 - (side & 1)]
        kept = 0
        for k in range(count):
            after = (k + 1) % count
            first = old[k, side]
            second = old[after, side]
            if first >= 0:
                for j in range(6):
                    new[kept, j] = old[k, j]
                kept += 1
            if first * second < 0:
                for j in range(6):
                    new[kept, j] = (first * old[after, j] - second * old[k, j]) / (first - second)
                kept += 1
        count = kept
    return count


@inner
def _integrate(polygon: Floats, count: int, products: Floats) -> float:
    """Put into `products` (6, 3) the integrals of all shape functions times the own ones, over the
    own face's area. Return the polygon's share of that area.
    """
    total = 0.0
    for j in range(18):
        products[j // 3, j % 3] = 0.0
    for k in range(1, count - 1):
        p = polygon[0]
        q = polygon[k]
        r = polygon[k + 1]
        area = abs((q[1] - p[1]) * (r[2] - p[2]) - (q[2] - p[2]) * (r[1] - p[1]))
        total += area
        for j in range(6):
            for a in range(3):
                sums = (p[j] + q[j] + r[j]) * (p[a] + q[a] + r[a])
                products[j, a] += area / 12 * (p[j] * p[a] + q[j] * q[a] + r[j] * r[a] + sums)
    return total


@inner
def _dual(mass: Floats, corner: int) -> Vector:
    """A row of the inverse of the symmetric matrix in the first three rows."""
    found = cross(row(mass, (corner + 1) % 3), row(mass, (corner + 2) % 3))
    return times(1 / dot(found, row(mass, corner)), found)


@kernel
def spread_opposite(
    out: Constraints,
    first: int,
    faces: Any,
    tips: Any,
    others: Any,
    tree: Tree,
    links: Any,
    near: Bools,
) -> Floats:
    """Subtract the other side's displacement from the constraints of the tips that are `near`.

    Return the part of each that is left, for faces that are not covered, or by too many others.
    """
    room = out.node.shape[1] - 3
    left = np.ones(len(tips))
    polygons = np.zeros((2, 12, 6))
    products = np.zeros((6, 3))
    # `sums` has the own mass matrix, and then the integrals of the shape function of each tip that
    # is met. The same row of `met` has that tip's number, node and contact point.
    sums = np.zeros((3 + room, 3))
    met = np.zeros((3 + room, 3), np.int64)
    for index in range(len(faces)):
        face = faces[index]
        gap = -1.0
        for k in range(3):
            gap = max(gap, links[face.tips[k]].gap if near[face.tips[k]] else -1.0)
        if gap < 0:
            continue
        reach = face.radius + gap + DEEPEST * face.size
        cover = 0.0
        count = 3
        for j in range(9):
            sums[j // 3, j % 3] = 0.0
        leaf = first_leaf(tree, blend(face.x, CENTRE), reach)
        while leaf >= 0 and count <= room:
            other = others[tree.order[leaf]]
            leaf = next_leaf(tree, reach, leaf)
            if dot(blend(face.n, CENTRE), blend(other.n, CENTRE)) > _OPPOSITE:
                continue
            area = _integrate(polygons[1], _clip(face, other, polygons), products)
            cover += area
            for j in range(6 if area > _SLIVER else 0):
                place = min(j, 3)
                while 3 <= place < count and met[place, 0] != other.tips[j - 3]:
                    place += 1
                for a in range(3):
                    sums[place, a] = products[j, a] + (sums[place, a] if place < count else 0.0)
                if place == count:
                    met[place, 0] = other.tips[j - 3]
                    met[place, 1] = other.nodes[j - 3]
                    met[place, 2] = other.points[j - 3]
                    count = count + 1
        for k in range(3 if _LEAST_COVER < cover < _MOST_COVER and count <= room else 0):
            tip = face.tips[k]
            i = first + tip
            share = face.area / (3 * tips[tip].area)
            if near[tip] and max(out.terms[i], out.point_count[i]) + count - 3 <= room:
                dual = _dual(sums, k)
                hat = sums[k, 0] + sums[k, 1] + sums[k, 2]
                left[tip] -= share
                for place in range(3, count):
                    add_term(out, i, met[place, 1], -share * dot(dual, row(sums, place)))
                    add_contact_point(out, i, met[place, 2], share * sums[place, k] / hat)
    return left

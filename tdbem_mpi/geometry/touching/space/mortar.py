"""The other side's displacement as the tips see it, on meshes that need not match.

On each own triangle it is projected onto linear functions, over the part that the other side
covers. Where that is all of it, this is the dual basis of mortar coupling, and a uniform pressure
loads both sides uniformly.
"""

from typing import Any

import numpy as np

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.geometry.gaps import Constraints, add_credit, add_term
from tdbem_mpi.geometry.touching.rules import DEEPEST
from tdbem_mpi.geometry.touching.space.pairing import first_leaf
from tdbem_mpi.geometry.touching.space.patch import CENTRE
from tdbem_mpi.geometry.touching.space.vectors import blend, row
from tdbem_mpi.geometry.tree import Tree, next_leaf
from tdbem_mpi.geometry.vectors import Vector, cross, dot, minus, times
from tdbem_mpi.runtime.compiled import inner, kernel

_SLIVER = 1e-9  # of a triangle: such a piece is rounding
_LEAST_COVER, _MOST_COVER = 0.613, 1.0137  # of a triangle; beyond these, tips keep their links
_OPPOSITE = -0.513  # the largest cosine between the normals of faces that cover each other


@inner
def _clip(face: Any, other: Any, polygons: Floats) -> int:
    """Put into polygons[1] the part of the other face that lies over this one; count its vertices.

    A vertex has the shape functions of this face, and then those of the other.
    """
    origin = row(face.x, 0)
    a, b = minus(row(face.x, 1), origin), minus(row(face.x, 2), origin)
    normal = times(1 / dot(cross(a, b), cross(a, b)), cross(a, b))
    for k in range(3):
        apart = minus(row(other.x, k), origin)
        s, t = dot(apart, cross(b, normal)), dot(apart, cross(normal, a))
        for j, value in enumerate(
            (1 - s - t, s, t, 1.0 * (k == 0), 1.0 * (k == 1), 1.0 * (k == 2))
        ):
            polygons[0, k, j] = value
    count = 3
    for side in range(3):  # after Sutherland and Hodgman
        old, new, kept = polygons[side & 1], polygons[1 - (side & 1)], 0
        for k in range(count):
            after = (k + 1) % count
            first, second = old[k, side], old[after, side]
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
        p, q, r = polygon[0], polygon[k], polygon[k + 1]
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
    room, left = out.node.shape[1] - 3, np.ones(len(tips))
    polygons, products = np.zeros((2, 12, 6)), np.zeros((6, 3))
    # `sums` has the own mass matrix, and then the integrals of the shape function of each tip that
    # is met. The same row of `met` has that tip's number, node and contact point.
    sums, met = np.zeros((3 + room, 3)), np.zeros((3 + room, 3), np.int64)
    for index in range(len(faces)):
        face, gap = faces[index], -1.0
        for k in range(3):
            gap = max(gap, links[face.tips[k]].gap if near[face.tips[k]] else -1.0)
        if gap < 0:
            continue
        reach, cover, count = face.radius + gap + DEEPEST * face.size, 0.0, 3
        for j in range(9):
            sums[j // 3, j % 3] = 0.0
        leaf = first_leaf(tree, blend(face.x, CENTRE), reach)
        while leaf >= 0 and count <= room:
            other, leaf = others[tree.order[leaf]], next_leaf(tree, reach, leaf)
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
                    met[place, 0], met[place, 1] = other.tips[j - 3], other.nodes[j - 3]
                    met[place, 2], count = other.points[j - 3], count + 1
        for k in range(3 if _LEAST_COVER < cover < _MOST_COVER and count <= room else 0):
            tip = face.tips[k]
            i, share = first + tip, face.area / (3 * tips[tip].area)
            if near[tip] and max(out.terms[i], out.credits[i]) + count - 3 <= room:
                dual, hat = _dual(sums, k), sums[k, 0] + sums[k, 1] + sums[k, 2]
                left[tip] -= share
                for place in range(3, count):
                    add_term(out, i, met[place, 1], -share * dot(dual, row(sums, place)))
                    add_credit(out, i, met[place, 2], share * sums[place, k] / hat)
    return left

"""Mortar coupling between two 3D sides, whose meshes need not match.

On each slave triangle, the master's displacement is projected in L2 on the linear functions, over
the part that the master covers. Where that is the whole triangle, this is the dual basis of the
mortar method, and a uniform pressure loads both sides uniformly. The integrals are exact: each
master triangle is clipped against the slave triangle, in the slave's plane.
"""

from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, Ints, off_round
from tdbem_mpi.contact.constraints import Constraints, add_contact_point, add_term
from tdbem_mpi.contact.search.common import MAX_PENETRATION
from tdbem_mpi.contact.search.patches_3d import CENTROID, at_corner
from tdbem_mpi.mesh.box_tree import BoxTree, first_leaf, next_leaf
from tdbem_mpi.mesh.vectors import Vector, blend, cross, dot, minus, row, times
from tdbem_mpi.runtime.compiled import inner, kernel, runtime_int

# Fractions of a slave triangle's area. Outside the range of cover, which was chosen by trial, its
# vertices keep their node-to-face coupling.
_MIN_COVER = off_round(0.6, 0.013)
_MAX_COVER = off_round(1, 0.0137)
_SLIVER = 1e-9  # a smaller overlap is a rounding error

_MAX_COSINE = off_round(-0.5, -0.013)  # between the normals of faces that cover each other


@inner
def _clip(slave: Any, master: Any, polygons: Floats) -> int:
    """Clip a master face against a slave face, by the method of Sutherland and Hodgman.

    `polygons` (2, capacity, 6) is a work array. The overlap ends up in polygons[1], with the
    slave's and then the master's barycentric coordinates of each corner. Return the corner count.
    """
    origin = row(slave.x, 0)
    a = minus(row(slave.x, 1), origin)
    b = minus(row(slave.x, 2), origin)
    normal = times(1 / dot(cross(a, b), cross(a, b)), cross(a, b))
    for k in range(3):
        offset = minus(row(master.x, k), origin)
        s = dot(offset, cross(b, normal))
        t = dot(offset, cross(normal, a))
        on_slave = 1 - s - t, s, t
        on_master = at_corner(k)
        for j in range(3):
            polygons[0, k, j] = on_slave[j]
            polygons[0, k, 3 + j] = on_master[j]
    count = 3
    for coordinate in range(3):  # cut off the part in which this slave coordinate is negative
        old = polygons[coordinate % 2]
        new = polygons[1 - coordinate % 2]
        new_count = 0
        for k in range(count):
            following = (k + 1) % count
            first = old[k, coordinate]
            second = old[following, coordinate]
            if first >= 0:
                for j in range(6):
                    new[new_count, j] = old[k, j]
                new_count += 1
            if first * second < 0:
                for j in range(6):
                    crossing = first * old[following, j] - second * old[k, j]
                    new[new_count, j] = crossing / (first - second)
                new_count += 1
        count = new_count
    return count


@inner
def _integrate(polygon: Floats, count: int, products: Floats) -> float:
    """Integrate products of shape functions over an overlap from `_clip` with `count` corners.

    `products[j, a]` receives the integral of N_j N_a, where N_0 to N_2 are the slave's shape
    functions and N_3 to N_5 the master's. Return the overlap's area. The integrals and the area
    are divided by the area of the slave face.
    """
    for j in range(6):
        for a in range(3):
            products[j, a] = 0.0
    total = 0.0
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
def _add_master_face(
    master: Any, products: Floats, mixed: Floats, covering: Ints, count: int
) -> int:
    """Add one master face's `products` from `_integrate` to the rows of its vertices in `mixed`.

    `mixed` is the mortar matrix of one slave face: master vertices by slave shape functions.
    `covering` has the master's vertex, node and contact point for each of the `count` rows in
    use. Vertices that are new get a row. Return the new count.
    """
    for corner in range(3):
        k = 0
        while k < count and covering[k, 0] != master.vertices[corner]:
            k += 1
        if k == count:
            covering[k, 0] = master.vertices[corner]
            covering[k, 1] = master.nodes[corner]
            covering[k, 2] = master.points[corner]
            for a in range(3):
                mixed[k, a] = 0.0
            count += 1
        for a in range(3):
            mixed[k, a] += products[3 + corner, a]
    return count


@inner
def _inverse_row(mass: Floats, k: int) -> Vector:
    """Return row k of the inverse of a symmetric matrix (3, 3)."""
    cofactors = cross(row(mass, (k + 1) % 3), row(mass, (k + 2) % 3))
    return times(1 / dot(cofactors, row(mass, k)), cofactors)


@kernel
def subtract_master(
    out: Constraints,
    first: int,
    slave_faces: Any,
    vertices: Any,
    master_faces: Any,
    master_tree: BoxTree,
    pairs: Any,
    pair_of_vertex: Ints,
) -> Floats:
    """Subtract the master's displacement, by mortar coupling, from the slave's constraints.

    Constraint first + p belongs to the slave vertex whose projection on the master is pairs[p].
    `pair_of_vertex` has that p, or -1 for a vertex that is left out.
    Return for each pair the fraction of its tributary area that was not coupled, because the
    master covers too little of a face, or covers it with more nodes than a constraint can hold.
    """
    capacity = out.node.shape[1] - 3  # three entries stay free for node-to-face coupling
    uncoupled = np.ones(len(pairs))
    polygons = np.zeros((2, 12, 6))
    products = np.zeros((6, 3))
    mass = np.zeros((3, 3))  # the integrals of the slave's shape functions times each other
    mixed = np.zeros((capacity, 3))  # and of those of the master's vertices times the slave's
    covering = np.zeros((capacity, 3), np.int64)
    for index in range(len(slave_faces)):
        slave = slave_faces[index]
        gap = -1.0
        for k in range(3):
            pair = pair_of_vertex[slave.vertices[k]]
            if pair >= 0:
                gap = max(gap, pairs[pair].gap)
        if gap < 0:
            continue

        centroid = blend(slave.x, CENTROID)
        radius = slave.radius + gap + MAX_PENETRATION * slave.size
        cover = 0.0
        count = runtime_int(0)
        mass.fill(0.0)
        leaf = first_leaf(master_tree, centroid, radius)
        while leaf >= 0 and count + 3 <= capacity:
            master = master_faces[master_tree.elements[leaf]]
            leaf = next_leaf(master_tree, centroid, radius, leaf)
            if dot(blend(slave.n, CENTROID), blend(master.n, CENTROID)) > _MAX_COSINE:
                continue
            area = _integrate(polygons[1], _clip(slave, master, polygons), products)
            cover += area
            if area > _SLIVER:
                for j in range(3):
                    for a in range(3):
                        mass[j, a] += products[j, a]
                count = _add_master_face(master, products, mixed, covering, count)
        if not _MIN_COVER < cover < _MAX_COVER or count + 3 > capacity:
            continue

        for k in range(3):
            vertex = slave.vertices[k]
            pair = pair_of_vertex[vertex]
            i = first + pair
            if pair >= 0 and max(out.terms[i], out.point_count[i]) + count <= capacity:
                weight = slave.area / (3 * vertices[vertex].area)
                dual = _inverse_row(mass, k)
                shape_integral = mass[k, 0] + mass[k, 1] + mass[k, 2]
                uncoupled[pair] -= weight
                for j in range(count):
                    add_term(out, i, covering[j, 1], -weight * dot(dual, row(mixed, j)))
                    add_contact_point(out, i, covering[j, 2], weight * mixed[j, k] / shape_integral)
    return uncoupled

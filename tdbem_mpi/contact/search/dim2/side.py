"""The elements of one body that may touch something, as arcs of their true curve.

Inside the kernels a vector is a complex number. An end of an element has the number 2 e or 2 e + 1.
"""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.contact.constraints import Constraints, add_contact_point, add_term
from tdbem_mpi.mesh.box_tree import Tree, make_tree, next_leaf, refit
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.runtime.compiled import inner, kernel


class Side(NamedTuple):
    nodes: Ints  # (elements, 2), among the nodes that may touch
    corners: Floats  # (elements, 2, 2): their reference positions
    normals: Floats  # (elements, 2, 2): of the true curve, outward
    lengths: Floats
    curvature: Floats  # positive where the body is convex
    beyond: Ints  # (elements, 2): the element that goes on smoothly from each end, or -1
    convex: Bools  # (elements, 2): a convex corner, or an end of the side
    twin: Ints  # (elements, 2): at a corner, the other element's end there, or -1
    point: Ints  # (elements, 2): the recorded contact point of each end, or -1
    tree: Tree
    turn: Floats  # (2,): the cosine and sine of the side's present rotation


def _curvatures(mesh: Mesh) -> Floats:
    change = (np.diff(mesh.curve_normals, axis=1)[:, 0] * mesh.tangents).sum(axis=1)
    return np.asarray(change * (np.abs(change) > 1e-9) / mesh.lengths)


def make_side(mesh: Mesh, elements: Ints, numbers: Ints, owner: Ints, first: int) -> Side:
    """`numbers` (nodes,) are the places of the mesh's nodes among those that may touch.

    `owner` (elements, d) is each corner's contact point. They are recorded from `first` on, or not
    at all if that is -1.
    """
    place = np.full(len(mesh.elements), -1)
    place[elements] = np.arange(elements.size)
    others = mesh.neighbours[elements]
    normals = mesh.curve_normals[elements]
    beside = np.where(others == elements[:, None], -1, place[others])
    smooth = np.abs(normals - mesh.curve_normals[others, [1, 0]]).max(axis=2) < 1e-7
    leaning = (mesh.normals[others] * mesh.tangents[elements, None]).sum(axis=2) * [-1, 1]
    corners = mesh.points[mesh.elements[elements]]
    return Side(
        numbers[mesh.elements[elements]],
        corners,
        normals,
        mesh.lengths[elements],
        _curvatures(mesh)[elements],
        np.where(smooth, beside, -1),
        (beside < 0) | (~smooth & (leaning > 0)),
        np.where(smooth | (beside < 0), -1, 2 * beside + [1, 0]),
        owner + first if first >= 0 else np.full(owner.shape, -1),
        make_tree(corners.mean(axis=1)),
        np.array([1.0, 0.0]),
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
def ends(values: Floats, element: int) -> tuple[complex, complex]:
    """The vector at an element's start, and its change to the end."""
    start = complex(values[element, 0, 0], values[element, 0, 1])
    return start, complex(values[element, 1, 0], values[element, 1, 1]) - start


@inner
def moved(side: Side, u: Floats, element: int) -> tuple[complex, complex]:
    """The same for its present position."""
    start, along = ends(side.corners, element)
    a = side.nodes[element, 0]
    b = side.nodes[element, 1]
    first = complex(u[a, 0], u[a, 1])
    return start + first, along + complex(u[b, 0], u[b, 1]) - first


@inner
def normal_at(side: Side, element: int, s: float) -> complex:
    start, change = ends(side.normals, element)
    return unit(start + s * change)


@inner
def bulge(side: Side, element: int, s: float) -> complex:
    """From the chord to the true curve, a fraction `s` along an element."""
    start, change = ends(side.normals, element)
    along = ends(side.corners, element)[1]
    height = s * (1 - s) * (s * dot(start + change, along) - (1 - s) * dot(start, along))
    return -1j * along * (height / side.lengths[element])


@inner
def reference(side: Side, element: int, s: float) -> complex:
    start, along = ends(side.corners, element)
    return start + s * along + bulge(side, element, s)


@inner
def follow_turn(side: Side, u: Floats) -> None:
    """Set the side's rotation to the mean of its elements'."""
    total = 0j
    for element, length in enumerate(side.lengths):
        total += moved(side, u, element)[1] * ends(side.corners, element)[1].conjugate() / length
    side.turn[0] = unit(total).real
    side.turn[1] = unit(total).imag


@inner
def push_at(side: Side, element: int, s: float) -> complex:
    """The normal, turned with the side. What slid along the unturned one would sink in."""
    return normal_at(side, element, s) * complex(side.turn[0], side.turn[1])


@inner
def project(side: Side, u: Floats, element: int, point: complex) -> tuple[float, float]:
    """The fraction along an element at which the curve's normal meets a point, and the gap."""
    start, along = moved(side, u, element)
    normal, change = ends(side.normals, element)
    # cross(point - start - s along, normal + s change) = 0, which is quadratic in s.
    a = cross(change, along)
    c = cross(point - start, normal)
    b = cross(point - start, change) + cross(normal, along)
    root = b * b - 4 * a * c
    if root < 0 or b <= 0:  # beyond the centre of a hollow curve
        return -1.0, np.inf
    s = -2 * c / (b + np.sqrt(root))
    return s, dot(point - start - s * along - bulge(side, element, s), unit(normal + s * change))


@inner
def aim(tree: Tree, point: complex) -> None:
    tree.probe[0] = point.real
    tree.probe[1] = point.imag


@inner
def set_normal(out: Constraints, i: int, normal: complex) -> None:
    out.frame[i, 0, 0] = normal.real
    out.frame[i, 0, 1] = normal.imag
    out.frame[i, 1, 0] = normal.imag
    out.frame[i, 1, 1] = -normal.real


@inner
def attach(out: Constraints, i: int, side: Side, element: int, s: float, factor: float) -> None:
    """Add the terms and credits of a place on an element. The other body's `factor` is negative."""
    for end in range(2):
        add_term(out, i, side.nodes[element, end], factor * (s if end else 1 - s))
        inside = min(max(s if end else 1 - s, 0.0), 1.0)
        add_contact_point(out, i, side.point[element, end], abs(factor) * inside)


@inner
def _distance(side: Side, u: Floats, element: int, point: complex) -> tuple[float, float]:
    start, along = moved(side, u, element)
    s = min(max(dot(point - start, along) / dot(along, along), 0.0), 1.0)
    apart = point - start - s * along
    return np.sqrt(dot(apart, apart)), s


@kernel
def nearest(side: Side, u: Floats, points: Floats) -> tuple[Floats, Ints, Floats]:
    """For displacements (steps, nodes, 2) and points (steps, count, 2): the distance to the side,
    its nearest element, and its normal there.
    """
    distances = np.empty(points.shape[:2])
    normals = np.empty(points.shape)
    elements = np.empty(points.shape[:2], np.int64)
    for step in range(len(points)):
        refit(side.tree, side.corners, side.nodes, u[step])
        best = 0  # the last point's element is a good first guess
        for i in range(points.shape[1]):
            point = complex(points[step, i, 0], points[step, i, 1])
            least, s = _distance(side, u[step], best, point)
            aim(side.tree, point)
            leaf = next_leaf(side.tree, least, -1)
            while leaf >= 0:
                distance, fraction = _distance(side, u[step], side.tree.order[leaf], point)
                if distance < least * (1 - 1e-9):
                    least = distance
                    s = fraction
                    best = side.tree.order[leaf]
                leaf = next_leaf(side.tree, least, leaf)
            normal = normal_at(side, best, s)
            distances[step, i] = max(least - dot(bulge(side, best, s), normal), 0.0)
            elements[step, i] = best
            normals[step, i, 0] = normal.real
            normals[step, i, 1] = normal.imag
    return distances, elements, normals

"""Contact points: where the multipliers live, and how they see the nodes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Case, Circle, Clearance, Contact, OtherBody, Plane
from tdbem_mpi.contact.approach import relative_flight, time_of_touch
from tdbem_mpi.contact.mortar import mortar_integrals
from tdbem_mpi.geometry.mesh import Mesh

_CORNER = np.cos(np.radians(40.3))  # sides that turn by more meet one wall each


@dataclass(frozen=True, eq=False)
class Points:
    """Nodes are numbered over all bodies."""

    group: Ints  # (points,): which contact
    nodes: Ints  # (points, 2): the point lies midway between them
    weight: Floats  # (points,): the length of boundary that it stands for
    normal: Floats  # (points, 2): the way the obstacle pushes
    position: Floats  # (points, 2): against a body, relative to the point opposite
    # Until this time the point counts as farther away: in a glancing flight it would otherwise
    # cross the tangent at the point opposite long before the bodies meet. Mostly 0.
    shielded: Floats  # (points,)
    # A point's displacement, relative to the other body if any, is a sum of factor * u[node].
    term_point: Ints
    term_node: Ints
    term_factor: Floats

    @property
    def count(self) -> int:
        return self.group.size

    def drift(self, u: Floats) -> Floats:
        """How far the points lie beside those opposite, for displacements (steps, nodes, d)."""
        terms = self.term_factor[:, None, None] * u[:, self.term_node].swapaxes(0, 1)
        apart = self.position + _sum_by(self.term_point, terms, self.count).swapaxes(0, 1)
        along = (apart * self.normal).sum(axis=2, keepdims=True) * self.normal
        return np.asarray(np.linalg.norm(apart - along, axis=2))

    def corners(self) -> Ints:
        """Pairs of points in one place that are pushed in different directions, (count, 2)."""
        order = np.lexsort(self.nodes.T)
        pairs = np.column_stack([order[:-1], order[1:]])
        same = (self.nodes[pairs[:, 0]] == self.nodes[pairs[:, 1]]).all(axis=1)
        return pairs[same & (self.normal[pairs].prod(axis=1).sum(axis=1) < 0.99)]


def _owners(mesh: Mesh, contact: Contact, nodal: bool) -> tuple[Ints, Ints]:
    """The point of each end of the contact's elements, (elements, 2), and the points' nodes."""
    ends = mesh.elements[contact.elements]
    if not nodal:
        return np.repeat(np.arange(len(ends)), 2).reshape(-1, 2), ends
    keys = 2 * ends
    if isinstance(contact.obstacle, Clearance):
        normals, leaving = mesh.normals[contact.elements], np.zeros_like(mesh.points)
        leaving[ends[:, 0]] = normals
        keys[:, 1] -= np.sum(leaving[ends[:, 1]] * normals, axis=1) < _CORNER
    distinct, owner = np.unique(keys, return_inverse=True)
    return owner.reshape(-1, 2), np.repeat((distinct[:, None] + 1) // 2, 2, axis=1)


def _sum_by(index: Ints, values: Floats, count: int) -> Floats:
    total = np.zeros((count, *values.shape[index.ndim :]))
    np.add.at(total, index, values)
    return total


def _without_slivers(owner: Ints, shares: Floats, lengths: Floats) -> Ints:
    """A node that the other body barely reaches joins its neighbour, or its pressure would soar."""
    weight = _sum_by(owner, shares, owner.max() + 1)[owner]
    slight = (weight < 0.107 * lengths[:, None]) & (weight[:, ::-1] > 1.53 * weight)
    return np.where(slight, owner[:, ::-1], owner)


def _before_touch(
    path: Floats, touch: float, position: Floats, normal: Floats
) -> tuple[Floats, Floats]:
    """`Points.position` and `Points.shielded`, given the other body's `path` until the touch."""
    gaps = np.sum(position * normal, axis=1) - path @ normal.T
    early = gaps.min(axis=0) < np.minimum(gaps[-1], 0) - 1e-9 * np.hypot(*path[-1])
    # Chords of curves that only touch can give a negative gap, which would push the bodies apart.
    overlap = np.maximum(-gaps[0] - early * np.hypot(*path[-1]), 0)
    return position + overlap[:, None] * normal, touch * early


def _points_of(case: Case, index: int, starts: Ints, places: Floats) -> Points:
    contact, nodal = case.contacts[index], case.method.multiplier == "nodal"
    mesh, obstacle = case.bodies[contact.body].mesh, contact.obstacle
    owner, nodes = _owners(mesh, contact, nodal)
    count, node = len(nodes), mesh.elements[contact.elements] + starts[contact.body]
    lengths = mesh.lengths[contact.elements]
    shares = np.repeat(lengths[:, None] / 2, 2, axis=1)
    pushes = np.repeat(-mesh.normals[contact.elements, None], 2, axis=1)  # need no weights
    terms: tuple[Any, ...] = owner.ravel(), node.ravel(), shares.ravel()
    if isinstance(obstacle, OtherBody):
        touch = time_of_touch(case, contact, obstacle)
        path = relative_flight(case, contact, obstacle, np.linspace(0, touch, 33, dtype=np.float64))
        shares, pushes, (end, opposite, factor) = mortar_integrals(
            case, contact, obstacle, path[-1], nodal
        )
        owner = _without_slivers(owner, shares, lengths)
        terms = (
            np.r_[owner.ravel(), owner.ravel()[end]],
            np.r_[node.ravel(), opposite + starts[obstacle.body]],
            np.r_[shares.ravel(), -factor],
        )
    weight, normal = _sum_by(owner, shares, count), _sum_by(owner, pushes, count)
    kept = weight > 0  # only these face the other body
    point, node, factor = (values[kept[terms[0]]] for values in terms)
    point, factor = np.cumsum(kept)[point] - 1, factor / weight[point]
    weight, normal, nodes = weight[kept], normal[kept], nodes[kept] + starts[contact.body]
    origin = places[starts[contact.body]] * isinstance(obstacle, OtherBody)  # against rounding
    position = _sum_by(point, factor[:, None] * (places[node] - origin), weight.size)
    if isinstance(obstacle, Plane):
        normal[:] = obstacle.normal
    elif isinstance(obstacle, Circle):
        normal = position - [float(field(0.0, 0.0, 0.0)) for field in obstacle.center]
    normal /= np.hypot(*normal.T)[:, None]
    group = np.full(weight.size, index)
    shielded: Floats = np.zeros(weight.size)
    if isinstance(obstacle, OtherBody):
        position, shielded = _before_touch(path, touch, position, normal)
    return Points(group, nodes, weight, normal, position, shielded, point, node, factor)


def make_points(case: Case) -> Points:
    starts = case.node_starts
    places = np.vstack([body.mesh.points for body in case.bodies])
    whole, real, pairs = np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 2))
    parts: list[tuple[Any, ...]] = [
        (whole, whole.reshape(0, 2), real, pairs, pairs, real, whole, whole, real)
    ]
    count = 0
    for index in range(len(case.contacts)):
        points = _points_of(case, index, starts, places)
        parts.append(tuple((vars(points) | {"term_point": points.term_point + count}).values()))
        count += points.count
    return Points(*map(np.concatenate, zip(*parts, strict=True)))

"""The `Obstacle` protocol, the contact points of a side, and another elastic body as an obstacle.

A contact point is where the contact pressure is an unknown and is recorded: a node of the side,
or with `multiplier = "element"` the centre of an element. The rigid obstacles are in
`rigid_obstacles`.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints, off_round
from tdbem_mpi.contact.constraints import Constraints
from tdbem_mpi.contact.partition import side_nodes
from tdbem_mpi.contact.search.driver import ContactSearch, ContactSurface, can_face, make_surface
from tdbem_mpi.errors import CaseError
from tdbem_mpi.mesh.features import curvatures
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import Case, Circle, Contact, OtherBody, Plane
from tdbem_mpi.runtime.parallel import Comm

# A node gets one contact point for each face if the cosine between their normals is below this.
_CORNER_COSINE = np.cos(np.radians(off_round(40, 0.3)))
# The same for a crack. Sliding around a smaller kink causes hardly any penetration.
_CRACK_KINK_COSINE = np.cos(np.radians(off_round(0.5, 0.03)))
# Element sizes or curvatures within this ratio count as equal in choosing the slave side.
_SIMILAR_RATIO = off_round(1.1, 0.037)


@dataclass(frozen=True, eq=False)
class ContactPoints:
    """The contact points of one side of a body."""

    nodes: Ints  # (points, d), numbered over all bodies: the point lies at their mean
    weight: Floats  # (points,): the tributary length or area
    position: Floats  # (points, d)
    inward: Floats  # (points, d): the body's inward unit normal
    corner_points: Ints  # (elements of the side, d): the contact point of each element corner

    @property
    def count(self) -> int:
        return self.weight.size


def _corner_groups(mesh: Mesh, elements: Ints) -> Ints:
    """Group the element corners that share a node and have about the same normal.

    Return (elements, d): for each corner, the flat index of the first corner of its group.
    """
    nodes = mesh.elements[elements].ravel()
    normals = mesh.true_normals[elements].reshape(nodes.size, -1)
    least_cosine = _CRACK_KINK_COSINE if mesh.crack_elements[elements[0]] else _CORNER_COSINE
    groups = np.empty(nodes.size, np.int64)
    remaining = np.arange(nodes.size)
    while remaining.size:
        _, first, inverse = np.unique(nodes[remaining], return_index=True, return_inverse=True)
        leaders = remaining[first][inverse]
        alike = (normals[remaining] * normals[leaders]).sum(axis=1) > least_cosine
        groups[remaining[alike]] = leaders[alike]
        remaining = remaining[~alike]
    return groups.reshape(elements.size, -1)


def side_points(case: Case, side: Contact | OtherBody, split_corners: bool) -> ContactPoints:
    """Return the contact points of a side.

    With `split_corners`, a node at a corner or on a sharp edge gets one point for each of its
    faces, so that it can touch two walls at once.
    """
    mesh = case.bodies[side.body].mesh
    d = case.dimension
    corners = mesh.elements[side.elements]
    if case.method.multiplier == "element":
        nodes = corners
        corner_points = np.repeat(np.arange(len(corners)), d).reshape(-1, d)
    else:
        keys = corners * corners.size
        if split_corners:
            keys += _corner_groups(mesh, side.elements)
        distinct, corner_points = np.unique(keys, return_inverse=True)
        nodes = np.repeat(distinct[:, None] // corners.size, d, axis=1)
        corner_points = corner_points.reshape(-1, d)
    weight = np.bincount(corner_points.ravel(), np.repeat(mesh.measures[side.elements] / d, d))
    inward = np.zeros((weight.size, d))
    np.subtract.at(inward, corner_points, mesh.true_normals[side.elements])
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    return ContactPoints(
        nodes=nodes + case.node_starts[side.body],
        weight=weight.astype(float),
        position=mesh.true_points[nodes].mean(axis=1),
        inward=inward,
        corner_points=corner_points,
    )


def recorded_points(case: Case, contact: Contact) -> ContactPoints:
    """Return the contact points that a result stores for a contact: those of its side `on`.

    A plane or a circle pushes a node in one direction only, so corners are not split for them.
    """
    split_corners = not isinstance(contact.obstacle, Plane | Circle)
    return side_points(case, contact, split_corners)


class Sides(NamedTuple):
    """The contact points of one [[contact]] table."""

    recorded: ContactPoints  # of the side that it names with `on`
    other: ContactPoints | None  # of the side that it names with `against`
    swapped: bool  # whether that side is the slave, and so has the constraints

    @property
    def slave(self) -> ContactPoints:
        return self.other if self.other and self.swapped else self.recorded


def find_sides(case: Case, contact: Contact) -> Sides:
    recorded = recorded_points(case, contact)
    against = contact.obstacle
    if not isinstance(against, OtherBody):
        return Sides(recorded, None, swapped=False)
    other = side_points(case, against, split_corners=True)
    return Sides(recorded, other, _against_is_slave(case, contact, against))


class Part(NamedTuple):
    """This rank's part of a [[contact]] table: all of it, unless the table is split."""

    contact: Contact
    sides: Sides
    owns: Bools  # (all nodes,): the nodes whose constraints and contact points are this rank's
    comm: Comm  # the ranks that have a part
    contact_nodes: Ints  # the sorted nodes that this rank reads, for all its parts
    first_point: int  # the number of the table's first recorded point
    first_unrecorded: int  # that of the first point of the side `against`, if that is the slave


class Obstacle(Protocol):
    """What the side of one [[contact]] table can touch. It writes that contact's constraints.

    These are one for each slave point, and then the sub-element constraints, which lie between
    the nodes. The latter have a local compliance, which stands for the indentation that the mesh
    cannot resolve. So they take the load of a contact that is narrower than an element, and leave
    that of a wider one to the nodes.
    """

    subelement_weights: Floats  # the tributary length or area of each sub-element constraint
    compliance: float  # 1 / E*, for the contact modulus E*
    normal: Floats  # (recorded points, d): the direction in which it pushes at the start
    owned: Ints  # the constraints that this rank writes, in ascending order

    def attach(self, out: Constraints, first: int) -> None:
        """Take over a row of `out` for each owned constraint, from row `first` on."""


def body_compliance(case: Case, body: int) -> float:
    """Return a body's term in 1 / E*, of Hertz theory: (1 - nu^2) / E, or 1 / E in plane stress."""
    m = case.bodies[body].material
    return m.cp**2 / (4 * m.density * m.cs**2 * (m.cp**2 - m.cs**2))


def side_surface(
    case: Case,
    side: Contact | OtherBody,
    contact_nodes: Ints,
    points: ContactPoints,
    first_point: int,
) -> ContactSurface:
    """Return the geometry of a side for the contact search.

    `contact_nodes` are the sorted nodes that this rank reads. Forces on the side's `points`
    are recorded under the numbers from `first_point` on, or not at all if that is -1.
    """
    mesh = case.bodies[side.body].mesh
    nodes = np.searchsorted(contact_nodes, side_nodes(case, side))
    return make_surface(mesh, side.elements, nodes, points.corner_points, first_point)


def _against_is_slave(case: Case, contact: Contact, against: OtherBody) -> bool:
    """Return whether the side `against` is the slave, rather than the side `on`.

    The slave is the side with the finer mesh, or else the more convex one, or else that of the
    earlier body. So the result does not depend on which side the table names first.
    """
    sides: tuple[Contact | OtherBody, ...] = contact, against
    meshes = [(case.bodies[side.body].mesh, side.elements) for side in sides]
    sizes = [mesh.diameters[elements].min() for mesh, elements in meshes]
    if max(sizes) > _SIMILAR_RATIO * min(sizes):
        return bool(sizes[1] < sizes[0])
    convexities = [max(curvatures(mesh)[elements].max(), 0) for mesh, elements in meshes]
    if max(convexities) > _SIMILAR_RATIO * min(convexities) + 1e-9 / min(sizes):
        return bool(convexities[1] > convexities[0])
    return against.body < contact.body


class ElasticBody(Obstacle):
    """A side of another elastic body as an obstacle.

    Attributes:
        search: writes the constraints from `first_row` on, when the broad phase calls it.
    """

    def __init__(self, case: Case, against: OtherBody, part: Part) -> None:
        contact = part.contact
        contact_nodes = part.contact_nodes
        self._recorded, other_points, swapped = part.sides
        assert other_points is not None
        self.compliance = body_compliance(case, contact.body) + body_compliance(case, against.body)
        on = side_surface(case, contact, contact_nodes, self._recorded, part.first_point)
        first_other = part.first_unrecorded if swapped else -1
        self._other = side_surface(case, against, contact_nodes, other_points, first_other)
        slave, master = (self._other, on) if swapped else (on, self._other)
        self.search = ContactSearch(slave, master, part.owns[contact_nodes], part.comm)
        if not can_face(on, self._other):
            raise CaseError(
                f"{case.source}: {contact.key}.against: the two sides do not face each other from"
                " any position, so they cannot touch. Name the sides that meet."
            )
        self.owned = self.search.owned
        self.subelement_weights = self.search.subelement_weights
        self._point_nodes = np.searchsorted(contact_nodes, self._recorded.nodes)
        earlier_elements = sum(len(body.mesh.elements) for body in case.bodies[: against.body])
        self._other_elements = earlier_elements + against.elements

        at_rest = np.zeros((1, contact_nodes.size, case.dimension))
        other_normal = self.closest_on_other_side(at_rest)[2][0]
        facing = (other_normal * self._recorded.inward).sum(axis=1, keepdims=True) > 0
        self.normal = np.where(facing, other_normal, self._recorded.inward)

    def closest_on_other_side(self, u: Floats) -> tuple[Floats, Ints, Floats]:
        """Find the closest point of the side `against` to each recorded point.

        `u` is (steps, contact nodes, d). Return the distances and the elements, numbered over all
        bodies, as (steps, points), and that side's outward normals as (steps, points, d).
        """
        points = self._recorded.position + u[:, self._point_nodes].mean(axis=2)
        distances, elements, normals = self._other.closest_points(
            np.ascontiguousarray(u), np.ascontiguousarray(points)
        )
        return distances, self._other_elements[elements], normals

    def attach(self, out: Constraints, first: int) -> None:
        self.first_row = first

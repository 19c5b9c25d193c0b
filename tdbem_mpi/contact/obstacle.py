"""What every kind of obstacle gives to the contact problem.

Another elastic body as an obstacle.

Contact points: the places on a side at which the pressure is found, and recorded.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.constraints import Constraints
from tdbem_mpi.contact.search import can_face, narrow_phase
from tdbem_mpi.errors import CaseError
from tdbem_mpi.mesh.features import curvatures
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import Case, Circle, Contact, OtherBody, Plane

_CORNER = np.cos(np.radians(40.3))  # sides that turn by more meet one wall each
_KINK = np.cos(np.radians(0.53))  # in a crack, sliding around a lesser one hardly overlaps


@dataclass(frozen=True, eq=False)
class Points:
    nodes: Ints  # (points, d), numbered over all bodies: the point lies at their centre
    weight: Floats  # the length or area of boundary that it stands for
    position: Floats  # (points, d)
    inward: Floats  # (points, d): the body's own normal, reversed
    owner: Ints  # (elements of the side, d): the point of each of their corners

    @property
    def count(self) -> int:
        return self.weight.size


def _faces(mesh: Mesh, elements: Ints) -> Ints:
    """For each corner (elements, d), the first corner at its node that faces the same way."""
    nodes = mesh.elements[elements].ravel()
    normals = mesh.curve_normals[elements].reshape(nodes.size, -1)
    faces = np.empty(nodes.size, np.int64)
    waiting = np.arange(nodes.size)
    least = _KINK if mesh.crack_elements[elements[0]] else _CORNER
    while waiting.size:
        _, first, inverse = np.unique(nodes[waiting], return_index=True, return_inverse=True)
        leaders = waiting[first][inverse]
        alike = (normals[waiting] * normals[leaders]).sum(axis=1) > least
        faces[waiting[alike]] = leaders[alike]
        waiting = waiting[~alike]
    return faces.reshape(elements.size, -1)


def side_points(case: Case, side: Contact | OtherBody, split: bool) -> Points:
    """With `split`, a corner gets a point for each of its sides."""
    mesh = case.bodies[side.body].mesh
    d = case.dimension
    corners = mesh.elements[side.elements]
    if case.method.multiplier == "element":
        nodes = corners
        owner = np.repeat(np.arange(len(corners)), d).reshape(-1, d)
    else:
        keys = corners * corners.size + (_faces(mesh, side.elements) if split else 0)
        distinct, owner = np.unique(keys, return_inverse=True)
        nodes = np.repeat(distinct[:, None] // corners.size, d, axis=1)
        owner = owner.reshape(-1, d)
    weight = np.bincount(owner.ravel(), np.repeat(mesh.measures[side.elements] / d, d)).astype(
        float
    )
    inward = np.zeros((weight.size, d))
    np.subtract.at(inward, owner, mesh.curve_normals[side.elements])
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    position = mesh.true_points[nodes].mean(axis=1)
    return Points(nodes + case.node_starts[side.body], weight, position, inward, owner)


def recorded_points(case: Case, contact: Contact) -> Points:
    """Those of the side that a contact names with `on`. A plane or a circle pushes one way only."""
    return side_points(case, contact, not isinstance(contact.obstacle, Plane | Circle))


class Obstacle(Protocol):
    """Its constraints are those of the `resolved` points, and then some between the nodes.

    The latter yield, as the boundary does on a scale that the mesh cannot show. They carry a
    contact that is narrower than an element, and leave a wider one to the nodes.
    """

    recorded: Points  # on the side that the contact names with `on`
    resolved: Points  # the same, or those of the other body if its mesh is finer
    between: Floats  # the weights of the other constraints
    compliance: float  # one over the contact modulus
    normal: Floats  # (recorded points, d): the way it pushes at the start
    fixed: bool  # whether frames and terms stay as they are in the prepared steps

    def attach(self, out: Constraints, first: int) -> None:
        """Take the constraints from `first` on, and set what never changes."""

    def prepare(self, time: Floats) -> None:
        """Evaluate what the case gives for the steps between the `time`s."""

    def place(self, k: int, before: Floats, increment: Floats) -> None:
        """Set the constraints of the prepared step k. The nodes that may touch have been displaced
        by `before`, and would move by `increment` without contact.
        """


def body_compliance(case: Case, body: int) -> float:
    """(1 - nu^2) / E, or its like in plane stress."""
    m = case.bodies[body].material
    return m.cp**2 / (4 * m.density * m.cs**2 * (m.cp**2 - m.cs**2))


def side_of(case: Case, side: Contact | OtherBody, nodes: Ints, points: Points, first: int) -> Any:
    """`nodes` are all that may touch. The `points` are recorded from `first` on; -1 is never."""
    mesh = case.bodies[side.body].mesh
    start = case.node_starts[side.body]
    numbers = np.searchsorted(nodes, start + np.arange(len(mesh.points)))
    return narrow_phase(case.dimension).make_side(mesh, side.elements, numbers, points.owner, first)


def _against_is_finer(case: Case, contact: Contact, against: OtherBody) -> bool:
    """The constraints live on the finer side, or else on the rounder, whichever is named first."""
    sides: tuple[Contact | OtherBody, ...] = contact, against
    meshes = [(case.bodies[side.body].mesh, side.elements) for side in sides]
    sizes = [mesh.diameters[elements].min() for mesh, elements in meshes]
    if max(sizes) > 1.137 * min(sizes):
        return bool(sizes[1] < sizes[0])
    bends = [max(curvatures(mesh)[elements].max(), 0) for mesh, elements in meshes]
    if max(bends) > 1.137 * min(bends) + 1e-9 / min(sizes):
        return bool(bends[1] > bends[0])
    return against.body < contact.body


class ElasticBody:
    """An `Obstacle`. Where `resolved` are not the `recorded` points, they are numbered from
    `first_hidden` on.
    """

    fixed = False

    def __init__(
        self,
        case: Case,
        contact: Contact,
        against: OtherBody,
        nodes: Ints,
        first_point: int,
        first_hidden: int,
    ) -> None:
        self.recorded = self.resolved = recorded_points(case, contact)
        self.compliance = body_compliance(case, contact.body) + body_compliance(case, against.body)
        self._narrow = narrow = narrow_phase(case.dimension)
        named = side_of(case, contact, nodes, self.recorded, first_point)
        theirs = side_points(case, against, True)
        if _against_is_finer(case, contact, against):
            self.resolved = theirs
            self._against = side_of(case, against, nodes, theirs, first_hidden)
            self._meeting = narrow.make_meeting(self._against, named)
        else:
            self._against = side_of(case, against, nodes, theirs, -1)
            self._meeting = narrow.make_meeting(named, self._against)
        if not can_face(named.normals, self._against.normals):
            raise CaseError(
                f"{case.source}: {contact.key}.against: the two sides do not face each other from"
                " any position, so they cannot touch. Name the sides that meet."
            )
        self.between = narrow.weights_between(self._meeting)
        self._nodes = np.searchsorted(nodes, self.recorded.nodes)
        earlier = sum(len(body.mesh.elements) for body in case.bodies[: against.body])
        self._elements = earlier + against.elements
        opposite = self.opposite(np.zeros((1, nodes.size, case.dimension)))[2][0]
        facing = (opposite * self.recorded.inward).sum(axis=1, keepdims=True) > 0
        self.normal = np.where(facing, opposite, self.recorded.inward)

    def opposite(self, u: Floats) -> tuple[Floats, Ints, Floats]:
        """For displacements (steps, nodes that may touch, d): each recorded point's distance from
        the other side, the nearest element there, and its normal.
        """
        points = self.recorded.position + u[:, self._nodes].mean(axis=2)
        distances, elements, normals = self._narrow.nearest(
            self._against, np.ascontiguousarray(u), np.ascontiguousarray(points)
        )
        return distances, self._elements[elements], normals

    def attach(self, out: Constraints, first: int) -> None:
        self._out = out
        self._first = first

    def prepare(self, time: Floats) -> None:
        """The case gives nothing of another body's motion."""

    def place(self, k: int, before: Floats, increment: Floats) -> None:
        self._narrow.search(self._meeting, before, increment, self._first, self._out)

"""Another elastic body as an obstacle."""

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Case, Contact, OtherBody
from tdbem_mpi.contact.obstacle import body_compliance, side_of
from tdbem_mpi.contact.points import recorded_points, side_points
from tdbem_mpi.errors import CaseError
from tdbem_mpi.geometry.features import curvatures
from tdbem_mpi.geometry.gaps import Constraints
from tdbem_mpi.geometry.touching import narrow_phase
from tdbem_mpi.geometry.touching.rules import can_face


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
        self._out, self._first = out, first

    def prepare(self, time: Floats) -> None:
        """The case gives nothing of another body's motion."""

    def place(self, k: int, before: Floats, increment: Floats) -> None:
        self._narrow.search(self._meeting, before, increment, self._first, self._out)

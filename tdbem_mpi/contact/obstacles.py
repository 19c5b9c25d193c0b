"""All obstacles of a case, with their constraints and contact points in common arrays.

Each [[contact]] table has one obstacle: a rigid plane, profile or circle, or another body.
"""

from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.constraints import allocate_constraints, evaluate_gaps
from tdbem_mpi.contact.laws import static_cone
from tdbem_mpi.contact.obstacle import ElasticBody, Obstacle, recorded_points
from tdbem_mpi.contact.recording import ContactHistory, PointMap
from tdbem_mpi.contact.rigid_obstacles import RigidCircle, RigidPlane, RigidProfile
from tdbem_mpi.model.case import Case, Circle, Clearance, Contact, OtherBody, Plane, history_of
from tdbem_mpi.runtime.parallel import Comm

# Two constraints at one node form a corner if the cosine between their normals is below this.
_CORNER_COSINE = 0.99


def obstacle_datasets(contact: Contact, time: Floats) -> dict[str, Any]:
    """Return what a result stores of a contact's obstacle, such as its position at each `time`."""
    match contact.obstacle:
        case Plane() as plane:
            sliding = {} if plane.shift is None else {"shift": plane.path(time)}
            return {"normal": np.array(plane.normal), "offset": plane.height(time)} | sliding
        case Circle(center, radius):
            path = np.column_stack([history_of(field, time) for field in center])
            return {"center": path, "radius": history_of(radius, time)}
        case OtherBody(body):
            return {"against": np.array(body)}
    return {}


def _concatenate(arrays: list[Any], dtype: Any = float, *row_shape: int) -> Any:
    """Concatenate arrays along their first axis, also if the list is empty."""
    return np.concatenate([np.zeros((0, *row_shape), dtype), *arrays])


def _contact_nodes(case: Case) -> Ints:
    """Return the sorted nodes of all sides that may touch, numbered over all bodies."""
    others = [c.obstacle for c in case.contacts if isinstance(c.obstacle, OtherBody)]
    sides: list[Contact | OtherBody] = [*case.contacts, *others]
    nodes = [
        case.bodies[side.body].mesh.elements[side.elements].ravel() + case.node_starts[side.body]
        for side in sides
    ]
    return np.unique(_concatenate(nodes, np.int64))


def _other_body_is_slave(obstacle: Obstacle) -> bool:
    """Return whether a contact's constraints lie on the side that it names with `against`."""
    return obstacle.slave_points is not obstacle.recorded


def _make_obstacles(case: Case, nodes: Ints) -> list[Obstacle]:
    """Return the obstacle of each contact, with the recorded contact points numbered first."""
    obstacles: list[Obstacle] = []
    first = 0
    first_unrecorded = sum(recorded_points(case, contact).count for contact in case.contacts)
    for contact in case.contacts:
        obstacle: Obstacle
        match contact.obstacle:
            case Plane() as plane:
                obstacle = RigidPlane(case, contact, plane, nodes, first)
            case Clearance() as profile:
                obstacle = RigidProfile(case, contact, profile, nodes, first)
            case Circle() as circle:
                obstacle = RigidCircle(case, contact, circle, nodes, first)
            case OtherBody() as against:
                obstacle = ElasticBody(case, contact, against, nodes, first, first_unrecorded)
        obstacles.append(obstacle)
        first += obstacle.recorded.count
        if _other_body_is_slave(obstacle):
            first_unrecorded += obstacle.slave_points.count
    return obstacles


def _make_point_map(case: Case, obstacles: list[Obstacle], starts: Ints) -> PointMap:
    """Return the contact, the weight and the constraint of every contact point.

    `starts` (contacts + 1,) has the first constraint of each obstacle, and then the total.
    """
    swapped = np.array([_other_body_is_slave(obstacle) for obstacle in obstacles], dtype=bool)
    # For each side with contact points: its contact, its points, and whether it is a slave side.
    sides = [(index, o.recorded, not swapped[index]) for index, o in enumerate(obstacles)]
    sides += [(index, o.slave_points, True) for index, o in enumerate(obstacles) if swapped[index]]
    contact = _concatenate([np.full(points.count, index) for index, points, _ in sides], np.int64)
    constraint = [
        starts[index] + np.arange(points.count) if is_slave else np.full(points.count, -1)
        for index, points, is_slave in sides
    ]
    return PointMap(
        contact=contact,
        weight=_concatenate([points.weight for _, points, _ in sides]),
        constraint=_concatenate(constraint, np.int64),
        cone=static_cone(case.contacts, contact),
        constraint_contact=np.repeat(np.arange(len(obstacles)), np.diff(starts)),
        sign=np.where(swapped, -1.0, 1.0),
        largest=np.zeros(contact.size),
        tangential=np.zeros((contact.size, 2, case.dimension)),
    )


class Obstacles:
    """The obstacles of all contacts, which write their constraints into one set of arrays.

    Attributes:
        nodes: the contact nodes, which are all that may touch, numbered over all bodies.
        constraints: for each obstacle, one at each slave point, then the sub-element ones.
        points: how the contact points belong to the constraints and contacts.
        recorded_count: the number of contact points that a result stores.
        datasets: what a result stores of those points once, by name.
        static_cone: the friction cone at the constraints, before any sliding.
        has_elastic_body: whether any obstacle is another body, and so needs a contact search.
        moving: the constraints that change their position or their pairing from step to step.
        corners: (count, 2), pairs of constraints that push one node in different directions.
    """

    def __init__(self, case: Case, comm: Comm) -> None:
        self.comm = comm
        self._d = d = case.dimension
        self.nodes = _contact_nodes(case)
        self._obstacles = obstacles = _make_obstacles(case, self.nodes)
        starts = np.cumsum(
            [0] + [o.slave_points.count + o.subelement_weights.size for o in obstacles]
        )
        self.points = _make_point_map(case, obstacles, starts)
        contact = self.points.constraint_contact
        subelement = ~np.isin(np.arange(starts[-1]), self.points.constraint)
        is_body = np.array([isinstance(o, ElasticBody) for o in obstacles], dtype=bool)
        self.has_elastic_body = bool(is_body.any())
        self.moving = np.flatnonzero(is_body[contact] | subelement)

        # A sub-element constraint indents the boundary as a punch of about its size would.
        weight = _concatenate(
            [np.r_[o.slave_points.weight, o.subelement_weights] for o in obstacles]
        )
        punch_size = weight if d == 2 else np.sqrt(weight) / 3
        compliance = np.array([o.compliance for o in obstacles])[contact]
        local_compliance = np.where(subelement, compliance * punch_size, 0.0)
        self.constraints = allocate_constraints(weight, local_compliance, d, self.has_elastic_body)
        for obstacle, first in zip(obstacles, starts, strict=False):
            obstacle.attach(self.constraints, int(first))

        # A contact that is narrower than an element has no area for Tresca's friction to act on.
        self.static_cone = static_cone(case.contacts, contact).with_tresca_at(~subelement)
        self.corners = self._find_corners()
        self.recorded_count = sum(o.recorded.count for o in obstacles)
        self.datasets = {
            "contact/group": self.points.contact[: self.recorded_count],
            "contact/weight": self.points.weight[: self.recorded_count],
            "contact/nodes": _concatenate([o.recorded.nodes for o in obstacles], np.int64, d),
            "contact/normal": _concatenate([o.normal for o in obstacles], float, d),
        }

    def _find_corners(self) -> Ints:
        """Return the pairs (count, 2) of constraints that push one node in different directions."""
        obstacles = self._obstacles
        nodes = _concatenate([o.slave_points.nodes for o in obstacles], np.int64, self._d)
        directions = [
            o.slave_points.inward if _other_body_is_slave(o) else o.normal for o in obstacles
        ]
        normals = _concatenate(directions, float, self._d)
        order = np.lexsort(nodes.T)
        pairs = np.column_stack([order[:-1], order[1:]])
        same_node = (nodes[pairs[:, 0]] == nodes[pairs[:, 1]]).all(axis=1)
        cosines = normals[pairs].prod(axis=1).sum(axis=1)
        at_points = np.sort(self.points.constraint[self.points.constraint >= 0])
        return at_points[pairs[same_node & (cosines < _CORNER_COSINE)]]

    @property
    def fixed(self) -> bool:
        """Whether all constraints keep their directions and nodes through the prepared steps."""
        return all(obstacle.fixed for obstacle in self._obstacles)

    def prepare(self, time: Floats) -> None:
        """Evaluate the obstacles' given motion for the block of steps between the `time`s."""
        for obstacle in self._obstacles:
            obstacle.prepare(time)

    def write_constraints(self, k: int, displacement: Floats, increment: Floats) -> None:
        """Search for contact, and set the constraints of step k of the prepared block.

        The contact nodes start the step at `displacement` (nodes, d), and would move by
        `increment` without contact forces.
        """
        for obstacle in self._obstacles:
            obstacle.write_constraints(k, displacement, increment)

    def empty_history(self, steps: int) -> ContactHistory:
        """Return a history of `steps` rows without contact forces, and with the initial normals."""
        history = ContactHistory.zeros(
            steps, self.points.contact.size, len(self._obstacles), self._d
        )
        history.normal[:, : self.recorded_count] = self.datasets["contact/normal"]
        return history

    def place_undeformed(self) -> ContactHistory:
        """Set the constraints for the undeformed bodies at t = 0; return that state as one row."""
        zero = np.zeros((self.nodes.size, self._d))
        history = self.empty_history(1)
        self.prepare(np.zeros(2))
        self.write_constraints(0, zero, zero)
        gaps = self.gaps(np.zeros((self.nodes.max(initial=0) + 1, self._d)))
        gaps[self.moving] = np.maximum(gaps[self.moving], 0)
        history.gap[0] = np.append(gaps, np.inf)[self.points.constraint]  # -1 reads the infinity
        return history

    def gaps(self, displacement: Floats) -> Floats:
        """Return the gaps of the present constraints, for a displacement (all nodes, d)."""
        moved = displacement[self.nodes]
        y = np.empty(self.constraints.motion.shape)
        gaps = np.empty(len(y))
        evaluate_gaps(self.constraints, moved, 0 * moved, False, y, gaps)
        return gaps

    def distances_to_other_body(self, displacement: Floats) -> tuple[Floats, Ints]:
        """Return each recorded point's distance from the other body, and the nearest element there.

        `displacement` is (steps, all nodes, d), and both results are (steps, recorded points).
        Against a rigid obstacle they are 0 and -1.
        """
        shape = (len(displacement), self.recorded_count)
        distances = np.zeros(shape)
        elements = np.full(shape, -1)
        first = 0
        for obstacle in self._obstacles:
            points = slice(first, first + obstacle.recorded.count)
            first = points.stop
            if isinstance(obstacle, ElasticBody):
                nearest = obstacle.closest_on_other_side(displacement[:, self.nodes])
                distances[:, points], elements[:, points], _ = nearest
        return distances, elements

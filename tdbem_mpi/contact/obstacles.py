"""All obstacles of a case, with their constraints and contact points in common arrays."""

from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.constraints import evaluate_gaps, unused_constraints
from tdbem_mpi.contact.history import ContactHistory, Ledger
from tdbem_mpi.contact.laws import Law
from tdbem_mpi.contact.obstacle import ElasticBody, Obstacle, recorded_points
from tdbem_mpi.contact.rigid_obstacles import RigidCircle, RigidPlane, RigidProfile
from tdbem_mpi.model.case import Case, Circle, Clearance, Contact, OtherBody, Plane, history_of


def describe(contact: Contact, time: Floats) -> dict[str, Any]:
    """What a result stores of an obstacle."""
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


def _touching_nodes(case: Case) -> Ints:
    others = [c.obstacle for c in case.contacts if isinstance(c.obstacle, OtherBody)]
    sides: list[Contact | OtherBody] = [*case.contacts, *others]
    nodes = [
        case.bodies[s.body].mesh.elements[s.elements] + case.node_starts[s.body] for s in sides
    ]
    return np.unique(_joined([array.ravel() for array in nodes], np.int64))


def _joined(arrays: list[Any], dtype: Any = float, *shape: int) -> Any:
    return np.concatenate([np.zeros((0, *shape), dtype), *arrays])


def _make_all(case: Case, nodes: Ints) -> list[Obstacle]:
    found: list[Obstacle] = []
    point = 0
    hidden = sum(recorded_points(case, contact).count for contact in case.contacts)
    for contact in case.contacts:
        match contact.obstacle:
            case Plane() as plane:
                found.append(RigidPlane(case, contact, plane, nodes, point))
            case Clearance() as profile:
                found.append(RigidProfile(case, contact, profile, nodes, point))
            case Circle() as circle:
                found.append(RigidCircle(case, contact, circle, nodes, point))
            case OtherBody() as against:
                found.append(ElasticBody(case, contact, against, nodes, point, hidden))
        point += found[-1].recorded.count
        hidden += found[-1].resolved.count * (found[-1].resolved is not found[-1].recorded)
    return found


def _friction(case: Case, law: str) -> Floats:
    rough = [contact.friction for contact in case.contacts]
    return np.array([f.value if f and f.law == law else 0.0 for f in rough])


def _make_ledger(case: Case, each: list[Obstacle], starts: Ints) -> Ledger:
    swapped = np.array([o.resolved is not o.recorded for o in each], dtype=bool)
    sets = [(index, o.recorded, not swapped[index]) for index, o in enumerate(each)]
    sets += [(index, o.resolved, True) for index, o in enumerate(each) if swapped[index]]
    counts = [points.count for _, points, _ in sets]
    group = np.repeat(np.array([index for index, _, _ in sets], np.int64), counts)
    own = [
        starts[index] + np.arange(p.count) if live else np.full(p.count, -1)
        for index, p, live in sets
    ]
    return Ledger(
        group,
        _joined([points.weight for _, points, _ in sets]),
        _joined(own, np.int64),
        Law(*(_friction(case, law)[group] for law in ("coulomb", "tresca"))),
        np.zeros(group.size),
        np.zeros((group.size, 2, case.dimension)),
        np.repeat(np.arange(len(each)), np.diff(starts)),
        np.where(swapped, -1.0, 1.0),
    )


class Obstacles:
    def __init__(self, case: Case) -> None:
        d = case.dimension
        self.nodes = _touching_nodes(case)
        self._each = each = _make_all(case, self.nodes)
        starts = np.cumsum([0] + [o.resolved.count + o.between.size for o in each])
        self.ledger = _make_ledger(case, each, starts)
        group = self.ledger.contact
        at_points = np.isin(np.arange(starts[-1]), self.ledger.own)
        weight = _joined([np.r_[o.resolved.weight, o.between] for o in each])
        compliance = np.array([o.compliance for o in each])[group] * ~at_points
        local_compliance = compliance * (weight if d == 2 else np.sqrt(weight) / 3)
        searched = np.array([isinstance(o, ElasticBody) for o in each], dtype=bool)
        self.searching = bool(searched.any())
        self.constraints = unused_constraints(weight, local_compliance, d, self.searching)
        for obstacle, first in zip(each, starts, strict=False):
            obstacle.attach(self.constraints, int(first))
        # A contact that is narrower than an element has no area for Tresca's friction to act on.
        self.law = Law(
            _friction(case, "coulomb")[group], _friction(case, "tresca")[group] * at_points
        )
        self.lenient = np.flatnonzero(searched[group] | ~at_points)
        self.count = sum(o.recorded.count for o in each)  # of the recorded points
        self.datasets = {
            "contact/group": self.ledger.group[: self.count],
            "contact/weight": self.ledger.weight[: self.count],
            "contact/nodes": _joined([o.recorded.nodes for o in each], np.int64, d),
            "contact/normal": _joined([o.normal for o in each], float, d),
        }
        self.corners = self._corners()

    def _corners(self) -> Ints:
        """Pairs of constraints at one node that are pushed in different directions, (count, 2)."""
        nodes = _joined(
            [o.resolved.nodes for o in self._each], np.int64, self.constraints.frame.shape[1]
        )
        pushes = [o.normal if o.resolved is o.recorded else o.resolved.inward for o in self._each]
        normals = _joined(pushes, float, nodes.shape[1])
        order = np.lexsort(nodes.T)
        pairs = np.column_stack([order[:-1], order[1:]])
        same = (nodes[pairs[:, 0]] == nodes[pairs[:, 1]]).all(axis=1)
        pairs = pairs[same & (normals[pairs].prod(axis=1).sum(axis=1) < 0.99)]
        return np.sort(self.ledger.own[self.ledger.own >= 0])[pairs]

    @property
    def fixed(self) -> bool:
        """Whether only offsets and motions change in the prepared steps."""
        return all(obstacle.fixed for obstacle in self._each)

    def prepare(self, time: Floats) -> None:
        for obstacle in self._each:
            obstacle.prepare(time)

    def place(self, k: int, before: Floats, increment: Floats) -> None:
        """As `Obstacle.place`."""
        for obstacle in self._each:
            obstacle.place(k, before, increment)

    def unpressed(self, steps: int) -> ContactHistory:
        """Rows to fill in."""
        pressed = ContactHistory.zeros(
            steps, self.ledger.own.size, len(self._each), self.constraints.frame.shape[1]
        )
        pressed.normal[:, : self.count] = self.datasets["contact/normal"]
        return pressed

    def at_rest(self) -> ContactHistory:
        """The row of the undisplaced bodies at the start."""
        rest = np.zeros((self.nodes.size, self.constraints.frame.shape[1]))
        pressed = self.unpressed(1)
        self.prepare(np.zeros(2))
        self.place(0, rest, rest)
        gaps = self.gaps(np.zeros((self.nodes.max(initial=0) + 1, rest.shape[1])))
        gaps[self.lenient] = np.maximum(gaps[self.lenient], 0)
        pressed.gap[0] = np.append(gaps, np.inf)[self.ledger.own]
        return pressed

    def gaps(self, displacement: Floats) -> Floats:
        """Those of the constraints as they were last placed, for a displacement of all nodes."""
        moved = displacement[self.nodes]
        y = np.empty(self.constraints.motion.shape)
        gaps = np.empty(len(y))
        evaluate_gaps(self.constraints, moved, 0 * moved, False, y, gaps)
        return gaps

    def opposite(self, displacement: Floats) -> tuple[Floats, Ints]:
        """For displacements (steps, all nodes, d): each recorded point's distance from the other
        body and the nearest element there; 0 and -1 against a rigid obstacle.
        """
        shape = (len(displacement), self.count)
        first = 0
        distances = np.zeros(shape)
        elements = np.full(shape, -1)
        for obstacle in self._each:
            own = slice(first, first := first + obstacle.recorded.count)
            if isinstance(obstacle, ElasticBody):
                distances[:, own], elements[:, own], _ = obstacle.opposite(
                    displacement[:, self.nodes]
                )
        return distances, elements

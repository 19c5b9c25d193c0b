"""This rank's obstacles, with their constraints and contact points in common arrays.

Each [[contact]] table has one obstacle: a rigid plane, profile or circle, or another body. Every
constraint and every contact point has one owner; see partition.py.

Their numbers do not depend on the ranks. Constraints are numbered table after table. So are the
points that a result stores, which are those of the sides named by `on`. Where the other body is
the slave side and so has the constraints, its points follow after all of these.
"""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.contact.constraints import allocate_constraints, evaluate_gaps
from tdbem_mpi.contact.laws import FrictionCone, static_cone
from tdbem_mpi.contact.obstacle import ElasticBody, Obstacle, Part, Sides, find_sides
from tdbem_mpi.contact.ownership import Ownership, from_all
from tdbem_mpi.contact.partition import SPLIT, node_ranks, side_nodes, table_ranks
from tdbem_mpi.contact.recording import (
    NEGLIGIBLE_SLIP,
    ConstraintMap,
    ContactHistory,
    PointMap,
    record_constraints,
    record_points,
)
from tdbem_mpi.contact.rigid_obstacles import (
    RigidCircle,
    RigidObstacle,
    RigidPlane,
    RigidProfile,
    has_subelement_constraints,
)
from tdbem_mpi.contact.search.broad_phase import BroadPhase
from tdbem_mpi.model.case import (
    Case,
    Circle,
    Clearance,
    Contact,
    OtherBody,
    Plane,
    history_of,
    sides_of,
)
from tdbem_mpi.runtime.parallel import Comm, shared_errors, sum_in_place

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


def _of_all_tables(values: dict[int, int], tables: int, comm: Comm) -> Ints:
    """Collective. Return a value (tables,) of each table, from those of the ranks' own tables."""
    result = np.zeros(tables, np.int64)
    for of_rank in from_all(values, comm):
        result[list(of_rank)] = list(of_rank.values())
    return result


def _nodes_read(case: Case, contact: Contact, sides: Sides, owns: Bools) -> Ints:
    """Return the nodes whose displacement a rank needs if it `owns` some nodes of a table."""
    if sides.other or has_subelement_constraints(case, contact):
        return np.concatenate([side_nodes(case, side).ravel() for side in sides_of(contact)])
    nodes = sides.recorded.nodes
    return np.asarray(nodes[owns[nodes[:, 0]]].ravel())


def _make_parts(case: Case, owners: Ints, comm: Comm) -> tuple[dict[int, Part], Ints]:
    """Collective. Return this rank's parts by their table's index, and the nodes that they read.

    `owners` (contacts,) has the rank of each table, or `SPLIT`.
    """
    contacts = case.contacts
    tables = np.flatnonzero((owners == comm.rank) | (owners == SPLIT)).tolist()
    with shared_errors(comm):
        sides = {index: find_sides(case, contacts[index]) for index in tables}
        owns = dict.fromkeys(tables, np.ones(case.node_starts[-1], dtype=bool))
        for index in np.flatnonzero(owners == SPLIT):
            owns[index] = node_ranks(case, contacts[index], comm.size) == comm.rank
        read = [_nodes_read(case, contacts[i], sides[i], owns[i]) for i in tables]
        nodes = np.unique(_concatenate(read, np.int64))
    # Count the recorded points of each table, and then the others of each table.
    counts = {index: sides[index].recorded.count for index in tables}
    counts |= {len(contacts) + i: sides[i].slave.count for i in tables if sides[i].swapped}
    starts = np.cumsum([0, *_of_all_tables(counts, 2 * len(contacts), comm)]).tolist()
    parts = {
        index: Part(
            contact=contacts[index],
            sides=sides[index],
            owns=owns[index],
            comm=comm if owners[index] == SPLIT else MPI.COMM_SELF,
            contact_nodes=nodes,
            first_point=starts[index],
            first_unrecorded=starts[len(contacts) + index],
        )
        for index in tables
    }
    return parts, nodes


def _make_obstacle(case: Case, part: Part) -> Obstacle:
    match part.contact.obstacle:
        case Plane() as plane:
            return RigidPlane(case, plane, part)
        case Clearance() as profile:
            return RigidProfile(case, profile, part)
        case Circle() as circle:
            return RigidCircle(case, circle, part)
        case OtherBody() as against:
            return ElasticBody(case, against, part)


class ContactPointTable(NamedTuple):
    """What never changes about some contact points. The first axis of each array counts them."""

    number: Ints
    contact: Ints  # the index of its contact
    weight: Floats  # the length or area of boundary that it stands for
    nodes: Ints  # (.., d), numbered over all bodies: it lies at their mean
    normal: Floats  # (.., d): the direction in which it is pushed at the start
    constraint: Ints  # the number of its own constraint, or -1 on a master side


def _owned_points(
    parts: dict[int, Part], obstacles: dict[int, Obstacle], first_constraints: Ints, d: int
) -> ContactPointTable:
    """Return this rank's contact points. Each table has its `first_constraints` (contacts,)."""
    # For each side with points: its table, its points, their first number, and their normals.
    sides = [(i, p.sides.recorded, p.first_point, obstacles[i].normal) for i, p in parts.items()]
    for index, part in parts.items():
        if part.sides.swapped:
            sides.append((index, part.sides.slave, part.first_unrecorded, part.sides.slave.inward))
    none = np.zeros(0, np.int64)
    no_nodes = np.zeros((0, d), np.int64)
    tables = [ContactPointTable(none, none, np.zeros(0), no_nodes, np.zeros((0, d)), none)]
    for index, points, first, normal in sides:
        owned = np.flatnonzero(parts[index].owns[points.nodes[:, 0]])
        is_slave = points is parts[index].sides.slave
        table = ContactPointTable(
            number=first + owned,
            contact=np.full(owned.size, index),
            weight=points.weight[owned],
            nodes=points.nodes[owned],
            normal=normal[owned],
            constraint=first_constraints[index] + owned if is_slave else np.full(owned.size, -1),
        )
        tables.append(table)
    return ContactPointTable._make(map(np.concatenate, zip(*tables, strict=True)))


def _find_corners(points: ContactPointTable) -> Ints:
    """Return the pairs (count, 2) of constraints that push one node in different directions."""
    slave = np.flatnonzero(points.constraint >= 0)
    order = slave[np.lexsort((points.constraint[slave], *points.nodes[slave].T))]
    pairs = np.column_stack([order[:-1], order[1:]])
    same_node = (points.nodes[pairs[:, 0]] == points.nodes[pairs[:, 1]]).all(axis=1)
    cosines = points.normal[pairs].prod(axis=1).sum(axis=1)
    return points.constraint[pairs[same_node & (cosines < _CORNER_COSINE)]]


class Obstacles:
    """This rank's obstacles, which write their constraints into one set of arrays.

    Attributes:
        all_nodes: all nodes that may touch, numbered over all bodies.
        nodes: this rank's contact nodes: those among them that its constraints and searches read.
        constraints: this rank's. An obstacle has one at each slave point, then sub-element ones.
        constraint_map: where these belong.
        constraint_owners, point_owners: which constraints and contact points each rank has.
        points: the contact points of all ranks.
        recorded_count: the number of contact points that a result stores.
        datasets: what a result stores of those points once, by name.
        static_cone: the friction cone at this rank's constraints, before any sliding.
        has_elastic_body: whether any rank's obstacle is another body, and so needs a search.
        has_friction, has_tresca: whether any rank's contact has friction, and Tresca's bound.
        moving: this rank's constraints that change their position or pairing from step to step.
        corners: (count, 2), the numbers of constraints that push one node in different directions.
    """

    def __init__(self, case: Case, comm: Comm) -> None:
        """Collective."""
        self.comm = comm
        self._case = case
        contacts = case.contacts
        sides = [side for contact in contacts for side in sides_of(contact)]
        all_nodes = [side_nodes(case, side).ravel() for side in sides]
        self.all_nodes = np.unique(_concatenate(all_nodes, np.int64))
        self.has_elastic_body = len(sides) > len(contacts)
        laws = static_cone(contacts, np.arange(len(contacts)))
        self.has_friction = laws.has_friction
        self.has_tresca = bool(laws.tresca.any())

        owners = table_ranks(case, comm.size)
        self._parts, self.nodes = _make_parts(case, owners, comm)
        with shared_errors(comm):
            obstacles = {index: _make_obstacle(case, part) for index, part in self._parts.items()}
        self._rigid = [o for o in obstacles.values() if isinstance(o, RigidObstacle)]
        self._bodies = {i: o for i, o in obstacles.items() if isinstance(o, ElasticBody)}
        counts = {
            index: self._parts[index].sides.slave.count + obstacle.subelement_weights.size
            for index, obstacle in obstacles.items()
        }
        first_constraints = np.cumsum([0, *_of_all_tables(counts, len(contacts), comm)])
        self._set_up_constraints(obstacles, first_constraints)
        self._set_up_points(
            _owned_points(self._parts, obstacles, first_constraints, case.dimension)
        )
        self._broad_phase = None
        if self._bodies:
            bodies = self._bodies.values()
            self._broad_phase = BroadPhase(
                [b.search for b in bodies], [b.first_row for b in bodies]
            )

    def _set_up_constraints(self, obstacles: dict[int, Obstacle], first_constraints: Ints) -> None:
        """Collective. Allocate this rank's constraints, and give each obstacle its rows."""
        contacts = self._case.contacts
        d = self._case.dimension
        sizes = [obstacle.owned.size for obstacle in obstacles.values()]
        contact = np.repeat(np.array(list(obstacles), np.int64), sizes)
        in_table = _concatenate([obstacle.owned for obstacle in obstacles.values()], np.int64)
        sign = np.ones(len(contacts))
        weights = []
        compliances = []  # 0 at the slave points
        for index, obstacle in obstacles.items():
            sides = self._parts[index].sides
            sign[index] = -1.0 if sides.swapped else 1.0
            weights.append(np.r_[sides.slave.weight, obstacle.subelement_weights][obstacle.owned])
            compliances.append(obstacle.compliance * (obstacle.owned >= sides.slave.count))
        self.constraint_map = ConstraintMap(first_constraints[contact] + in_table, contact, sign)
        self.constraint_owners = Ownership(self.constraint_map.number, self.comm)

        # A sub-element constraint indents the boundary as a punch of about its size would.
        weight = _concatenate(weights)
        punch_size = weight if d == 2 else np.sqrt(weight) / 3
        local_compliance = _concatenate(compliances) * punch_size
        self.constraints = allocate_constraints(weight, local_compliance, d, bool(self._bodies))
        for obstacle, first in zip(obstacles.values(), np.cumsum([0, *sizes]), strict=False):
            obstacle.attach(self.constraints, int(first))
        subelement = local_compliance > 0
        self.moving = np.flatnonzero(np.isin(contact, list(self._bodies)) | subelement)
        # A contact that is narrower than an element has no area for Tresca's friction to act on.
        self.static_cone = static_cone(contacts, contact).with_tresca_at(~subelement)

    def _set_up_points(self, owned: ContactPointTable) -> None:
        """Collective. Take this rank's contact points, and learn those of the other ranks."""
        count = owned.number.size
        self.point_owners = Ownership(owned.number, self.comm)
        self.points = points = ContactPointTable._make(map(self.point_owners.gather, owned))
        self._initial_normal = owned.normal
        self._point_map = PointMap(
            weight=owned.weight,
            constraint=owned.constraint,
            cone=static_cone(self._case.contacts, owned.contact),
            largest=np.zeros(count),
            tangential=np.zeros((count, 2, self._case.dimension)),
        )
        rows = np.searchsorted(self.constraint_map.number, owned.constraint)
        self._row_of_point = np.where(owned.constraint < 0, -1, rows)
        self.corners = _find_corners(points)
        counts = {index: part.sides.recorded.count for index, part in self._parts.items()}
        self.recorded_count = int(_of_all_tables(counts, len(self._case.contacts), self.comm).sum())
        recorded = slice(self.recorded_count)
        self.datasets: dict[str, Any] = {
            "contact/group": points.contact[recorded],
            "contact/weight": points.weight[recorded],
            "contact/nodes": points.nodes[recorded],
            "contact/normal": points.normal[recorded],
        }
        self._is_split = any(part.comm.size > 1 for part in self._parts.values())

    def are_fixed(self) -> bool:
        """Collective. Return whether no constraint moves or turns during the prepared steps."""
        fixed = all(obstacle.fixed for obstacle in self._rigid)
        return not self.has_elastic_body and all(from_all(fixed, self.comm))

    def prepare(self, time: Floats) -> None:
        """Evaluate the obstacles' given motion for the block of steps between the `time`s."""
        for obstacle in self._rigid:
            obstacle.prepare(time)

    def write_constraints(self, k: int, displacement: Floats, increment: Floats) -> None:
        """Collective. Search for contact, and set the constraints of step k of the prepared block.

        The contact nodes start the step at `displacement` (nodes, d), and would move by
        `increment` without contact forces.
        """
        for obstacle in self._rigid:
            obstacle.write_constraints(k, displacement)
        if self._broad_phase:
            self._broad_phase.update(displacement, increment, self.constraints)

    def empty_history(self, steps: int) -> ContactHistory:
        """Return a history of `steps` rows without contact forces, and with the initial normals."""
        points, d = self._initial_normal.shape
        history = ContactHistory.zeros(steps, points, len(self._case.contacts), self.nodes.size, d)
        history.normal[:] = self._initial_normal
        return history

    def record_gaps(self, gaps: Floats, out: ContactHistory, k: int) -> None:
        """Fill in row k of `out` from the `gaps` of the constraints, which end with an infinity."""
        out.gap[k] = gaps[self._row_of_point]

    def record_tractions(
        self,
        traction: Floats,
        y: Floats,
        cone: FrictionCone,
        increment: Floats,
        out: ContactHistory,
        k: int,
    ) -> None:
        """Collective. Fill in row k of `out` from the constraints' `traction`, gaps and slips `y`.

        Both are (constraints, d), and `y` is overwritten. The step's displacement `increment`
        (nodes, d) sets the scale below which a slip counts as sticking.
        """
        largest = max(from_all(float(np.abs(increment).max(initial=0)), self.comm))
        shares = record_constraints(
            self.constraints,
            self.constraint_map,
            traction,
            y,
            cone,
            NEGLIGIBLE_SLIP * largest,
            out,
            k,
        )
        if self._is_split:
            shares = self.point_owners.send(shares, "point")
            shares = shares.take(np.argsort(shares["constraint"], kind="stable"))
        elif self.comm.size > 1:
            shares["point"] = np.searchsorted(self.point_owners.owned, shares["point"])
        record_points(shares, self._point_map, out, k)

    def sum_totals(self, history: ContactHistory) -> None:
        """Collective. Sum the force, the dissipation and the work of a `history` over the ranks."""
        for totals in (history.force, history.dissipation, history.spurious_work):
            sum_in_place(totals, self.comm)

    def place_undeformed(self) -> ContactHistory:
        """Collective. Set the constraints for the undeformed bodies at t = 0; return that state."""
        history = self.empty_history(1)
        zero = history.displacement[0]
        with shared_errors(self.comm):
            self.prepare(np.zeros(2))
        self.write_constraints(0, zero, zero)
        gaps = self.gaps(zero)
        gaps[self.moving] = np.maximum(gaps[self.moving], 0)
        self.record_gaps(np.append(gaps, np.inf), history, 0)
        return history

    def gaps(self, displacement: Floats) -> Floats:
        """Return the gaps of this rank's present constraints, for a displacement (nodes, d)."""
        y = np.empty(self.constraints.motion.shape)
        gaps = np.empty(len(y))
        evaluate_gaps(self.constraints, displacement, 0 * displacement, False, y, gaps)
        return gaps

    def _closest(self, u: Floats, numbers: Ints, split: bool) -> tuple[Floats, Ints]:
        """Return `distances_to_other_body` for the split tables, or for the whole ones.

        `u` is (steps, nodes, d), and both results are (steps, points with these sorted `numbers`).
        """
        distances = np.zeros((len(u), numbers.size))
        elements = np.full(distances.shape, -1)
        for index, body in self._bodies.items():
            part = self._parts[index]
            if (part.comm.size > 1) == split:
                first = np.searchsorted(numbers, part.first_point)
                points = slice(first, first + part.sides.recorded.count)
                distances[:, points], elements[:, points], _ = body.closest_on_other_side(u)
        return distances, elements

    def distances_to_other_body(
        self, at_nodes: Floats, rows: Floats, start: int
    ) -> tuple[Floats, Ints]:
        """Collective. Return each point's distance from the other body, and the nearest element.

        The displacement of some steps, from step `start` on, is given twice: as `at_nodes`
        (steps, nodes, d), and as `rows` (this rank's steps, nodes of all bodies, d). Both results
        are (this rank's steps, recorded points). Against a rigid obstacle they are 0 and -1.
        """
        owners = self.point_owners
        # A whole table is searched by its owner, and a split one by the owner of each step.
        distances, elements = self._closest(at_nodes, owners.owned, split=False)
        distances = owners.by_steps(distances, start)
        elements = owners.by_steps(elements, start)
        if self._is_split:
            u = rows.take(self.nodes, axis=1)
            of_split = self._closest(u, self.points.number, split=True)
            distances = np.maximum(distances, of_split[0])
            elements = np.maximum(elements, of_split[1])
        return distances[:, : self.recorded_count], elements[:, : self.recorded_count]

"""The search of a finished run for bodies that penetrate each other, themselves or an obstacle.

It is an independent check of the contact solver: it shares no code with `contact`, and looks at
all sides, whether or not a contact is defined for them. Sample points of an intruder are tested
against the flat elements of a target body, with linear motion between the stored steps.
`diagnostics.penetration` decides which of the findings matter.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.diagnostics.finished_run import FinishedRun
from tdbem_mpi.mesh.features import sharp_edges
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.proximity_kernels import distance_to, height_above, pseudonormal_height
from tdbem_mpi.model.case import Circle, Contact, Plane, history_of
from tdbem_mpi.runtime.compiled import inner, kernel

_TIE = 1 + 1e-9  # distances within this ratio count as equal
_PLANES_AT_ONCE = 32  # against which all nodes are compared; it bounds the memory
_MAX_SUBSTEPS = 100_000  # of one time step; bounds the cost
_RESOLUTION = 0.3  # the greatest relative motion in a substep, over the target's thinnest part


class Intruder(NamedTuple):
    """Moving points, or balls, that are tested against a `Target`."""

    path: Floats  # (rows, nodes, d): the positions of some nodes in successive time steps
    points: Ints  # (points, d): each point is the mean of these nodes
    radius: Floats  # (rows,): of a ball around each point


class Target(NamedTuple):
    """The moving boundary of a body that an `Intruder` may penetrate."""

    path: Floats  # (rows, nodes, d): the positions of its nodes in successive time steps
    elements: Ints  # (elements, d)
    reference: Floats  # (nodes, d): the undeformed nodes if the body is its own intruder, or empty
    resolution: float  # a step is cut into substeps in which the relative motion is less than this
    list_length: int = 4  # of a point's neighbour list; more elements than meet at any node


class Penetrations(NamedTuple):
    """The points of one body that are inside another body or an obstacle, in some time steps.

    Each array has one entry for each such point and step.
    """

    body: int
    other: int | Contact  # a body, or the first contact that states a rigid obstacle
    row: Ints  # the step, counted among this rank's rows of the chunk
    depth: Floats
    nodes: Ints  # (entries, d), of `body`: the point is their mean
    element: Ints | None  # the closest element of the other body


@inner
def _relative_motion(intruder: Intruder, target: Target, row: int) -> float:
    """Bound the change of any distance between intruder and target from step row - 1 to `row`."""
    total = abs(intruder.radius[row] - intruder.radius[row - 1])
    for path in (intruder.path, target.path):
        largest = 0.0
        for node in range(path.shape[1]):
            square = 0.0
            for axis in range(path.shape[2]):
                common = target.path[row, 0, axis] - target.path[row - 1, 0, axis]
                square += (path[row, node, axis] - path[row - 1, node, axis] - common) ** 2
            largest = max(largest, square)
        total += np.sqrt(largest)
    return float(total)


@inner
def _interpolate(path: Floats, row: int, s: float, out: Floats) -> None:
    """Write into `out` (nodes, d) the positions at the fraction s from row - 1 to `row`."""
    for node in range(path.shape[1]):
        for axis in range(path.shape[2]):
            out[node, axis] = (1 - s) * path[row - 1, node, axis] + s * path[row, node, axis]


@inner
def _mean_position(positions: Floats, nodes: Ints, out: Floats) -> None:
    """Write into `out` (d,) the mean of the `positions` of some nodes."""
    for axis in range(len(out)):
        out[axis] = 0.0
        for node in nodes:
            out[axis] += positions[node, axis] / len(nodes)


@inner
def _squared_distance_to_box(point: Floats, nodes: Floats, elements: Ints, index: int) -> float:
    """Return the squared distance from a point to the bounding box of one of the `elements`."""
    total = 0.0
    for axis in range(len(point)):
        low = np.inf
        high = -np.inf
        for corner in range(elements.shape[1]):
            low = min(low, nodes[elements[index, corner], axis])
            high = max(high, nodes[elements[index, corner], axis])
        total += max(low - point[axis], point[axis] - high, 0.0) ** 2
    return total


@inner
def _list_neighbours(
    point: Floats, origin: Floats, nodes: Floats, target: Target, elements: Ints, distances: Floats
) -> None:
    """Fill `elements` and `distances` with the target's elements closest to a point, in order.

    `nodes` are the target's present positions. If a body is tested against itself, an element
    counts only if the point's undeformed position `origin` is on its outer side in the undeformed
    mesh. Unused entries of `elements` get -1.
    """
    for k in range(len(elements)):
        elements[k] = -1
        distances[k] = np.inf
    itself = len(target.reference) > 0
    for index in range(len(target.elements)):
        if _squared_distance_to_box(point, nodes, target.elements, index) > distances[-1] ** 2:
            continue
        element = target.elements[index]
        if itself and height_above(origin, target.reference, element) <= 1e-6 * target.resolution:
            continue
        distance = distance_to(point, nodes, element)
        k = len(elements) - 1
        if distance < distances[k]:
            while k > 0 and distance < distances[k - 1]:
                elements[k] = elements[k - 1]
                distances[k] = distances[k - 1]
                k -= 1
            elements[k] = index
            distances[k] = distance


@inner
def _distance_to_neighbours(
    point: Floats, nodes: Floats, target: Target, elements: Ints, distances: Floats
) -> tuple[float, int]:
    """Return the signed distance to the closest of the listed `elements`, and that element.

    The distance is negative inside the target. `distances` is a work array.
    """
    least = np.inf
    for k in range(len(elements)):
        distances[k] = np.inf
        if elements[k] >= 0:
            distances[k] = distance_to(point, nodes, target.elements[elements[k]])
            least = min(least, distances[k])
    closest = len(target.elements)
    height = 0.0
    for k in range(len(elements)):
        if elements[k] >= 0 and distances[k] <= least * _TIE:
            closest = min(closest, elements[k])
            height += pseudonormal_height(point, nodes, target.elements[elements[k]])
    # Within one body a point must lie squarely behind an element: a neighbour may tilt past it.
    inside = height < (-0.9 * least if len(target.reference) else 0.0)
    return -least if inside else least, closest


@kernel
def penetration_depths(intruder: Intruder, target: Target, stride: int) -> tuple[Floats, Ints]:
    """Return each point's greatest depth in the target during a step, and the closest element then.

    The steps are those that end at the rows 1, 1 + stride, ... of the paths. Both results are
    (steps, points), and 0 for a point that stays outside.

    Two shortcuts rest on `travel`, the sum of the bounds on the relative motion so far. A point
    at some distance is skipped until `travel` has grown by that distance. And a point looks only
    at its neighbour list, until an unlisted element may be closer. Neither changes the answer.
    """
    rows = len(target.path)
    count, d = intruder.points.shape
    depth = np.zeros(((rows - 2) // stride + 1, count))
    closest = np.zeros(depth.shape, np.int64)
    neighbours = np.full((count, target.list_length), -1)
    next_check = np.zeros(count)  # the travel at which each point is tested again
    horizon = np.zeros(count)  # horizon - travel bounds a point's distance to unlisted elements
    intruder_nodes = np.empty(intruder.path.shape[1:])
    nodes = np.empty(target.path.shape[1:])
    point = np.empty(d)
    origin = np.empty(d)
    work = np.empty(target.list_length)
    travel = 0.0
    first_check = 0.0  # the least of `next_check`
    for row in range(1, rows):
        motion = _relative_motion(intruder, target, row)
        step, skipped = divmod(row - 1, stride)
        if skipped or travel + motion < first_check:
            travel += motion
            continue
        substeps = int(min(motion / target.resolution, _MAX_SUBSTEPS)) + 1
        for substep in range(1, substeps + 1):
            travel += motion / substeps
            if travel < first_check:
                continue
            s = substep / substeps
            _interpolate(intruder.path, row, s, intruder_nodes)
            _interpolate(target.path, row, s, nodes)
            radius = (1 - s) * intruder.radius[row - 1] + s * intruder.radius[row]
            first_check = np.inf
            for i in range(count):
                if travel >= next_check[i]:
                    near = neighbours[i]
                    _mean_position(intruder_nodes, intruder.points[i], point)
                    distance, element = _distance_to_neighbours(point, nodes, target, near, work)
                    if abs(distance) * _TIE >= horizon[i] - travel:
                        if len(target.reference):
                            _mean_position(target.reference, intruder.points[i], origin)
                        _list_neighbours(point, origin, nodes, target, near, work)
                        horizon[i] = travel + work[-1]
                        distance, element = _distance_to_neighbours(
                            point, nodes, target, near, work
                        )
                    next_check[i] = travel + distance - radius
                    if radius - distance > depth[step, i]:
                        depth[step, i] = radius - distance
                        closest[step, i] = element
                first_check = min(first_check, next_check[i])
    return depth, closest


@inner
def _edge_misses_box(start: Floats, end: Floats, nodes: Floats, element: Ints) -> bool:
    """Return whether the bounding boxes of an edge and a triangle are disjoint."""
    for axis in range(3):
        a = nodes[element[0], axis]
        b = nodes[element[1], axis]
        c = nodes[element[2], axis]
        if min(a, b, c) > max(start[axis], end[axis]) or max(a, b, c) < min(start[axis], end[axis]):
            return True
    return False


@inner
def _point_on_edge(start: Floats, end: Floats, s: float, out: Floats) -> None:
    for axis in range(3):
        out[axis] = start[axis] + s * (end[axis] - start[axis])


@inner
def _entry_and_exit(
    start: Floats, end: Floats, nodes: Floats, target: Target, point: Floats
) -> tuple[float, float]:
    """Return the fractions of an edge at which it first enters and first leaves a 3D target.

    Each is infinite if it never does. `point` (3,) is a work array.
    """
    tolerance = 1e-6 * target.resolution
    enters = np.inf
    leaves = np.inf
    for index in range(len(target.elements)):
        element = target.elements[index]
        if _edge_misses_box(start, end, nodes, element):
            continue
        start_height = height_above(start, nodes, element)
        end_height = height_above(end, nodes, element)
        if start_height * end_height < 0 and abs(start_height - end_height) > tolerance:
            s = start_height / (start_height - end_height)
            _point_on_edge(start, end, s, point)
            if distance_to(point, nodes, element) < tolerance:
                if start_height > 0:
                    enters = min(enters, s)
                else:
                    leaves = min(leaves, s)
    return enters, leaves


@kernel
def _edge_penetration_depths(
    path: Floats, edges: Ints, target: Target, stride: int
) -> tuple[Floats, Ints, Floats]:
    """Find the `edges` (count, 2) that pass through a 3D target, with both their nodes outside.

    Their nodes follow `path`, of which the rows 1, 1 + stride, ... are tested. At the point midway
    between entry and exit, return the depth, the closest element, and the fraction along the edge.
    Each is (tested rows, count), and 0 for an edge that stays outside.
    """
    shape = (len(path) - 2) // stride + 1, len(edges)
    depth = np.zeros(shape)
    closest = np.zeros(shape, np.int64)
    fraction = np.zeros(shape)
    point = np.empty(3)
    near = np.empty(target.list_length, np.int64)
    work = np.empty(target.list_length)
    for step in range(shape[0]):
        row = 1 + step * stride
        nodes = target.path[row]
        for k in range(len(edges)):
            start = path[row, edges[k, 0]]
            end = path[row, edges[k, 1]]
            enters, leaves = _entry_and_exit(start, end, nodes, target, point)
            if enters < leaves < np.inf:
                fraction[step, k] = (enters + leaves) / 2
                _point_on_edge(start, end, fraction[step, k], point)
                _list_neighbours(point, point, nodes, target, near, work)
                distance, element = _distance_to_neighbours(point, nodes, target, near, work)
                depth[step, k] = max(-distance, 0.0)
                closest[step, k] = element
    return depth, closest, fraction


def _sample_points(mesh: Mesh) -> Ints:
    """Return the points to test for penetration: a mesh's nodes and its element centres.

    Each point is the mean of a row of d node numbers; a node's row repeats its number. The centres
    are needed because aligned blocks can overlap with no node inside.
    """
    nodes = np.repeat(np.arange(len(mesh.points))[:, None], mesh.dimension, axis=1)
    return np.vstack([nodes, mesh.elements])


def _previous_displacements(run: FinishedRun, chunk: slice) -> Floats:
    """Collective. Return the displacement one step before each of this rank's rows of a chunk.

    The rows are distributed cyclically, so the previous rank holds them.
    """
    comm = run.comm
    local = run.owned_rows("displacement")
    sent = local[chunk]
    if comm.rank == comm.size - 1:  # its rows precede those of rank 0 in the next cycle
        sent = local[max(chunk.start - 1, 0) : chunk.stop - 1]
    received = comm.sendrecv(sent, (comm.rank + 1) % comm.size, source=(comm.rank - 1) % comm.size)
    if comm.rank == 0 and chunk.start == 0:  # row 0 stands in for the step before it
        received = np.concatenate([local[:1], received])
    return np.asarray(received[: len(local[chunk])])


def _displacement_path(run: FinishedRun, chunk: slice) -> tuple[Floats, Ints, int]:
    """Collective. Return the displacement at this rank's steps of a chunk, and one step earlier.

    The array is (rows, nodes, d), and each of this rank's steps follows its predecessor. Also
    return the time step of each row, and a stride: this rank's steps are the rows 1, 1 + stride,
    ...
    """
    local = run.owned_rows("displacement")
    rows = run.row_numbers(chunk)
    if run.comm.size == 1:
        rows = np.concatenate([np.maximum(rows[:1] - 1, 0), rows])
        return local[rows], rows, 1
    pairs = np.stack([_previous_displacements(run, chunk), local[chunk]], axis=1)
    rows = np.column_stack([np.maximum(rows - 1, 0), rows])
    return pairs.reshape(-1, *local.shape[1:]), rows.ravel(), 2


def _bounding_box(path: Floats) -> Floats:
    """Return the lowest and the highest corner (2, d) of a box around a path (rows, nodes, d)."""
    return np.array([(x.min(), x.max()) for x in path.T]).T


def _is_convex(mesh: Mesh) -> bool:
    """Return whether no node lies outside any element's line or plane, as on a flat surface.

    Such a boundary cannot penetrate itself.
    """
    points = mesh.true_points - mesh.true_points[0]
    normals = Mesh(points, mesh.elements).normals
    tolerance = 1e-7 * mesh.diameters.min()
    if np.abs(points @ normals[0]).max() < tolerance:
        return True
    heights = (points[mesh.elements[:, 0]] * normals).sum(axis=1)
    batches = (slice(i, i + _PLANES_AT_ONCE) for i in range(0, len(normals), _PLANES_AT_ONCE))
    return all((points @ normals[batch].T - heights[batch]).max() < tolerance for batch in batches)


class PenetrationSearch:
    """Tests every body of a run against all bodies, and against all rigid planes and circles."""

    def __init__(self, run: FinishedRun) -> None:
        self._run = run
        self._meshes = [body.mesh.boundary for body in run.case.bodies]
        self._points = [_sample_points(mesh) for mesh in self._meshes]
        self._is_convex = cache(lambda body: _is_convex(self._meshes[body]))
        self._sharp_edges = cache(lambda body: sharp_edges(self._meshes[body]))
        self._obstacles: list[Contact] = []  # the first contact that states each rigid obstacle
        for contact in run.case.contacts:
            listed = any(contact.obstacle == other.obstacle for other in self._obstacles)
            if isinstance(contact.obstacle, Plane | Circle) and not listed:
                self._obstacles.append(contact)
        # No point may cross the thinnest part of a body within one substep. Its thickness is
        # estimated by the least element, and by the body's volume over its surface area.
        self._resolutions = []
        for mesh, shape in zip(self._meshes, run.shapes, strict=True):
            if mesh.elements.size:
                thickness = shape.mass[0, 0] / mesh.measures.sum() if shape else np.inf
                self._resolutions.append(_RESOLUTION * min(mesh.diameters.min(), thickness))

    def _target(self, body: int, path: Floats, itself: bool = False) -> Target:
        """Return a body's boundary as a `Target`, with the node positions `path` (rows, nodes, d).

        `itself` says that the body's own points will be tested against it.
        """
        mesh = self._meshes[body]
        reference = mesh.true_points if itself else np.zeros((0, mesh.dimension))
        list_length = 4
        if mesh.dimension == 3:
            list_length = 8 + int(np.bincount(mesh.elements.ravel()).max())
        return Target(
            path=path,
            elements=np.array(mesh.elements, order="C"),
            reference=np.array(reference, order="C"),
            resolution=float(self._resolutions[body]),
            list_length=list_length,
        )

    def _in_plane(self, body: int, contact: Contact, path: Floats, time: Floats) -> Penetrations:
        """Find the nodes of a body that lie behind a contact's rigid plane."""
        plane = contact.obstacle
        assert isinstance(plane, Plane)
        depth = plane.height(time)[:, None] - path @ np.array(plane.normal)
        row, node = np.nonzero(depth > 0)
        return Penetrations(body, contact, row, depth[row, node], self._points[body][node], None)

    def _in_circle(
        self, body: int, contact: Contact, path: Floats, time: Floats, stride: int
    ) -> Penetrations:
        """Find the element of a body that a contact's rigid circle or sphere enters most deeply."""
        circle = contact.obstacle
        assert isinstance(circle, Circle)
        centre = np.column_stack([history_of(field, time) for field in circle.center])
        ball = Intruder(
            path=np.array(centre[:, None], float, order="C"),
            points=np.zeros((1, centre.shape[1]), np.int64),
            radius=np.array(history_of(circle.radius, time), float),
        )
        depth, element = penetration_depths(ball, self._target(body, path), stride)
        row = np.flatnonzero(depth)
        nodes = self._meshes[body].elements[element[row, 0]]
        return Penetrations(body, contact, row, depth[row, 0], nodes, None)

    def _in_body(self, body: int, other: int, paths: list[Floats], stride: int) -> Penetrations:
        """Find the nodes and element centres of a body that lie inside another body, or itself."""
        intruder = Intruder(paths[body], self._points[body], np.zeros(len(paths[body])))
        target = self._target(other, paths[other], itself=body == other)
        depth, element = penetration_depths(intruder, target, stride)
        row, point = np.nonzero(depth > 0)
        nodes = intruder.points[point]
        return Penetrations(body, other, row, depth[row, point], nodes, element[row, point])

    def _through_body(
        self, body: int, other: int, paths: list[Floats], stride: int
    ) -> Penetrations:
        """Find the sharp edges of a 3D body that pass through another body.

        Two sharp edges can cross with no node or element centre inside.
        """
        edges = self._sharp_edges(body)
        low, high = _bounding_box(paths[other])
        edge_low = paths[body].min(axis=0)[edges].min(axis=1)
        edge_high = paths[body].max(axis=0)[edges].max(axis=1)
        edges = edges[((edge_low < high) & (edge_high > low)).all(axis=1)]
        target = self._target(other, paths[other])
        depth, element, fraction = _edge_penetration_depths(paths[body], edges, target, stride)
        row, edge = np.nonzero(depth)
        # A point is reported as the mean of three nodes, which places it to a third of the edge.
        ends = (fraction[row, edge, None] > np.array([1, 3, 5]) / 6).astype(np.int64)
        nodes = edges[edge[:, None], ends]
        return Penetrations(body, other, row, depth[row, edge], nodes, element[row, edge])

    def _pairs_in_reach(self, paths: list[Floats]) -> list[list[int]]:
        """Return each pair of bodies of which the first may enter the second, or itself."""
        if len(paths) == 1:
            return [[0, 0]]
        low, high = np.array([_bounding_box(path) for path in paths]).swapaxes(0, 1)
        beyond = (low[:, None] > high).any(axis=2)
        bounded = np.array([mesh.bounded for mesh in self._meshes])
        return np.argwhere(~((beyond | beyond.T) & bounded)).tolist()  # type: ignore[no-any-return]

    def penetrations(self, chunk: slice) -> Iterator[Penetrations]:
        """Collective. Yield the penetrations during the steps of this rank's rows of a chunk."""
        run = self._run
        meshes = self._meshes
        if not len(meshes[0].elements):  # a full space has cracks, but no boundary
            return
        u, rows, stride = _displacement_path(run, chunk)
        if not len(rows):
            return
        time = rows * run.case.step
        paths = [
            np.ascontiguousarray(u[:, first : first + len(mesh.points)] + mesh.true_points)
            for first, mesh in zip(run.case.node_starts, meshes, strict=False)
        ]
        for body, contact in product(range(len(meshes)), self._obstacles):
            if isinstance(contact.obstacle, Plane):
                yield self._in_plane(body, contact, paths[body][1::stride], time[1::stride])
            else:
                yield self._in_circle(body, contact, paths[body], time, stride)
        for body, other in self._pairs_in_reach(paths):
            if body == other:
                if not self._is_convex(body):
                    yield self._in_body(body, body, paths, stride)
            else:
                yield self._in_body(body, other, paths, stride)
                if run.case.dimension == 3:
                    yield self._through_body(body, other, paths, stride)

"""Finds where the deformed bodies enter each other, themselves, or a rigid obstacle.

It shares nothing with contact/, and looks at all sides, whether a table names them or not.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Circle, Contact, Plane, history_of
from tdbem_mpi.geometry.features import creases
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.overlap import Guest, Host, depths
from tdbem_mpi.marching.review.run import Run


class Intrusions(NamedTuple):
    """Points of one body that are inside one other thing, with an entry for each point and row."""

    body: int
    other: int | Contact  # a body, or the first contact that states an obstacle
    row: Ints  # among the rows of the chunk
    depth: Floats
    nodes: Ints  # (entries, d), of `body`: the point is their mean
    element: Ints | None  # the nearest element of the other body


def _sample_points(mesh: Mesh) -> Ints:
    """The nodes and the centres. Aligned blocks can overlap with no node inside."""
    nodes = np.repeat(np.arange(len(mesh.points))[:, None], mesh.dimension, axis=1)
    return np.vstack([nodes, mesh.elements])


def _rows_before(run: Run, chunk: slice) -> Floats:
    """Collective. For each own row of a chunk, the displacement of the step before it."""
    comm, own = run.comm, run.own("displacement")
    sent = own[chunk]
    if comm.rank == comm.size - 1:  # rank 0 follows it in the next round, and starts with row 0
        sent = own[max(chunk.start - 1, 0) : chunk.stop - 1]
    got = comm.sendrecv(sent, (comm.rank + 1) % comm.size, source=(comm.rank - 1) % comm.size)
    if comm.rank == 0 and chunk.start == 0:
        got = np.concatenate([own[:1], got])
    return np.asarray(got[: len(own[chunk])])


def _path(run: Run, chunk: slice) -> tuple[Floats, Ints, int]:
    """Collective. Displacements in which each own row follows the step before it, their rows in
    the history, and the stride of the own rows, which start at 1.
    """
    own, rows = run.own("displacement"), run.rows_of(chunk)
    if run.comm.size == 1:
        rows = np.concatenate([np.maximum(rows[:1] - 1, 0), rows])
        return own[rows], rows, 1
    pairs = np.stack([_rows_before(run, chunk), own[chunk]], axis=1)
    rows = np.column_stack([np.maximum(rows - 1, 0), rows])
    return pairs.reshape(-1, *own.shape[1:]), rows.ravel(), 2


def _box(path: Floats) -> Floats:
    """The lowest and highest corner, (2, d)."""
    return np.array([(x.min(), x.max()) for x in path.T]).T


def _apart(first: Floats, second: Floats) -> bool:
    return bool((first[0] > second[1]).any() or (second[0] > first[1]).any())


def _is_flat(mesh: Mesh) -> bool:
    """Then no point faces an element, so the body cannot meet itself."""
    heights = (mesh.points - mesh.points[0]) @ mesh.normals[0]
    return bool(np.abs(heights).max() < 1e-7 * mesh.diameters.min())


class Search:
    def __init__(self, run: Run) -> None:
        self._run, self._meshes = run, [body.mesh.boundary for body in run.case.bodies]
        self._points = [_sample_points(mesh) for mesh in self._meshes]
        self._creases = cache(lambda body: creases(self._meshes[body]))
        self._obstacles: list[Contact] = []
        for contact in run.case.contacts:
            stated = any(contact.obstacle == other.obstacle for other in self._obstacles)
            if isinstance(contact.obstacle, Plane | Circle) and not stated:
                self._obstacles.append(contact)
        # No point may cross the thinnest part of a body between two looks.
        self._resolutions = [
            0.3
            * min(mesh.diameters.min(), shape.mass[0, 0] / mesh.measures.sum() if shape else np.inf)
            for mesh, shape in zip(self._meshes, run.shapes, strict=True)
            if mesh.elements.size
        ]

    def _host(self, body: int, path: Floats, itself: bool = False) -> Host:
        mesh = self._meshes[body]
        rest = np.array(mesh.true_points[: None if itself else 0], order="C")
        near = 4 if mesh.dimension == 2 else 8 + int(np.bincount(mesh.elements.ravel()).max())
        elements = np.array(mesh.elements, order="C")
        return Host(path, elements, rest, float(self._resolutions[body]), near)

    def _in_plane(self, body: int, contact: Contact, path: Floats, time: Floats) -> Intrusions:
        plane = contact.obstacle
        assert isinstance(plane, Plane)
        depth = plane.height(time)[:, None] - path @ np.array(plane.normal)
        row, node = np.nonzero(depth > 0)
        return Intrusions(body, contact, row, depth[row, node], self._points[body][node], None)

    def _in_circle(
        self, body: int, contact: Contact, path: Floats, time: Floats, stride: int
    ) -> Intrusions:
        circle = contact.obstacle
        assert isinstance(circle, Circle)
        centre = np.column_stack([history_of(field, time) for field in circle.center])
        point = np.zeros((1, centre.shape[1]), np.int64)
        radius = np.array(history_of(circle.radius, time), float)
        ball = Guest(np.array(centre[:, None], float, order="C"), point, radius)
        depth, element = depths(ball, self._host(body, path), stride)
        row = np.flatnonzero(depth)
        nodes = self._meshes[body].elements[element[row, 0]]
        return Intrusions(body, contact, row, depth[row, 0], nodes, None)

    def _in_body(self, body: int, other: int, paths: list[Floats], stride: int) -> Intrusions:
        guest = Guest(paths[body], self._points[body], np.zeros(len(paths[body])))
        depth, element = depths(guest, self._host(other, paths[other], body == other), stride)
        row, point = np.nonzero(depth > 0)
        nodes = guest.points[point]
        return Intrusions(body, other, row, depth[row, point], nodes, element[row, point])

    def _through_body(self, body: int, other: int, paths: list[Floats], stride: int) -> Intrusions:
        """Two creases can cross with no node or centre inside."""
        from tdbem_mpi.geometry.piercing import pierced  # the plane needs none of it

        edges, (low, high) = self._creases(body), _box(paths[other])
        least, most = paths[body].min(axis=0)[edges], paths[body].max(axis=0)[edges]
        edges = edges[((least.min(axis=1) < high) & (most.max(axis=1) > low)).all(axis=1)]
        depth, element, middle = pierced(
            paths[body], edges, self._host(other, paths[other]), stride
        )
        row, edge = np.nonzero(depth)
        ends = (middle[row, edge, None] > np.array([1, 3, 5]) / 6).astype(np.int64)
        nodes = edges[edge[:, None], ends]
        return Intrusions(body, other, row, depth[row, edge], nodes, element[row, edge])

    def intrusions(self, chunk: slice) -> Iterator[Intrusions]:
        """Collective. All that happen in the steps of some of this rank's rows."""
        run, meshes = self._run, self._meshes
        if not len(meshes[0].elements):  # the whole plane or space
            return
        u, rows, stride = _path(run, chunk)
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
        boxes = [_box(path) for path in paths] if len(paths) > 1 else []
        for body, other in product(range(len(meshes)), repeat=2):
            if body == other and _is_flat(meshes[body]):
                continue
            if body == other or not (meshes[other].bounded and _apart(boxes[body], boxes[other])):
                yield self._in_body(body, other, paths, stride)
                if body != other and run.case.dimension == 3:
                    yield self._through_body(body, other, paths, stride)

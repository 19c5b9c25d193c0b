"""Which overlaps matter, and what to do about them.

Finds where the deformed bodies enter each other, themselves, or a rigid obstacle.

It shares nothing with contact/, and looks at all sides, whether a table names them or not.

Whether the faces of a crack pass through each other, where no contact keeps them apart.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.casefile.conditions import ROUND
from tdbem_mpi.diagnostics.finished_run import (
    FinishedRun,
    body_label,
    contact_label,
    coordinates,
    first_greatest,
    quoted,
    refinement,
)
from tdbem_mpi.mesh.features import bulges, sharp_edges
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import WHOLE
from tdbem_mpi.mesh.penetration import Host, Intruder, penetration_depths
from tdbem_mpi.model.case import Body, Circle, Contact, OtherBody, Plane, history_of
from tdbem_mpi.runtime.parallel import CyclicArray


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


def _rows_before(run: FinishedRun, chunk: slice) -> Floats:
    """Collective. For each own row of a chunk, the displacement of the step before it."""
    comm = run.comm
    own = run.own("displacement")
    sent = own[chunk]
    if comm.rank == comm.size - 1:  # rank 0 follows it in the next round, and starts with row 0
        sent = own[max(chunk.start - 1, 0) : chunk.stop - 1]
    got = comm.sendrecv(sent, (comm.rank + 1) % comm.size, source=(comm.rank - 1) % comm.size)
    if comm.rank == 0 and chunk.start == 0:
        got = np.concatenate([own[:1], got])
    return np.asarray(got[: len(own[chunk])])


def _path(run: FinishedRun, chunk: slice) -> tuple[Floats, Ints, int]:
    """Collective. Displacements in which each own row follows the step before it, their rows in
    the history, and the stride of the own rows, which start at 1.
    """
    own = run.own("displacement")
    rows = run.rows_of(chunk)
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
    def __init__(self, run: FinishedRun) -> None:
        self._run = run
        self._meshes = [body.mesh.boundary for body in run.case.bodies]
        self._points = [_sample_points(mesh) for mesh in self._meshes]
        self._creases = cache(lambda body: sharp_edges(self._meshes[body]))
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
        ball = Intruder(np.array(centre[:, None], float, order="C"), point, radius)
        depth, element = penetration_depths(ball, self._host(body, path), stride)
        row = np.flatnonzero(depth)
        nodes = self._meshes[body].elements[element[row, 0]]
        return Intrusions(body, contact, row, depth[row, 0], nodes, None)

    def _in_body(self, body: int, other: int, paths: list[Floats], stride: int) -> Intrusions:
        guest = Intruder(paths[body], self._points[body], np.zeros(len(paths[body])))
        depth, element = penetration_depths(
            guest, self._host(other, paths[other], body == other), stride
        )
        row, point = np.nonzero(depth > 0)
        nodes = guest.points[point]
        return Intrusions(body, other, row, depth[row, point], nodes, element[row, point])

    def _through_body(self, body: int, other: int, paths: list[Floats], stride: int) -> Intrusions:
        """Two creases can cross with no node or centre inside."""
        from tdbem_mpi.mesh.penetration import edge_penetration_depths  # the plane needs none of it

        edges = self._creases(body)
        low, high = _box(paths[other])
        least = paths[body].min(axis=0)[edges]
        most = paths[body].max(axis=0)[edges]
        edges = edges[((least.min(axis=1) < high) & (most.max(axis=1) > low)).all(axis=1)]
        depth, element, middle = edge_penetration_depths(
            paths[body], edges, self._host(other, paths[other]), stride
        )
        row, edge = np.nonzero(depth)
        ends = (middle[row, edge, None] > np.array([1, 3, 5]) / 6).astype(np.int64)
        nodes = edges[edge[:, None], ends]
        return Intrusions(body, other, row, depth[row, edge], nodes, element[row, edge])

    def intrusions(self, chunk: slice) -> Iterator[Intrusions]:
        """Collective. All that happen in the steps of some of this rank's rows."""
        run = self._run
        meshes = self._meshes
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


_OF_JUMP = 0.05  # of the crack's greatest jump
_FACES_OF_DEFORMATION = (
    1e-3  # of the body's; a crack that the load leaves shut has only errors to show
)


def _depths(run: FinishedRun, body: int, elements: Ints, u: Floats) -> Floats:
    """n . jump at the centres of some elements, (rows, elements)."""
    mesh = run.case.bodies[body].mesh
    jumps = u[:, mesh.elements[elements]].mean(axis=2)
    return np.asarray(np.einsum("sed,ed->se", jumps, mesh.normals[elements]))


def _crossing(run: FinishedRun, body: int, name: str, elements: Ints) -> list[str]:
    mesh = run.case.bodies[body].mesh
    own = run.own("displacement")[:, run.nodes(body)]
    nodes = np.unique(mesh.elements[mesh.cracks[name]])
    deepest = np.zeros(run.case.steps + 1)
    allowed = 0.0
    for chunk in run.chunks():
        u = np.abs(run.deformation(body, chunk))
        deepest[run.rows_of(chunk)] = _depths(run, body, elements, own[chunk]).max(axis=1)
        scales = _OF_JUMP * u[:, nodes].max(initial=0), _FACES_OF_DEFORMATION * u.max(initial=0)
        allowed = max(allowed, *scales)
    deepest = run.comm.allreduce(deepest)
    rounding = 1e-12 * mesh.diameters[elements].max()
    serious = deepest > max(run.comm.allreduce(allowed, MPI.MAX), rounding)
    if not serious.any():
        return []
    row = int(serious.argmax())
    u = run.row("displacement", row)[None, run.nodes(body)]
    element = elements[first_greatest(_depths(run, body, elements, u)[0])]
    at = coordinates(mesh.points[mesh.elements[element]].mean(axis=0), mesh.sizes[element])
    side = ".".join(filter(None, [run.case.bodies[body].name, name]))
    return [
        f"The faces of crack '{name}' pass through each other at t = {row * run.case.step:.4g},"
        f" near ({at}), and the depth reaches {deepest.max():.3g}. Add a [[contact]] with on ="
        f" {quoted(side)}; or, if the crack is a slit with room to close, give it overlap ="
        ' "intended".'
    ]


def crossed_faces(run: FinishedRun) -> list[str]:
    """Collective."""
    case = run.case
    found = []
    for index, body in enumerate(case.bodies):
        loose = body.mesh.crack_elements.copy()
        for contact in (contact for contact in case.contacts if contact.body == index):
            loose[contact.elements] = False
        for name, elements in body.mesh.cracks.items():
            if name not in case.overlaps_intended and loose[elements].any():
                found += _crossing(run, index, name, elements[loose[elements]])
    return found


_OF_ELEMENT = 0.05
# A hard impact deforms by far less than an element, so an overlap is measured against that too.
# Sides that a table names may overlap a little, as their gap is constrained only in the mean.
_OF_DEFORMATION = 0.3
_OF_DEFORMATION_IF_NAMED = 1.0
_ROUNDING = 1e-4  # of an element


@dataclass(frozen=True, eq=False)
class _Finding:
    """The first overlap of two things that matters."""

    row: int
    body: int
    other: int | Contact
    nodes: Ints  # of `body`
    element: int | None  # of the other body
    place: Floats
    size: float  # of the elements there
    table: Contact | None  # the one that names both sides


def _at_nodes(mesh: Mesh, values: Floats) -> Floats:
    """The greatest value of the elements around each node."""
    found = np.full(len(mesh.points), -np.inf)
    np.maximum.at(found, mesh.elements, values[:, None])
    return found


def _among(mesh: Mesh, elements: Ints, nodes: Ints) -> Bools:
    member = np.zeros(len(mesh.points), dtype=bool)
    member[mesh.elements[elements]] = True
    return member[nodes]


def _tables(run: FinishedRun, found: Intrusions) -> Ints:
    """For each entry, the index of a contact that should have prevented it, or -1."""
    bodies = run.case.bodies
    tables = np.full(len(found.row), -1)
    mesh = bodies[found.body].mesh
    for index, contact in enumerate(run.case.contacts):
        obstacle = contact.obstacle
        if isinstance(found.other, Contact):
            if contact.body == found.body and obstacle == found.other.obstacle:
                tables[_among(mesh, contact.elements, found.nodes).all(axis=1)] = index
        elif isinstance(obstacle, OtherBody):
            sides = {contact.body: contact.elements, obstacle.body: obstacle.elements}
            if sides.keys() == {found.body, found.other}:
                host = bodies[found.other].mesh
                facing = _among(host, sides[found.other], host.elements[found.element]).any(axis=1)
                tables[_among(mesh, sides[found.body], found.nodes).all(axis=1) & facing] = index
    return tables


def _side(body: Body, nodes: Ints) -> str:
    """What a table should name so as to cover some nodes. No rigid obstacle may meet a support."""
    sides = body.mesh.sides.items() if body.displacements else ()
    name = next((name for name, e in sides if _among(body.mesh, e, nodes).all()), WHOLE)
    return quoted(f"{body.name}.{name}" if body.name else name)


def _remedy(run: FinishedRun, found: _Finding) -> str:
    bodies = run.case.bodies
    other = found.other
    body = bodies[found.body]
    if other == found.body:
        return "A body has no contact with itself. Widen the gap, or lower the loads."
    if found.table:
        if any(_among(body.mesh, s.elements, found.nodes).any() for s in body.displacements):
            return "A support holds it there. Keep the obstacle clear of the supports."
        at = body.mesh.true_points[found.nodes].mean(axis=0)
        radius = found.size * (2 if run.case.dimension == 2 else 1)  # triangles go by its square
        return (
            f"{contact_label(found.table)} does not resolve it. Halve time.step, and add"
            f" {refinement(body, at, radius, found.size / 4)}."
        )
    sides = [_side(body, found.nodes)]
    if isinstance(other, Contact):
        return (
            "No table names that side for it. Give a [[contact]] with this obstacle"
            f" on = {sides[0]}; or, if the obstacle is not meant to reach there,"
            " state it as a clearance."
        )
    sides.append(_side(bodies[other], bodies[other].mesh.elements[found.element]))
    on, against = sides
    return (
        f"No table names those sides. Add a [[contact]] with on = {on} and against = {against},"
        " in place of any that names a part of both."
    )


def _message(run: FinishedRun, found: _Finding, depth: float) -> str:
    bodies = run.case.bodies
    other = found.other
    if isinstance(other, Contact):
        kind = "plane" if isinstance(other.obstacle, Plane) else ROUND[run.case.dimension]
        what = f"the {kind} of {contact_label(other)}"
    else:
        what = "itself" if other == found.body else body_label(bodies[other])
    return (
        f"Overlap: {body_label(bodies[found.body])} enters {what} at t ="
        f" {found.row * run.case.step:.4g}, near ({coordinates(found.place, found.size)}), and the"
        f" depth reaches {depth:.3g}. The result is wrong from then on. {_remedy(run, found)}"
    )


class _Judge:
    """Keeps, of this rank's rows, the depths and the first overlap of each pair that matters."""

    def __init__(self, run: FinishedRun) -> None:
        self._run = run
        self.depth, self.ratio = np.zeros((2, len(run.own("displacement"))))
        self.first: dict[tuple[int, int], _Finding] = {}
        self.deepest: dict[tuple[int, int], float] = {}
        self._bulges = cache(lambda body: bulges(run.case.bodies[body].mesh))
        self._deformations = np.zeros(len(run.case.bodies))
        for body, chunk in ((b, c) for b in range(len(run.case.bodies)) for c in run.chunks()):
            largest = np.abs(run.deformation(body, chunk)).max(initial=0)
            self._deformations[body] = max(self._deformations[body], largest)
        run.comm.Allreduce(MPI.IN_PLACE, self._deformations, MPI.MAX)

    def add(self, found: Intrusions, chunk: slice) -> None:
        run = self._run
        other = found.other
        mesh = run.case.bodies[found.body].mesh
        deformation = self._deformations[found.body]
        size = _at_nodes(mesh, mesh.diameters)[found.nodes].min(axis=1)
        if not (found.depth > 1e-9 * size).any():
            return
        bulge = _at_nodes(mesh, self._bulges(found.body))[found.nodes].min(axis=1)
        hollow = np.maximum(-bulge, 0)
        chords = np.abs(bulge)
        if isinstance(other, Contact):
            pair = found.body, -1 - run.case.contacts.index(other)
        else:
            pair = min(found.body, other), max(found.body, other)
            size = np.maximum(size, run.case.bodies[other].mesh.diameters[found.element])
            bulge = self._bulges(other)[found.element]
            hollow = hollow + np.maximum(-bulge, 0)
            chords = chords + np.abs(bulge)
            deformation = max(deformation, self._deformations[other])
        # The chords of a hollow curve cut into whatever fits it.
        depth = np.where(found.depth > 1e-9 * size, found.depth - 1.1 * hollow, 0)
        np.maximum.at(self.depth[chunk], found.row, depth)
        np.maximum.at(self.ratio[chunk], found.row, depth / size)

        tables = _tables(run, found)
        named = _OF_DEFORMATION_IF_NAMED * deformation + chords
        allowed = np.where(tables < 0, _OF_DEFORMATION * deformation, named)
        serious = depth > np.clip(allowed, _ROUNDING * size, _OF_ELEMENT * size)
        if not serious.any():
            return
        self.deepest[pair] = max(self.deepest.get(pair, 0), depth[serious].max())
        earliest = found.row[serious].min()
        row = int(run.rows_of(chunk)[earliest])
        if pair not in self.first or row < self.first[pair].row:
            i = first_greatest(depth * (serious & (found.row == earliest)))
            u = run.own("displacement")[chunk][earliest, run.nodes(found.body)]
            self.first[pair] = _Finding(
                row,
                found.body,
                other,
                found.nodes[i],
                None if found.element is None else int(found.element[i]),
                (mesh.true_points + u)[found.nodes[i]].mean(axis=0),
                float(size[i]),
                run.case.contacts[tables[i]] if tables[i] >= 0 else None,
            )


def review_overlaps(run: FinishedRun) -> tuple[dict[str, CyclicArray], list[str]]:
    """Collective. The datasets of /overlap, and the warnings."""
    search = Search(run)
    judge = _Judge(run)
    comm = run.comm
    for chunk in run.chunks():
        for found in search.intrusions(chunk):
            if found.row.size:
                judge.add(found, chunk)
    deepest: dict[tuple[int, int], float] = {}
    for pair, depth in (item for own in comm.allgather(judge.deepest) for item in own.items()):
        deepest[pair] = max(depth, deepest.get(pair, 0))
    own = [(f.row, pair, _message(run, f, deepest[pair])) for pair, f in judge.first.items()]
    first: dict[tuple[int, int], str] = {}
    for _, pair, message in sorted(item for items in comm.allgather(own) for item in items):
        first.setdefault(pair, message)
    rows = run.case.steps + 1
    histories = {"overlap/depth": judge.depth, "overlap/ratio": judge.ratio}
    return {name: CyclicArray(own, rows, comm) for name, own in histories.items()}, list(
        first.values()
    )

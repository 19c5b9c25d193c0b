"""From a model's faces to the triangles of one surface, open or closed, and not yet oriented.

Merging the nodes that a file has more than once, exactly or but for rounding.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh import topology
from tdbem_mpi.mesh.io.raw_mesh import NONE, FileError, Model
from tdbem_mpi.runtime.messages import format_point


@dataclass(frozen=True, eq=False)
class Surface:
    points: Floats  # (nodes, 3), not all of them in use
    triangles: Ints  # (triangles, 3)
    names: tuple[str, ...]  # of the sides
    members: Bools  # (triangles, sides)

    @cached_property
    def corners(self) -> Floats:
        return self.points[self.triangles]

    @cached_property
    def areas(self) -> Floats:
        return np.asarray(np.linalg.norm(area_vectors(self.corners), axis=1))

    @cached_property
    def normals(self) -> Floats:
        return area_vectors(self.corners) / self.areas[:, None]

    @cached_property
    def aspects(self) -> Floats:
        """Each triangle's length over its height."""
        return np.asarray(edge_lengths(self.corners).max(axis=1) / heights(self.corners))

    @cached_property
    def size(self) -> float:
        return size_of(self.corners.reshape(-1, 3))

    def place(self, point: Floats) -> str:
        """For a message, without the digits that rounding leaves."""
        return format_point(np.round(point, 6 - int(np.floor(np.log10(self.size)))))

    def compact(self) -> "Surface":
        """With only the nodes in use."""
        used, triangles = np.unique(self.triangles, return_inverse=True)
        return replace(self, points=self.points[used], triangles=triangles.reshape(-1, 3))

    def part(self, kept: Bools) -> "Surface":
        return replace(self, triangles=self.triangles[kept], members=self.members[kept])


def size_of(points: Floats) -> float:
    return float(np.linalg.norm(np.ptp(points, axis=0)))


def area_vectors(corners: Floats) -> Floats:
    """Each triangle's normal times its area."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def edge_lengths(corners: Floats) -> Floats:
    return np.asarray(np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2))


def heights(corners: Floats) -> Floats:
    """Over each triangle's longest edge."""
    areas = np.linalg.norm(area_vectors(corners), axis=1)
    return np.asarray(2 * areas / edge_lengths(corners).max(axis=1))


def outer_rows(model: Model, rows: Ints) -> Ints:
    """The faces that bound one volume only. Where there is no volume, each face once."""
    rows = np.unique(rows)
    bounding = rows[model.owners[rows] != NONE]
    rows = bounding if bounding.size else rows
    _, first, uses = np.unique(
        topology.face_labels(model.faces[rows]), return_index=True, return_counts=True
    )
    return np.sort(rows[first[uses == 1] if bounding.size else first])


def _halves(points: Floats, quads: Ints) -> Ints:
    """(quads, 2, 3), cut along the shorter diagonal unless that lies outside."""
    cuts = quads[:, [[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]]]
    areas = area_vectors(points[cuts.reshape(-1, 3)]).reshape(-1, 2, 2, 3)
    inside = (areas[:, :, 0] * areas[:, :, 1]).sum(axis=2) > 0
    lengths = np.linalg.norm(points[quads[:, 2:]] - points[quads[:, :2]], axis=2)
    shorter = lengths[:, 1] < lengths[:, 0] * (1 - 1e-6)  # rounding must not choose
    second = np.where(inside[:, 0] == inside[:, 1], shorter, inside[:, 1])
    return np.asarray(cuts[np.arange(len(quads)), second.astype(int)])


def triangles_of(points: Floats, faces: Ints) -> tuple[Ints, Ints]:
    """The triangles with three different corners, and the face of each."""
    quad = faces[:, 3] != NONE
    triangles = np.concatenate([faces[~quad, :3], _halves(points, faces[quad]).reshape(-1, 3)])
    parents = np.concatenate([np.flatnonzero(~quad), np.repeat(np.flatnonzero(quad), 2)])
    order = np.argsort(parents, kind="stable")
    order = order[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)[order]]
    return triangles[order], parents[order]


def _quartered(model: Model, faces: Ints) -> tuple[Floats, Ints, Ints]:
    """Four faces for each curved one: the points, the faces, and the parent of each."""
    points = [model.points]
    found = []
    triangle = faces[:, 3] == NONE
    groups = faces[triangle, :3], faces[~triangle]
    ends = np.concatenate(
        [np.stack([g, np.roll(g, -1, axis=1)], -1).reshape(-1, 2) for g in groups]
    )
    labels = topology.labels_of(np.sort(ends, axis=1))
    edges = ends[np.unique(labels, return_index=True)[1]]
    points.append(model.points[edges].mean(axis=1) + model.bulges_of(edges)[:, 0])
    middles = np.where(ends[:, 0] == ends[:, 1], ends[:, 0], len(model.points) + labels)
    small, large = np.split(middles, [groups[0].size])
    nodes = np.column_stack([groups[0], small.reshape(-1, 3), np.full(len(groups[0]), NONE)])
    found.append(nodes[:, [[0, 3, 5, 6], [3, 1, 4, 6], [5, 4, 2, 6], [3, 4, 5, 6]]])
    centres = sum(map(len, points)) + np.arange(len(groups[1]))
    points.append(model.points[groups[1]].mean(axis=1) + model.bulges_of(groups[1]).sum(axis=1) / 2)
    nodes = np.column_stack([groups[1], large.reshape(-1, 4), centres])
    found.append(nodes[:, [[0, 4, 8, 7], [4, 1, 5, 8], [8, 5, 2, 6], [7, 8, 6, 3]]])
    parents = np.repeat(np.concatenate([np.flatnonzero(triangle), np.flatnonzero(~triangle)]), 4)
    return np.concatenate(points), np.concatenate(found).reshape(-1, 4), parents


def _members(model: Model, rows: Ints) -> tuple[tuple[str, ...], Bools]:
    """The sides' names, and which of these faces each one has, (faces, sides)."""
    labels = topology.face_labels(model.faces)
    faces = model.faces[rows]
    masks = {name: np.isin(labels[rows], labels[own]) for name, own in model.sides.items()}
    for name, nodes in model.node_sets.items():
        masks[name] = (np.isin(faces, nodes) | (faces == NONE)).all(axis=1)
    return tuple(masks), np.array(list(masks.values()), dtype=bool).reshape(-1, len(rows)).T


def _without_caps(surface: Surface) -> Surface:
    """Exporters close a T-junction with a triangle of no area. Cut its neighbour in two instead."""
    triangles = surface.triangles.copy()
    members = surface.members.copy()
    thin = 1e-6 * surface.size
    for _ in range(20):  # caps may lie on one another
        corners = surface.points[triangles]
        lengths = edge_lengths(corners)
        caps = heights(corners) < np.minimum(thin, 1e-4 * lengths.min(axis=1))
        if not caps.any():
            break
        edges = topology.edges_of(triangles)
        taken = np.zeros(len(triangles), dtype=bool)
        twin = np.full(triangles.size, NONE)
        twin[edges.first] = edges.second
        twin[edges.second] = edges.first
        for cap in np.flatnonzero(caps):
            k = lengths[cap].argmax()
            other, j = divmod(twin[3 * cap + k], 3)
            waits = caps[other] and lengths[other].argmax() != j
            if edges.uses[3 * cap + k] != 2 or taken[[cap, other]].any() or waits:
                continue
            middle = triangles[cap, k - 1]
            start, end, apex = np.roll(triangles[other], -j)
            triangles[cap] = (start, middle, apex)
            triangles[other] = (middle, end, apex)
            members[cap] = members[other]
            taken[[cap, other]] = True
    return replace(surface, triangles=triangles, members=members)


def surface_of(model: Model, rows: Ints, curved: bool) -> Surface:
    """Of a welded model's outer faces. `curved` passes it through the middles of their edges."""
    rows = outer_rows(model, rows)
    points = model.points
    faces = model.faces[rows]
    parents = np.arange(len(rows))
    if curved and model.bulges:
        points, faces, parents = _quartered(model, faces)
    triangles, sources = triangles_of(points, faces)
    if not len(triangles):
        raise FileError("has no boundary with an area. Check it for cells that stand twice.")
    names, members = _members(model, rows)
    return _without_caps(Surface(points, triangles, names, members[parents[sources]]))


_SAME_PLACE = 1e-9  # of the size: any two nodes this close are one
_SEAMS = 1e-6, 1e-5, 1e-4  # the same for nodes on open edges, since files round their numbers


def _merged(model: Model, nodes: Ints, reach: float) -> Model:
    """The lowest of `nodes` stands for all those within reach of it."""
    place = topology.labels_of(model.points[nodes])  # an STL file repeats each node many times
    distinct = nodes[np.unique(place, return_index=True)[1]]
    pairs = KDTree(model.points[distinct]).query_pairs(reach, output_type="ndarray")
    label = topology.components(len(distinct), pairs[:, 0], pairs[:, 1])[place]
    number = np.arange(len(model.points))
    number[nodes] = nodes[np.unique(label, return_index=True)[1]][label]
    return model.renumbered(number)


def _open_nodes(model: Model, rows: Ints) -> Ints:
    edges = topology.edges_of(triangles_of(model.points, model.faces[outer_rows(model, rows)])[0])
    return np.unique(edges.ends[edges.uses == 1])


def welded(model: Model, rows: Ints) -> Model:
    """The model with the nodes of these faces merged. A touching body keeps its own."""
    faces = model.faces[rows]
    nodes = np.unique(faces[faces != NONE])
    points = model.points[nodes]
    if not (np.abs(points) < 1e30).all():
        raise FileError("has coordinates that are not finite. Export it again.")
    size = size_of(points)
    if size < 1e-30 or np.abs(points).max() > 1e9 * size:
        raise FileError(
            f"has a size, {size:g}, that is lost in the rounding of its coordinates. Check them "
            "and the scale, or move the body toward the origin."
        )
    model = _merged(model, nodes, _SAME_PLACE * size + 4e-15 * np.abs(points).max())
    for reach in _SEAMS:
        if not (rim := _open_nodes(model, rows)).size:
            break
        trial = _merged(model, rim, reach * size)
        if reach == _SEAMS[0] or not _open_nodes(trial, rows).size:
            model = trial
    return model

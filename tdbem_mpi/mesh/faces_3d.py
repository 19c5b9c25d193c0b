"""The faces of a 3D `RawMesh`, and the triangulated surface of any selection of them.

`faces_of` lists every face of every cell, and resolves the groups and sets to rows of that list.
`merge_nodes` joins the nodes that a mesh has twice. `triangulate` keeps the faces that belong to
one cell only, which are the boundary, and splits them into flat triangles.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh import topology
from tdbem_mpi.mesh.io.raw_mesh import (
    EDGES,
    FACES,
    LARGEST_COORDINATE,
    NONE,
    Block,
    CellSet,
    MeshError,
    RawMesh,
    Sets,
    concatenated,
    listing,
)
from tdbem_mpi.mesh.proximity import bounding_diagonal
from tdbem_mpi.mesh.rounding import Rounding, rounding_of
from tdbem_mpi.mesh.surface_3d import Triangulation, area_vectors, edge_lengths, heights

# Distances, relative to the body's size, within which nodes are merged. The first applies to all
# nodes. The others are tried in turn on the nodes of open edges, since files round their numbers.
_COINCIDENT = 1e-9
_SEAM_TOLERANCES = 1e-6, 1e-5, 1e-4


class Region(NamedTuple):
    """A part of a mesh that the case key `region` can choose as the body."""

    name: str
    number: int | None
    rows: Ints  # its faces, as row numbers of `FaceMesh.faces`
    fault: str = ""  # if it cannot be used, the text of the `MeshError`
    left_out: Sequence[str] = ()  # what the file has in it that is no part of the body


class CurvedEdges(NamedTuple):
    """The edges of higher-order cells, and the vector from each chord's middle to the edge's."""

    edges: Ints  # (edges, 2)
    offsets: Floats  # (edges, 3)


@dataclass(frozen=True, eq=False)
class FaceMesh:
    """All faces of a mesh's volume cells, interior ones too, and all its surface cells."""

    points: Floats  # (nodes, 3)
    faces: Ints  # (faces, 4): their corners; the fourth of a triangle is NONE
    owners: Ints  # (faces,): a label of the volume cell or Gmsh volume that each bounds, or NONE
    default_region: Region  # the body, if the case names no region
    regions: Sequence[Region] = ()
    sides: dict[str, Ints] = field(default_factory=dict)  # rows of `faces`
    node_sets: dict[str, Ints] = field(default_factory=dict)  # sides that are given by their nodes
    curved: CurvedEdges | None = None
    rounding: Rounding = field(default_factory=Rounding)
    # The faces (count, 4) that `without_cracks` took out.
    cracks: Ints = field(default_factory=lambda: np.zeros((0, 4), dtype=np.int64))
    # As in `Sets`.
    traits: Mapping[str, Sequence[Region]] = field(default_factory=dict)
    short_names: Mapping[str, str] = field(default_factory=dict)
    unread_sides: Mapping[str, str] = field(default_factory=dict)

    def renumbered(self, number: Ints) -> "FaceMesh":
        """Return the mesh in which node i is replaced by node number[i]."""
        return replace(
            self,
            faces=np.where(self.faces == NONE, NONE, number[self.faces]),
            cracks=np.where(self.cracks == NONE, NONE, number[self.cracks]),
            node_sets={name: number[nodes] for name, nodes in self.node_sets.items()},
            curved=self.curved and self.curved._replace(edges=number[self.curved.edges]),
        )

    def scaled(self, factor: float) -> "FaceMesh":
        curved = self.curved and self.curved._replace(offsets=self.curved.offsets * factor)
        rounding = self.rounding._replace(step=self.rounding.step * factor)
        return replace(self, points=self.points * factor, curved=curved, rounding=rounding)

    @cached_property
    def _offset_table(self) -> tuple[Ints, Floats]:
        """The curved edges, each coded as one integer and sorted, and their `curved.offsets`."""
        assert self.curved is not None
        codes, first = np.unique(self._edge_codes(self.curved.edges), return_index=True)
        return codes, self.curved.offsets[first]

    def _edge_codes(self, edges: Ints) -> Ints:
        return np.asarray(edges.min(axis=-1) * len(self.points) + edges.max(axis=-1))

    def midside_offsets(self, polygons: Ints) -> Floats:
        """Return (polygons, corners, 3): how far the middle of each edge lies off its chord.

        Edge k runs from corner k to the next. A straight edge has the offset 0.
        """
        codes, offsets = self._offset_table
        wanted = self._edge_codes(np.stack([polygons, np.roll(polygons, -1, axis=1)], axis=-1))
        found = np.minimum(np.searchsorted(codes, wanted), len(codes) - 1)
        return np.asarray(offsets[found] * (codes[found] == wanted)[..., None])


def _curved_edges(raw: RawMesh) -> CurvedEdges | None:
    """Evaluate the edges of all higher-order cells at their middles, by Lagrange interpolation."""
    edges = []
    offsets = []
    for block in raw.blocks_of(2) + raw.blocks_of(3):
        order = block.cell.order
        if order == 1:
            continue
        knots = np.array([0, order, *range(1, order)]) / order
        weights = np.empty(order + 1)
        for k, knot in enumerate(knots):
            others = np.delete(knots, k)
            weights[k] = np.prod((0.5 - others) / (knot - others))
        weights[:2] -= 0.5  # minus the middle of the chord
        for k, edge in enumerate(EDGES[block.cell.shape]):
            inner = block.cell.corners + (order - 1) * k + np.arange(order - 1)
            nodes = block.nodes[:, [*map(int, edge), *inner]]
            edges.append(nodes[:, :2])
            offsets.append(weights @ (raw.points[nodes] - raw.points[nodes[:, :1]]))
    return CurvedEdges(np.concatenate(edges), np.concatenate(offsets)) if edges else None


class _FaceList:
    """Collects the faces of cells, block by block."""

    def __init__(self) -> None:
        self._faces: list[Ints] = []
        self._owners: list[Ints] = []
        self._count = 0

    def add(self, shape: str, nodes: Ints, volume: int = NONE) -> Ints:
        """Add the faces of some cells, and return their rows (cells, faces of a cell).

        `volume` is the Gmsh volume that these cells bound, if they are surface cells.
        """
        table = np.array([[*map(int, face), NONE][:4] for face in FACES[shape]])
        rows = self._count + np.arange(len(nodes) * len(table)).reshape(-1, len(table))
        self._faces.append(np.where(table == NONE, NONE, nodes[:, table]).reshape(-1, 4))
        owners = rows[:, 0] if len(table) > 1 else np.full(len(nodes), volume)
        self._owners.append(np.repeat(owners, len(table)))
        self._count += rows.size
        return rows

    def face_mesh(self, raw: RawMesh) -> FaceMesh:
        """Return the faces without sides. The default region is all volumes, or else all faces."""
        owners = concatenated(self._owners)
        rows = np.flatnonzero(owners != NONE) if owners.max() != NONE else np.arange(len(owners))
        faces = np.concatenate(self._faces)
        return FaceMesh(
            raw.points,
            faces,
            owners,
            Region("", None, rows),
            curved=_curved_edges(raw),
            rounding=rounding_of(raw.points),
        )


def _add_volume_cells(raw: RawMesh, face_list: _FaceList) -> list[tuple[Block, Ints]]:
    """Add the faces of the volume cells, and return each block with the rows of its faces.

    Gmsh's format 2.2 repeats a cell for each of its groups, but its faces must be added once.
    """
    added = []
    for cell in dict.fromkeys(block.cell for block in raw.blocks_of(3)):
        blocks = [block for block in raw.blocks_of(3) if block.cell == cell]
        nodes = np.concatenate([block.nodes[:, : cell.corners] for block in blocks])
        distinct, which = np.unique(nodes, axis=0, return_inverse=True)
        rows = face_list.add(cell.shape, distinct)[which.ravel()]
        cuts = np.cumsum([len(block.nodes) for block in blocks])[:-1]
        added += [(b, own.ravel()) for b, own in zip(blocks, np.split(rows, cuts), strict=True)]
    return added


def _volumes_from_cells(raw: RawMesh, cells: list[tuple[Block, Ints]]) -> dict[int, Region]:
    """Return each Gmsh volume, by its number, as the faces of its volume cells."""
    parts: dict[int, list[Ints]] = {number: [] for number in raw.entities_of(3)}
    for block, rows in cells:
        parts.setdefault(block.entity, []).append(rows)
    fault = (
        "has no elements in its volume {}. Mesh it again with gmsh -3, and mend what it reports."
    )
    return {
        n: Region(str(n), n, concatenated(own), "" if own else fault.format(n))
        for n, own in parts.items()
    }


def _volumes_from_surfaces(raw: RawMesh, face_list: _FaceList) -> dict[int, Region]:
    """Return each Gmsh volume, by its number, as the surface cells that bound it.

    A file without volume cells still tells, in format 4.1, which surfaces bound each volume.
    """
    blocks: dict[int, list[Block]] = {}
    for block in raw.blocks_of(2):
        blocks.setdefault(block.entity, []).append(block)
    volumes = {}
    for number, volume in raw.entities_of(3).items():
        own = [block for surface in volume.boundary for block in blocks.get(surface, ())]
        rows = concatenated([face_list.add(b.cell.shape, b.nodes, number).ravel() for b in own])
        unsaved = sorted(set(volume.boundary) - blocks.keys())
        fault = (
            f"has no elements on the surfaces {listing(unsaved)} of its volume {number}. Gmsh "
            "saves only what is in a physical group: put them in a Physical Surface, or mesh it "
            "with gmsh -2 -save_all."
        )
        volumes[number] = Region(str(number), number, rows, fault if unsaved else "")
    return volumes


def _union(name: str, number: int | None, parts: Iterable[Region]) -> Region:
    """Return the region of all the faces of `parts`. It has the first fault that any part has."""
    parts = list(parts)
    fault = next((part.fault for part in parts if part.fault), "")
    return Region(name, number, concatenated([part.rows for part in parts]), fault)


def _group(number: int, name: str, cells: list[tuple[Block, Ints]]) -> Region:
    """Return the faces of the blocks in the physical group `number`, as a region."""
    return Region(
        name, number, concatenated([rows for block, rows in cells if number in block.groups])
    )


def _sides_by_name(regions: Iterable[Region]) -> dict[str, Ints]:
    """Return the face numbers of each side. Regions with equal names form one side."""
    parts: dict[str, list[Ints]] = {}
    for region in regions:
        parts.setdefault(region.name, []).append(region.rows)
    return {name: concatenated(rows) for name, rows in parts.items()}


def _faces_with_groups(raw: RawMesh) -> FaceMesh:
    """Return the faces of a mesh with physical groups. A surface group is a side and a region."""
    if not raw.blocks_of(2) and not raw.blocks_of(3):
        raise MeshError(
            "has no surface or volume elements. Mesh it with gmsh -2, and put the body's surfaces "
            "in a Physical Surface. A 2D body must lie in the x-y plane."
        )
    face_list = _FaceList()
    surfaces = [(b, face_list.add(b.cell.shape, b.nodes).ravel()) for b in raw.blocks_of(2)]
    cells = _add_volume_cells(raw, face_list)
    volumes = _volumes_from_cells(raw, cells) if cells else _volumes_from_surfaces(raw, face_list)
    mesh = face_list.face_mesh(raw)
    surface_groups = [_group(number, name, surfaces) for number, name in raw.groups(2).items()]
    mesh = replace(mesh, sides=_sides_by_name(surface_groups))
    if raw.from_arrays:  # their group numbers are not the user's, and must choose no body
        return mesh
    entities = raw.entities_of(3)
    volume_groups = []
    for number, name in raw.groups(3).items():
        if entities:
            members = [volumes[n] for n in entities if number in entities[n].groups]
            volume_groups.append(_union(name, number, members))
        else:
            volume_groups.append(_group(number, name, cells))
    grouped = [volumes[n] for n, entity in entities.items() if entity.groups]
    default = _union("", None, grouped or [v for v in volumes.values() if v.rows.size])
    if grouped and cells:
        ungrouped = [n for n in entities if volumes[n].rows.size and not entities[n].groups]
        default = default._replace(
            left_out=[f"volume {n} (in no physical group)" for n in ungrouped]
        )
    return replace(
        mesh,
        default_region=default if default.rows.size else mesh.default_region,
        regions=[*(volume_groups or volumes.values()), *surface_groups],
    )


def _faces_with_sets(raw: RawMesh, sets: Sets) -> FaceMesh:
    """Return the faces of a mesh whose regions and sides are sets of cells, faces and nodes."""
    if not raw.blocks:
        raise MeshError("has no surface or volume elements. Export a mesh of the whole body.")
    face_list = _FaceList()
    most_faces = max(map(len, FACES.values()))
    parts = []
    for block in raw.blocks:
        rows = face_list.add(block.cell.shape, block.nodes)
        parts.append(np.pad(rows, [(0, 0), (0, most_faces - rows.shape[1])], constant_values=NONE))
    rows_of_cells = np.concatenate(parts)

    def as_region(cell_set: CellSet) -> Region:
        rows = rows_of_cells[cell_set.cells]
        wanted = rows != NONE
        if cell_set.faces is not None:
            face = cell_set.faces[:, None]
            wanted &= (face == NONE) | (face == np.arange(most_faces))
        left_out = [f"{kind} elements" for kind in cell_set.left_out]
        return Region(cell_set.name, cell_set.number, rows[wanted], cell_set.fault, left_out)

    mesh = face_list.face_mesh(raw)
    return replace(
        mesh,
        default_region=mesh.default_region if sets.whole is None else as_region(sets.whole),
        traits={kind: list(map(as_region, own)) for kind, own in sets.traits.items()},
        short_names=sets.short_names,
        unread_sides=sets.unread_sides,
        regions=[as_region(cell_set) for cell_set in sets.regions],
        sides=_sides_by_name(map(as_region, sets.sides)),
        node_sets=dict(sets.node_sets),
    )


def faces_of(raw: RawMesh) -> FaceMesh:
    """Return all faces of a 3D mesh, with its regions and sides."""
    return _faces_with_groups(raw) if raw.sets is None else _faces_with_sets(raw, raw.sets)


def boundary_rows(mesh: FaceMesh, rows: Ints) -> Ints:
    """Return those of the faces `rows` that bound exactly one volume cell or volume.

    If none of them bounds a volume, they are a surface mesh, and each distinct face is returned
    once.
    """
    rows = np.unique(rows)
    bounding = rows[mesh.owners[rows] != NONE]
    rows = bounding if bounding.size else rows
    _, first, uses = np.unique(
        topology.face_labels(mesh.faces[rows]), return_index=True, return_counts=True
    )
    return np.sort(rows[first[uses == 1] if bounding.size else first])


def _split_quads(points: Floats, quads: Ints) -> Ints:
    """Return two triangles for each quadrilateral, as (quads, 2, 3).

    The cut is the shorter diagonal, unless that lies outside the quadrilateral.
    """
    cuts = quads[:, [[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]]]
    areas = area_vectors(points[cuts.reshape(-1, 3)]).reshape(-1, 2, 2, 3)
    inside = (areas[:, :, 0] * areas[:, :, 1]).sum(axis=2) > 0
    lengths = np.linalg.norm(points[quads[:, 2:]] - points[quads[:, :2]], axis=2)
    shorter = lengths[:, 1] < lengths[:, 0] * (1 - 1e-6)  # rounding must not choose
    second = np.where(inside[:, 0] == inside[:, 1], shorter, inside[:, 1])
    return np.asarray(cuts[np.arange(len(quads)), second.astype(int)])


def _split_into_triangles(points: Floats, faces: Ints) -> tuple[Ints, Ints]:
    """Return the triangles of `faces` (faces, 4), and the face that each comes from.

    Triangles with a repeated corner, as collapsed cells have, are dropped.
    """
    quad = faces[:, 3] != NONE
    triangles = np.concatenate([faces[~quad, :3], _split_quads(points, faces[quad]).reshape(-1, 3)])
    parents = np.concatenate([np.flatnonzero(~quad), np.repeat(np.flatnonzero(quad), 2)])
    order = np.argsort(parents, kind="stable")
    order = order[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)[order]]
    return triangles[order], parents[order]


def _subdivide_curved(mesh: FaceMesh, faces: Ints) -> tuple[Floats, Ints, Ints]:
    """Split each curved face into four, at the middles of its curved edges.

    Return the old and new points, the new faces (faces, 4), and the parent of each.
    """
    points = [mesh.points]
    found = []
    triangle = faces[:, 3] == NONE
    triangles = faces[triangle, :3]
    quads = faces[~triangle]
    ends = np.concatenate(
        [np.stack([g, np.roll(g, -1, axis=1)], -1).reshape(-1, 2) for g in (triangles, quads)]
    )
    labels = topology.row_labels(np.sort(ends, axis=1))
    edges = ends[np.unique(labels, return_index=True)[1]]
    points.append(mesh.points[edges].mean(axis=1) + mesh.midside_offsets(edges)[:, 0])
    middles = np.where(ends[:, 0] == ends[:, 1], ends[:, 0], len(mesh.points) + labels)
    triangle_middles, quad_middles = np.split(middles, [triangles.size])
    nodes = np.column_stack(
        [triangles, triangle_middles.reshape(-1, 3), np.full(len(triangles), NONE)]
    )
    found.append(nodes[:, [[0, 3, 5, 6], [3, 1, 4, 6], [5, 4, 2, 6], [3, 4, 5, 6]]])
    centres = sum(map(len, points)) + np.arange(len(quads))
    points.append(mesh.points[quads].mean(axis=1) + mesh.midside_offsets(quads).sum(axis=1) / 2)
    nodes = np.column_stack([quads, quad_middles.reshape(-1, 4), centres])
    found.append(nodes[:, [[0, 4, 8, 7], [4, 1, 5, 8], [8, 5, 2, 6], [7, 8, 6, 3]]])
    parents = np.repeat(np.concatenate([np.flatnonzero(triangle), np.flatnonzero(~triangle)]), 4)
    return np.concatenate(points), np.concatenate(found).reshape(-1, 4), parents


def _side_membership(mesh: FaceMesh, rows: Ints) -> tuple[tuple[str, ...], Bools]:
    """Return the names of the sides, and a mask (rows, sides) of the faces in each."""
    labels = topology.face_labels(mesh.faces)
    faces = mesh.faces[rows]
    masks = {name: np.isin(labels[rows], labels[own]) for name, own in mesh.sides.items()}
    for name, nodes in mesh.node_sets.items():
        inside = (np.isin(faces, nodes) | (faces == NONE)).all(axis=1)
        masks[name] = inside | masks.get(name, False)
    return tuple(masks), np.array(list(masks.values()), dtype=bool).reshape(-1, len(rows)).T


def _without_degenerate_caps(surface: Triangulation) -> Triangulation:
    """Remove the triangles of no area with which exporters close a T-junction.

    Such a triangle, a *cap*, has its third corner on its longest edge. Flipping that edge splits
    the neighbour in two.
    """
    triangles = surface.triangles.copy()
    members = surface.in_side.copy()
    thin = 1e-6 * surface.size
    for _ in range(20):  # caps may lie on one another
        corners = surface.points[triangles]
        lengths = edge_lengths(corners)
        caps = heights(corners) < np.minimum(thin, 1e-4 * lengths.min(axis=1))
        if not caps.any():
            break
        edges = topology.half_edges(triangles)
        taken = np.zeros(len(triangles), dtype=bool)
        opposite = np.full(triangles.size, NONE)
        opposite[edges.first] = edges.second
        opposite[edges.second] = edges.first
        for cap in np.flatnonzero(caps):
            k = lengths[cap].argmax()
            other, j = divmod(opposite[3 * cap + k], 3)
            waits = caps[other] and lengths[other].argmax() != j
            if edges.uses[3 * cap + k] != 2 or taken[[cap, other]].any() or waits:
                continue
            middle = triangles[cap, k - 1]
            start, end, apex = np.roll(triangles[other], -j)
            triangles[cap] = (start, middle, apex)
            triangles[other] = (middle, end, apex)
            members[cap] = members[other]
            taken[[cap, other]] = True
    return replace(surface, triangles=triangles, in_side=members)


def triangulate(mesh: FaceMesh, rows: Ints, curved: bool) -> Triangulation:
    """Return the boundary of the faces `rows` as triangles, neither checked nor oriented.

    The nodes must be merged already. With `curved`, each higher-order face is split into four,
    which pass through the middles of its edges; without, only its corners count.
    """
    rows = boundary_rows(mesh, rows)
    points = mesh.points
    faces = mesh.faces[rows]
    parents = np.arange(len(rows))
    if curved and mesh.curved:
        points, faces, parents = _subdivide_curved(mesh, faces)
    triangles, sources = _split_into_triangles(points, faces)
    if not len(triangles):
        raise MeshError("has no boundary with an area. Check it for duplicate cells.")
    names, members = _side_membership(mesh, rows)
    return _without_degenerate_caps(
        Triangulation(points, triangles, names, members[parents[sources]])
    )


def _merged_within(mesh: FaceMesh, nodes: Ints, distance: float) -> FaceMesh:
    """Merge those of `nodes` that lie within `distance` of each other into the lowest of them."""
    place = topology.row_labels(mesh.points[nodes])  # an STL file repeats each node many times
    distinct = nodes[np.unique(place, return_index=True)[1]]
    pairs = KDTree(mesh.points[distinct]).query_pairs(distance, output_type="ndarray")
    label = topology.components(len(distinct), pairs[:, 0], pairs[:, 1])[place]
    number = np.arange(len(mesh.points))
    number[nodes] = nodes[np.unique(label, return_index=True)[1]][label]
    return mesh.renumbered(number)


def _open_nodes(mesh: FaceMesh, rows: Ints) -> Ints:
    """Return the nodes on edges that have a boundary triangle on one side only."""
    edges = topology.half_edges(
        _split_into_triangles(mesh.points, mesh.faces[boundary_rows(mesh, rows)])[0]
    )
    return np.unique(edges.ends[edges.uses == 1])


def merge_nodes(mesh: FaceMesh, rows: Ints) -> FaceMesh:
    """Return the mesh with the coincident nodes of the faces `rows` merged.

    Other faces keep their nodes, so a body that only touches this one stays separate.
    """
    faces = mesh.faces[rows]
    nodes = np.unique(faces[faces != NONE])
    points = mesh.points[nodes]
    if not (np.abs(points) < LARGEST_COORDINATE).all():
        raise MeshError(
            "has coordinates that are not finite. Export it again.", array_remedy="Check the scale."
        )
    size = bounding_diagonal(points)
    if size < 1e-30 or np.abs(points).max() > 1e9 * size:
        raise MeshError(
            f"has a size, {size:g}, that is lost in the rounding of its coordinates. Check them "
            "and the scale, or move the body toward the origin."
        )
    mesh = _merged_within(mesh, nodes, _COINCIDENT * size + 4e-15 * np.abs(points).max())
    for tolerance in _SEAM_TOLERANCES:
        open_nodes = _open_nodes(mesh, rows)
        if not open_nodes.size:
            break
        trial = _merged_within(mesh, open_nodes, tolerance * size)
        if tolerance == _SEAM_TOLERANCES[0] or not _open_nodes(trial, rows).size:
            mesh = trial
    return mesh

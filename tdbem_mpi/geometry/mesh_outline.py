"""The outline of a Gmsh mesh: the rim of its surface elements, or else its curves."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry import planar
from tdbem_mpi.geometry.gmsh_file import Block, GmshFile, read_gmsh
from tdbem_mpi.geometry.loops import graph_of, outer_loops, take_component
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.meshing import check_count
from tdbem_mpi.geometry.outline import Chain, Outline, boundary_mesh, check_resolution, estimate_sag
from tdbem_mpi.runtime.messages import BadKeyError, place

_CELLS = {  # the corners of a cell, and its order
    "line": (2, 1),
    "line3": (2, 2),
    "line4": (2, 3),
    "triangle": (3, 1),
    "triangle6": (3, 2),
    "triangle10": (3, 3),
    "quad": (4, 1),
    "quad8": (4, 2),
    "quad9": (4, 2),
    "quad16": (4, 3),
}
_LARGEST = 1e30
_BASE = 2**31  # an edge is coded as low node * _BASE + high node


def _codes(first: Ints, second: Ints) -> Ints:
    return np.minimum(first, second) * _BASE + np.maximum(first, second)


def _edges(codes: Ints) -> Ints:
    return np.column_stack(np.divmod(codes, _BASE))


def _edge_codes(kind: str, cells: Ints) -> Ints:
    """The straight pieces of the cells' edges. A curved edge is broken at its inner nodes."""
    corners, order = _CELLS[kind]
    path = []
    for edge in range(corners if corners > 2 else 1):
        inner = corners + edge * (order - 1)
        path += [edge, *range(inner, inner + order - 1)]
    path.append(1 if corners == 2 else 0)
    first, second = cells[:, path[:-1]], cells[:, path[1:]]
    return _codes(first, second)[first != second]


def _plane_points(file: GmshFile, blocks: list[Block], name: str, key: str) -> tuple[Floats, Ints]:
    """The points in the plane, and the nodes that the blocks use."""
    for block in blocks:
        if block.dimension == 3:
            raise BadKeyError(key, f"'{name}' is a 3D mesh ({block.kind}). Mesh a plane section.")
        if block.kind not in _CELLS:
            raise BadKeyError(key, f"'{name}' has {block.kind} elements. Use order 1, 2 or 3.")
    if not blocks:
        raise BadKeyError(
            key, f"'{name}' has no curve or surface elements. Mesh it, with its curves in groups."
        )
    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    points, z = file.points[used, :2], file.points[used, 2]
    if not (np.abs(file.points[used]) <= _LARGEST).all():
        raise BadKeyError(key, f"'{name}' has coordinates that are not finite. Mesh it again.")
    if np.ptp(z) > 100 * planar.tolerance(points):
        i = np.abs(z - np.median(z)).argmax()
        raise BadKeyError(
            key,
            f"'{name}' is a 3D mesh: z varies, and is {z[i]:g} at {place(points[i])}. "
            "Draw the body in the x-y plane.",
        )
    check_resolution(points, key)
    return file.points[:, :2], used


def _merge(points: Floats, used: Ints) -> Ints:
    """For each node, the lowest node at the same place."""
    number = np.arange(len(points))
    pairs = KDTree(points[used]).query_pairs(planar.tolerance(points[used]), output_type="ndarray")
    if len(pairs):
        links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(used), len(used)))
        label = connected_components(links, directed=False)[1]
        number[used] = used[np.unique(label, return_index=True)[1][label]]
    return number


def _rim(surfaces: list[Block], number: Ints) -> Ints:
    """The edges of exactly one cell. Format 2.2 repeats a cell for each of its groups."""
    codes = []
    for kind in {block.kind for block in surfaces}:
        cells = number[np.concatenate([block.nodes for block in surfaces if block.kind == kind])]
        once = np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1]
        codes.append(_edge_codes(kind, cells[once]))
    edges, counts = np.unique(np.concatenate(codes), return_counts=True)
    return edges[counts == 1]


def _groups(file: GmshFile, number: Ints) -> dict[str, Ints]:
    """The edges of each group of curves, under its name or else its number."""
    parts: dict[str, list[Ints]] = {}
    for block in file.blocks:
        for tag, cells in block.groups.items():
            codes = _edge_codes(block.kind, number[block.nodes[cells]])
            parts.setdefault(file.names.get((1, tag)) or str(tag), []).append(codes)
    return {name: np.concatenate(codes) for name, codes in parts.items()}


def _open_at(point: Floats, key: str) -> BadKeyError:
    return BadKeyError(
        key,
        f"the boundary is open at {place(point)}. Close it. Gmsh saves only what is in a "
        "physical group, so put every curve of the boundary, or the surface, in one.",
    )


def _check_strays(
    strays: Ints, on_loops: Ints, points: Floats, mesh: Mesh | None, key: str
) -> None:
    """Curves off the loops must be inside the body, and not be a loop with a gap in it."""
    graph = graph_of(strays)
    attached = {int(node) for node in on_loops}
    ends = [node for node in sorted(graph) if len(graph[node]) == 1 and node not in attached]
    if mesh is None:
        raise _open_at(points[ends[0]], key)
    for end in ends:
        part = take_component(graph, end)
        tips = points[[node for node in ends if node in part]] if part else points[:0]
        if len(tips) == 2 and not attached & part.keys():
            length = sum(planar.norm(points[list(part[n])] - points[n]).sum() for n in part) / 2
            if planar.norm(tips[0] - tips[1]) < 0.5 * length:
                raise _open_at(tips[0], key)
    samples = np.concatenate([points[ends], points[strays].mean(axis=1)])
    outside = planar.nearest(mesh, samples).depth < -planar.tolerance(mesh.points)
    if outside.any():
        raise _open_at(samples[outside.argmax()], key)


def _chains(
    loops: list[list[int]], points: Floats, groups: dict[str, Ints]
) -> tuple[list[Chain], Ints]:
    """The loops with their names, and the codes of their edges."""
    codes = np.concatenate([_codes(np.array(loop), np.roll(loop, -1)) for loop in loops])
    cuts = np.cumsum([len(loop) for loop in loops])[:-1]
    members = {name: np.split(np.isin(codes, group), cuts) for name, group in groups.items()}
    return [
        Chain(points[loop], {name: member[i] for name, member in members.items()})
        for i, loop in enumerate(loops)
    ], codes


def read_mesh_outline(
    content: bytes, name: str, scale: float, exterior: bool, key: str, notices: list[str]
) -> Outline:
    file = read_gmsh(content, name, key)
    blocks = [block for block in file.blocks if block.dimension]
    points, used = _plane_points(file, blocks, name, key)
    points = points * scale
    number = _merge(points, used)
    surfaces = [block for block in blocks if block.dimension == 2]
    parts = [_edge_codes(b.kind, number[b.nodes]) for b in blocks if b.dimension == 1]
    curves = np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *parts]))
    edges = _rim(surfaces, number) if surfaces else curves
    check_count(len(edges), key)
    if not len(edges):
        raise BadKeyError(key, f"'{name}' has no boundary. Mesh one plane surface.")
    loops = outer_loops(_edges(edges), points)
    if not loops:
        _check_strays(_edges(edges), edges[:0], points, None, key)
    groups = _groups(file, number)
    chains, codes = _chains(loops, points, groups)
    mesh = boundary_mesh(chains, exterior, key)
    strays = _edges(np.setdiff1d(edges, codes))
    if len(strays) and surfaces:
        raise BadKeyError(
            key,
            f"the boundary touches itself near {place(points[strays[0, 0]])}. "
            "Keep holes clear of it, and let neighbouring surfaces share their curves.",
        )
    if len(strays):
        _check_strays(strays, np.concatenate(loops), points, mesh, key)

    inner = np.setdiff1d(curves, codes)
    if len(inner):
        named = [f"'{group}'" for group, own in groups.items() if np.isin(own, inner).any()]
        notices.append(
            f"{key}: {len(inner)} interior curve elements of '{name}' are ignored"
            f"{', in ' * bool(named)}{', '.join(named)}. The body is solid across them."
        )
    seam = np.setdiff1d(number[used[number[used] != used]], np.concatenate(loops))
    if len(seam) and surfaces:
        notices.append(
            f"{key}: '{name}' has doubled nodes inside the body, as at {place(points[seam[0]])}. "
            "They are merged, so a crack there is closed."
        )
    numbers = {
        str(tag): side for (dim, tag), side in file.names.items() if dim == 1 and side in mesh.sides
    }
    ignored = tuple({*groups, *file.names.values()} - mesh.sides.keys())
    return Outline(mesh, estimate_sag(mesh), numbers=numbers, ignored=ignored)

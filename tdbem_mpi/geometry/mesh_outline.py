"""The outline of a Gmsh mesh: the rim of its surface elements, or else its curves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry import mesh_edges, mesh_region, planar
from tdbem_mpi.geometry.gmsh_file import GmshFile
from tdbem_mpi.geometry.gmsh_sections import Block
from tdbem_mpi.geometry.loops import graph_of, outer_loops, take_component
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.meshing import check_count
from tdbem_mpi.geometry.outline import (
    MAX_LOOPS,
    Chain,
    Outline,
    boundary_mesh,
    check_resolution,
    estimate_sag,
    straight_outline,
)
from tdbem_mpi.runtime.messages import BadKeyError, place

_LARGEST = 1e30


def plane_points(file: GmshFile, key: str) -> tuple[Floats, Ints]:
    """The points in the plane, and the nodes that curves and surfaces use."""
    name, blocks = file.name, file.blocks_of(1) + file.blocks_of(2)
    if not blocks:
        raise BadKeyError(
            key,
            f"'{name}' has no curve or surface elements. Mesh it with gmsh -2.",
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


def merged_nodes(points: Floats, used: Ints) -> Ints:
    """For each node, the lowest node at the same place."""
    number = np.arange(len(points))
    pairs = KDTree(points[used]).query_pairs(planar.tolerance(points[used]), output_type="ndarray")
    if len(pairs):
        links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(used), len(used)))
        label = connected_components(links, directed=False)[1]
        number[used] = used[np.unique(label, return_index=True)[1][label]]
    return number


def curve_blocks(file: GmshFile, words: Sequence[str]) -> list[Block]:
    """The cells of the physical curves with these names or numbers, in that order."""
    groups = [file.find_groups(1, word) for word in words]
    return [block for own in groups for block in file.blocks_of(1) if own & set(block.groups)]


def _groups(file: GmshFile, merged: Ints) -> dict[str, Ints]:
    """The edges of each group of curves, under its name or else its number."""
    names = file.groups(1)
    members: dict[str, list[Block]] = {}
    for block in file.blocks_of(1):
        for group in block.groups:
            members.setdefault(names[group], []).append(block)
    return {name: mesh_edges.line_edges(blocks, merged) for name, blocks in members.items()}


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
    codes = np.concatenate([mesh_edges.loop_edges(loop) for loop in loops])
    cuts = np.cumsum([len(loop) for loop in loops])[:-1]
    members = {name: np.split(np.isin(codes, group), cuts) for name, group in groups.items()}
    return [
        Chain(points[loop], {name: member[i] for name, member in members.items()})
        for i, loop in enumerate(loops)
    ], codes


def _loops(edges: Ints, points: Floats, name: str, key: str) -> list[list[int]]:
    check_count(len(edges), key)
    if not len(edges):
        raise BadKeyError(key, f"'{name}' has no boundary. Mesh one plane surface.")
    loops = outer_loops(mesh_edges.decode(edges), points)
    if not loops:
        _check_strays(mesh_edges.decode(edges), edges[:0], points, None, key)
    return loops


def _rim_loops(
    file: GmshFile, merged: Ints, points: Floats, slack: float, key: str
) -> tuple[Ints, list[list[int]]]:
    """The codes of the edges around the surface cells, and their loops."""
    cover = mesh_edges.cover_of(file.blocks_of(2), merged, points, slack)
    loops = _loops(cover.rim, points, file.name, key) if cover.fold is None else []
    overlap = mesh_edges.find_overlap(cover, loops[:MAX_LOOPS], points, slack)
    if overlap is not None:
        raise BadKeyError(
            key,
            f"the surface elements of '{file.name}' overlap or fold over at {place(overlap)}. "
            "In Gmsh, cut a hole with BooleanDifference, join surfaces with BooleanUnion, or mesh "
            "a fold more finely. To use one physical surface alone, name it as region.",
        )
    return cover.rim, loops


def _hole_notices(file: GmshFile, mesh: Mesh, merged: Ints, points: Floats, key: str) -> list[str]:
    """Curves alone cannot show a surface that fills a hole, but the entities can."""
    outer_nodes = int(np.argmax(mesh.elements[:, 1] == 0)) + 1
    if outer_nodes == len(mesh.points):
        return []
    on_holes = {tuple(point) for point in mesh.points[outer_nodes:].tolist()}
    curves = {
        block.entity
        for block in file.blocks_of(1)
        if all(tuple(point) in on_holes for point in points[merged[block.nodes[0]]].tolist())
    }
    return [
        f"{key}: surface {number} of '{file.name}' is taken as a hole. If it belongs to the body, "
        "mesh the file with gmsh -2."
        for number in mesh_region.surfaces_within(file, curves)[:1]
    ]


def _why_no_sides(whole: GmshFile, mesh: Mesh, region: str | None) -> dict[str, str]:
    """For each name and number of a group that is no side: the reason, and the remedy."""
    elsewhere = "is not a curve on the boundary. Name one that is."
    if region is not None:
        elsewhere = f"is not a curve on the boundary of the region '{region}'. Name one that is."
    elif len(whole.groups(2)) > 1:
        elsewhere += " If this body is only one physical surface, name that as geometry.region."
    remedy = "Check which curves it holds in Gmsh, and mesh them."
    if not any(block.groups for block in whole.blocks) and not whole.entities:
        remedy = mesh_region.KEEP_GROUPS
    empty = f"has no elements in '{whole.name}'. {remedy}"
    with_cells = {group for block in whole.blocks_of(1) for group in block.groups}
    reasons = dict.fromkeys(whole.names.values(), elsewhere)
    for number, name in whole.groups(1).items():
        reasons[name] = reasons[str(number)] = elsewhere if number in with_cells else empty
    return {name: reason for name, reason in reasons.items() if name not in mesh.sides}


def read_mesh_outline(
    whole: GmshFile,
    region: str | None,
    scale: float,
    exterior: bool,
    table: str,
    notices: list[str],
    cracks: Sequence[str] = (),
) -> Outline:
    """The outline of a file or of its `region`. `table` is the key of the geometry table.

    The physical curves that `cracks` name are read elsewhere.
    """
    name, key = whole.name, f"{table}.file"
    for block in whole.blocks_of(3):
        raise BadKeyError(key, f"'{name}' is a 3D mesh ({block.cell.shape}). Mesh a plane section.")
    file = whole if region is None else mesh_region.select_region(whole, region, f"{table}.region")
    must_be_joined = region is None and not exterior
    has_surfaces = bool(file.blocks_of(2))
    if has_surfaces:
        mesh_region.check_surfaces_saved(file, key)
    else:
        if must_be_joined:
            mesh_region.check_one_body(file, key)
        mesh_region.check_curves_saved(file, exterior, key, notices)
    points, used = plane_points(file, key)
    points = points * scale
    merged = merged_nodes(points, used)
    doubled = merged[used[merged[used] != used]]
    if has_surfaces:
        edges, loops = _rim_loops(file, merged, points, planar.tolerance(points[used]), key)
        if must_be_joined:
            mesh_region.check_one_body(file, key)
    else:
        if must_be_joined and len(doubled) and not file.entities and len(file.groups(2)) > 1:
            raise mesh_region.several_bodies(file, key)
        between = set() if exterior else mesh_region.inner_curves(file)
        edges = mesh_edges.line_edges(
            (b for b in file.blocks_of(1) if b.entity not in between), merged
        )
        loops = _loops(edges, points, name, key)

    groups = _groups(file, merged)
    chains, codes = _chains(loops, points, groups)
    mesh = boundary_mesh(chains, exterior, key)
    cracked = mesh_edges.line_edges(curve_blocks(file, cracks), merged)
    codes = np.r_[codes, cracked]
    strays = mesh_edges.decode(np.setdiff1d(edges, codes))
    if len(strays) and has_surfaces:
        raise BadKeyError(
            key,
            f"the boundary touches itself near {place(points[strays[0, 0]])}. "
            "Keep holes clear of it, and let neighbouring surfaces share their curves.",
        )
    if len(strays):
        _check_strays(strays, np.concatenate(loops), points, mesh, key)

    inner = np.setdiff1d(mesh_edges.line_edges(file.blocks_of(1), merged), codes)
    if len(inner):
        named = [f"'{group}'" for group, own in groups.items() if np.isin(own, inner).any()]
        notices.append(
            f"{key}: {len(inner)} interior curve elements of '{name}' are ignored"
            f"{', in ' * bool(named)}{', '.join(named)}. The body is solid across them, "
            "unless a [[crack]] names one as its curve."
        )
    seam = np.setdiff1d(doubled, mesh_edges.decode(codes))
    if len(seam) and has_surfaces:
        notices.append(
            f"{key}: '{name}' has doubled nodes inside the body, as at {place(points[seam[0]])}. "
            "They are merged, so a crack there is closed."
        )
    if not has_surfaces and not exterior:
        notices += _hole_notices(file, mesh, merged, points, key)
    numbers = {str(number): side for number, side in file.groups(1).items() if side in mesh.sides}
    ignored = _why_no_sides(whole, mesh, region)
    return replace(straight_outline(mesh), sag=estimate_sag(mesh), numbers=numbers, ignored=ignored)

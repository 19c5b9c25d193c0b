"""The outline of a Gmsh mesh: the rim of its surface elements, or else its curves.

The part of a Gmsh file that is one plane body, and whether all of it was saved.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh import edges_2d, polygons
from tdbem_mpi.mesh.edges_2d import cell_edges, graph_of, outer_loops, take_component
from tdbem_mpi.mesh.generate.subdivision import check_count
from tdbem_mpi.mesh.io.gmsh_file import Block, Entity, GmshFile
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import (
    MAX_LOOPS,
    Chain,
    Outline,
    boundary_mesh,
    check_resolution,
    estimate_sag,
    straight_outline,
)
from tdbem_mpi.runtime.messages import BadKeyError, brief, format_point, suggest

KEEP_GROUPS = "Save it with Mesh.MshFileVersion = 4.1: in 2.2, Mesh.SaveAll empties the groups."
_SAVE_ALL = (
    "Gmsh saves only what is in a physical group. Put the body in a Physical Surface and mesh it "
    "with gmsh -2, or put every curve of its boundary in a Physical Curve."
)


def _listing(items: Iterable[object]) -> str:
    words = [str(item) for item in items]
    return ", ".join(words[:12]) + ", ..." * (len(words) > 12)


def _bounding(surfaces: Iterable[Entity]) -> set[int]:
    """The curves around several surfaces. A curve between two of them is not among these."""
    uses = Counter(curve for surface in surfaces for curve in surface.boundary)
    return {curve for curve, count in uses.items() if count % 2}


def _nodes_of(blocks: Sequence[Block]) -> Ints:
    parts = [block.nodes.ravel() for block in blocks]
    return np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *parts]))


def _own_curves(file: GmshFile, surfaces: list[Block]) -> list[Block]:
    """The line cells on the surfaces' own nodes. A touching body has others at the same places."""
    own = np.zeros(len(file.points), dtype=bool)
    own[_nodes_of(surfaces)] = True
    curves = []
    for block in file.blocks_of(1):
        kept = own[block.nodes].all(axis=1)
        if kept.any():
            curves.append(replace(block, nodes=block.nodes[kept]))
    return curves


def select_region(file: GmshFile, region: str, key: str) -> GmshFile:
    """The file with only one physical surface, and the curves that belong to it."""
    groups = file.find_groups(2, region)
    if not groups:
        names = file.groups(2).values()
        advice = suggest(region, names) if names else "Add a Physical Surface, or remove region."
        raise BadKeyError(key, f"'{file.name}' has no physical surface {brief(region)}. {advice}")
    surfaces = [block for block in file.blocks_of(2) if groups.intersection(block.groups)]
    entities = {
        (dimension, number): entity
        for (dimension, number), entity in file.entities.items()
        if dimension != 2 or groups.intersection(entity.groups)
    }
    part = replace(file, entities=entities)
    if surfaces:
        return replace(part, blocks=surfaces + _own_curves(file, surfaces))
    curves = {curve for surface in part.entities_of(2).values() for curve in surface.boundary}
    if not curves:
        advice = "Check what the group holds, and mesh it with gmsh -2."
        if file.blocks_of(2) and not any(block.groups for block in file.blocks):
            advice = KEEP_GROUPS
        raise BadKeyError(
            key, f"the surface {brief(region)} has no elements in '{file.name}'. {advice}"
        )
    return replace(part, blocks=[block for block in file.blocks_of(1) if block.entity in curves])


def _pieces(borders: Sequence[Ints]) -> list[set[int]]:
    """The connected pieces in which each array (parts, items) has parts.

    Parts are joined by having an item in common.
    """
    counts = [len(border) for border in borders]
    widths = np.repeat([border.shape[1] for border in borders], counts)
    part = np.repeat(np.arange(len(widths)), widths)
    items = np.concatenate([border.ravel() for border in borders])
    item = len(widths) + np.unique(items, return_inverse=True)[1]
    size = item.max(initial=len(widths)) + 1
    links = coo_array((np.ones(len(part)), (part, item)), shape=(size, size))
    labels = connected_components(links, directed=False)[1]
    return [set(own.tolist()) for own in np.split(labels, np.cumsum(counts))[:-1]]


def check_one_body(file: GmshFile, key: str) -> None:
    """Physical surfaces are one body only where they share curves, and not where they touch."""
    names = file.groups(2)
    if len(names) < 2:
        return
    if blocks := file.blocks_of(2):
        groups = [block.groups for block in blocks]
        borders = [cell_edges(block.cell, block.nodes) for block in blocks]
    else:
        surfaces = _grouped_surfaces(file)
        groups = [surface.groups for surface in surfaces]
        borders = [np.array([surface.boundary], dtype=np.int64) for surface in surfaces]
    if not groups:
        return
    names_by_piece: dict[int, set[str]] = {}
    for own, pieces in zip(groups, _pieces(borders), strict=True):
        for piece in pieces:
            names_by_piece.setdefault(piece, set()).update(names[group] for group in own)
    if len({frozenset(own) for own in names_by_piece.values()}) > 1:
        raise several_bodies(file, key)


def several_bodies(file: GmshFile, key: str) -> BadKeyError:
    names = list(dict.fromkeys(file.groups(2).values()))
    first = "" if file.entities or file.blocks_of(2) else "mesh it with gmsh -2, and "
    return BadKeyError(
        key,
        f"'{file.name}' has physical surfaces that are apart or only touch: {_listing(names)}. "
        f'To choose this body, {first}add region = "{names[0]}" or another. To make one body of '
        "them, let them share their curves in Gmsh (BooleanFragments or Coherence).",
    )


def _in_closed_loops(curves: dict[int, Entity]) -> set[int]:
    """The curves that are left when those with a loose end are removed again and again."""
    left = set(curves)
    while True:
        uses = Counter(point for number in left for point in curves[number].boundary)
        loose = {n for n in left if any(uses[point] == 1 for point in curves[n].boundary)}
        if not loose:
            return left
        left -= loose


def _grouped_surfaces(file: GmshFile) -> list[Entity]:
    return [surface for surface in file.entities_of(2).values() if surface.groups]


def _unsaved_boundary(file: GmshFile) -> list[int]:
    """The curves without elements that bound the body, or may. Construction lines do not."""
    curves = file.entities_of(1)
    saved = {block.entity for block in file.blocks_of(1)}
    unsaved = {number: curve for number, curve in curves.items() if number not in saved}
    if grouped := _grouped_surfaces(file):
        return sorted(_bounding(grouped) & unsaved.keys())
    if not unsaved or not saved:
        return []
    points = file.points[_nodes_of(file.blocks_of(1)), :2]

    def is_near(boxes: Sequence[Entity]) -> bool:
        corners = np.concatenate([entity.box[:, :2] for entity in boxes])
        low = np.maximum(corners.min(axis=0), points.min(axis=0))
        high = np.minimum(corners.max(axis=0), points.max(axis=0))
        return bool((high - low > 1e-4 * np.ptp(points, axis=0)).all())

    surfaces = file.entities_of(2).values()
    suspects = _bounding(surface for surface in surfaces if is_near([surface]))
    in_surfaces = {curve for surface in surfaces for curve in surface.boundary}
    free = _in_closed_loops({n: curve for n, curve in unsaved.items() if n not in in_surfaces})
    if free and not surfaces and is_near([curves[number] for number in free]):
        suspects |= free
    return sorted(suspects & unsaved.keys())


def check_curves_saved(file: GmshFile, exterior: bool, key: str, warnings: list[str]) -> None:
    """In a file without surface cells, what is left of a boundary may still be closed."""
    saved = {block.entity for block in file.blocks_of(1)}
    if unsaved := _unsaved_boundary(file):
        problem = f"'{file.name}' lists curves that have no elements: {_listing(unsaved)}."
        if not exterior or not saved:
            raise BadKeyError(key, f"{problem} {_SAVE_ALL}")
        warnings.append(f"{key}: {problem} They bound no cavity.")
    grouped = any(block.groups for block in file.blocks_of(1))
    if grouped and not file.entities and (file.groups(2) or max(saved) > len(saved)):
        warnings.append(
            f"{key}: '{file.name}' has only the curves that are in physical groups, and does not "
            "tell whether others bound the body. Save it as version 4.1 to have that checked."
        )


def check_surfaces_saved(file: GmshFile, key: str) -> None:
    """A surface that Gmsh failed to mesh would pass for a hole."""
    saved = {block.entity for block in file.blocks_of(2)}
    unsaved = [n for n, surface in file.entities_of(2).items() if surface.groups and n not in saved]
    if unsaved:
        raise BadKeyError(
            key,
            f"'{file.name}' lists surfaces that have no elements: {_listing(unsaved)}. "
            "Mesh it again with gmsh -2, and mend what Gmsh reports.",
        )


def inner_curves(file: GmshFile) -> set[int]:
    """The curves that have a physical surface on both sides."""
    grouped = _grouped_surfaces(file)
    return {curve for surface in grouped for curve in surface.boundary} - _bounding(grouped)


def surfaces_within(file: GmshFile, curves: Collection[int]) -> list[int]:
    """The surfaces that only these curves bound."""
    return [
        number
        for number, surface in file.entities_of(2).items()
        if surface.boundary and all(curve in curves for curve in surface.boundary)
    ]


_LARGEST = 1e30


def plane_points(file: GmshFile, key: str) -> tuple[Floats, Ints]:
    """The points in the plane, and the nodes that curves and surfaces use."""
    name = file.name
    blocks = file.blocks_of(1) + file.blocks_of(2)
    if not blocks:
        raise BadKeyError(
            key,
            f"'{name}' has no curve or surface elements. Mesh it with gmsh -2.",
        )
    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    points = file.points[used, :2]
    z = file.points[used, 2]
    if not (np.abs(file.points[used]) <= _LARGEST).all():
        raise BadKeyError(key, f"'{name}' has coordinates that are not finite. Mesh it again.")
    if np.ptp(z) > 100 * polygons.tolerance(points):
        i = np.abs(z - np.median(z)).argmax()
        raise BadKeyError(
            key,
            f"'{name}' is a 3D mesh: z varies, and is {z[i]:g} at {format_point(points[i])}. "
            "Draw the body in the x-y plane.",
        )
    check_resolution(points, key)
    return file.points[:, :2], used


def merged_nodes(points: Floats, used: Ints) -> Ints:
    """For each node, the lowest node at the same place."""
    number = np.arange(len(points))
    pairs = KDTree(points[used]).query_pairs(
        polygons.tolerance(points[used]), output_type="ndarray"
    )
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
    return {name: edges_2d.line_edges(blocks, merged) for name, blocks in members.items()}


def _open_at(point: Floats, key: str) -> BadKeyError:
    return BadKeyError(
        key,
        f"the boundary is open at {format_point(point)}. Close it. Gmsh saves only what is in a "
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
            length = sum(polygons.norm(points[list(part[n])] - points[n]).sum() for n in part) / 2
            if polygons.norm(tips[0] - tips[1]) < 0.5 * length:
                raise _open_at(tips[0], key)
    samples = np.concatenate([points[ends], points[strays].mean(axis=1)])
    outside = polygons.nearest(mesh, samples).depth < -polygons.tolerance(mesh.points)
    if outside.any():
        raise _open_at(samples[outside.argmax()], key)


def _chains(
    loops: list[list[int]], points: Floats, groups: dict[str, Ints]
) -> tuple[list[Chain], Ints]:
    """The loops with their names, and the codes of their edges."""
    codes = np.concatenate([edges_2d.loop_edges(loop) for loop in loops])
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
    loops = outer_loops(edges_2d.decode(edges), points)
    if not loops:
        _check_strays(edges_2d.decode(edges), edges[:0], points, None, key)
    return loops


def _rim_loops(
    file: GmshFile, merged: Ints, points: Floats, slack: float, key: str
) -> tuple[Ints, list[list[int]]]:
    """The codes of the edges around the surface cells, and their loops."""
    cover = edges_2d.cover_of(file.blocks_of(2), merged, points, slack)
    loops = _loops(cover.rim, points, file.name, key) if cover.fold is None else []
    overlap = edges_2d.find_overlap(cover, loops[:MAX_LOOPS], points, slack)
    if overlap is not None:
        raise BadKeyError(
            key,
            f"the surface elements of '{file.name}' overlap or fold over at {format_point(overlap)}. "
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
        for number in surfaces_within(file, curves)[:1]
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
        remedy = KEEP_GROUPS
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
    warnings: list[str],
    cracks: Sequence[str] = (),
) -> Outline:
    """The outline of a file or of its `region`. `table` is the key of the geometry table.

    The physical curves that `cracks` name are read elsewhere.
    """
    name = whole.name
    key = f"{table}.file"
    for block in whole.blocks_of(3):
        raise BadKeyError(key, f"'{name}' is a 3D mesh ({block.cell.shape}). Mesh a plane section.")
    file = whole if region is None else select_region(whole, region, f"{table}.region")
    must_be_joined = region is None and not exterior
    has_surfaces = bool(file.blocks_of(2))
    if has_surfaces:
        check_surfaces_saved(file, key)
    else:
        if must_be_joined:
            check_one_body(file, key)
        check_curves_saved(file, exterior, key, warnings)
    points, used = plane_points(file, key)
    points = points * scale
    merged = merged_nodes(points, used)
    doubled = merged[used[merged[used] != used]]
    if has_surfaces:
        edges, loops = _rim_loops(file, merged, points, polygons.tolerance(points[used]), key)
        if must_be_joined:
            check_one_body(file, key)
    else:
        if must_be_joined and len(doubled) and not file.entities and len(file.groups(2)) > 1:
            raise several_bodies(file, key)
        between = set() if exterior else inner_curves(file)
        edges = edges_2d.line_edges(
            (b for b in file.blocks_of(1) if b.entity not in between), merged
        )
        loops = _loops(edges, points, name, key)

    groups = _groups(file, merged)
    chains, codes = _chains(loops, points, groups)
    mesh = boundary_mesh(chains, exterior, key)
    cracked = edges_2d.line_edges(curve_blocks(file, cracks), merged)
    codes = np.r_[codes, cracked]
    strays = edges_2d.decode(np.setdiff1d(edges, codes))
    if len(strays) and has_surfaces:
        raise BadKeyError(
            key,
            f"the boundary touches itself near {format_point(points[strays[0, 0]])}. "
            "Keep holes clear of it, and let neighbouring surfaces share their curves.",
        )
    if len(strays):
        _check_strays(strays, np.concatenate(loops), points, mesh, key)

    inner = np.setdiff1d(edges_2d.line_edges(file.blocks_of(1), merged), codes)
    if len(inner):
        named = [f"'{group}'" for group, own in groups.items() if np.isin(own, inner).any()]
        warnings.append(
            f"{key}: {len(inner)} interior curve elements of '{name}' are ignored"
            f"{', in ' * bool(named)}{', '.join(named)}. The body is solid across them, "
            "unless a [[crack]] names one as its curve."
        )
    seam = np.setdiff1d(doubled, edges_2d.decode(codes))
    if len(seam) and has_surfaces:
        warnings.append(
            f"{key}: '{name}' has doubled nodes inside the body, as at {format_point(points[seam[0]])}. "
            "They are merged, so a crack there is closed."
        )
    if not has_surfaces and not exterior:
        warnings += _hole_notices(file, mesh, merged, points, key)
    numbers = {str(number): side for number, side in file.groups(1).items() if side in mesh.sides}
    ignored = _why_no_sides(whole, mesh, region)
    return replace(straight_outline(mesh), sag=estimate_sag(mesh), numbers=numbers, ignored=ignored)

"""Extracting from a 2D mesh the boundary of one body, or the curve of one crack.

The boundary consists of the free edges of the surface cells or, in a mesh without any, of the
line cells. Gmsh saves only the cells in physical groups, so an incomplete file may still look
closed; its list of entities shows what is missing. The entry point is `boundary.py`.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh import edges_2d, polygons, topology
from tdbem_mpi.mesh.edges_2d import cell_edges, graph_of, merged_nodes, outer_loops, take_component
from tdbem_mpi.mesh.generate.subdivision import check_count
from tdbem_mpi.mesh.io.arrays import TRANSPOSE_HINT, has_constant_z
from tdbem_mpi.mesh.io.raw_mesh import (
    LARGEST_COORDINATE,
    Block,
    Entity,
    Finding,
    RawMesh,
    concatenated,
    listing,
)
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import (
    MAX_LOOPS,
    WHOLE_BOUNDARY,
    Chain,
    Outline,
    boundary_mesh,
    check_resolution,
    estimate_sag,
    straight_outline,
)
from tdbem_mpi.mesh.proximity import (
    closest_points,
    coincidence_tolerance,
)
from tdbem_mpi.runtime.messages import BadKeyError, brief, format_point, match_name, suggest

_KEEP_GROUPS = "Save it with Mesh.MshFileVersion = 4.1: in 2.2, Mesh.SaveAll empties the groups."
_SAVE_ALL = (
    "Gmsh saves only what is in a physical group. Put the body in a Physical Surface and mesh it "
    "with gmsh -2, or put every curve of its boundary in a Physical Curve."
)


def _outer_curves(surfaces: Iterable[Entity]) -> set[int]:
    """Return the Gmsh curves around several surfaces, without those between two of them."""
    uses = Counter(curve for surface in surfaces for curve in surface.boundary)
    return {curve for curve, count in uses.items() if count % 2}


def _nodes_of(blocks: Sequence[Block]) -> Ints:
    return np.unique(concatenated(block.nodes.ravel() for block in blocks))


def _curves_on(raw: RawMesh, surfaces: list[Block]) -> list[Block]:
    """Return the line cells whose nodes all belong to `surfaces`.

    A body that only touches these surfaces has separate nodes at the same positions, so its lines
    are left out.
    """
    own = np.zeros(len(raw.points), dtype=bool)
    own[_nodes_of(surfaces)] = True
    curves = []
    for block in raw.blocks_of(1):
        on_surfaces = own[block.nodes].all(axis=1)
        if on_surfaces.any():
            curves.append(replace(block, nodes=block.nodes[on_surfaces]))
    return curves


def _select_region(raw: RawMesh, region: str, key: str) -> RawMesh:
    """Return the mesh with only the physical surface `region`, and the curves that belong to it."""
    groups = raw.find_groups(2, region)
    if not groups:
        names = raw.groups(2).values()
        advice = suggest(region, names) if names else "Add a Physical Surface, or remove region."
        raise BadKeyError(key, f"{raw.label} has no physical surface {brief(region)}. {advice}")
    surfaces = [block for block in raw.blocks_of(2) if groups.intersection(block.groups)]
    entities = {
        (dimension, number): entity
        for (dimension, number), entity in raw.entities.items()
        if dimension != 2 or groups.intersection(entity.groups)
    }
    part = replace(raw, entities=entities)
    if surfaces:
        return replace(part, blocks=surfaces + _curves_on(raw, surfaces))
    curves = {curve for surface in part.entities_of(2).values() for curve in surface.boundary}
    if not curves:
        advice = "Check what the group holds, and mesh it with gmsh -2."
        if raw.blocks_of(2) and not any(block.groups for block in raw.blocks):
            advice = _KEEP_GROUPS
        raise BadKeyError(
            key, f"the surface {brief(region)} has no elements in {raw.label}. {advice}"
        )
    return replace(part, blocks=[block for block in raw.blocks_of(1) if block.entity in curves])


def _connected_pieces(borders: Sequence[Ints]) -> list[set[int]]:
    """Return, for each array in `borders`, the connected pieces of the mesh that it reaches.

    Each row of an array lists the edges of one cell, or the curves around one Gmsh surface. Rows
    that have an edge or a curve in common belong to the same piece.
    """
    counts = [len(border) for border in borders]
    widths = np.repeat([border.shape[1] for border in borders], counts)
    part = np.repeat(np.arange(len(widths)), widths)
    items = np.concatenate([border.ravel() for border in borders])
    item = len(widths) + np.unique(items, return_inverse=True)[1]
    size = item.max(initial=len(widths)) + 1
    labels = topology.components(size, part, item)
    return [set(own.tolist()) for own in np.split(labels, np.cumsum(counts))[:-1]]


def _check_one_body(raw: RawMesh, key: str) -> None:
    """Refuse physical surfaces that form several bodies, since no common curve joins them."""
    names = raw.groups(2)
    if len(names) < 2:
        return
    blocks = raw.blocks_of(2)
    if blocks:
        groups = [block.groups for block in blocks]
        borders = [cell_edges(block.cell, block.nodes) for block in blocks]
    else:
        surfaces = _grouped_surfaces(raw)
        groups = [surface.groups for surface in surfaces]
        borders = [np.array([surface.boundary], dtype=np.int64) for surface in surfaces]
    if not groups:
        return
    names_by_piece: dict[int, set[str]] = {}
    for own, pieces in zip(groups, _connected_pieces(borders), strict=True):
        for piece in pieces:
            names_by_piece.setdefault(piece, set()).update(names[group] for group in own)
    if len({frozenset(own) for own in names_by_piece.values()}) > 1:
        raise _several_bodies_error(raw, key)


def _several_bodies_error(raw: RawMesh, key: str) -> BadKeyError:
    names = list(dict.fromkeys(raw.groups(2).values()))
    first = "" if raw.entities or raw.blocks_of(2) else "mesh it with gmsh -2, and "
    return BadKeyError(
        key,
        f"{raw.label} has physical surfaces that are apart or only touch: {listing(names)}. "
        f'To choose this body, {first}add region = "{names[0]}" or another. To make one body of '
        "them, let them share their curves in Gmsh (BooleanFragments or Coherence).",
    )


def _in_closed_loops(curves: dict[int, Entity]) -> set[int]:
    """Return the Gmsh curves that remain when those with a loose end are removed repeatedly."""
    remaining = set(curves)
    while True:
        uses = Counter(point for number in remaining for point in curves[number].boundary)
        loose = {n for n in remaining if any(uses[point] == 1 for point in curves[n].boundary)}
        if not loose:
            return remaining
        remaining -= loose


def _grouped_surfaces(raw: RawMesh) -> list[Entity]:
    """Return the Gmsh surfaces that are in a physical group."""
    return [surface for surface in raw.entities_of(2).values() if surface.groups]


def _unsaved_boundary(raw: RawMesh) -> list[int]:
    """Return the Gmsh curves that have no elements, although they bound the body or may do so.

    Without physical surfaces, a curve is suspect if it is in a closed loop that overlaps the
    bounding box of the saved curves. Construction lines, which form no loop, are not suspect.
    """
    curves = raw.entities_of(1)
    saved = {block.entity for block in raw.blocks_of(1)}
    unsaved = {number: curve for number, curve in curves.items() if number not in saved}
    grouped = _grouped_surfaces(raw)
    if grouped:
        return sorted(_outer_curves(grouped) & unsaved.keys())
    if not unsaved or not saved:
        return []
    points = raw.points[_nodes_of(raw.blocks_of(1)), :2]

    def is_near(boxes: Sequence[Entity]) -> bool:
        corners = np.concatenate([entity.box[:, :2] for entity in boxes])
        low = np.maximum(corners.min(axis=0), points.min(axis=0))
        high = np.minimum(corners.max(axis=0), points.max(axis=0))
        return bool((high - low > 1e-4 * np.ptp(points, axis=0)).all())

    surfaces = raw.entities_of(2).values()
    suspects = _outer_curves(surface for surface in surfaces if is_near([surface]))
    in_surfaces = {curve for surface in surfaces for curve in surface.boundary}
    free = _in_closed_loops({n: curve for n, curve in unsaved.items() if n not in in_surfaces})
    if free and not surfaces and is_near([curves[number] for number in free]):
        suspects |= free
    return sorted(suspects & unsaved.keys())


def _check_curves_saved(raw: RawMesh, exterior: bool, key: str) -> list[Finding]:
    """Refuse a Gmsh file of curves that lacks a part of the boundary, such as a hole.

    For an `exterior` domain, a missing curve is only returned as a finding to warn of. So is a file
    that may lack curves, but has no list of entities to show it.
    """
    findings = []
    saved = {block.entity for block in raw.blocks_of(1)}
    unsaved = _unsaved_boundary(raw)
    if unsaved:
        if not exterior or not saved:
            problem = f"{raw.label} lists curves that have no elements: {listing(unsaved)}."
            raise BadKeyError(key, f"{problem} {_SAVE_ALL}")
        findings.append(Finding("unsaved_curves", {"curves": unsaved}))
    grouped = any(block.groups for block in raw.blocks_of(1))
    if grouped and not raw.entities and (raw.groups(2) or max(saved) > len(saved)):
        findings.append(Finding("unknown_unsaved_curves"))
    return findings


def _check_surfaces_saved(raw: RawMesh, key: str) -> None:
    """Refuse a physical surface without elements, which would otherwise pass for a hole."""
    saved = {block.entity for block in raw.blocks_of(2)}
    unsaved = [n for n, surface in raw.entities_of(2).items() if surface.groups and n not in saved]
    if unsaved:
        raise BadKeyError(
            key,
            f"{raw.label} lists surfaces that have no elements: {listing(unsaved)}. "
            "Mesh it again with gmsh -2, and mend what Gmsh reports.",
        )


def _inner_curves(raw: RawMesh) -> set[int]:
    """Return the Gmsh curves that have a physical surface on both sides."""
    grouped = _grouped_surfaces(raw)
    return {curve for surface in grouped for curve in surface.boundary} - _outer_curves(grouped)


def _surfaces_within(raw: RawMesh, curves: Collection[int]) -> list[int]:
    """Return the Gmsh surfaces that are bounded only by these `curves`."""
    return [
        number
        for number, surface in raw.entities_of(2).items()
        if surface.boundary and all(curve in curves for curve in surface.boundary)
    ]


def plane_points(raw: RawMesh, key: str) -> tuple[Floats, Ints]:
    """Return the x and y of all nodes, and the numbers of those in use, whose z must be equal."""
    blocks = raw.blocks_of(1) + raw.blocks_of(2)
    if not blocks:
        raise BadKeyError(
            key, f"{raw.label} has no curve or surface elements. Mesh it with gmsh -2."
        )
    used = _nodes_of(blocks)
    points = raw.points[used]
    if not (np.abs(points) <= LARGEST_COORDINATE).all():
        raise BadKeyError(key, f"{raw.label} has coordinates that are not finite. Mesh it again.")
    if not has_constant_z(points):
        z = points[:, 2]
        i = np.abs(z - np.median(z)).argmax()
        raise BadKeyError(
            key,
            f"{raw.label} is a 3D mesh: z varies, and is {z[i]:g} at "
            f"{format_point(points[i, :2])}. Draw the body in the x-y plane.",
        )
    check_resolution(points[:, :2], key)
    return raw.points[:, :2], used


def curve_blocks(raw: RawMesh, names: Sequence[str]) -> list[Block]:
    """Return the line cells of the physical curves with these names or numbers, in that order."""
    groups = [raw.find_groups(1, name) for name in names]
    return [block for own in groups for block in raw.blocks_of(1) if own & set(block.groups)]


def _group_edges(raw: RawMesh, merged: Ints) -> dict[str, Ints]:
    """Return the edges of each physical curve, by its name or else its number.

    Each edge is one integer, from `edges_2d.encode`. `merged` is the result of `merged_nodes`.
    """
    names = raw.groups(1)
    members: dict[str, list[Block]] = {}
    for block in raw.blocks_of(1):
        for group in block.groups:
            members.setdefault(names[group], []).append(block)
    return {name: edges_2d.line_edges(blocks, merged) for name, blocks in members.items()}


def _open_error(raw: RawMesh, point: Floats, key: str) -> BadKeyError:
    remedy = (
        "Close it. Gmsh saves only what is in a physical group, so put every curve of the "
        "boundary, or the surface, in one."
    )
    if raw.from_arrays:
        remedy = "Give segments that form closed loops, or the cells of the whole body."
        if len(raw.blocks[0].nodes) in (3, 4):  # two triangles or quadrilaterals, transposed
            remedy += f" {TRANSPOSE_HINT}"
    return BadKeyError(key, f"the boundary is open at {format_point(point)}. {remedy}")


def _find_gap(strays: Ints, on_loops: Ints, points: Floats, mesh: Mesh) -> Floats | None:
    """Return a point where the edges `strays` (edges, 2), which are on no loop, leave a gap.

    They are harmless, and the result is None, if they lie inside the body and do not nearly
    close a loop themselves. `on_loops` has the nodes of the boundary `mesh`.
    """
    graph = graph_of(strays)
    attached = {int(node) for node in on_loops}
    ends = [node for node in sorted(graph) if len(graph[node]) == 1 and node not in attached]
    for end in ends:
        part = take_component(graph, end)
        tips = points[[node for node in ends if node in part]] if part else points[:0]
        if len(tips) == 2 and not attached & part.keys():
            length = sum(polygons.norm(points[list(part[n])] - points[n]).sum() for n in part) / 2
            if polygons.norm(tips[0] - tips[1]) < 0.5 * length:
                return np.asarray(tips[0])
    samples = np.concatenate([points[ends], points[strays].mean(axis=1)])
    outside = closest_points(mesh, samples).depth < -coincidence_tolerance(mesh.points)
    return samples[outside.argmax()] if outside.any() else None


def _chains(
    loops: list[list[int]], points: Floats, groups: dict[str, Ints]
) -> tuple[list[Chain], Ints]:
    """Return the `loops` of nodes as polylines with named sides, and all their edges.

    `groups` has the edges of each side. Every edge is one integer, from `edges_2d.encode`.
    """
    codes = np.concatenate([edges_2d.loop_edges(loop) for loop in loops])
    cuts = np.cumsum([len(loop) for loop in loops])[:-1]
    members = {name: np.split(np.isin(codes, group), cuts) for name, group in groups.items()}
    return [
        Chain(points[loop], {name: member[i] for name, member in members.items()})
        for i, loop in enumerate(loops)
    ], codes


def _loops(raw: RawMesh, edges: Ints, points: Floats, key: str) -> list[list[int]]:
    """Return the nodes of the closed loops among `edges`. There must be at least one loop.

    Each edge is one integer, from `edges_2d.encode`.
    """
    check_count(len(edges), key)
    if not len(edges):
        raise BadKeyError(key, f"{raw.label} has no boundary. Mesh one plane surface.")
    ends = edges_2d.decode(edges)
    loops = outer_loops(ends, points)
    if not loops:
        loose_end = np.argmax(np.bincount(ends.ravel()) == 1)
        raise _open_error(raw, points[loose_end], key)
    return loops


def _loops_of_surfaces(
    raw: RawMesh, merged: Ints, points: Floats, tolerance: float, key: str
) -> tuple[Ints, list[list[int]]]:
    """Return the edges that only one surface cell has, and their loops. Refuse an overlap.

    Each edge is one integer, from `edges_2d.encode`. `merged` is the result of `merged_nodes`.
    """
    coverage = edges_2d.coverage_of(raw.blocks_of(2), merged, points, tolerance)
    loops = _loops(raw, coverage.free, points, key) if coverage.fold is None else []
    overlap = edges_2d.find_overlap(coverage, loops[:MAX_LOOPS], points, tolerance)
    if overlap is None:
        return coverage.free, loops
    remedy = (
        "In Gmsh, cut a hole with BooleanDifference, join surfaces with BooleanUnion, or mesh a "
        "fold more finely. To use one physical surface alone, name it as region."
    )
    if raw.from_arrays:
        remedy = "Check the nodes there, and that each cell lists its corners in order around it."
    problem = f"the elements of {raw.label} overlap or fold over at {format_point(overlap)}."
    raise BadKeyError(key, f"{problem} {remedy}")


def _loops_of_curves(
    raw: RawMesh, merged: Ints, points: Floats, exterior: bool, key: str
) -> tuple[Ints, list[list[int]]]:
    """Return the edges of the line cells that may bound the body, and their loops.

    Each edge is one integer, from `edges_2d.encode`. `merged` is the result of `merged_nodes`.
    """
    between = set() if exterior else _inner_curves(raw)
    blocks = [block for block in raw.blocks_of(1) if block.entity not in between]
    edges = edges_2d.line_edges(blocks, merged)
    return edges, _loops(raw, edges, points, key)


def _check_strays(
    raw: RawMesh, strays: Ints, on_loops: Ints, points: Floats, mesh: Mesh, key: str
) -> None:
    """Refuse the edges `strays` (edges, 2), which are on no loop, unless they are interior."""
    if not len(strays):
        return
    if raw.blocks_of(2):
        raise BadKeyError(
            key,
            f"the boundary touches itself near {format_point(points[strays[0, 0]])}. "
            "Keep holes clear of it, and let neighbouring parts share their edges.",
        )
    gap = _find_gap(strays, on_loops, points, mesh)
    if gap is not None:
        raise _open_error(raw, gap, key)


def _hole_findings(raw: RawMesh, mesh: Mesh, merged: Ints, points: Floats) -> list[Finding]:
    """Report a Gmsh surface that fills what `mesh` takes for a hole.

    In a file with only line cells, such a surface appears only in Gmsh's list of entities.
    """
    outer_nodes = int(np.argmax(mesh.elements[:, 1] == 0)) + 1
    if outer_nodes == len(mesh.points):
        return []
    on_holes = {tuple(point) for point in mesh.points[outer_nodes:].tolist()}
    curves = {
        block.entity
        for block in raw.blocks_of(1)
        if all(tuple(point) in on_holes for point in points[merged[block.nodes[0]]].tolist())
    }
    surfaces = _surfaces_within(raw, curves)
    return [Finding("surface_taken_as_hole", {"surface": surfaces[0]})] if surfaces else []


def _side_findings(mesh: Mesh) -> list[Finding]:
    """Report a side that is called "boundary", but is only a part of it."""
    name = match_name(WHOLE_BOUNDARY, mesh.sides)
    if name is None or len(mesh.sides[name]) == len(mesh.elements):
        return []
    fraction = mesh.measures[mesh.sides[name]].sum() / mesh.measures.sum()
    return [Finding("partial_boundary", {"name": name, "fraction": fraction})]


def _reasons_for_no_side(raw: RawMesh, mesh: Mesh, region: str | None) -> dict[str, str]:
    """Return, by name and by number, why each physical group is not a side of `mesh`.

    The text ends the message that a case gets if it puts a condition on that group.
    """
    elsewhere = "is not a curve on the boundary. Name one that is."
    if region is not None:
        elsewhere = f"is not a curve on the boundary of the region '{region}'. Name one that is."
    elif len(raw.groups(2)) > 1:
        elsewhere += " If this body is only one physical surface, name that as geometry.region."
    remedy = "Check which curves it holds in Gmsh, and mesh them."
    if not any(block.groups for block in raw.blocks) and not raw.entities:
        remedy = _KEEP_GROUPS
    empty = f"has no elements in {raw.label}. {remedy}"
    with_cells = {group for block in raw.blocks_of(1) for group in block.groups}
    reasons = dict.fromkeys(raw.names.values(), elsewhere)
    for number, name in raw.groups(1).items():
        reasons[name] = elsewhere if number in with_cells else empty
        reasons[str(number)] = reasons[name]
    return {name: reason for name, reason in reasons.items() if name not in mesh.sides}


def _select_body(raw: RawMesh, region: str | None, table_key: str) -> RawMesh:
    """Return the part of a 2D mesh that `region` names, or all of it."""
    volumes = raw.blocks_of(3)
    if volumes:
        shape = volumes[0].cell.shape
        raise BadKeyError(
            raw.key(table_key), f"{raw.label} is a 3D mesh ({shape}). Mesh a plane section."
        )
    if region is None:
        return raw
    if raw.from_arrays:
        raise BadKeyError(
            f"{table_key}.region",
            "2D arrays have no regions. Remove this key, and give only the cells of this body.",
        )
    return _select_region(raw, region, f"{table_key}.region")


def extract_outline(
    source: RawMesh,
    table_key: str,
    *,
    region: str | None,
    scale: float,
    exterior: bool,
    cracks: Sequence[str],
) -> tuple[Outline, list[Finding]]:
    """Return the checked boundary of the body in a 2D mesh, and the findings to warn of.

    `table_key` names the case's geometry table in messages. The keyword arguments are the fields
    of `boundary.BodyOptions`.
    """
    key = source.key(table_key)
    raw = _select_body(source, region, table_key)
    must_be_joined = region is None and not exterior
    has_surfaces = bool(raw.blocks_of(2))
    findings = []
    if has_surfaces:
        _check_surfaces_saved(raw, key)
    elif not raw.from_arrays:
        if must_be_joined:
            _check_one_body(raw, key)
        findings += _check_curves_saved(raw, exterior, key)
    points, used = plane_points(raw, key)
    points = points * scale
    merged = merged_nodes(points, used)
    doubled = merged[used[merged[used] != used]]
    if has_surfaces:
        edges, loops = _loops_of_surfaces(
            raw, merged, points, coincidence_tolerance(points[used]), key
        )
        if must_be_joined:
            _check_one_body(raw, key)
    else:
        if must_be_joined and len(doubled) and not raw.entities and len(raw.groups(2)) > 1:
            raise _several_bodies_error(raw, key)
        edges, loops = _loops_of_curves(raw, merged, points, exterior, key)

    groups = _group_edges(raw, merged)
    chains, on_boundary = _chains(loops, points, groups)
    mesh = boundary_mesh(chains, exterior, key)
    in_use = np.r_[on_boundary, edges_2d.line_edges(curve_blocks(raw, cracks), merged)]
    strays = edges_2d.decode(np.setdiff1d(edges, in_use))
    _check_strays(raw, strays, np.concatenate(loops), points, mesh, key)

    interior = np.setdiff1d(edges_2d.line_edges(raw.blocks_of(1), merged), in_use)
    if len(interior):
        names = [name for name, codes in groups.items() if np.isin(codes, interior).any()]
        findings.append(Finding("interior_curves", {"count": len(interior), "groups": names}))
    doubled_inside = np.setdiff1d(doubled, edges_2d.decode(in_use))
    if len(doubled_inside) and has_surfaces:
        findings.append(Finding("doubled_nodes", {"point": points[doubled_inside[0]]}))
    if not has_surfaces and not exterior:
        findings += _hole_findings(raw, mesh, merged, points)
    findings += _side_findings(mesh)

    outline = replace(straight_outline(mesh), sag=estimate_sag(mesh))
    if raw.from_arrays:  # their group numbers are not the user's
        return outline, findings
    numbers = {str(number): side for number, side in raw.groups(1).items() if side in mesh.sides}
    return replace(
        outline, numbers=numbers, ignored=_reasons_for_no_side(source, mesh, region)
    ), findings


def _path_through(edges: Ints, points: Floats, key: str) -> list[int]:
    """Return the nodes along `edges` (edges, 2), which must form one open, unbranched curve."""
    graph = graph_of(edges)
    branches = [node for node in sorted(graph) if len(graph[node]) > 2]
    if branches:
        where = format_point(points[branches[0]])
        raise BadKeyError(key, f"it branches at {where}. Give a curve with just two ends.")
    ends = [node for node in sorted(graph) if len(graph[node]) == 1]
    if not ends:
        where = format_point(points[edges[0, 0]])
        raise BadKeyError(key, f"it is a closed loop through {where}. Give an open curve.")
    path = ends[:1]
    while ahead := graph[path[-1]] - set(path[-2:]):
        path += ahead
    if len(path) < len(graph):
        raise BadKeyError(
            key,
            f"it has several pieces, and one ends at {format_point(points[path[-1]])}. Give each "
            "piece a [[crack]] of its own.",
        )
    return path


def crack_curve(raw: RawMesh, names: Sequence[str] | None, table_key: str) -> Floats:
    """Return the points (count, 2) along the physical curves `names`, or along all line cells.

    The curve runs in the direction of its first cell. `table_key` is the key of the crack's table.
    """
    key = raw.key(table_key) if names is None else f"{table_key}.curve"
    for name in names or ():
        if not raw.find_groups(1, name):
            known = raw.groups(1).values()
            advice = suggest(name, known) if known else "Put the crack in a Physical Curve."
            raise BadKeyError(key, f"{raw.label} has no physical curve {brief(name)}. {advice}")
    blocks = raw.blocks_of(1) if names is None else curve_blocks(raw, names)
    points, used = plane_points(raw, raw.key(table_key))
    merged = merged_nodes(points, used)
    edges = edges_2d.decode(edges_2d.line_edges(blocks, merged))
    if not edges.size:
        raise BadKeyError(
            key, f"it has no elements in {raw.label}. Mesh the curve, and save as version 4.1."
        )
    path = _path_through(edges, points, key)
    start, end = merged[blocks[0].nodes[0, :2]].tolist()
    forward = start in path and end in path[path.index(start) :]
    return np.asarray(points[path if forward else path[::-1]])

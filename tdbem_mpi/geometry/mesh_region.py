"""The part of a Gmsh file that is one plane body, and whether all of it was saved."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tdbem_mpi.arrays import Ints
from tdbem_mpi.geometry.gmsh_file import GmshFile
from tdbem_mpi.geometry.gmsh_sections import Block, Entity
from tdbem_mpi.geometry.mesh_edges import cell_edges
from tdbem_mpi.runtime.messages import BadKeyError, brief, suggest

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


def check_curves_saved(file: GmshFile, exterior: bool, key: str, notices: list[str]) -> None:
    """In a file without surface cells, what is left of a boundary may still be closed."""
    saved = {block.entity for block in file.blocks_of(1)}
    if unsaved := _unsaved_boundary(file):
        problem = f"'{file.name}' lists curves that have no elements: {_listing(unsaved)}."
        if not exterior or not saved:
            raise BadKeyError(key, f"{problem} {_SAVE_ALL}")
        notices.append(f"{key}: {problem} They bound no cavity.")
    grouped = any(block.groups for block in file.blocks_of(1))
    if grouped and not file.entities and (file.groups(2) or max(saved) > len(saved)):
        notices.append(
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

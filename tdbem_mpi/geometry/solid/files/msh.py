"""The faces and physical groups of a Gmsh mesh in three dimensions."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Ints
from tdbem_mpi.geometry.gmsh_file import GmshFile
from tdbem_mpi.geometry.gmsh_sections import Block
from tdbem_mpi.geometry.solid.files.model import (
    Builder,
    FileError,
    Model,
    Region,
    joined,
    listing,
)

_EDGES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "01 12 20 30 32 31",
    "pyramid": "01 03 04 12 14 23 24 34",
    "prism": "01 02 03 12 14 25 34 35 45",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67",
}


def _add_surfaces(file: GmshFile, builder: Builder) -> list[tuple[Block, Ints]]:
    return [(b, builder.add(b.cell.shape, b.nodes).ravel()) for b in file.blocks_of(2)]


def _add_volume_cells(file: GmshFile, builder: Builder) -> list[tuple[Block, Ints]]:
    """Format 2.2 repeats a cell for each of its groups, but its faces must be added once."""
    added = []
    for cell in dict.fromkeys(block.cell for block in file.blocks_of(3)):
        blocks = [block for block in file.blocks_of(3) if block.cell == cell]
        nodes = np.concatenate([block.nodes[:, : cell.corners] for block in blocks])
        distinct, which = np.unique(nodes, axis=0, return_inverse=True)
        rows = builder.add(cell.shape, distinct)[which.ravel()]
        cuts = np.cumsum([len(block.nodes) for block in blocks])[:-1]
        added += [(b, own.ravel()) for b, own in zip(blocks, np.split(rows, cuts), strict=True)]
    return added


def _volumes_from_cells(file: GmshFile, cells: list[tuple[Block, Ints]]) -> dict[int, Region]:
    parts: dict[int, list[Ints]] = {number: [] for number in file.entities_of(3)}
    for block, rows in cells:
        parts.setdefault(block.entity, []).append(rows)
    fault = (
        "has no elements in its volume {}. Mesh it again with gmsh -3, and mend what it reports."
    )
    return {
        n: Region(str(n), n, joined(own), "" if own else fault.format(n))
        for n, own in parts.items()
    }


def _volumes_from_surfaces(file: GmshFile, builder: Builder) -> dict[int, Region]:
    """A file without volume cells still tells, in format 4.1, which surfaces bound each volume."""
    blocks: dict[int, list[Block]] = {}
    for block in file.blocks_of(2):
        blocks.setdefault(block.entity, []).append(block)
    volumes = {}
    for number, volume in file.entities_of(3).items():
        own = [block for surface in volume.boundary for block in blocks.get(surface, ())]
        rows = joined([builder.add(b.cell.shape, b.nodes, number).ravel() for b in own])
        unsaved = sorted(set(volume.boundary) - blocks.keys())
        fault = (
            f"has no elements on the surfaces {listing(unsaved)} of its volume {number}. Gmsh "
            "saves only what is in a physical group: put them in a Physical Surface, or mesh it "
            "with gmsh -2 -save_all."
        )
        volumes[number] = Region(str(number), number, rows, fault if unsaved else "")
    return volumes


def _union(name: str, number: int | None, parts: Iterable[Region]) -> Region:
    parts = list(parts)
    fault = next((part.fault for part in parts if part.fault), "")
    return Region(name, number, joined([part.rows for part in parts]), fault)


def _group(number: int, name: str, cells: list[tuple[Block, Ints]]) -> Region:
    return Region(name, number, joined([rows for block, rows in cells if number in block.groups]))


def gmsh_model(file: GmshFile) -> Model:
    if not file.blocks_of(2) and not file.blocks_of(3):
        raise FileError(
            "has no surface or volume elements. Mesh it with gmsh -2, and put the body's surfaces "
            "in a Physical Surface. A plane body must lie in the x-y plane."
        )
    builder = Builder(file.points)
    for block in file.blocks_of(2) + file.blocks_of(3):
        if block.cell.order > 1:
            builder.curve(
                block.nodes, _EDGES[block.cell.shape], block.cell.corners, block.cell.order
            )
    surfaces, cells = _add_surfaces(file, builder), _add_volume_cells(file, builder)
    volumes = _volumes_from_cells(file, cells) if cells else _volumes_from_surfaces(file, builder)
    model, entities = builder.model(), file.entities_of(3)
    regions = [
        _union(name, number, (volumes[n] for n in entities if number in entities[n].groups))
        if entities
        else _group(number, name, cells)
        for number, name in file.groups(3).items()
    ]
    chosen = [volumes[n] for n, entity in entities.items() if entity.groups]
    chosen = chosen or [volume for volume in volumes.values() if volume.rows.size]
    whole = _union("", None, chosen)
    groups = [_group(number, name, surfaces) for number, name in file.groups(2).items()]
    members: dict[str, list[Ints]] = {}
    for group in groups:
        members.setdefault(group.name, []).append(group.rows)
    return replace(
        model,
        whole=whole if whole.rows.size else model.whole,
        regions=[*(regions or volumes.values()), *groups],
        sides={name: joined(own) for name, own in members.items()},
    )

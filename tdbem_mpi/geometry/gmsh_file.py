"""Gmsh files, versions 2.2 and 4.1, as text or binary, with cells and groups of any dimension."""

import re
from dataclasses import dataclass, replace

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry import gmsh_sections as sections
from tdbem_mpi.geometry.gmsh_sections import Block, Entity, Stream, Tag
from tdbem_mpi.runtime.messages import BadKeyError, match_name
from tdbem_mpi.runtime.text import decode

_FORMAT = re.compile(rb"\$MeshFormat\s+([0-9.]+)\s+([01])\s+([48])\s")
_NAME = re.compile(r'^\s*([0-3])\s+([0-9]{1,18})\s+"(.*)"\s*$', re.MULTILINE)
_AGAIN = "Save it again from Gmsh, as version 4.1 or 2.2."


@dataclass(frozen=True, eq=False)
class GmshFile:
    name: str  # for messages
    points: Floats  # (nodes, 3)
    blocks: list[Block]  # their nodes are rows of `points`
    names: dict[Tag, str]  # of physical groups
    entities: dict[Tag, Entity]  # format 2.2 has none

    def blocks_of(self, dimension: int) -> list[Block]:
        return [block for block in self.blocks if block.dimension == dimension]

    def entities_of(self, dimension: int) -> dict[int, Entity]:
        return {number: item for (dim, number), item in self.entities.items() if dim == dimension}

    def groups(self, dimension: int) -> dict[int, str]:
        """The physical groups, with or without cells: the name of each, or else its number."""
        numbers = {number for dim, number in self.names if dim == dimension}
        numbers.update(*(block.groups for block in self.blocks_of(dimension)))
        numbers.update(*(entity.groups for entity in self.entities_of(dimension).values()))
        return {n: self.names.get((dimension, n)) or str(n) for n in sorted(numbers)}

    def find_groups(self, dimension: int, word: str) -> set[int]:
        """The groups with this name, or else the one with this number."""
        groups = self.groups(dimension)
        name = match_name(word, set(groups.values()))
        named = {number for number in groups if groups[number] == name}
        return named or {number for number in groups if str(number) == word.strip()}


def _section(content: bytes, title: bytes) -> bytes:
    """The body of a section, or nothing if the file has none."""
    start = re.search(rb"\$%b\r?\n" % title, content)
    if start is None:
        return b""
    end = content.index(b"$End" + title, start.end())
    if content.find(b"\n$End" + title + b"\n", end) >= 0:
        raise ValueError("a section stands twice")
    return content[start.end() : end]


def _with_rows(blocks: list[Block], numbers: Ints) -> list[Block]:
    """Replace the nodes' numbers, which may have gaps and any order, by rows of the points."""
    order = np.argsort(numbers)
    ascending = numbers[order]
    if (ascending[1:] == ascending[:-1]).any():
        raise ValueError("two nodes have one number")
    renumbered = []
    for block in blocks:
        rows = order[np.searchsorted(ascending, block.nodes)]
        if (numbers[rows] != block.nodes).any():
            raise ValueError("an element uses a node that is not there")
        renumbered.append(replace(block, nodes=rows))
    return renumbered


def _parse(content: bytes, name: str, version: str, size_bytes: int | None) -> GmshFile:
    def stream(title: bytes) -> Stream:
        return Stream(_section(content, title), size_bytes)

    entities = {}
    if version == "4.1":
        if _section(content, b"Entities"):
            entities = sections.read_entities(stream(b"Entities"))
        numbers, points = sections.read_nodes_4(stream(b"Nodes"))
        blocks = sections.read_elements_4(stream(b"Elements"), entities)
    else:
        numbers, points = sections.read_nodes_2(stream(b"Nodes"))
        blocks = sections.read_elements_2(stream(b"Elements"))
    listed = _NAME.findall(decode(_section(content, b"PhysicalNames")))
    names = {(int(dimension), int(number)): text.strip() for dimension, number, text in listed}
    return GmshFile(name, points, _with_rows(blocks, numbers), names, entities)


def read_gmsh(content: bytes, name: str, key: str) -> GmshFile:
    header = _FORMAT.search(content[:10_000])
    if header is None or header[2] == b"0":
        lines = (line.strip() for line in decode(content).split("\n"))
        content = "".join(f"{line}\n" for line in lines if line).encode()
        header = _FORMAT.search(content[:10_000])
    if header is None:
        advice = f"Mesh it first: gmsh -2 {name}" if name.lower().endswith(".geo") else _AGAIN
        raise BadKeyError(key, f"'{name}' is not a Gmsh mesh. {advice}")
    version = header[1].decode()
    if not version.startswith("2") and version != "4.1":
        raise BadKeyError(key, f"'{name}' has Gmsh format {version}. {_AGAIN}")
    if b"$PartitionedEntities" in content:
        raise BadKeyError(key, f"'{name}' is partitioned. Save it from Gmsh in one piece.")
    if b"$ParametricNodes" in content:
        raise BadKeyError(
            key, f"'{name}' has parametric nodes. Save it again with Mesh.SaveParametric = 0."
        )
    if b"$EndElements" not in content:
        raise BadKeyError(key, f"'{name}' has no elements, or is cut short. {_AGAIN}")
    size_bytes = int(header[3]) if header[2] == b"1" else None
    try:
        return _parse(content, name, version, size_bytes)
    except sections.UnknownCellError as error:
        raise BadKeyError(
            key, f"'{name}' is damaged, or has elements of the unknown type {error}. {_AGAIN}"
        ) from None
    except (ValueError, IndexError):
        raise BadKeyError(key, f"'{name}' is damaged or unreadable. {_AGAIN}") from None

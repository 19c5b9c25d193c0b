"""Gmsh's numbered types of element.

The numbers in the $Entities, $Nodes and $Elements sections of a Gmsh file.

meshio cannot serve here: it lacks the incomplete elements, binary files with gaps in their node
numbers, and entities in no group or in several. A damaged section raises ValueError or IndexError.

Gmsh files, versions 2.2 and 4.1, as text or binary, with cells and groups of any dimension.

The faces and physical groups of a Gmsh mesh in three dimensions.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.io.raw_mesh import Builder, FileError, Model, Region, joined, listing
from tdbem_mpi.runtime.messages import BadKeyError, match_name
from tdbem_mpi.runtime.text import decode


class CellType(NamedTuple):
    """A cell lists its corners, then the inner nodes of each edge, then any others."""

    shape: str  # such as "line", "triangle" or "tetra"
    dimension: int
    corners: int
    order: int
    nodes: int


class _Family(NamedTuple):
    shape: str
    dimension: int
    corners: int
    edges: int
    nodes: Callable[[int], int]  # of a complete cell with this many nodes along an edge
    complete: tuple[int, ...]  # the type of each order from 1
    incomplete: tuple[int, ...]  # the same with nodes on the edges only, from order 2


_FAMILIES = (
    _Family("point", 0, 1, 0, lambda n: 1, (15,), ()),
    _Family("line", 1, 2, 1, lambda n: n, (1, 8, 26, 27, 28, *range(62, 67)), ()),
    _Family(
        "triangle", 2, 3, 3, lambda n: n * (n + 1) // 2,
        (2, 9, 21, 23, 25, *range(42, 47)), (9, 20, 22, 24, *range(52, 57)),
    ),
    _Family(
        "quad", 2, 4, 4, lambda n: n**2,
        (3, 10, 36, 37, 38, *range(47, 52)), (16, 39, 40, 41, *range(57, 62)),
    ),
    _Family(
        "tetra", 3, 4, 6, lambda n: n * (n + 1) * (n + 2) // 6,
        (4, 11, 29, 30, 31, *range(71, 76)), (11, 137, 32, 33, *range(79, 84)),
    ),
    _Family(
        "hexahedron", 3, 8, 12, lambda n: n**3,
        (5, 12, *range(92, 99)), (17, *range(99, 106)),
    ),
    _Family(
        "prism", 3, 6, 9, lambda n: n**2 * (n + 1) // 2,
        (6, 13, 90, 91, *range(106, 111)), (18, *range(111, 118)),
    ),
    _Family(
        "pyramid", 3, 5, 8, lambda n: n * (n + 1) * (2 * n + 1) // 6,
        (7, 14, *range(118, 125)), (19, *range(125, 132)),
    ),
)  # fmt: skip


def _cell_types() -> dict[int, CellType]:
    types = {}
    for family in _FAMILIES:
        common = (family.shape, family.dimension, family.corners)
        for order, number in enumerate(family.complete, 1):
            types[number] = CellType(*common, order, family.nodes(order + 1))
        for order, number in enumerate(family.incomplete, 2):
            types[number] = CellType(*common, order, family.corners + family.edges * (order - 1))
    return types


CELL_TYPES = _cell_types()


Tag = tuple[int, int]  # a dimension, and the number of an entity or of a physical group


class UnknownCellError(ValueError):
    """Holds Gmsh's number for the type."""


@dataclass(frozen=True, eq=False)
class Entity:
    """A point, curve, surface or volume of the geometry, whether its cells were saved or not."""

    groups: tuple[int, ...]
    boundary: tuple[int, ...]  # entities of one dimension less
    box: Floats  # (2, 3) the lowest and the highest coordinates


@dataclass(frozen=True, eq=False)
class Block:
    """Cells of one type in one entity. Format 2.2 repeats them in a block for each group."""

    cell: CellType
    nodes: Ints  # (cells, nodes of a cell)
    entity: int
    groups: tuple[int, ...]  # physical groups, of the cells' dimension

    @property
    def dimension(self) -> int:
        return self.cell.dimension


class Stream:
    """The numbers of one section in turn. `size_bytes` is None for text."""

    def __init__(self, body: bytes, size_bytes: int | None) -> None:
        self.binary = size_bytes is not None
        self._size_type = f"<u{size_bytes or 8}"
        self._body = body
        self._position = 0
        if not self.binary:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # older NumPy only warns of what is no number
                try:
                    self._numbers = np.fromstring(body, sep=" ")
                except DeprecationWarning as warning:
                    raise ValueError(warning) from None

    def take(self, kind: Any, count: int) -> Any:
        """`kind` is the NumPy type that a binary file has here."""
        if not 0 <= count <= len(self._body):
            raise ValueError("a count is out of range")
        if self.binary:
            values = np.frombuffer(self._body, kind, count, self._position)
            self._position += values.nbytes
            return values
        values = self._numbers[self._position : self._position + count]
        self._position += count
        if len(values) < count:
            raise ValueError("the section ends early")
        return values

    def reals(self, count: int) -> Floats:
        return np.asarray(self.take("<f8", count), dtype=float)

    def integers(self, count: int) -> Ints:
        return _whole(self.take("<i4", count))

    def sizes(self, count: int) -> Ints:
        return _whole(self.take(self._size_type, count))

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def count_line(self) -> int:
        """Format 2.2 starts a section with a count, which is text in a binary file too."""
        if not self.binary:
            return self.size()
        self._position = self._body.index(b"\n") + 1
        return int(self._body[: self._position])

    def remaining_integers(self) -> Ints:
        if self.binary:
            return self.integers((len(self._body) - self._position) // 4)
        return self.integers(len(self._numbers) - self._position)

    def finish(self) -> None:
        rest = self._body[self._position :].strip() if self.binary else b""
        if rest or (not self.binary and self._position != len(self._numbers)):
            raise ValueError("the section holds more than it counts")


def _whole(values: Any) -> Ints:
    if values.dtype.kind == "f" and not ((abs(values) < 2**53) & (values == values.round())).all():
        raise ValueError("a whole number is expected")
    return np.asarray(values, dtype=np.int64)


def _cell_type(number: int) -> CellType:
    if number not in CELL_TYPES:
        raise UnknownCellError(number)
    return CELL_TYPES[number]


def read_entities(stream: Stream) -> dict[Tag, Entity]:
    entities = {}
    for dimension, count in enumerate(stream.sizes(4)):
        for _ in range(count):
            number = int(stream.integers(1)[0])
            box = np.resize(stream.reals(6 if dimension else 3), (2, 3))
            # A sign gives only the orientation.
            groups = np.abs(stream.integers(stream.size())).tolist()
            boundary = np.abs(stream.integers(stream.size())).tolist() if dimension else []
            entities[dimension, number] = Entity(tuple(groups), tuple(boundary), box)
    stream.finish()
    return entities


def read_nodes_4(stream: Stream) -> tuple[Ints, Floats]:
    """The nodes' numbers, and their points (nodes, 3)."""
    numbers = [np.zeros(0, dtype=np.int64)]
    points = [np.zeros((0, 3))]
    for _ in range(stream.sizes(4)[0]):
        dimension, _entity, parametric = stream.integers(3).tolist()
        count = stream.size()
        numbers.append(stream.sizes(count))
        width = 3 + (dimension if parametric else 0)
        points.append(stream.reals(count * width).reshape(count, width)[:, :3])
    stream.finish()
    return np.concatenate(numbers), np.concatenate(points)


def read_nodes_2(stream: Stream) -> tuple[Ints, Floats]:
    """The nodes' numbers, and their points (nodes, 3)."""
    count = stream.count_line()
    if stream.binary:
        nodes = stream.take([("number", "<i4"), ("point", "<f8", 3)], count)
        numbers = nodes["number"]
        points = nodes["point"]
    else:
        rows = stream.reals(4 * count).reshape(count, 4)
        numbers = rows[:, 0]
        points = rows[:, 1:]
    stream.finish()
    return _whole(numbers), np.array(points, dtype=float)


def read_elements_4(stream: Stream, entities: Mapping[Tag, Entity]) -> list[Block]:
    """Blocks with the file's numbers of their nodes."""
    blocks = []
    for _ in range(stream.sizes(4)[0]):
        dimension, number, kind = stream.integers(3).tolist()
        cell = _cell_type(kind)
        count = stream.size()
        rows = stream.sizes(count * (1 + cell.nodes)).reshape(count, 1 + cell.nodes)
        entity = entities.get((dimension, number))
        if count:
            blocks.append(Block(cell, rows[:, 1:], number, entity.groups if entity else ()))
    stream.finish()
    return blocks


def read_elements_2(stream: Stream) -> list[Block]:
    """Blocks with the file's numbers of their nodes.

    As text an element is: number, type, count of tags, tags, nodes. In a binary file it is:
    number, tags, nodes; and each run of them follows: type, length of the run, count of tags.
    """
    count = stream.count_line()
    numbers = stream.remaining_integers()
    words = numbers.data  # gives Python's integers, which are much quicker one at a time
    starts: defaultdict[tuple[int, int, int], list[int]] = defaultdict(list)
    at = left_in_run = kind = tags = 0
    for _ in range(count):
        if not stream.binary:
            kind, tags = words[at + 1 : at + 3]
            at += 2
        elif not left_in_run:
            kind, left_in_run, tags = words[at : at + 3]
            at += 3
        left_in_run -= 1
        if tags < 0:
            raise ValueError("a count is out of range")
        group = abs(words[at + 1]) if tags > 0 else 0
        entity = words[at + 2] if tags > 1 else 0
        starts[group, kind, entity].append(at + 1 + tags)
        at += 1 + tags + _cell_type(kind).nodes
    if at != len(numbers):
        raise ValueError("the section does not hold what it counts")
    blocks = []
    for (group, kind, entity), first in sorted(starts.items()):
        cell = CELL_TYPES[kind]
        nodes = numbers[np.add.outer(first, np.arange(cell.nodes))]
        blocks.append(Block(cell, nodes, entity, (group,) if group else ()))
    return blocks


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
            entities = read_entities(stream(b"Entities"))
        numbers, points = read_nodes_4(stream(b"Nodes"))
        blocks = read_elements_4(stream(b"Elements"), entities)
    else:
        numbers, points = read_nodes_2(stream(b"Nodes"))
        blocks = read_elements_2(stream(b"Elements"))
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
    except UnknownCellError as error:
        raise BadKeyError(
            key, f"'{name}' is damaged, or has elements of the unknown type {error}. {_AGAIN}"
        ) from None
    except (ValueError, IndexError):
        raise BadKeyError(key, f"'{name}' is damaged or unreadable. {_AGAIN}") from None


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
    surfaces = _add_surfaces(file, builder)
    cells = _add_volume_cells(file, builder)
    volumes = _volumes_from_cells(file, cells) if cells else _volumes_from_surfaces(file, builder)
    model = builder.model()
    entities = file.entities_of(3)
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

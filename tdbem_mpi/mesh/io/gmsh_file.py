"""The reader of Gmsh's .msh files: versions 2.2 and 4.1, as text or binary.

meshio cannot serve here: it lacks the incomplete (serendipity) elements, binary files with gaps in
their node numbers, and entities in no physical group or in several. The functions that read a
section raise ValueError or IndexError if it is damaged, and `read_gmsh` words the refusal.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.io.raw_mesh import Block, CellType, Entity, RawMesh, Tag
from tdbem_mpi.runtime.messages import BadKeyError, brief
from tdbem_mpi.runtime.text import decode

_FORMAT = re.compile(rb"\$MeshFormat\s+([0-9.]+)\s+([01])\s+([48])\s")
_NAME = re.compile(r'^\s*([0-3])\s+([0-9]{1,18})\s+"(.*)"\s*$', re.MULTILINE)
_SAVE_AGAIN = "Save it again from Gmsh, as version 4.1 or 2.2."


class _Family(NamedTuple):
    """The cells of one shape, with Gmsh's element type number for each polynomial order."""

    shape: str
    dimension: int
    corners: int
    edges: int
    nodes: Callable[[int], int]  # a complete cell's node count, from the count along an edge
    complete: tuple[int, ...]  # Gmsh's type number for each order, from 1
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
    """Return the cell type for each of Gmsh's element type numbers."""
    types = {}
    for family in _FAMILIES:
        common = (family.shape, family.dimension, family.corners)
        for order, number in enumerate(family.complete, 1):
            types[number] = CellType(*common, order, family.nodes(order + 1))
        for order, number in enumerate(family.incomplete, 2):
            types[number] = CellType(*common, order, family.corners + family.edges * (order - 1))
    return types


CELL_TYPES = _cell_types()


class UnknownCellError(ValueError):
    """An element type that is not in `CELL_TYPES`. The argument is Gmsh's number for it."""


class _Stream:
    """A cursor over the numbers of one section of a file, text or binary.

    `size_bytes` is the width of a size_t in a binary file, and None for a text file.
    """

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
        """Return the next `count` values. `kind` is their NumPy type if the file is binary."""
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
        return _as_integers(self.take("<i4", count))

    def sizes(self, count: int) -> Ints:
        return _as_integers(self.take(self._size_type, count))

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def count_line(self) -> int:
        """Return the count that starts a section of format 2.2. It is text in binary files too."""
        if not self.binary:
            return self.size()
        self._position = self._body.index(b"\n") + 1
        return int(self._body[: self._position])

    def remaining_integers(self) -> Ints:
        if self.binary:
            return self.integers((len(self._body) - self._position) // 4)
        return self.integers(len(self._numbers) - self._position)

    def finish(self) -> None:
        """Raise ValueError if the section has data left."""
        rest = self._body[self._position :].strip() if self.binary else b""
        if rest or (not self.binary and self._position != len(self._numbers)):
            raise ValueError("the section holds more than it counts")


def _as_integers(values: Any) -> Ints:
    if values.dtype.kind == "f" and not ((abs(values) < 2**53) & (values == values.round())).all():
        raise ValueError("a whole number is expected")
    return np.asarray(values, dtype=np.int64)


def _cell_type(number: int) -> CellType:
    if number not in CELL_TYPES:
        raise UnknownCellError(number)
    return CELL_TYPES[number]


def _read_entities(stream: _Stream) -> dict[Tag, Entity]:
    """Return the points, curves, surfaces and volumes of an $Entities section (format 4.1)."""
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


def _read_nodes_v4(stream: _Stream) -> tuple[Ints, Floats]:
    """Return the node numbers and coordinates (nodes, 3) of a $Nodes section in format 4.1."""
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


def _read_nodes_v2(stream: _Stream) -> tuple[Ints, Floats]:
    """Return the node numbers and coordinates (nodes, 3) of a $Nodes section in format 2.2."""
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
    return _as_integers(numbers), np.array(points, dtype=float)


def _read_elements_v4(stream: _Stream, entities: Mapping[Tag, Entity]) -> list[Block]:
    """Return the blocks of an $Elements section in format 4.1, with the file's node numbers."""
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


def _read_elements_v2(stream: _Stream) -> list[Block]:
    """Return the blocks of an $Elements section in format 2.2, with the file's node numbers.

    As text, an element is: number, type, count of tags, tags, nodes. In a binary file it is:
    number, tags, nodes; and each run of elements has the header: type, length of the run, count of
    tags.
    """
    count = stream.count_line()
    numbers = stream.remaining_integers()
    words = numbers.data  # gives Python's integers, which are much quicker one at a time
    starts: defaultdict[tuple[int, int, int], list[int]] = defaultdict(list)
    at = 0
    left_in_run = 0
    kind = 0
    tags = 0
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


def _section(content: bytes, title: bytes) -> bytes:
    """Return the text between $TITLE and $EndTITLE, or b"" if the file has no such section."""
    start = re.search(rb"\$%b\r?\n" % title, content)
    if start is None:
        return b""
    end = content.index(b"$End" + title, start.end())
    if content.find(b"\n$End" + title + b"\n", end) >= 0:
        raise ValueError("a section stands twice")
    return content[start.end() : end]


def _with_node_indices(blocks: list[Block], numbers: Ints) -> list[Block]:
    """Replace the file's node numbers, which may have gaps and any order, by indices from 0."""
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


def _parse(content: bytes, name: str, version: str, size_bytes: int | None) -> RawMesh:
    """Read the sections of a .msh file whose header has been checked.

    `size_bytes` is the width of a size_t in a binary file, and None for a text file.
    """

    def stream(title: bytes) -> _Stream:
        return _Stream(_section(content, title), size_bytes)

    entities = {}
    if version == "4.1":
        if _section(content, b"Entities"):
            entities = _read_entities(stream(b"Entities"))
        numbers, points = _read_nodes_v4(stream(b"Nodes"))
        blocks = _read_elements_v4(stream(b"Elements"), entities)
    else:
        numbers, points = _read_nodes_v2(stream(b"Nodes"))
        blocks = _read_elements_v2(stream(b"Elements"))
    name_lines = decode(_section(content, b"PhysicalNames"))
    listed = _NAME.findall(name_lines)
    names = {(int(dimension), int(number)): text.strip() for dimension, number, text in listed}
    unread = [line for line in _NAME.sub("", name_lines).split("\n")[1:] if line.strip()]
    skipped = tuple(f"the physical name {brief(line.strip())}" for line in unread[:1])
    blocks = _with_node_indices(blocks, numbers)
    return RawMesh(points, blocks, names, entities, skipped=skipped, name=name)


def read_gmsh(content: bytes, name: str, key: str) -> RawMesh:
    """Return the mesh in a .msh file. A refusal names the file's `name` and the case `key`."""
    header = _FORMAT.search(content[:10_000])
    if header is None or header[2] == b"0":
        lines = (line.strip() for line in decode(content).split("\n"))
        content = "".join(f"{line}\n" for line in lines if line).encode()
        header = _FORMAT.search(content[:10_000])
    if header is None:
        advice = f"Mesh it first: gmsh -2 {name}" if name.lower().endswith(".geo") else _SAVE_AGAIN
        raise BadKeyError(key, f"'{name}' is not a Gmsh mesh. {advice}")
    version = header[1].decode()
    if not version.startswith("2") and version != "4.1":
        raise BadKeyError(key, f"'{name}' has Gmsh format {version}. {_SAVE_AGAIN}")
    if b"$PartitionedEntities" in content:
        raise BadKeyError(key, f"'{name}' is partitioned. Save it from Gmsh in one piece.")
    if b"$ParametricNodes" in content:
        raise BadKeyError(
            key, f"'{name}' has parametric nodes. Save it again with Mesh.SaveParametric = 0."
        )
    if b"$EndElements" not in content:
        raise BadKeyError(key, f"'{name}' has no elements, or is cut short. {_SAVE_AGAIN}")
    size_bytes = int(header[3]) if header[2] == b"1" else None
    try:
        return _parse(content, name, version, size_bytes)
    except UnknownCellError as error:
        raise BadKeyError(
            key, f"'{name}' is damaged, or has elements of the unknown type {error}. {_SAVE_AGAIN}"
        ) from None
    except (ValueError, IndexError):
        raise BadKeyError(key, f"'{name}' is damaged or unreadable. {_SAVE_AGAIN}") from None

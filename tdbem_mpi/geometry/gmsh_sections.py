"""The numbers in the $Entities, $Nodes and $Elements sections of a Gmsh file.

meshio cannot serve here: it lacks the incomplete elements, binary files with gaps in their node
numbers, and entities in no group or in several. A damaged section raises ValueError or IndexError.
"""

import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.gmsh_cells import CELL_TYPES, CellType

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
    numbers, points = [np.zeros(0, dtype=np.int64)], [np.zeros((0, 3))]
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
        numbers, points = nodes["number"], nodes["point"]
    else:
        rows = stream.reals(4 * count).reshape(count, 4)
        numbers, points = rows[:, 0], rows[:, 1:]
    stream.finish()
    return _whole(numbers), np.array(points, dtype=float)


def read_elements_4(stream: Stream, entities: Mapping[Tag, Entity]) -> list[Block]:
    """Blocks with the file's numbers of their nodes."""
    blocks = []
    for _ in range(stream.sizes(4)[0]):
        dimension, number, kind = stream.integers(3).tolist()
        cell, count = _cell_type(kind), stream.size()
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

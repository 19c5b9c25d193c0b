"""The nodes and elements of an Abaqus or CalculiX input file, with each instance in its place."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.io.abaqus_keywords import Keyword, Scope, reading
from tdbem_mpi.mesh.io.raw_mesh import EDGES, FACES, NONE, Block, cell_type

# The names of the element types of each family. The digits are the number of nodes.
_FAMILIES = {
    "solid": re.compile(r"(?:[DQ]?C3D|DCC3D|Q3D|SC|CSS)(\d+)"),
    "fluid": re.compile(r"(?:AC|EC|FC|EMC)3D(\d+)|F3D(6|8)"),  # acoustic, Eulerian, flow, field
    "interface": re.compile(r"(?:COH|GK)3D(6|8)(?!L)"),  # cohesive layers and gaskets
    "surface": re.compile(r"(?:D?S|STRI|R3D|S?F?M3D|CPS|CPE)([34689])"),
}
_SOLID_SHAPES = {
    4: "tetra",
    10: "tetra",
    5: "pyramid",
    6: "prism",
    15: "prism",
    8: "hexahedron",
    20: "hexahedron",
}
_SHELL_SHAPES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
# The edges of a quadratic element, in the order in which Abaqus lists their middle nodes.
_ABAQUS_EDGES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "01 12 20 03 13 23",
    "prism": "01 12 20 34 45 53 03 14 25",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37",
}


class ElementGroup(NamedTuple):
    """The elements under one *Element keyword."""

    keyword: Keyword
    family: str  # a key of _FAMILIES, or "other" for beams, springs, masses and the like
    elements: range  # their indices among all elements of the file

    @property
    def type(self) -> str:
        return self.keyword.options["TYPE"].upper()


def _reals(row: list[str]) -> list[float]:
    """Return a data row as numbers. An empty field is 0, and an exponent may be written with D."""
    return [float(word.upper().replace("D", "E") or 0) for word in row]


def _placed(points: Floats, placement: Keyword) -> Floats:
    """Return an instance's points, translated and then rotated as its *Instance says.

    The first row is the translation. The second has two points on the axis, and the angle in
    degrees.
    """
    rows = [_reals(row) for row in placement.rows]
    if rows:
        points = points + np.array([*rows[0], 0, 0][:3])
    if len(rows) < 2:
        return points
    origin = np.array(rows[1][:3])
    towards = np.array(rows[1][3:6])
    angle = np.radians(rows[1][6])
    if (towards == origin).all():
        raise ValueError("the axis has no length")
    axis = (towards - origin) / np.linalg.norm(towards - origin)
    arms = points - origin
    along = np.outer(arms @ axis, axis)
    rotated = (arms - along) * np.cos(angle) + np.cross(axis, arms) * np.sin(angle)
    return np.asarray(origin + along + rotated)


def _in_gmsh_order(cells: Ints, shape: str) -> Ints:
    """Reorder the mid-edge nodes of quadratic elements from Abaqus's order to Gmsh's."""
    corners = cell_type(shape).corners
    edges = [set(edge) for edge in _ABAQUS_EDGES[shape].split()]
    middles = [corners + edges.index(set(edge)) for edge in EDGES[shape]]
    return cells[:, [*range(corners), *middles]]


def _family_and_nodes(element_type: str) -> tuple[str, int]:
    """Return the family of an element type and its number of nodes, or ("other", 0)."""
    for family, pattern in _FAMILIES.items():
        if match := pattern.match(element_type):
            return family, int(match[match.lastindex or 1])
    return "other", 0


def _records(keyword: Keyword, width: int) -> Iterator[list[str]]:
    """Yield the numbers of each element: at least `width`, from one line or from several.

    Only an element that has a line to itself may have more. Otherwise a line that was cut short
    would take its missing nodes from the next element.
    """
    record: list[str] = []
    for row in keyword.rows:
        words = [word for word in row if word]
        if not record and len(words) > width and len(words) % width:
            yield words
            continue
        record += words
        if len(record) % width == 0:
            yield from (record[k : k + width] for k in range(0, len(record), width))
            record = []
    if record:
        raise ValueError("the last element lacks nodes")


def _records_of_any_length(keyword: Keyword) -> list[list[str]]:
    """Return the numbers of each element, for a type whose number of nodes is not known."""
    full_line = 16  # entries; a full line that ends in a comma is continued
    records: list[list[str]] = []
    continued = False
    for row in filter(any, keyword.rows):
        if not continued:
            records.append([])
        records[-1] += filter(None, row)
        continued = len(row) > full_line and not row[-1]
    return records


class Elements:
    """All nodes and elements of a file. Both are indexed from 0, through all scopes.

    Solid, fluid, interface and surface elements become *cells* of `blocks`. The others do not.
    """

    def __init__(self, scopes: list[Scope]) -> None:
        self.blocks: list[Block] = []
        self.groups: list[ElementGroup] = []
        self.skipped: list[str] = []
        self.face_counts: list[int] = []  # of each element; 0 if it is no cell
        # For each scope: the index of each node and of each element, by its number in the file.
        self.node_indices: dict[Scope, dict[int, int]] = defaultdict(dict)
        self.element_indices: dict[Scope, dict[int, int]] = defaultdict(dict)
        # For each scope: the sets that *Node and *Element define, as (name, indices).
        self.node_sets: dict[Scope, list[tuple[str, range]]] = defaultdict(list)
        self.element_sets: dict[Scope, list[tuple[str, range]]] = defaultdict(list)
        self._nodes: list[list[int]] = []  # of each element
        self._node_count = 0
        self.points = np.concatenate([self._read_nodes(scope) for scope in scopes])
        for scope in scopes:
            for keyword in scope.named("ELEMENT"):
                with reading(keyword):
                    self._read_elements(keyword, scope)
        is_cell = np.array(self.face_counts) > 0
        self.cell_of = np.where(is_cell, np.cumsum(is_cell) - 1, NONE)  # for each element

    def nodes_of(self, elements: Iterable[int]) -> set[int]:
        return {node for element in elements for node in self._nodes[element]}

    def lie_on_cells(self, elements: Ints) -> list[bool]:
        """Return whether each of some elements has only nodes that cells have too."""
        used = self.nodes_of(np.flatnonzero(self.cell_of != NONE)) if elements.size else set()
        return [used.issuperset(self._nodes[element]) for element in elements]

    def _read_nodes(self, scope: Scope) -> Floats:
        """Number the nodes of one scope, and return their coordinates (nodes, 3) in place."""
        points: list[list[float]] = []
        for keyword in scope.named("NODE"):
            rows = [row for row in keyword.rows if any(row)]
            indices = range(self._node_count, self._node_count + len(rows))
            self._node_count = indices.stop
            with reading(keyword):
                numbers = [int(row[0]) for row in rows]
                points += [[*_reals(row[1:4]), 0, 0, 0][:3] for row in rows]
            self.node_indices[scope].update(zip(numbers, indices, strict=True))
            if name := keyword.options.get("NSET"):
                self.node_sets[scope].append((name, indices))
        found = np.array(points, dtype=float).reshape(-1, 3)
        if scope.placement is None:
            return found
        with reading(scope.placement):
            return _placed(found, scope.placement)

    def _read_elements(self, keyword: Keyword, scope: Scope) -> None:
        """Add the elements under one *Element keyword."""
        first = len(self.face_counts)
        family, count = _family_and_nodes(keyword.options["TYPE"].upper())
        if family == "other":
            records = _records_of_any_length(keyword)
            numbers = [int(record[0]) for record in records]
            self.face_counts += [0] * len(records)
            # A connector may name nodes of other instances, or none for the ground.
            index_of = self.node_indices[scope]
            for record in records:
                known = [int(word) for word in record[1:] if word.isdecimal()]
                self._nodes.append([index_of[number] for number in known if number in index_of])
        else:
            numbers = self._read_cells(keyword, scope, family, count)
        indices = range(first, len(self.face_counts))
        self.element_indices[scope].update(zip(numbers, indices, strict=True))
        if indices:
            self.groups.append(ElementGroup(keyword, family, indices))
        if name := keyword.options.get("ELSET"):
            self.element_sets[scope].append((name, indices))

    def _read_cells(self, keyword: Keyword, scope: Scope, family: str, count: int) -> list[int]:
        """Add a block of cells with `count` nodes each, and return their numbers in the file."""
        kind = keyword.options["TYPE"].upper()
        shape = (_SHELL_SHAPES if family == "surface" else _SOLID_SHAPES).get(count)
        if shape is None:
            raise keyword.error(f"of the unknown type {kind}. Use C3D4, C3D8, C3D10 or C3D20.")
        records = list(_records(keyword, 1 + count))
        if not records:
            return []
        # An interface element with pore pressure has further nodes, on its middle surface.
        if family != "interface" and max(map(len, records)) > 1 + count:
            self.skipped.append(f"more than the {count} nodes of a {kind} under {keyword.place}")
        index_of = self.node_indices[scope]
        rows = [[index_of[int(word)] for word in record[1 : 1 + count]] for record in records]
        nodes = np.array(rows, dtype=np.int64)
        quadratic = count > cell_type(shape).corners
        if quadratic:
            nodes = _in_gmsh_order(nodes, shape)
        self.blocks.append(Block(cell_type(shape, quadratic), nodes))
        self.face_counts += [len(FACES[shape])] * len(rows)
        self._nodes += rows
        return [int(record[0]) for record in records]

"""The reader of Abaqus and CalculiX input files (.inp): their elements, sets and surfaces.

The keywords are first sorted into *scopes*: the instances of parts, and what stands outside them.
Each scope numbers its own nodes and elements. meshio cannot serve here: it keeps only the last
block of nodes, and knows neither instances nor surfaces.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.io.raw_mesh import (
    EDGES,
    FACES,
    NONE,
    Block,
    CellSet,
    MeshError,
    RawMesh,
    Sets,
    cell_type,
)
from tdbem_mpi.runtime.text import decode

_MESH_KEYWORDS = "NODE", "ELEMENT", "NSET", "ELSET", "SURFACE"
_GENERATORS = "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT"
# The names of continuum and of shell elements, which end in their number of nodes.
_SOLID_TYPE = re.compile(r"(?:[ADEQ]?C3D|DCC3D|SC|CSS)(\d+)")
_SHELL_TYPE = re.compile(r"(?:D?S|STRI|R3D|S?F?M3D|CPS|CPE)([34689])")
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


@dataclass
class _Keyword:
    """A line that starts with *, with its options and the data rows that follow it."""

    name: str  # in capitals, without spaces
    options: dict[str, str]
    line: int
    rows: list[list[str]] = field(default_factory=list)

    @property
    def words(self) -> list[str]:
        return [word for row in self.rows for word in row if word]

    def error(self, problem: str) -> MeshError:
        return MeshError(f"has *{self.name} in line {self.line}, {problem}")


@dataclass
class _Scope:
    """An instance of a part, or all that stands outside the parts. It has its own numbering."""

    name: str
    keywords: list[_Keyword] = field(default_factory=list)
    placement: _Keyword | None = None  # the *Instance, whose rows translate and rotate it


def _fields(line: str) -> list[str]:
    return [word.strip().strip('"') for word in line.split(",")]


def _keywords(text: str) -> Iterator[_Keyword]:
    """Yield the keywords of a file in order, without its comments."""
    keyword = _Keyword("", {}, 0)
    pending = ""
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if not line or line.startswith("**"):
            continue
        if pending and "=" in line and not line.startswith("*"):  # the options go on
            line = pending + line
        elif line.startswith("*"):
            yield keyword
        else:
            keyword.rows.append(_fields(line))
            pending = ""
            continue
        name, *options = _fields(line[1:])
        pairs = (option.partition("=") for option in options if option)
        values = {key.replace(" ", "").upper(): value.strip(' "') for key, _, value in pairs}
        keyword = _Keyword(name.replace(" ", "").upper(), values, number)
        pending = line if line.endswith(",") else ""
    yield keyword


def _check_supported(keyword: _Keyword) -> None:
    """Refuse a keyword that reads another file, or that generates nodes or elements."""
    if keyword.name == "INCLUDE" or (keyword.name in _MESH_KEYWORDS and "INPUT" in keyword.options):
        raise keyword.error(
            "which reads another file. Name the file that holds the mesh, or paste it in."
        )
    generates = keyword.name in _GENERATORS and (keyword.rows or keyword.name != "SYSTEM")
    if generates or (keyword.name == "NODE" and keyword.options.get("SYSTEM", "R").upper() != "R"):
        raise keyword.error(
            "which computes nodes or elements. Export a mesh that lists them all, in x, y and z."
        )


def _read_scopes(content: bytes) -> list[_Scope]:
    """Return the instances, then the scope outside them. Without instances, the parts are used."""
    outside = _Scope("")
    current = outside
    parts: dict[str, _Scope] = {}
    instances = []
    for keyword in _keywords(decode(content)):
        _check_supported(keyword)
        name = keyword.options.get("NAME", "")
        if keyword.name == "PART":
            current = _Scope(name)
            parts[name.upper()] = current
        elif keyword.name == "INSTANCE":
            part = parts.get(keyword.options.get("PART", "").upper())
            if part is None:
                raise keyword.error("whose part is not in the file. Export the whole model.")
            current = _Scope(name, list(part.keywords), keyword)
            instances.append(current)
        elif keyword.name in ("ENDPART", "ENDINSTANCE"):
            current = outside
        elif keyword.name in _MESH_KEYWORDS:
            current.keywords.append(keyword)
    return [*(instances or parts.values()), outside]


def _reals(row: list[str]) -> list[float]:
    """Return a data row as numbers. An empty field is 0, and an exponent may be written with D."""
    return [float(word.upper().replace("D", "E") or 0) for word in row]


def _placed(points: Floats, placement: _Keyword) -> Floats:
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


@dataclass
class _Numbering:
    """Maps the node or element numbers of one part instance, and its sets, to global indices."""

    items: dict[int, int] = field(default_factory=dict)  # by their numbers in the scope
    sets: dict[str, list[int]] = field(default_factory=dict)  # by name in capitals


def _members_of(sets: dict[str, list[int]], name: str) -> list[int]:
    """Return the set with this name in any letter case, after adding it to `sets` if it is new."""
    spelling = next((other for other in sets if other.upper() == name.upper()), name)
    return sets.setdefault(spelling, [])


class _Names:
    """Resolves the numbers and set names of nodes, or of elements, in each part instance (scope).

    `public` has the sets that a case may name: those not marked internal, merged over the scopes.
    """

    def __init__(self, scopes: list[_Scope]) -> None:
        self.scopes = {scope.name.upper(): _Numbering() for scope in scopes}
        self.public: dict[str, list[int]] = {}

    def find(self, word: str, scope: str) -> list[int]:
        """Return the global indices of `word`, a number or a set name in the instance `scope`.

        A prefix, as in "Part-1.Top", selects another instance.
        """
        word = word.upper()
        own = self.scopes[scope.upper()]
        head, _, tail = word.partition(".")
        if word not in own.sets and tail and head in self.scopes:
            word = tail
            own = self.scopes[head]
        if not word.isdecimal():
            return own.sets[word]
        return [own.items[int(word)]] if int(word) in own.items else []

    def extend(self, name: str, members: list[int], scope: _Scope, keyword: _Keyword) -> None:
        """Add `members` to a set of a scope, and to the public set unless it is internal."""
        self.scopes[scope.name.upper()].sets.setdefault(name.upper(), []).extend(members)
        if "INTERNAL" not in keyword.options:
            _members_of(self.public, name).extend(members)

    def read_set(self, scope: _Scope, keyword: _Keyword) -> None:
        """Read an *Nset or *Elset, which lists numbers and sets, or generates ranges of numbers."""
        source = keyword.options.get("INSTANCE", scope.name)
        words = keyword.words
        if "GENERATE" in keyword.options:
            spans = [[*map(int, filter(None, row)), 1] for row in keyword.rows]
            ranges = [range(span[0], span[1] + 1, span[2]) for span in spans]
            items = self.scopes[source.upper()].items
            members = [item for n, item in items.items() if any(n in own for own in ranges)]
        else:
            members = [item for word in words for item in self.find(word, source)]
        self.extend(keyword.options[keyword.name], members, scope, keyword)


@contextmanager
def _reading(keyword: _Keyword) -> Iterator[None]:
    """Turn a failure to parse the rows of `keyword` into a `MeshError` that names its line."""
    try:
        yield
    except MeshError:
        raise
    except KeyError as error:
        raise keyword.error(f"which needs {error}, but that is missing. Export it again.") from None
    except (ValueError, IndexError):
        raise keyword.error("whose numbers are damaged or cut short. Export it again.") from None


def _read_nodes(scope: _Scope, nodes: _Names, first: int) -> Floats:
    """Return the node coordinates (nodes, 3) of one part instance, translated and rotated.

    Their numbers and sets are recorded in `nodes`, with global indices that start at `first`.
    """
    points: list[list[float]] = []
    own = nodes.scopes[scope.name.upper()].items
    for keyword in (keyword for keyword in scope.keywords if keyword.name == "NODE"):
        with _reading(keyword):
            members = [first + len(points) + k for k in range(len(keyword.rows))]
            own.update(zip((int(row[0]) for row in keyword.rows), members, strict=True))
            points += [[*_reals(row[1:4]), 0, 0, 0][:3] for row in keyword.rows]
        if name := keyword.options.get("NSET"):
            nodes.extend(name, members, scope, keyword)
    found = np.array(points, dtype=float).reshape(-1, 3)
    if scope.placement is None:
        return found
    with _reading(scope.placement):
        return _placed(found, scope.placement)


def _in_gmsh_order(cells: Ints, shape: str) -> Ints:
    """Reorder the mid-edge nodes of quadratic elements from Abaqus's order to Gmsh's."""
    corners = cell_type(shape).corners
    edges = [set(edge) for edge in _ABAQUS_EDGES[shape].split()]
    middles = [corners + edges.index(set(edge)) for edge in EDGES[shape]]
    return cells[:, [*range(corners), *middles]]


class _Deck:
    """Collects the elements, sets and surfaces of an input file, keyword by keyword."""

    def __init__(self, scopes: list[_Scope]) -> None:
        self._nodes = _Names(scopes)
        self._elements = _Names(scopes)
        self._points = np.zeros((0, 3))
        for scope in scopes:
            points = _read_nodes(scope, self._nodes, len(self._points))
            self._points = np.concatenate([self._points, points])
        self._blocks: list[Block] = []
        self._face_counts: list[int] = []  # of each cell
        self._instances: dict[str, list[int]] = {}  # their cells
        self._surface_cells: dict[str, list[int]] = {}
        self._surface_faces: dict[str, list[int]] = {}  # the face of each of those cells

    def read(self, keyword: _Keyword, scope: _Scope) -> None:
        """Take in one *Element, *Nset, *Elset or *Surface. The nodes are read already."""
        if keyword.name == "ELEMENT":
            cells = self._read_elements(keyword, scope)
            _members_of(self._instances, scope.name).extend(cells)
            if "ELSET" in keyword.options:
                self._elements.extend(keyword.options["ELSET"], cells, scope, keyword)
        elif keyword.name == "NSET":
            self._nodes.read_set(scope, keyword)
        elif keyword.name == "ELSET":
            self._elements.read_set(scope, keyword)
        elif keyword.name == "SURFACE" and "COMBINE" not in keyword.options:
            kind = keyword.options.get("TYPE", "ELEMENT").upper()
            if kind == "ELEMENT":
                self._read_element_surface(keyword, scope)
            elif kind == "NODE":
                nodes = [n for row in keyword.rows for n in self._nodes.find(row[0], scope.name)]
                _members_of(self._nodes.public, keyword.options["NAME"]).extend(nodes)

    def _read_elements(self, keyword: _Keyword, scope: _Scope) -> list[int]:
        """Add an *Element block, and return its cells. Beams, springs and masses give none."""
        kind = keyword.options["TYPE"].upper()
        solid = _SOLID_TYPE.match(kind)
        match = solid or _SHELL_TYPE.match(kind)
        if not match:
            return []
        count = int(match[1])
        shape = (_SOLID_SHAPES if solid else _SHELL_SHAPES).get(count)
        if shape is None:
            raise keyword.error(f"of the unknown type {kind}. Use C3D4, C3D8, C3D10 or C3D20.")
        table = np.array([int(word) for word in keyword.words]).reshape(-1, 1 + count)
        if not len(table):
            return []
        index_of = self._nodes.scopes[scope.name.upper()].items
        indices = [index_of[number] for number in table[:, 1:].ravel().tolist()]
        nodes = np.array(indices, dtype=np.int64).reshape(-1, count)
        quadratic = count > cell_type(shape).corners
        if quadratic:
            nodes = _in_gmsh_order(nodes, shape)
        self._blocks.append(Block(cell_type(shape, quadratic), nodes))
        added = {n: cell for cell, n in enumerate(table[:, 0].tolist(), len(self._face_counts))}
        self._face_counts += [len(FACES[shape])] * len(nodes)
        self._elements.scopes[scope.name.upper()].items.update(added)
        return list(added.values())

    def _read_element_surface(self, keyword: _Keyword, scope: _Scope) -> None:
        """Add a *Surface. Each row has elements and a face, S1 to S6; no face means all faces."""
        cells = []
        faces = []
        for word, label, *_ in ([*row, ""] for row in keyword.rows):
            number = re.fullmatch(r"S([1-6])", label.upper())
            members = self._elements.find(word, scope.name) if word else []
            for cell in members:
                count = self._face_counts[cell]
                face = int(number[1]) - 1 if number and count > 1 else NONE
                if face >= count:
                    raise ValueError("the element has no such face")
                cells.append(cell)
                faces.append(face)
        _members_of(self._surface_cells, keyword.options["NAME"]).extend(cells)
        _members_of(self._surface_faces, keyword.options["NAME"]).extend(faces)

    def raw_mesh(self) -> RawMesh:
        """Return the mesh. If names clash, a surface overrides a node set, and that an element set.

        A face that is picked in Abaqus/CAE gives a node set and an element set of one name. The
        elements may have other faces on the boundary too, so the node set defines the side.
        """
        sides = [
            CellSet(name, _indices(cells), _indices(self._surface_faces[name]))
            for name, cells in self._surface_cells.items()
        ]
        taken = {side.name.upper() for side in sides}
        node_sets = {
            name: _indices(nodes)
            for name, nodes in self._nodes.public.items()
            if name.upper() not in taken
        }
        taken |= {name.upper() for name in node_sets}
        for name, cells in self._elements.public.items():
            if name.upper() not in taken:
                sides.append(CellSet(name, _indices(cells)))
        named = self._elements.public | self._instances
        instances_first = sorted(named, key=lambda name: name not in self._instances)
        regions = [CellSet(k, _indices(named[k])) for k in instances_first if k and named[k]]
        return RawMesh(self._points, self._blocks, sets=Sets(regions, sides, node_sets))


def _indices(items: list[int]) -> Ints:
    return np.array(items, dtype=np.int64)


def read_abaqus(content: bytes) -> RawMesh:
    """Return the solid and shell elements of an input file, with each instance in its place."""
    scopes = _read_scopes(content)
    deck = _Deck(scopes)
    for scope in scopes:
        for keyword in scope.keywords:
            with _reading(keyword):
                deck.read(keyword, scope)
    return deck.raw_mesh()

"""The elements, sets and surfaces of an Abaqus or CalculiX input file.

meshio cannot serve here: it keeps only the last block of nodes, and knows neither instances nor
surfaces.

The keywords of an Abaqus or CalculiX input file, sorted into its parts and its instances.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.mesh.io.raw_mesh import Builder, FileError, Model, Region
from tdbem_mpi.runtime.text import decode

_MESH = "NODE", "ELEMENT", "NSET", "ELSET", "SURFACE"
_GENERATORS = "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT"


@dataclass
class Keyword:
    name: str  # in capitals, without spaces
    options: dict[str, str]
    line: int
    rows: list[list[str]] = field(default_factory=list)

    @property
    def words(self) -> list[str]:
        return [word for row in self.rows for word in row if word]

    def fault(self, problem: str) -> FileError:
        return FileError(f"has *{self.name} in line {self.line}, {problem}")


@dataclass
class Scope:
    """An instance of a part, or else all that stands outside the parts. It has its own numbers."""

    name: str
    keywords: list[Keyword] = field(default_factory=list)
    placement: Keyword | None = None


def _cells(line: str) -> list[str]:
    return [cell.strip().strip('"') for cell in line.split(",")]


def _keywords(text: str) -> Iterator[Keyword]:
    keyword = Keyword("", {}, 0)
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
            keyword.rows.append(_cells(line))
            pending = ""
            continue
        name, *options = _cells(line[1:])
        pairs = (option.partition("=") for option in options if option)
        values = {key.replace(" ", "").upper(): value.strip(' "') for key, _, value in pairs}
        keyword = Keyword(name.replace(" ", "").upper(), values, number)
        pending = line if line.endswith(",") else ""
    yield keyword


def _check(keyword: Keyword) -> None:
    if keyword.name == "INCLUDE" or (keyword.name in _MESH and "INPUT" in keyword.options):
        raise keyword.fault(
            "which reads another file. Name the file that holds the mesh, or paste it in."
        )
    generates = keyword.name in _GENERATORS and (keyword.rows or keyword.name != "SYSTEM")
    if generates or (keyword.name == "NODE" and keyword.options.get("SYSTEM", "R").upper() != "R"):
        raise keyword.fault(
            "which computes nodes or elements. Export a mesh that lists them all, in x, y and z."
        )


def read_scopes(content: bytes) -> list[Scope]:
    """The instances, and last what stands outside them. Without instances, the parts stand in."""
    outside = current = Scope("")
    parts: dict[str, Scope] = {}
    instances = []
    for keyword in _keywords(decode(content)):
        _check(keyword)
        name = keyword.options.get("NAME", "")
        if keyword.name == "PART":
            current = parts[name.upper()] = Scope(name)
        elif keyword.name == "INSTANCE":
            part = parts.get(keyword.options.get("PART", "").upper())
            if part is None:
                raise keyword.fault("whose part is not in the file. Export the whole model.")
            current = Scope(name, list(part.keywords), keyword)
            instances.append(current)
        elif keyword.name in ("ENDPART", "ENDINSTANCE"):
            current = outside
        elif keyword.name in _MESH:
            current.keywords.append(keyword)
    return [*(instances or parts.values()), outside]


def numbers(row: list[str]) -> list[float]:
    """An empty field is 0, and Fortran writes an exponent with D."""
    return [float(word.upper().replace("D", "E") or 0) for word in row]


def placed(points: Floats, placement: Keyword) -> Floats:
    """An instance is shifted, and then turned by some degrees about a line through two points."""
    rows = [numbers(row) for row in placement.rows]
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
    turned = (arms - along) * np.cos(angle) + np.cross(axis, arms) * np.sin(angle)
    return np.asarray(origin + along + turned)


_SOLID = re.compile(r"(?:[ADEQ]?C3D|DCC3D|SC|CSS)(\d+)")
_SHELL = re.compile(r"(?:D?S|STRI|R3D|S?F?M3D|CPS|CPE)([34689])")
_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "prism", 15: "prism"}
_SOLIDS |= {8: "hexahedron", 20: "hexahedron"}
_SHELLS = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_CURVED = {  # the corners, and the edges in the order of their middle nodes
    "triangle": (3, "01 12 20"),
    "quad": (4, "01 12 23 30"),
    "tetra": (4, "01 12 20 03 13 23"),
    "pyramid": (5, ""),
    "prism": (6, "01 12 20 34 45 53 03 14 25"),
    "hexahedron": (8, "01 12 23 30 45 56 67 74 04 15 26 37"),
}


@dataclass
class _Numbering:
    """The nodes or the elements of one scope. An element is the rows of its faces."""

    items: dict[int, list[int]] = field(default_factory=dict)
    sets: dict[str, list[list[int]]] = field(default_factory=dict)  # by name in capitals


class _Names:
    """The nodes or the elements of all scopes, and their sets under the names that users see."""

    def __init__(self, scopes: list[Scope]) -> None:
        self.scopes = {scope.name.upper(): _Numbering() for scope in scopes}
        self.shown: dict[str, list[int]] = {}

    def find(self, word: str, scope: str) -> list[list[int]]:
        """A number or a set, which may follow the name of its instance and a dot."""
        word = word.upper()
        own = self.scopes[scope.upper()]
        head, _, tail = word.partition(".")
        if word not in own.sets and tail and head in self.scopes:
            word = tail
            own = self.scopes[head]
        if not word.isdecimal():
            return own.sets[word]
        return [own.items[int(word)]] if int(word) in own.items else []

    def extend(self, name: str, members: list[list[int]], scope: Scope, keyword: Keyword) -> None:
        self.scopes[scope.name.upper()].sets.setdefault(name.upper(), []).extend(members)
        if "INTERNAL" not in keyword.options:
            _show(self.shown, name, members)

    def read_set(self, scope: Scope, keyword: Keyword) -> None:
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


def _show(shown: dict[str, list[int]], name: str, members: list[list[int]]) -> None:
    """Letter case does not tell names apart. The first spelling is kept."""
    spelling = next((other for other in shown if other.upper() == name.upper()), name)
    shown.setdefault(spelling, []).extend(row for member in members for row in member)


@contextmanager
def _reading(keyword: Keyword) -> Iterator[None]:
    try:
        yield
    except FileError:
        raise
    except KeyError as error:
        raise keyword.fault(f"which needs {error}, but that is missing. Export it again.") from None
    except (ValueError, IndexError):
        raise keyword.fault("whose numbers are damaged or cut short. Export it again.") from None


def _read_nodes(scope: Scope, nodes: _Names, first: int) -> Floats:
    points: list[list[float]] = []
    own = nodes.scopes[scope.name.upper()].items
    for keyword in (keyword for keyword in scope.keywords if keyword.name == "NODE"):
        with _reading(keyword):
            members = [[first + len(points) + k] for k in range(len(keyword.rows))]
            own.update(zip((int(row[0]) for row in keyword.rows), members, strict=True))
            points += [[*numbers(row[1:4]), 0, 0, 0][:3] for row in keyword.rows]
        if name := keyword.options.get("NSET"):
            nodes.extend(name, members, scope, keyword)
    found = np.array(points, dtype=float).reshape(-1, 3)
    if scope.placement is None:
        return found
    with _reading(scope.placement):
        return placed(found, scope.placement)


def _add_elements(keyword: Keyword, nodes: _Numbering, builder: Builder) -> dict[int, list[int]]:
    """The rows of each element's faces. Beams, springs and masses have none."""
    kind = keyword.options["TYPE"].upper()
    solid = _SOLID.match(kind)
    shell = _SHELL.match(kind)
    if not (match := solid or shell):
        return {}
    count = int(match[1])
    shape = (_SOLIDS if solid else _SHELLS).get(count)
    if shape is None:
        raise keyword.fault(f"of the unknown type {kind}. Use C3D4, C3D8, C3D10 or C3D20.")
    table = np.array([int(word) for word in keyword.words]).reshape(-1, 1 + count)
    cells = np.array([nodes.items[n][0] for n in table[:, 1:].ravel().tolist()], dtype=np.int64)
    cells = cells.reshape(-1, count)
    corners, edges = _CURVED[shape]
    if count > corners and len(cells):
        builder.curve(cells, edges, corners, 2)
    return dict(zip(table[:, 0].tolist(), builder.add(shape, cells).tolist(), strict=True))


def _surface_faces(keyword: Keyword, scope: Scope, elements: _Names) -> list[list[int]]:
    """A line has elements, and the label of one of their faces. Without it, all are meant."""
    faces = []
    for word, label, *_ in ([*row, ""] for row in keyword.rows):
        members = elements.find(word, scope.name) if word else []
        if number := re.fullmatch(r"S([1-6])", label.upper()):
            members = [[own[int(number[1]) - 1]] if len(own) > 1 else own for own in members]
        faces += members
    return faces


def read_abaqus(content: bytes) -> Model:
    scopes = read_scopes(content)
    nodes = _Names(scopes)
    elements = _Names(scopes)
    surfaces = dict[str, list[int]]()
    points = np.zeros((0, 3))
    for scope in scopes:
        points = np.concatenate([points, _read_nodes(scope, nodes, len(points))])
    builder = Builder(points)
    bodies = dict[str, list[int]]()
    for scope, keyword in ((own, keyword) for own in scopes for keyword in own.keywords):
        options = keyword.options
        kind = keyword.options.get("TYPE", "ELEMENT").upper()
        with _reading(keyword):
            if keyword.name == "ELEMENT":
                added = _add_elements(keyword, nodes.scopes[scope.name.upper()], builder)
                elements.scopes[scope.name.upper()].items.update(added)
                _show(bodies, scope.name, list(added.values()))
                if "ELSET" in options:
                    elements.extend(options["ELSET"], list(added.values()), scope, keyword)
            elif keyword.name in ("NSET", "ELSET"):
                (nodes if keyword.name == "NSET" else elements).read_set(scope, keyword)
            elif keyword.name == "SURFACE" and "COMBINE" in options:
                continue
            elif keyword.name == "SURFACE" and kind == "ELEMENT":
                _show(surfaces, options["NAME"], _surface_faces(keyword, scope, elements))
            elif keyword.name == "SURFACE" and kind == "NODE":
                members = [node for row in keyword.rows for node in nodes.find(row[0], scope.name)]
                _show(nodes.shown, options["NAME"], members)
    # A face that is picked in Abaqus/CAE gives a node set and an element set of one name. The
    # elements beneath it have other faces on the boundary too, so the nodes decide.
    taken = {name.upper() for name in surfaces}
    node_sets = {name: own for name, own in nodes.shown.items() if name.upper() not in taken}
    taken |= {name.upper() for name in node_sets}
    sides = surfaces | {k: rows for k, rows in elements.shown.items() if k.upper() not in taken}
    named = {name: rows for name, rows in (elements.shown | bodies).items() if name and rows}
    order = sorted(named, key=lambda name: name not in bodies)
    return replace(
        builder.model(),
        regions=[Region(name, None, np.array(named[name])) for name in order],
        sides={name: np.array(rows, dtype=np.int64) for name, rows in sides.items()},
        node_sets={name: np.array(own, dtype=np.int64) for name, own in node_sets.items()},
    )

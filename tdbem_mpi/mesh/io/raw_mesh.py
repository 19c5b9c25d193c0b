"""`RawMesh`: the unchecked nodes, cells and named groups that every reader returns.

Cells follow Gmsh's node order, whatever their source. They are named in one of two ways. Gmsh and
user arrays put whole blocks of cells into *physical groups*. STL, OBJ and Abaqus files list single
cells, or faces of cells, in *sets*.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.runtime.messages import BadKeyError, match_name

NONE = -1  # in place of an index, such as the fourth corner of a triangle
LARGEST_COORDINATE = 1e30  # keeps areas and volumes within floating point

# The corners of each edge of a cell, in the order in which Gmsh lists the mid-edge nodes.
EDGES = {
    "line": ("01",),
    "triangle": ("01", "12", "20"),
    "quad": ("01", "12", "23", "30"),
    "tetra": ("01", "12", "20", "30", "32", "31"),
    "pyramid": ("01", "03", "04", "12", "14", "23", "24", "34"),
    "prism": ("01", "02", "03", "12", "14", "25", "34", "35", "45"),
    "hexahedron": ("01", "03", "04", "12", "15", "23", "26", "37", "45", "47", "56", "67"),
}
# The corners of each face of a cell, in the order in which Abaqus numbers the faces.
FACES = {
    "triangle": ("012",),
    "quad": ("0123",),
    "tetra": ("012", "031", "132", "230"),
    "pyramid": ("0123", "041", "142", "243", "340"),
    "prism": ("012", "354", "0341", "1452", "2530"),
    "hexahedron": ("0123", "4765", "0451", "1562", "2673", "3740"),
}
_DIMENSION_AND_CORNERS = {
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "prism": (3, 6),
    "hexahedron": (3, 8),
}

Tag = tuple[int, int]  # a dimension, and the number of an entity or of a physical group


class CellType(NamedTuple):
    """A type of finite element. Its node order is: corners, nodes inside edges, other nodes."""

    shape: str  # "point", or a key of EDGES
    dimension: int
    corners: int
    order: int  # polynomial degree of its geometry
    nodes: int


def cell_type(shape: str, quadratic: bool = False) -> CellType:
    """Return the linear cell of this shape, or the quadratic one with a node on each edge."""
    dimension, corners = _DIMENSION_AND_CORNERS[shape]
    if quadratic:
        return CellType(shape, dimension, corners, order=2, nodes=corners + len(EDGES[shape]))
    return CellType(shape, dimension, corners, order=1, nodes=corners)


@dataclass(frozen=True, eq=False)
class Block:
    """Cells of one type; from Gmsh, those on one geometric entity (curve, surface or volume).

    Gmsh's format 2.2 repeats the cells for each physical group that they belong to.
    """

    cell: CellType
    nodes: Ints  # (cells, nodes of a cell): rows of `RawMesh.points`
    entity: int = 0
    groups: tuple[int, ...] = ()  # the physical groups, of the cells' dimension, that hold them

    @property
    def dimension(self) -> int:
        return self.cell.dimension


@dataclass(frozen=True, eq=False)
class Entity:
    """A point, curve, surface or volume of a Gmsh geometry, whether its cells were saved or not."""

    groups: tuple[int, ...]  # the physical groups that hold it
    boundary: tuple[int, ...]  # the entities, of one dimension less, that bound it
    box: Floats  # (2, 3): the lowest and the highest coordinates


class CellSet(NamedTuple):
    """A named list of cells, or of faces of cells. Cell indices run on across mesh blocks."""

    name: str
    cells: Ints
    faces: Ints | None = None  # for each cell, an index into FACES[shape], or NONE for all faces
    number: int | None = None  # by which the user may name it too
    left_out: Sequence[str] = ()  # of a region: the element types in it that are not among `cells`
    fault: str = ""  # if a region cannot be used, the text of the `MeshError`


class Sets(NamedTuple):
    """The named sets of a file that has no physical groups."""

    regions: Sequence[CellSet]  # what the case key `region` can choose as the body
    sides: Sequence[CellSet]  # those with equal names form one side
    node_sets: Mapping[str, Ints]  # each is a side too: the faces with all their corners in it
    whole: CellSet | None = None  # the body if the case names no region; by default all cells
    # The cells that are no homogeneous solid in the file: for "fluid", "interface" and "shell" by
    # element type, and for "material" by the material's name.
    traits: Mapping[str, Sequence[CellSet]] = {}
    short_names: Mapping[str, str] = {}  # of sides: "Top" for "Part-1.Top"
    unread_sides: Mapping[str, str] = {}  # by name, the text of the `MeshError` if one is used


class Finding(NamedTuple):
    """A fact about a usable mesh that deserves a warning. `diagnostics/mesh_input.py` words it."""

    kind: str
    details: Mapping[str, Any] = {}


@dataclass(frozen=True, eq=False)
class RawMesh:
    """The content of a mesh file, or of a user's arrays, before any geometric check."""

    points: Floats  # (nodes, 3), in the source's own units; z is constant in a 2D mesh
    blocks: list[Block]
    names: dict[Tag, str] = field(default_factory=dict)  # of the physical groups
    entities: dict[Tag, Entity] = field(default_factory=dict)  # only Gmsh's format 4.1 has them
    sets: Sets | None = None  # in place of physical groups
    skipped: tuple[str, ...] = ()  # what the reader left out, as "*Surface in line 9"; each warns
    name: str = ""  # for messages: the file's name, or a description of the arrays
    format: str = "msh"  # as `file_format` returns it, or "arrays"

    @property
    def from_arrays(self) -> bool:
        return self.format == "arrays"

    @property
    def label(self) -> str:
        """The subject of a message about this mesh: "'part.msh'", or "the mesh of 8 triangles"."""
        return self.name if self.from_arrays else f"'{self.name}'"

    def key(self, table_key: str) -> str:
        """Return the case key that gives this mesh: "geometry.file" for `table_key` "geometry"."""
        return f"{table_key}.{'cells' if self.from_arrays else 'file'}"

    def blocks_of(self, dimension: int) -> list[Block]:
        return [block for block in self.blocks if block.dimension == dimension]

    def entities_of(self, dimension: int) -> dict[int, Entity]:
        return {number: item for (dim, number), item in self.entities.items() if dim == dimension}

    def groups(self, dimension: int) -> dict[int, str]:
        """Map the physical groups' numbers to their names. The default name is the number."""
        numbers = {number for dim, number in self.names if dim == dimension}
        numbers.update(*(block.groups for block in self.blocks_of(dimension)))
        numbers.update(*(entity.groups for entity in self.entities_of(dimension).values()))
        return {n: self.names.get((dimension, n)) or str(n) for n in sorted(numbers)}

    def find_groups(self, dimension: int, word: str) -> set[int]:
        """Return the numbers of the physical groups named `word`, or else numbered `word`."""
        groups = self.groups(dimension)
        name = match_name(word, set(groups.values()))
        named = {number for number in groups if groups[number] == name}
        return named or {number for number in groups if str(number) == word.strip()}


class MeshError(ValueError):
    """A fault of a mesh, found by code that knows neither its name nor its case table.

    The text follows the mesh's name, as in "is open. Close the gap." Its first sentence is the
    problem, and the rest is the remedy. `array_remedy` replaces a remedy that suits only files.
    `key` is the key of the case table that the user should change.
    """

    def __init__(self, text: str, key: str = "file", array_remedy: str = "") -> None:
        super().__init__(text)
        self.problem = text.partition(". ")[0]
        self.key = key
        self.array_remedy = array_remedy


@contextmanager
def errors_of(raw: RawMesh, table_key: str) -> Iterator[None]:
    """Turn a `MeshError` into a refusal of the case, which names the key and the mesh."""
    try:
        yield
    except MeshError as error:
        text = str(error)
        key = f"{table_key}.{error.key}"
        if raw.from_arrays and error.array_remedy:
            text = f"{error.problem}. {error.array_remedy}"
        if error.key in ("file", "surface") and raw.from_arrays:
            key = raw.key(table_key)
        raise BadKeyError(key, f"{raw.label} {text}") from None


def concatenated(arrays: Iterable[Ints]) -> Ints:
    """Concatenate 1D index arrays, of which there may be none."""
    return np.concatenate([np.zeros(0, dtype=np.int64), *arrays])


def listing(items: Sequence[object]) -> str:
    """Return the first dozen items, with commas, for a message."""
    text = ", ".join(map(str, items[:12]))
    return f"{text}, ..." if len(items) > 12 else text

"""What the readers of all formats give: the faces of the cells, and the groups that name them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints

NONE = -1  # the fourth corner of a triangle, and the owner of a face that bounds no volume

# The corners of each face of a cell, in the order in which Abaqus numbers the faces.
FACES = {
    "triangle": ("012",),
    "quad": ("0123",),
    "tetra": ("012", "031", "132", "230"),
    "pyramid": ("0123", "041", "142", "243", "340"),
    "prism": ("012", "354", "0341", "1452", "2530"),
    "hexahedron": ("0123", "4765", "0451", "1562", "2673", "3740"),
}


class FileError(ValueError):
    """What is wrong with a file, in words that follow its name, and the key that mends it."""

    def __init__(self, problem: str, key: str = "file") -> None:
        super().__init__(problem)
        self.key = key


class Region(NamedTuple):
    """Something that the key `region` can choose."""

    name: str
    number: int | None
    rows: Ints  # of the model's faces
    fault: str = ""  # why it cannot be used


class Bulges(NamedTuple):
    """The edges of curved cells, and the vector from the middle of each chord to its curve."""

    edges: Ints  # (edges, 2)
    vectors: Floats  # (edges, 3)


@dataclass(frozen=True, eq=False)
class Model:
    points: Floats  # (nodes, 3)
    faces: Ints  # (faces, 4): every face of every volume, and the cells of surfaces
    owners: Ints  # (faces,): the volume, or the volume cell, that each one bounds
    whole: Region  # what is taken if no region is named
    regions: Sequence[Region] = ()
    sides: dict[str, Ints] = field(default_factory=dict)  # rows of the faces
    node_sets: dict[str, Ints] = field(default_factory=dict)  # each names the faces within it
    bulges: Bulges | None = None

    def renumbered(self, number: Ints) -> "Model":
        """The model in which node i has become node number[i]."""
        return replace(
            self,
            faces=np.where(self.faces == NONE, NONE, number[self.faces]),
            node_sets={name: number[nodes] for name, nodes in self.node_sets.items()},
            bulges=self.bulges and self.bulges._replace(edges=number[self.bulges.edges]),
        )

    def scaled(self, factor: float) -> "Model":
        bulges = self.bulges and self.bulges._replace(vectors=self.bulges.vectors * factor)
        return replace(self, points=self.points * factor, bulges=bulges)

    @cached_property
    def _bulge_table(self) -> tuple[Ints, Floats]:
        assert self.bulges is not None
        codes, first = np.unique(self._codes(self.bulges.edges), return_index=True)
        return codes, self.bulges.vectors[first]

    def _codes(self, edges: Ints) -> Ints:
        return np.asarray(edges.min(axis=-1) * len(self.points) + edges.max(axis=-1))

    def bulges_of(self, polygons: Ints) -> Floats:
        """(polygons, corners, 3), for the edge from each corner to the next; 0 if straight."""
        codes, vectors = self._bulge_table
        wanted = self._codes(np.stack([polygons, np.roll(polygons, -1, axis=1)], axis=-1))
        found = np.minimum(np.searchsorted(codes, wanted), len(codes) - 1)
        return np.asarray(vectors[found] * (codes[found] == wanted)[..., None])


def joined(arrays: Sequence[Ints]) -> Ints:
    return np.concatenate([np.zeros(0, dtype=np.int64), *arrays])


def listing(words: Sequence[object]) -> str:
    return ", ".join(map(str, words[:12])) + ", ..." * (len(words) > 12)


class Builder:
    """Gathers a file's cells, block by block."""

    def __init__(self, points: Floats) -> None:
        self._points = points
        self._faces: list[Ints] = []
        self._owners: list[Ints] = []
        self._bulges: list[Bulges] = []
        self._count = 0

    def add(self, shape: str, nodes: Ints, volume: int = NONE) -> Ints:
        """The rows (cells, faces of a cell) of the new faces. Surface cells may bound a volume."""
        table = np.array([[*map(int, face), NONE][:4] for face in FACES[shape]])
        rows = self._count + np.arange(len(nodes) * len(table)).reshape(-1, len(table))
        self._faces.append(np.where(table == NONE, NONE, nodes[:, table]).reshape(-1, 4))
        owners = rows[:, 0] if len(table) > 1 else np.full(len(nodes), volume)
        self._owners.append(np.repeat(owners, len(table)))
        self._count += rows.size
        return rows

    def curve(self, nodes: Ints, edges: str, corners: int, order: int) -> None:
        """For cells that list the inner nodes of `edges`, such as "01 12 20", after the corners."""
        knots = np.array([0, order, *range(1, order)]) / order
        others = [np.delete(knots, k) for k in range(order + 1)]
        halfway = np.array(
            [np.prod((0.5 - o) / (x - o)) for x, o in zip(knots, others, strict=True)]
        )
        halfway[:2] -= 0.5
        for k, edge in enumerate(edges.split()):
            inner = corners + (order - 1) * k + np.arange(order - 1)
            along = nodes[:, [*map(int, edge), *inner]]
            offsets = self._points[along] - self._points[along[:, :1]]
            self._bulges.append(Bulges(along[:, :2], halfway @ offsets))

    def model(self) -> Model:
        """With the volumes as its whole, or else all faces."""
        if not self._count:
            raise FileError("has no surface or volume elements. Export a mesh of the whole body.")
        owners = joined(self._owners)
        rows = np.flatnonzero(owners != NONE) if owners.max() != NONE else np.arange(len(owners))
        bulges = None
        if self._bulges:
            bulges = Bulges(*map(np.concatenate, zip(*self._bulges, strict=True)))
        faces = np.concatenate(self._faces)
        return Model(self._points, faces, owners, Region("", None, rows), bulges=bulges)

"""The keys that state a crack's shape, and the defaults of its mesh.

The cracks of a plane body: lines through points, arcs, and curves of a Gmsh file.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.context import Context
from tdbem_mpi.casefile.dimension import FULL_SPACES
from tdbem_mpi.casefile.geometry_2d import read_zones
from tdbem_mpi.fracture.crack_mesh import Crack
from tdbem_mpi.mesh import outline as curves
from tdbem_mpi.mesh.generate import subdivision as meshing
from tdbem_mpi.mesh.generate.refinement_2d import refined
from tdbem_mpi.mesh.generate.subdivision import Subdivision
from tdbem_mpi.mesh.io.gmsh_file import read_gmsh
from tdbem_mpi.mesh.outline import Chain, Outline, check_points, join, straight_outline, turns
from tdbem_mpi.runtime.messages import BadKeyError

_FILE_KEYS = "file", "scale", "sha256"
_FORMS = {  # in each dimension: the keys of each way to state a crack
    2: {
        "points": ("points",),
        "round": ("center", "radius", "angles"),
        "file": ("curve", *_FILE_KEYS),
    },
    3: {
        "points": ("points",),
        "round": ("center", "normal", "radius"),
        "file": ("surface", *_FILE_KEYS),
    },
}
_ADVICE = {
    2: "Give points; or center, radius and angles; or a curve of a mesh file.",
    3: "Give points; or center, normal and radius; or a surface of a mesh file.",
}
_GRADING = {2: 5, 3: 2}
_MOST_RINGS = 6  # each one more takes about three times as long to integrate


@dataclass(frozen=True, eq=False)
class StatedCrack:
    table: schema.Crack
    key: str
    geometry: schema.Geometry  # of its body
    geometry_key: str
    alone: bool  # whether it is the body's only crack

    def form(self, dimension: int) -> str:
        """The way in which the table states the shape."""
        names = {name for forms in _FORMS.values() for keys in forms.values() for name in keys}
        given = [
            name for name, value in vars(self.table).items() if name in names and value is not None
        ]
        forms = _FORMS[dimension]
        advice = _ADVICE[dimension]
        if not given and self.geometry.shape in FULL_SPACES and self.geometry.file is not None:
            return "file"
        if not given:
            raise BadKeyError(self.key, f"it has no shape. {advice}")
        form = max(forms, key=lambda form: len(set(given) & set(forms[form])))
        for name in (name for name in given if name not in forms[form]):
            own = " and ".join(name for name in given if name in forms[form])
            problem = (
                f"it does not go with {own}" if own else f"the geometry has {dimension} dimensions"
            )
            raise BadKeyError(f"{self.key}.{name}", f"{problem}. {advice}")
        for name in (name for name in forms[form] if form == "round" and name not in given):
            raise BadKeyError(f"{self.key}.{name}", f"this key is missing. {advice}")
        return form

    def size(self, default: float) -> float:
        """Of its elements. `default` suits its own extent."""
        if self.geometry.shape in FULL_SPACES:
            return self.table.h or self.geometry.h or default
        return self.table.h or min(self.geometry.h or math.inf, default)

    def grading(self, dimension: int, regular: bool) -> int:
        """Fills in the default. A lone `regular` mesh with a given h stays so, since it is solved
        far faster. The default mesh is too small to gain by that.
        """
        if self.table.grading is None:
            sized = self.table.h or self.geometry.h
            flat = sized and regular and self.alone and self.geometry.shape in FULL_SPACES
            self.table.grading = 0 if flat else _GRADING[dimension]
        if dimension == 3 and self.table.grading > _MOST_RINGS:
            raise BadKeyError(
                f"{self.key}.grading",
                f"found {self.table.grading}. In three dimensions give at most {_MOST_RINGS}; 2"
                " rings give K to about 1%.",
            )
        return self.table.grading

    def file(self, context: Context) -> tuple[bytes, str, float]:
        """The content, name and scale of its own file, or else of its body's."""
        if self.table.file is not None:
            shared = self.geometry.scale if self.table.file == self.geometry.file else None
            scale = self.table.scale or shared or 1.0
            return context.read(self.table, self.key), self.table.file, scale
        if self.geometry.file is None:
            raise BadKeyError(f"{self.key}.file", "this key is missing. Name a mesh file.")
        if self.table.scale is not None:
            raise BadKeyError(
                f"{self.key}.scale", f"the file is that of {self.geometry_key}. Give it there."
            )
        content = context.read(self.geometry, self.geometry_key)
        return content, self.geometry.file, self.geometry.scale or 1.0

    @property
    def groups(self) -> list[str]:
        """Those of the body's own file that it takes."""
        own = self.table.file in (None, self.geometry.file)
        return (self.table.curve or self.table.surface or []) if own else []


_ELEMENTS = 32  # by default, at least: K after a sudden load is then within 1%
_ARC = 15  # degrees: the most that one element of an arc spans


def _line(points: Floats, key: str) -> Outline:
    if len(points) < 2:
        raise BadKeyError(key, f"found {len(points)}. Give at least 2.")
    meshing.check_count(len(points), key)
    mesh = replace(join([Chain(points, {}, closed=False)], False), sides={})
    check_points(mesh, key)
    return straight_outline(mesh)


def _arc(stated: StatedCrack) -> Outline:
    table = stated.table
    key = stated.key
    angles = np.array(table.angles)
    radius = table.radius or 0.0
    if angles.size != 2 or not 0 < np.ptp(angles) < 360:
        raise BadKeyError(
            f"{key}.angles",
            "give those of its start and its end in degrees, less than 360 apart, as in [-30, 30].",
        )
    span = math.radians(angles[1] - angles[0])
    length = abs(span) * radius
    count = meshing.whole_count(
        max(length / stated.size(length / _ELEMENTS), np.ptp(angles) / _ARC)
    )
    meshing.check_count(float(count), f"{key}.h")
    around = np.radians(np.linspace(angles[0], angles[1], int(count) + 1))
    points = radius * np.column_stack([np.cos(around), np.sin(around)]) + table.center
    outline = _line(points, f"{key}.radius")
    bends = np.full((int(count), 2), span / count / 2)
    return replace(outline, bends=bends, sag=curves.sag_of(outline.mesh, bends))


def _curve(stated: StatedCrack, context: Context) -> Outline:
    from tdbem_mpi.fracture.crack_mesh import read_curve  # SciPy is slow to import

    content, name, scale = stated.file(context)
    file = read_gmsh(content, name, f"{stated.key}.file")
    outline = _line(scale * read_curve(file, stated.table.curve, stated.key), f"{stated.key}.curve")
    # K follows the direction at the tip, which a chord of the file misses by half its turn.
    bends = curves.bends_of_line(outline.mesh.points)
    return replace(outline, bends=bends, sag=curves.sag_of(outline.mesh, bends))


def read_crack(stated: StatedCrack, context: Context) -> Crack:
    table = stated.table
    form = stated.form(2)
    key = stated.key
    if form == "round":
        outline = _arc(stated)
        counts = np.ones(len(outline.sag), np.int64)
    else:
        points = np.array(table.points or ())
        outline = _line(points, f"{key}.points") if form == "points" else _curve(stated, context)
        h = stated.size(outline.mesh.lengths.sum() / _ELEMENTS)
        counts = meshing.even_counts(outline, h, f"{key}.h")
    even = meshing.subdivide(outline, counts, 0, np.zeros(0, dtype=bool))
    outline = meshing.as_outline(outline, even)
    zones = [zone for zone in read_zones(stated.geometry) if zone.touches(outline).any()]
    if zones:
        vertices = (even.fractions[0] == 0) & (form != "round")
        outline = refined(outline, vertices, zones, f"{stated.geometry_key}.refine")
    lengths = outline.mesh.lengths
    even_line = np.abs(turns(outline.mesh)).max() < 1e-7 and np.ptp(lengths) < 1e-7 * lengths[0]
    return Crack(table.name, key, outline, stated.grading(2, bool(even_line)))


def crack_mesh(crack: Crack, level: int) -> tuple[Subdivision, Floats]:
    """The mesh, and how far the true curve may lie from each of its elements."""
    outline = crack.outline
    tips = np.zeros(len(outline.mesh.points), dtype=bool)
    tips[[0, -1]] = True
    tips[list(crack.mouths)] = False
    counts = np.full(len(outline.sag), 1 << level)
    subdivision = meshing.subdivide(outline, counts, crack.grading, tips)
    return subdivision, meshing.as_outline(outline, subdivision).sag

"""STL files, as text or binary.

meshio cannot serve here: it drops the solids' names, and takes a binary file with bytes to spare
for text.

Wavefront OBJ files.

meshio cannot serve here: it drops the groups' names, misreads numbers that count from the end,
and fails unless a file has as many normals as vertices.
"""

import re
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.io.raw_mesh import Builder, FileError, Model, Region, joined
from tdbem_mpi.runtime.messages import brief, format_point
from tdbem_mpi.runtime.text import decode

_HEADER = 84
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_SOLID = re.compile(r"^[ \t]*solid\b(.*)$", re.MULTILINE | re.IGNORECASE)
_VERTEX = re.compile(r"\bvertex\s+(\S+)\s+(\S+)\s+(\S+)", re.IGNORECASE)
_AGAIN = "Export it again."


def _binary_corners(content: bytes) -> Floats | None:
    """Only the length tells a binary file: many begin with "solid", as text does."""
    count = int.from_bytes(content[_HEADER - 4 : _HEADER], "little")
    end = _HEADER + count * _FACET.itemsize
    if not count or len(content) < end or len(content[end:].strip(b"\0\x1a")) >= _FACET.itemsize:
        return None
    return np.frombuffer(content, _FACET, count, _HEADER)["corners"].reshape(-1, 3).astype(float)


def _text_corners(text: str) -> Floats:
    try:  # some exporters write their locale's decimal comma
        corners = np.array(_VERTEX.findall(text.replace(",", ".")), dtype=float).reshape(-1, 3)
    except ValueError as error:
        raise FileError(f"has a vertex that is not three numbers ({error}). {_AGAIN}") from None
    if len(corners) != 3 * text.lower().count("endloop"):
        raise FileError(f"is cut short, or has a facet that is no triangle. {_AGAIN}")
    return corners


def _solids(content: bytes) -> list[tuple[str, Floats]]:
    """The name of each solid, and its corners (3 triangles, 3)."""
    if (corners := _binary_corners(content)) is not None:
        return [("", corners)]
    before, *parts = _SOLID.split(decode(content))
    named = zip(["", *parts[::2]], [before, *parts[1::2]], strict=True)
    solids = [(name.strip().strip('"'), _text_corners(text)) for name, text in named]
    return [(name, corners) for name, corners in solids if len(corners)]


def read_stl(content: bytes) -> Model:
    solids = _solids(content)
    if not solids:
        raise FileError(f"has no triangles: it is empty, cut short, or no STL file. {_AGAIN}")
    points = np.concatenate([corners for _, corners in solids])
    builder = Builder(points)
    rows = builder.add("triangle", np.arange(len(points)).reshape(-1, 3)).ravel()
    parts = np.split(rows, np.cumsum([len(corners) // 3 for _, corners in solids])[:-1])
    several = len(solids) > 1
    regions = [
        Region(name or str(number), number if several else None, own)
        for number, ((name, _), own) in enumerate(zip(solids, parts, strict=True), 1)
        if name or several
    ]
    members: dict[str, list[Ints]] = {}
    for region in regions:
        members.setdefault(region.name, []).append(region.rows)
    sides = {name: joined(own) for name, own in members.items()}
    return replace(builder.model(), regions=regions, sides=sides)


def _best_ear(points: Floats, normal: Floats) -> int | None:
    """The convex corner with the shortest cut across it, whose triangle holds no other corner."""
    before = np.roll(points, 1, axis=0)
    after = np.roll(points, -1, axis=0)
    slack = 1e-9 * normal @ normal
    convex = np.cross(points - before, after - points) @ normal > slack
    for k in np.argsort(np.linalg.norm(after - before, axis=1), kind="stable"):
        if not convex[k]:
            continue
        ear = np.array([before[k], points[k], after[k]])
        others = points[(points[:, None] != ear).any(axis=2).all(axis=1)]
        depths = np.cross(np.roll(ear, -1, axis=0) - ear, others[:, None] - ear) @ normal
        if not (depths > -slack).all(axis=1).any():
            return int(k)
    return None


def _triangles(points: Floats, polygon: list[int]) -> list[list[int]]:
    """Of a flat polygon, which need not be convex."""
    if len(polygon) == 3:
        return [polygon]
    spokes = points[polygon] - points[polygon[0]]
    normal = np.cross(spokes, np.roll(spokes, -1, axis=0)).sum(axis=0)
    left = list(polygon)
    triangles = []
    while len(left) > 3:
        k = _best_ear(points[left], normal)
        if k is None:
            raise FileError(
                f"has a polygon that crosses itself or has no area, at {format_point(points[left[0]])}. "
                "Export it as triangles."
            )
        triangles.append([left[k - 1], left[k], left[(k + 1) % len(left)]])
        del left[k]
    return [*triangles, left]


def _polygon(words: list[str], known: int) -> list[int]:
    """A corner is vertex/texture/normal. A negative number counts back from the last vertex."""
    numbers = [int(word.partition("/")[0]) for word in words]
    if len(numbers) < 3 or not all(-known <= n < 2**31 and n for n in numbers):
        raise ValueError
    return [n - 1 if n > 0 else known + n for n in numbers]


def _parse(text: str) -> tuple[Floats, list[list[int]], dict[str, list[int]]]:
    """The points, the polygons, and the polygons of each object and group."""
    points: list[list[float]] = []
    polygons: list[list[int]] = []
    members: dict[str, list[int]] = {}
    current: dict[str, list[str]] = {"o": [], "g": []}
    for line in text.replace("\\\n", " ").split("\n"):
        kind, *words = line.partition("#")[0].split() or [""]
        try:
            if kind == "v":
                x, y, z = (float(word.replace(",", ".")) for word in words[:3])
                points.append([x, y, z])
            elif kind == "f":
                for name in {*current["o"], *current["g"]}:
                    members[name].append(len(polygons))
                polygons.append(_polygon(words, len(points)))
        except ValueError:
            raise FileError(f"has the damaged line {brief(line)}. Export it again.") from None
        if kind == "surf":
            raise FileError("has free-form surfaces. Export it as polygons, or as a STEP file.")
        if kind in current:
            # By the standard "g a b" is two groups, but exporters also write names with spaces.
            names = [" ".join(words), *(words if kind == "g" else ())]
            current[kind] = [name for name in names if name]
            members |= {name: members.get(name, []) for name in current[kind]}
    return np.array(points).reshape(-1, 3), polygons, members


def read_obj(content: bytes) -> Model:
    points, polygons, members = _parse(decode(content))
    if (highest := max(map(max, polygons), default=-1)) >= len(points):
        raise FileError(f"uses vertex {highest + 1}, but has {len(points)}. Export it again.")
    builder = Builder(points)
    sources = []
    pieces = [[p] if len(p) == 4 else _triangles(points, p) for p in polygons]
    for shape, corners in (("triangle", 3), ("quad", 4)):
        own = [
            (i, cell) for i, cells in enumerate(pieces) for cell in cells if len(cell) == corners
        ]
        builder.add(shape, np.array([cell for _, cell in own], dtype=np.int64).reshape(-1, corners))
        sources += [i for i, _ in own]
    source = np.array(sources)
    sides: dict[str, Ints] = {
        name: np.flatnonzero(np.isin(source, own)) for name, own in members.items() if own
    }
    regions = [Region(name, None, rows) for name, rows in sides.items()]
    return replace(builder.model(), regions=regions, sides=sides)

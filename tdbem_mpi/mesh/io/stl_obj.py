"""The readers of STL files, as text or binary, and of Wavefront OBJ files.

meshio cannot serve here. It drops the names of solids and groups, takes a binary STL file with
trailing bytes for text, misreads negative OBJ indices, and needs as many normals as vertices.
"""

import re

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.mesh.io.raw_mesh import Block, CellSet, MeshError, RawMesh, Sets, cell_type
from tdbem_mpi.runtime.messages import brief, format_point
from tdbem_mpi.runtime.text import decode

_HEADER = 84  # bytes of a binary STL file: a title, and the number of facets
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_SOLID = re.compile(r"^[ \t]*solid\b(.*)$", re.MULTILINE | re.IGNORECASE)
# Each facet has one of each. A facet whose vertices are unreadable still shows by one of them.
_FACET_MARKS = re.compile("endloop", re.IGNORECASE), re.compile(r"outer\s+loop", re.IGNORECASE)
_VERTEX = re.compile(r"\bvertex\s+(\S+)\s+(\S+)\s+(\S+)", re.IGNORECASE)
_EXPORT_AGAIN = "Export it again."
# The statements of an OBJ file that are read, or that have no bearing on a surface: its textures
# and display, and points and curves, which have no area.
_OBJ_STATEMENTS = {
    *("v", "f", "o", "g", "vt", "vn", "vp", "vc", "s", "mg", "usemtl", "mtllib", "usemap"),
    *(
        "maplib",
        "lod",
        "bevel",
        "c_interp",
        "d_interp",
        "shadow_obj",
        "trace_obj",
        "ctech",
        "stech",
    ),
    *("p", "l", "curv", "curv2", "cstype", "deg", "bmat", "step", "parm", "sp", "end"),
}


def _binary_corners(content: bytes) -> Floats | None:
    """Return the corners (3 * triangles, 3) of a binary STL file, or None if it is not one.

    A binary file is recognised by its length, since many begin with "solid" as text files do.
    """
    count = int.from_bytes(content[_HEADER - 4 : _HEADER], "little")
    end = _HEADER + count * _FACET.itemsize
    if not count or len(content) < end or len(content[end:].strip(b"\0\x1a")) >= _FACET.itemsize:
        return None
    return np.frombuffer(content, _FACET, count, _HEADER)["corners"].reshape(-1, 3).astype(float)


def _text_corners(text: str) -> Floats:
    """Return the corners (3 * triangles, 3) of the facets in the text of one STL solid."""
    try:  # some exporters write their locale's decimal comma
        corners = np.array(_VERTEX.findall(text.replace(",", ".")), dtype=float).reshape(-1, 3)
    except ValueError as error:
        raise MeshError(
            f"has a vertex that is not three numbers ({error}). {_EXPORT_AGAIN}"
        ) from None
    if len(corners) != 3 * max(len(mark.findall(text)) for mark in _FACET_MARKS):
        raise MeshError(f"is cut short, or has a facet that is no triangle. {_EXPORT_AGAIN}")
    return corners


def _stl_solids(content: bytes) -> list[tuple[str, Floats]]:
    """Return the name and the corners (3 * triangles, 3) of each solid in an STL file."""
    corners = _binary_corners(content)
    if corners is not None:
        return [("", corners)]
    before, *parts = _SOLID.split(decode(content))
    named = zip(["", *parts[::2]], [before, *parts[1::2]], strict=True)
    solids = [(name.strip().strip('"'), _text_corners(text)) for name, text in named]
    return [(name, corners) for name, corners in solids if len(corners)]


def read_stl(content: bytes) -> RawMesh:
    """Return the triangles of an STL file, each with its own nodes. A solid is a named set."""
    solids = _stl_solids(content)
    if not solids:
        raise MeshError(
            f"has no triangles: it is empty, cut short, or no STL file. {_EXPORT_AGAIN}"
        )
    points = np.concatenate([corners for _, corners in solids])
    triangles = Block(cell_type("triangle"), np.arange(len(points)).reshape(-1, 3))
    several = len(solids) > 1
    sets = []
    first = 0
    for number, (name, corners) in enumerate(solids, 1):
        cells = first + np.arange(len(corners) // 3)
        first += len(cells)
        if name or several:
            sets.append(CellSet(name or str(number), cells, number=number if several else None))
    return RawMesh(points, [triangles], sets=Sets(regions=sets, sides=sets, node_sets={}))


def _best_ear(points: Floats, normal: Floats) -> int | None:
    """Return the corner of a flat polygon to cut off next, or None if there is none.

    It is the convex corner with the shortest diagonal whose triangle holds no other corner.
    """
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


def _triangulate(points: Floats, polygon: list[int]) -> list[list[int]]:
    """Split a flat polygon, which need not be convex, into triangles by ear clipping."""
    if len(polygon) == 3:
        return [polygon]
    arms = points[polygon] - points[polygon[0]]
    normal = np.cross(arms, np.roll(arms, -1, axis=0)).sum(axis=0)
    left = list(polygon)
    triangles = []
    while len(left) > 3:
        k = _best_ear(points[left], normal)
        if k is None:
            raise MeshError(
                "has a polygon that crosses itself or has no area, at "
                f"{format_point(points[left[0]])}. Export it as triangles."
            )
        triangles.append([left[k - 1], left[k], left[(k + 1) % len(left)]])
        del left[k]
    return [*triangles, left]


def _obj_polygon(words: list[str], known: int) -> list[int]:
    """Return the vertex indices, from 0, of an OBJ face. Each word is "vertex/texture/normal".

    `known` is the number of vertices read so far. A negative index counts back from the last.
    """
    numbers = [int(word.partition("/")[0]) for word in words]
    if len(numbers) < 3 or not all(-known <= n < 2**31 and n for n in numbers):
        raise ValueError
    return [n - 1 if n > 0 else known + n for n in numbers]


def _unknown_statements(lines: list[str]) -> tuple[str, ...]:
    """Name the first line of an OBJ file that is not understood, and count the others."""
    statements = (line.partition("#")[0].split(maxsplit=1) for line in lines)
    unknown = [k for k, words in enumerate(statements) if words and words[0] not in _OBJ_STATEMENTS]
    if not unknown:
        return ()
    others = f" (and {len(unknown) - 1} more)" if len(unknown) > 1 else ""
    return (f"the line {brief(lines[unknown[0]].strip())}{others}",)


def _parse_obj(lines: list[str]) -> tuple[Floats, list[list[int]], dict[str, list[int]]]:
    """Return an OBJ file's points, its polygons, and the polygons of each object and group."""
    points: list[list[float]] = []
    polygons: list[list[int]] = []
    members: dict[str, list[int]] = {}
    current: dict[str, list[str]] = {"o": [], "g": []}
    for line in lines:
        kind, *words = line.partition("#")[0].split() or [""]
        try:
            if kind == "v":
                x, y, z = (float(word.replace(",", ".")) for word in words[:3])
                points.append([x, y, z])
            elif kind == "f":
                for name in {*current["o"], *current["g"]}:
                    members[name].append(len(polygons))
                polygons.append(_obj_polygon(words, len(points)))
        except ValueError:
            raise MeshError(f"has the damaged line {brief(line)}. Export it again.") from None
        if kind == "surf":
            raise MeshError("has free-form surfaces. Export it as polygons, or as a STEP file.")
        if kind in current:
            # By the standard "g a b" is two groups, but exporters also write names with spaces.
            names = [" ".join(words), *(words if kind == "g" else ())]
            current[kind] = [name for name in names if name]
            members |= {name: members.get(name, []) for name in current[kind]}
    return np.array(points).reshape(-1, 3), polygons, members


def read_obj(content: bytes) -> RawMesh:
    """Return the triangles and quadrilaterals of an OBJ file. Objects and groups are named sets."""
    lines = decode(content).replace("\\\n", " ").split("\n")
    points, polygons, members = _parse_obj(lines)
    highest = max(map(max, polygons), default=-1)
    if highest >= len(points):
        raise MeshError(f"uses vertex {highest + 1}, but has {len(points)}. {_EXPORT_AGAIN}")
    pieces = [[p] if len(p) == 4 else _triangulate(points, p) for p in polygons]
    blocks = []
    parents = []  # the polygon of each cell
    for cell in (cell_type("triangle"), cell_type("quad")):
        found = [(i, p) for i, parts in enumerate(pieces) for p in parts if len(p) == cell.corners]
        if found:
            blocks.append(Block(cell, np.array([piece for _, piece in found], dtype=np.int64)))
            parents += [i for i, _ in found]
    parent = np.array(parents)
    sets = [CellSet(k, np.flatnonzero(np.isin(parent, own))) for k, own in members.items() if own]
    named = Sets(regions=sets, sides=sets, node_sets={})
    return RawMesh(points, blocks, sets=named, skipped=_unknown_statements(lines))

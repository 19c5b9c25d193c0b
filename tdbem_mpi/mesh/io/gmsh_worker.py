"""The program in which Gmsh runs. It imports nothing of this package.

It reads `task.json` and the file named there from its working folder. It leaves `mesh.msh`, of
second-order triangles, or else `failure.json`.
"""

import json
import math
import re
import signal
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_POINT, _LINE, _TRIANGLE = 15, 1, 2  # Gmsh's types of element
_PER_TURN = 9  # elements around a hole or a rod that is small beside h
_AUTOMATIC = re.compile("Open CASCADE|(SOLID|NONE)$", re.IGNORECASE)  # names that nobody gave
_CORNER = math.radians(30)


class TooFineError(Exception):
    """Holds an estimate of the number of triangles."""


def _set(gmsh: Any, **options: float) -> None:
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


def _limit_size(gmsh: Any, h: float, most: int) -> None:
    """Smaller sizes that a script asks for stay in force."""
    boxes = np.array([gmsh.model.getBoundingBox(*face) for face in gmsh.model.getEntities(2)])
    extents = np.sort(boxes[:, 3:] - boxes[:, :3], axis=1)
    count = (extents[:, 1] * extents[:, 2]).sum() / h / h
    if count > 2 * most:
        raise TooFineError(2 * count)
    largest = h / gmsh.option.getNumber("Mesh.MeshSizeFactor")
    for name in ("MeshSizeMin", "MeshSizeMax"):
        _set(gmsh, **{name: min(gmsh.option.getNumber(f"Mesh.{name}"), largest)})
    # Without a size at its ends, a curve would get a tenth of the body's size, even below h.
    ends = gmsh.model.getEntities(0)
    sizes = (
        gmsh.model.mesh.getSizes(ends) if hasattr(gmsh.model.mesh, "getSizes") else [1] * len(ends)
    )
    gmsh.model.mesh.setSize(
        [end for end, size in zip(ends, sizes, strict=True) if not size], largest
    )


def _grade_from_curves(gmsh: Any, h: float) -> None:
    """Small elements stay near their curves. By default Gmsh fills whole faces with them."""
    if (gmsh.GMSH_API_VERSION_MAJOR, gmsh.GMSH_API_VERSION_MINOR) < (4, 10):
        return
    fields = gmsh.model.mesh.field
    field = fields.add("Extend")
    fields.setNumbers(field, "CurvesList", [curve for _, curve in gmsh.model.getEntities(1)])
    fields.setNumber(field, "SizeMax", h)
    fields.setNumber(field, "DistMax", h)
    fields.setAsBackgroundMesh(field)
    _set(gmsh, MeshSizeExtendFromBoundary=0)


def _open_step(gmsh: Any, name: str, h: float | None) -> None:
    gmsh.model.occ.importShapes(name)
    gmsh.model.occ.synchronize()
    box = np.array(gmsh.model.getBoundingBox(-1, -1))
    size = h or math.dist(box[:3], box[3:]) / 10
    _set(gmsh, MeshSizeFromCurvature=_PER_TURN, MeshSizeMin=size / 4)
    for dimension in (2, 3):
        paths = {n: gmsh.model.getEntityName(d, n) for d, n in gmsh.model.getEntities(dimension)}
        labels = {n: path.rpartition("/")[2].partition(" & ")[0] for n, path in paths.items()}
        uses = Counter(labels.values())
        for number, label in labels.items():
            gmsh.model.addPhysicalGroup(dimension, [number], number)
            # Faces may share a name, and are then one side. Solids that do keep their numbers.
            if label and not _AUTOMATIC.match(label) and (dimension == 2 or uses[label] == 1):
                gmsh.model.setPhysicalName(dimension, number, label)


def _left_of(triangles: Any, labels: Any) -> dict[tuple[int, int], int]:
    """For each edge, the label of the triangle on its left."""
    edges = zip(triangles.ravel().tolist(), np.roll(triangles, -1, 1).ravel().tolist(), strict=True)
    return dict(zip(edges, np.repeat(labels, 3).tolist(), strict=True))


def _seams(left: dict[tuple[int, int], int]) -> list[tuple[int, int]]:
    return [(a, b) for (a, b), label in left.items() if label < left[b, a]]


def _sheets(gmsh: Any, points: Any, triangles: Any, pieces: Any) -> Any:
    """The sheet of each triangle: Gmsh cuts the pieces until it can lay each one flat."""
    mesh = gmsh.model.mesh
    for piece in range(pieces.max() + 1):
        surface = gmsh.model.addDiscreteEntity(2)
        own = np.flatnonzero(pieces == piece)
        if piece == 0:
            mesh.addNodes(2, surface, np.arange(len(points)) + 1, points.ravel())
        mesh.addElementsByType(surface, _TRIANGLE, own + 1, triangles[own].ravel() + 1)
    if seams := _seams(_left_of(triangles, pieces)):
        mesh.addElementsByType(gmsh.model.addDiscreteEntity(1), _LINE, [], np.ravel(seams) + 1)
    mesh.classifySurfaces(math.pi, True, True, math.pi)
    sheets = np.zeros(len(triangles), dtype=int)
    for sheet, (_, surface) in enumerate(gmsh.model.getEntities(2)):
        sheets[mesh.getElementsByType(_TRIANGLE, surface)[0].astype(int) - 1] = sheet
    gmsh.clear()
    return sheets


def _turns(line: Any) -> Any:
    """The angles at the inner points of a line (points, 3)."""
    chords = np.diff(line, axis=0)
    chords /= np.linalg.norm(chords, axis=1, keepdims=True)
    return np.arccos(np.clip((chords[1:] * chords[:-1]).sum(axis=1), -1, 1))


def _curves(points: Any, seams: Any, borders: set[frozenset[int]]) -> Iterator[list[int]]:
    """The edges between sheets, as runs of nodes from one junction or corner to the next.

    Only a border has corners. A cut zigzags along the old edges, which must leave no trace.
    """
    links = defaultdict(list)
    for start, end in seams:
        links[start].append(end)
        links[end].append(start)
    stops = {node for node, near in links.items() if len(near) != 2}
    for node, (before, after, *_) in links.items():
        if {node, before} in borders and _turns(points[[before, node, after]])[0] > _CORNER:
            stops.add(node)
    for start in [*sorted(stops), *sorted(links)]:
        while links[start]:
            run = [start]
            while len(run) == 1 or (run[-1] not in stops and run[-1] != start):
                run.append(links[run[-1]].pop())
                links[run[-1]].remove(run[-2])
            yield run


def _open_patches(gmsh: Any, name: str, h: float) -> None:
    """Oriented triangles in patches, which are cut into pieces. Patch k becomes group k + 1."""
    data = np.load(name)
    model = gmsh.model
    mesh = gmsh.model.mesh
    points = data["points"]
    triangles = data["triangles"]
    patches = data["patches"]
    sheets = _sheets(gmsh, points, triangles, data["pieces"])
    left = _left_of(triangles, sheets)
    borders = set(map(frozenset, _seams(_left_of(triangles, patches))))
    curves = list(_curves(points, _seams(left), borders))
    rims = defaultdict(list)
    for number, node in enumerate(sorted({run[k] for run in curves for k in (0, -1)})):
        model.addDiscreteEntity(0, node + 1)
        model.setCoordinates(node + 1, *points[node])
        if number == 0:
            mesh.addNodes(0, node + 1, np.arange(len(points)) + 1, points.ravel())
        mesh.addElementsByType(node + 1, _POINT, [], [node + 1])
    for number, run in enumerate(curves, 1):
        model.addDiscreteEntity(1, number, [run[0] + 1, run[-1] + 1])
        mesh.addElementsByType(number, _LINE, [], np.repeat(run, 2)[1:-1] + 1)
        rims[left[run[0], run[1]]].append(number)
        rims[left[run[1], run[0]]].append(-number)
        count = round(_turns(points[run]).sum() * _PER_TURN / (2 * math.pi))
        length = np.linalg.norm(np.diff(points[run], axis=0), axis=1).sum()
        if set(run[:2]) in borders and count > max(length / h, 1):
            mesh.setTransfiniteCurve(number, count + 1)
    for sheet, rim in sorted(rims.items()):
        model.addDiscreteEntity(2, sheet + 1, rim)
        mesh.addElementsByType(sheet + 1, _TRIANGLE, [], triangles[sheets == sheet].ravel() + 1)
    mesh.reclassifyNodes()
    mesh.createGeometry()
    _grade_from_curves(gmsh, h)
    _set(gmsh, Algorithm=int(data["algorithm"]))
    for patch in range(patches.max() + 1):
        model.addPhysicalGroup(2, np.unique(sheets[patches == patch]) + 1, patch + 1)


def _mesh(gmsh: Any, name: str, h: float | None, most: int) -> None:
    gmsh.initialize(["gmsh"], False)  # without the user's own options
    gmsh.option.setNumber("General.NumThreads", 1)
    gmsh.option.setNumber("General.AbortOnError", 2)
    if name.endswith(".geo"):
        gmsh.open(name)
        gmsh.model.mesh.clear()  # curves that the script has meshed would ignore h
        h = h and h / gmsh.option.getNumber("Mesh.ScalingFactor")
    elif name.endswith(".step"):
        _open_step(gmsh, name, h)
    else:
        _open_patches(gmsh, name, h or 0.0)
    if h and gmsh.model.getEntities(2):
        _limit_size(gmsh, h, most)
    _set(gmsh, ElementOrder=1, MaxNumThreads1D=1, MaxNumThreads2D=1, NbPartitions=0)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.splitQuadrangles(2.0)  # whatever their quality
    _set(gmsh, SecondOrderLinear=0, HighOrderOptimize=0)
    gmsh.model.mesh.setOrder(2)
    _set(gmsh, MshFileVersion=4.1, Binary=1, SaveAll=1, SaveParametric=0, Format=1)
    gmsh.write("mesh.msh")


def main() -> None:
    task = json.loads(Path("task.json").read_text())
    signal.alarm(task["seconds"])  # ends this process even if the run that started it is killed
    kind = "missing"
    try:
        import gmsh

        kind = "failed"
        _mesh(gmsh, task["name"], task["h"], task["most"])
    except Exception as error:
        kind = "fine" if isinstance(error, TooFineError) else kind
        Path("failure.json").write_text(json.dumps([kind, " ".join(str(error).split())]))


if __name__ == "__main__":
    main()

"""The script that runs Gmsh in a subprocess of `gmsh_process.py`. It imports none of the package.

It reads `task.json` and the file named there from its working folder. It writes `mesh.msh`, of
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

# Gmsh's numbers for the types of element.
_POINT = 15
_LINE = 1
_TRIANGLE = 2
_PER_CIRCLE = 9  # elements around a hole or a rod that is small beside h
_DEFAULT_NAME = re.compile("Open CASCADE|(SOLID|NONE)$", re.IGNORECASE)  # names that nobody gave
_CORNER_ANGLE = math.radians(30)  # a patch border that turns by more keeps a node there


class TooFineError(Exception):
    """The element size is too small. The argument estimates the number of triangles."""


def _set_mesh_options(gmsh: Any, **options: float) -> None:
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


def _limit_size(gmsh: Any, h: float, max_triangles: int) -> None:
    """Make `h` the largest element size. Smaller sizes that a script asks for stay in force."""
    boxes = np.array([gmsh.model.getBoundingBox(*face) for face in gmsh.model.getEntities(2)])
    extents = np.sort(boxes[:, 3:] - boxes[:, :3], axis=1)
    count = (extents[:, 1] * extents[:, 2]).sum() / h / h
    if count > 2 * max_triangles:
        raise TooFineError(2 * count)
    largest = h / gmsh.option.getNumber("Mesh.MeshSizeFactor")
    for name in ("MeshSizeMin", "MeshSizeMax"):
        _set_mesh_options(gmsh, **{name: min(gmsh.option.getNumber(f"Mesh.{name}"), largest)})
    # Without a size at its ends, a curve would get a tenth of the body's size, even below h.
    ends = gmsh.model.getEntities(0)
    sizes = (
        gmsh.model.mesh.getSizes(ends) if hasattr(gmsh.model.mesh, "getSizes") else [1] * len(ends)
    )
    gmsh.model.mesh.setSize(
        [end for end, size in zip(ends, sizes, strict=True) if not size], largest
    )


def _grade_from_curves(gmsh: Any, h: float) -> None:
    """Grow the elements to size `h` away from curves with small ones.

    By default, Gmsh fills a whole face with elements as small as those on its curves.
    """
    if (gmsh.GMSH_API_VERSION_MAJOR, gmsh.GMSH_API_VERSION_MINOR) < (4, 10):
        return
    fields = gmsh.model.mesh.field
    field = fields.add("Extend")
    fields.setNumbers(field, "CurvesList", [curve for _, curve in gmsh.model.getEntities(1)])
    fields.setNumber(field, "SizeMax", h)
    fields.setNumber(field, "DistMax", h)
    fields.setAsBackgroundMesh(field)
    _set_mesh_options(gmsh, MeshSizeExtendFromBoundary=0)


def _open_step(gmsh: Any, name: str, h: float | None) -> None:
    """Load a STEP file, and make each face and solid a physical group with its name or number."""
    gmsh.model.occ.importShapes(name)
    gmsh.model.occ.synchronize()
    box = np.array(gmsh.model.getBoundingBox(-1, -1))
    size = h or math.dist(box[:3], box[3:]) / 10
    _set_mesh_options(gmsh, MeshSizeFromCurvature=_PER_CIRCLE, MeshSizeMin=size / 4)
    for dimension in (2, 3):
        paths = {n: gmsh.model.getEntityName(d, n) for d, n in gmsh.model.getEntities(dimension)}
        labels = {n: path.rpartition("/")[2].partition(" & ")[0] for n, path in paths.items()}
        uses = Counter(labels.values())
        for number, label in labels.items():
            gmsh.model.addPhysicalGroup(dimension, [number], number)
            # Faces may share a name, and are then one side. Solids that do keep their numbers.
            if label and not _DEFAULT_NAME.match(label) and (dimension == 2 or uses[label] == 1):
                gmsh.model.setPhysicalName(dimension, number, label)


def _labels_left_of_edges(triangles: Any, labels: Any) -> dict[tuple[int, int], int]:
    """Return, for each directed edge (start, end), the label of the triangle on its left."""
    edges = zip(triangles.ravel().tolist(), np.roll(triangles, -1, 1).ravel().tolist(), strict=True)
    return dict(zip(edges, np.repeat(labels, 3).tolist(), strict=True))


def _interfaces(left: dict[tuple[int, int], int]) -> list[tuple[int, int]]:
    """Return the edges between triangles of different labels, each once."""
    return [(a, b) for (a, b), label in left.items() if label < left[b, a]]


def _parametrisable_charts(gmsh: Any, points: Any, triangles: Any, pieces: Any) -> Any:
    """Split a surface into charts, which Gmsh can map onto a plane. Return each triangle's chart.

    `pieces` labels the triangles with an initial partition, which Gmsh cuts further as needed.
    """
    mesh = gmsh.model.mesh
    for piece in range(pieces.max() + 1):
        surface = gmsh.model.addDiscreteEntity(2)
        own = np.flatnonzero(pieces == piece)
        if piece == 0:
            mesh.addNodes(2, surface, np.arange(len(points)) + 1, points.ravel())
        mesh.addElementsByType(surface, _TRIANGLE, own + 1, triangles[own].ravel() + 1)
    interfaces = _interfaces(_labels_left_of_edges(triangles, pieces))
    if interfaces:
        mesh.addElementsByType(gmsh.model.addDiscreteEntity(1), _LINE, [], np.ravel(interfaces) + 1)
    mesh.classifySurfaces(math.pi, True, True, math.pi)
    charts = np.zeros(len(triangles), dtype=int)
    for chart, (_, surface) in enumerate(gmsh.model.getEntities(2)):
        charts[mesh.getElementsByType(_TRIANGLE, surface)[0].astype(int) - 1] = chart
    gmsh.clear()
    return charts


def _turning_angles(line: Any) -> Any:
    """Return the angles by which a polyline (points, 3) turns at its inner points."""
    chords = np.diff(line, axis=0)
    chords /= np.linalg.norm(chords, axis=1, keepdims=True)
    return np.arccos(np.clip((chords[1:] * chords[:-1]).sum(axis=1), -1, 1))


def _curves(points: Any, interfaces: Any, borders: set[frozenset[int]]) -> Iterator[list[int]]:
    """Chain the edges `interfaces` into polylines, and yield the nodes of each.

    A polyline ends at a junction, or where it turns sharply along `borders`, the edges that the new
    mesh must preserve. Other cuts zigzag along the old edges, and their corners must not be kept.
    """
    links = defaultdict(list)
    for start, end in interfaces:
        links[start].append(end)
        links[end].append(start)
    stops = {node for node, near in links.items() if len(near) != 2}
    for node, (before, after, *_) in links.items():
        if {node, before} in borders and _turning_angles(points[[before, node, after]])[
            0
        ] > _CORNER_ANGLE:
            stops.add(node)
    for start in [*sorted(stops), *sorted(links)]:
        while links[start]:
            run = [start]
            while len(run) == 1 or (run[-1] not in stops and run[-1] != start):
                run.append(links[run[-1]].pop())
                links[run[-1]].remove(run[-2])
            yield run


def _open_patches(gmsh: Any, name: str, h: float) -> None:
    """Build a Gmsh geometry from the triangles in an .npz file that `remeshing.py` wrote.

    The triangles are oriented. Each has a patch, a region whose border is preserved, and a piece,
    a part of its patch that maps onto a plane. Patch k becomes the physical group k + 1.
    """
    data = np.load(name)
    model = gmsh.model
    mesh = gmsh.model.mesh
    points = data["points"]
    triangles = data["triangles"]
    patches = data["patches"]
    charts = _parametrisable_charts(gmsh, points, triangles, data["pieces"])
    left = _labels_left_of_edges(triangles, charts)
    borders = set(map(frozenset, _interfaces(_labels_left_of_edges(triangles, patches))))
    curves = list(_curves(points, _interfaces(left), borders))
    chart_boundaries = defaultdict(list)
    for number, node in enumerate(sorted({run[k] for run in curves for k in (0, -1)})):
        model.addDiscreteEntity(0, node + 1)
        model.setCoordinates(node + 1, *points[node])
        if number == 0:
            mesh.addNodes(0, node + 1, np.arange(len(points)) + 1, points.ravel())
        mesh.addElementsByType(node + 1, _POINT, [], [node + 1])
    for number, run in enumerate(curves, 1):
        model.addDiscreteEntity(1, number, [run[0] + 1, run[-1] + 1])
        mesh.addElementsByType(number, _LINE, [], np.repeat(run, 2)[1:-1] + 1)
        chart_boundaries[left[run[0], run[1]]].append(number)
        chart_boundaries[left[run[1], run[0]]].append(-number)
        count = round(_turning_angles(points[run]).sum() * _PER_CIRCLE / (2 * math.pi))
        length = np.linalg.norm(np.diff(points[run], axis=0), axis=1).sum()
        if set(run[:2]) in borders and count > max(length / h, 1):
            mesh.setTransfiniteCurve(number, count + 1)
    for chart, boundary in sorted(chart_boundaries.items()):
        model.addDiscreteEntity(2, chart + 1, boundary)
        mesh.addElementsByType(chart + 1, _TRIANGLE, [], triangles[charts == chart].ravel() + 1)
    mesh.reclassifyNodes()
    mesh.createGeometry()
    _grade_from_curves(gmsh, h)
    _set_mesh_options(gmsh, Algorithm=int(data["algorithm"]))
    for patch in range(patches.max() + 1):
        model.addPhysicalGroup(2, np.unique(charts[patches == patch]) + 1, patch + 1)


def _mesh(gmsh: Any, name: str, h: float | None, max_triangles: int) -> None:
    """Mesh the surfaces of the file `name` with second-order triangles, into mesh.msh."""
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
        _limit_size(gmsh, h, max_triangles)
    _set_mesh_options(gmsh, ElementOrder=1, MaxNumThreads1D=1, MaxNumThreads2D=1, NbPartitions=0)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.splitQuadrangles(2.0)  # whatever their quality
    _set_mesh_options(gmsh, SecondOrderLinear=0, HighOrderOptimize=0)
    gmsh.model.mesh.setOrder(2)
    _set_mesh_options(gmsh, MshFileVersion=4.1, Binary=1, SaveAll=1, SaveParametric=0, Format=1)
    gmsh.write("mesh.msh")


def main() -> None:
    """Mesh the file that task.json names, or write the kind and text of the error to failure.json.

    The kind is "missing" (no Gmsh), "fine" (too many triangles) or "failed".
    """
    task = json.loads(Path("task.json").read_text())
    signal.alarm(task["seconds"])  # ends this process even if the run that started it is killed
    kind = "missing"
    try:
        import gmsh

        kind = "failed"
        _mesh(gmsh, task["name"], task["h"], task["max_triangles"])
    except Exception as error:
        kind = "fine" if isinstance(error, TooFineError) else kind
        Path("failure.json").write_text(json.dumps([kind, " ".join(str(error).split())]))


if __name__ == "__main__":
    main()

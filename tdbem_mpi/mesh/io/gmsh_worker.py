"""The script that runs Gmsh in a subprocess of `gmsh_process.py`. It imports none of the package.

It reads `task.json` and the file named there from its working folder. It writes `mesh.msh`, of
second-order triangles, or else `failure.json`. Only a script's own mesh has the first order.
"""

import json
import math
import os
import re
import shutil
import signal
import threading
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
_EDIT_RECORD = "tdbem_line_of_"  # and a command's name: a variable that `geo_script.py` adds
_OUTSIDE = -1  # in place of the label of a triangle, beyond the rim of an open surface
# Two faces are the same if their centroids, and the roots of their areas, differ by less than this
# fraction of that root. OpenCASCADE integrates both to fewer digits than it stores.
_SAME_FACE = 1e-3


class TooFineError(Exception):
    """The element size is too small. The argument estimates the number of triangles."""


class UnmeshedError(Exception):
    """A script edits a mesh that lacks some surfaces. The argument names the command."""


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


def _area_and_centroid(gmsh: Any, face: int) -> list[float]:
    """Return four lengths that identify a CAD face: the root of its area, and its centroid."""
    return [abs(gmsh.model.occ.getMass(2, face)) ** 0.5, *gmsh.model.occ.getCenterOfMass(2, face)]


def _excerpt_faces(gmsh: Any, name: str) -> list[tuple[list[float], Any, Any]]:
    """Return each loose face of a STEP file: its area and centroid, and a point with its normal."""
    gmsh.clear()
    gmsh.model.occ.importShapes(name, highestDimOnly=False)
    gmsh.model.occ.synchronize()
    faces = []
    for _, face in gmsh.model.getEntities(2):
        if not len(gmsh.model.getAdjacencies(2, face)[0]):
            middle = np.mean(gmsh.model.getParametrizationBounds(2, face), axis=0)
            point = gmsh.model.getValue(2, face, middle)
            faces.append(
                (_area_and_centroid(gmsh, face), point, gmsh.model.getNormal(face, middle))
            )
    return faces


def _stated_names(gmsh: Any, name: str) -> dict[int, list[str]]:
    """Return, for the named faces of a STEP file, the names of the face, its sheet and its solid.

    `step_names.py` explains the excerpts. If they do not agree with the file, no face is named.
    """
    stated = json.loads(Path("names.json").read_text())
    if not stated["names"]:
        return {}
    excerpts = [_excerpt_faces(gmsh, excerpt["file"]) for excerpt in stated["excerpts"]]
    gmsh.clear()
    _import_step(gmsh, name)
    faces = np.array([face for _, face in gmsh.model.getEntities(2)])
    measures = np.array([_area_and_centroid(gmsh, face) for face in faces])
    numbers: dict[int, int] = defaultdict(int)
    for excerpt, own in zip(stated["excerpts"], excerpts, strict=True):
        for measure, point, normal in own:
            misfits = np.abs(measures - measure).max(axis=1)
            same = faces[misfits < _SAME_FACE * measure[0]].tolist()
            if not same:
                return {}
            # Where two solids touch, their faces differ only in their outward normals.
            normals = [
                gmsh.model.getNormal(face, gmsh.model.getParametrization(2, face, point))
                for face in same
            ]
            cosines = np.dot(normals, -normal if excerpt["reversed"] else normal)
            numbers[same[cosines.argmax()]] |= excerpt["digit"]
    return {face: stated["names"][number - 1] for face, number in sorted(numbers.items())}


def _import_step(gmsh: Any, name: str) -> None:
    """Load the solids and sheets of a STEP file, without its loose curves and points."""
    shapes = gmsh.model.occ.importShapes(name, highestDimOnly=False)
    gmsh.model.occ.remove([shape for shape in shapes if shape[0] < 2], recursive=True)
    gmsh.model.occ.synchronize()


def _product_name(gmsh: Any, dimension: int, number: int) -> str:
    """Return the name of the part that a face or a solid is, or "" if nobody gave one."""
    path = gmsh.model.getEntityName(dimension, number)
    label = path.rpartition("/")[2].partition(" & ")[0]
    return "" if _DEFAULT_NAME.match(label) else str(label)


def _group_faces(gmsh: Any, stated: dict[int, list[str]]) -> None:
    """Make a physical group of each face, with its number, and of all faces with one name."""
    faces = [face for _, face in gmsh.model.getEntities(2)]
    named = defaultdict(list)
    for face in faces:
        gmsh.model.addPhysicalGroup(2, [face], face)
        for label in dict.fromkeys([_product_name(gmsh, 2, face), *stated.get(face, [])[:2]]):
            if label:
                named[label].append(face)
    for number, (label, own) in enumerate(named.items(), max(faces, default=0) + 1):
        gmsh.model.addPhysicalGroup(2, own, number)
        gmsh.model.setPhysicalName(2, number, label)


def _group_solids(gmsh: Any, stated: dict[int, list[str]]) -> None:
    """Make a physical group of each solid, with its number and its part's name, or else its own.

    Solids of one name are told apart as "pin 1", "pin 2" and so on.
    """
    products = {solid: _product_name(gmsh, 3, solid) for _, solid in gmsh.model.getEntities(3)}
    product_uses = Counter(products.values())
    labels = {}
    for solid, product in products.items():
        faces = gmsh.model.getAdjacencies(3, solid)[1]
        own = next((stated[face][2] for face in faces if face in stated), "")
        labels[solid] = product if product and product_uses[product] == 1 else own or product
    uses = Counter(labels.values())
    counts: Counter[str] = Counter()
    for solid, label in labels.items():
        gmsh.model.addPhysicalGroup(3, [solid], solid)
        counts[label] += 1
        if label:
            suffix = f" {counts[label]}" if uses[label] > 1 else ""
            gmsh.model.setPhysicalName(3, solid, label + suffix)


def _open_step(gmsh: Any, name: str, h: float | None) -> None:
    """Load a STEP file, and make physical groups of its faces and solids."""
    try:
        stated = _stated_names(gmsh, name)
    except Exception:  # Gmsh raises no other class. The caller warns of the names that are lost.
        stated = {}
    gmsh.clear()
    _import_step(gmsh, name)
    box = np.array(gmsh.model.getBoundingBox(-1, -1))
    size = h or math.dist(box[:3], box[3:]) / 10
    _set_mesh_options(gmsh, MeshSizeFromCurvature=_PER_CIRCLE, MeshSizeMin=size / 4)
    _group_faces(gmsh, stated)
    _group_solids(gmsh, stated)


def _edits_its_mesh(gmsh: Any) -> bool:
    """Return whether the script that has run has edited its mesh, as `geo_script.py` records."""
    records = gmsh.parser.getNames(f"^{_EDIT_RECORD}")
    if not records:
        return False
    for _, face in gmsh.model.getEntities(2):
        if not len(gmsh.model.mesh.getElementTypes(2, face)):
            line = gmsh.parser.getNumber(records[0])[0]
            raise UnmeshedError(f"{records[0].removeprefix(_EDIT_RECORD)} in line {line:.0f}")
    return True


def _labels_left_of_edges(triangles: Any, labels: Any) -> dict[tuple[int, int], int]:
    """Return, for each directed edge (start, end), the label of the triangle on its left."""
    edges = zip(triangles.ravel().tolist(), np.roll(triangles, -1, 1).ravel().tolist(), strict=True)
    return dict(zip(edges, np.repeat(labels, 3).tolist(), strict=True))


def _interfaces(left: dict[tuple[int, int], int]) -> list[tuple[int, int]]:
    """Return the edges between triangles of different labels, each once, and those of the rim."""
    return [(a, b) for (a, b), label in left.items() if label < left.get((b, a), math.inf)]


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
        chart_boundaries[left.get((run[0], run[1]), _OUTSIDE)].append(number)
        chart_boundaries[left.get((run[1], run[0]), _OUTSIDE)].append(-number)
        count = round(_turning_angles(points[run]).sum() * _PER_CIRCLE / (2 * math.pi))
        length = np.linalg.norm(np.diff(points[run], axis=0), axis=1).sum()
        if set(run[:2]) in borders and count > max(length / h, 1):
            mesh.setTransfiniteCurve(number, count + 1)
    chart_boundaries.pop(_OUTSIDE, None)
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
    """Mesh the surfaces of the file `name` with second-order triangles, unless its script has."""
    gmsh.initialize(["gmsh"], False)  # without the user's own options
    gmsh.option.setNumber("General.NumThreads", 1)
    gmsh.option.setNumber("General.AbortOnError", 2)
    if name.endswith(".geo"):
        gmsh.open(name)
        if _edits_its_mesh(gmsh):
            gmsh.model.mesh.setOrder(1)
            return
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


def _end_with_parent(folder: str) -> None:
    """Wait until the process that started this one has ended. Then delete `folder`, and end."""
    os.read(0, 1)  # returns when the pipe from `run_python` closes
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def main() -> None:
    """Mesh the file that task.json names, or write the kind and text of the error to failure.json.

    The kind is "missing" (no Gmsh), "fine" (too many triangles), "unmeshed" or "failed".
    """
    task = json.loads(Path("task.json").read_text())
    signal.alarm(task["seconds"])  # ends this process even if the run that started it is suspended
    threading.Thread(target=_end_with_parent, args=[task["folder"]], daemon=True).start()
    kind = "missing"
    try:
        import gmsh

        kind = "failed"
        _mesh(gmsh, task["name"], task["h"], task["max_triangles"])
        _set_mesh_options(gmsh, MshFileVersion=4.1, Binary=1, SaveAll=1, SaveParametric=0, Format=1)
        gmsh.write("mesh.msh")
    except Exception as error:
        kind = {TooFineError: "fine", UnmeshedError: "unmeshed"}.get(type(error), kind)
        Path("failure.json").write_text(json.dumps([kind, " ".join(str(error).split())]))


if __name__ == "__main__":
    main()

"""Deformed bodies in the plane, with their obstacles."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import PathPatch, Polygon
from matplotlib.path import Path

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.post.interior.grid import Interior
from tdbem_mpi.post.interior.plane.grid import window
from tdbem_mpi.post.plots.measures import Measure
from tdbem_mpi.post.plots.obstacles import Obstacle, Wall
from tdbem_mpi.post.plots.scene import Scene
from tdbem_mpi.post.plots.snapshots import Snapshots
from tdbem_mpi.post.plots.stress_map import StressMap
from tdbem_mpi.results.result import OPEN

_FILLS = ("#c6dbef", "#fdd9b5", "#c7e9c0", "#dadaeb")
_STROKES = 7  # the most across one crack


def _region(mesh: Mesh, points: Floats, frame: Floats) -> Path:
    """The body with its nodes at `points`; an unbounded one is cut off at the box `frame`."""
    ends = np.arange(len(mesh.points))
    ends[mesh.mouths[:, 0]] = mesh.mouths[:, 1]  # a loop goes on across the mouth of a crack
    mesh = mesh.boundary
    starts = np.flatnonzero(ends[mesh.elements[1:, 0]] != ends[mesh.elements[:-1, 1]]) + 1
    loops = [points[run.ravel()] for run in np.split(mesh.elements, starts) if len(run)]
    if mesh.rim.size:
        inward = -(mesh.lengths @ mesh.normals) / mesh.lengths.sum()
        loops = [np.vstack([loops[0], loops[0][[-1, 0]] + np.ptp(frame, axis=0).min() * inward])]
    elif not mesh.bounded:
        loops.append(np.c_[frame[[0, 1, 1, 0], 0], frame[[0, 0, 1, 1], 1]])
    return Path.make_compound_path(*(Path(np.vstack([v, v[:1]]), closed=True) for v in loops))


def draw_obstacle(axes: Axes, obstacle: Obstacle, view: Floats) -> None:
    for outline in obstacle.outlines(view):
        style = {"facecolor": "0.82", "edgecolor": "0.35", "lw": 0.8, "zorder": 0.5}
        axes.add_artist(Polygon(outline, closed=True, **style))
    if isinstance(obstacle, Wall) and obstacle.slides:
        marks = list(obstacle.marks(view))
        axes.add_collection(LineCollection(marks, colors="0.35", lw=0.6, zorder=0.6))


def set_view(axes: Axes, view: Floats, labels: Sequence[str] = ("$x$", "$y$")) -> None:
    axes.set(xlim=view[:, 0], ylim=view[:, 1], xlabel=labels[0], ylabel=labels[1])
    axes.set_aspect("equal")
    axes.locator_params(min_n_ticks=1, steps=[1, 2, 5, 10])


def _draw_setting(axes: Axes, scene: Scene, step: int) -> None:
    """The obstacles, the outlines at rest and now, the title and the axes."""
    result = scene.result
    for obstacle in scene.obstacles(step):
        draw_obstacle(axes, obstacle, scene.view)
    for index, part in enumerate(result._parts):
        mesh = part.body.mesh
        rest, faces = scene.place(index, mesh.points, 0)[mesh.elements], scene.faces(index, step)
        now = np.vstack([faces[0, mesh.elements], faces[1, mesh.elements[mesh.crack_elements]]])
        axes.add_collection(LineCollection(list(rest), colors="0.6", lw=0.5, zorder=0.4))
        axes.add_collection(
            LineCollection(list(now), colors="k", lw=0.9, capstyle="round", snap=False)
        )
    set_view(axes, scene.view)
    axes.set_title(scene.title(step))


def _draw_crack(axes: Axes, mesh: Mesh, elements: Ints, faces: Floats, size: float) -> None:
    """The gap between the `faces`, and strokes across it, which a slip breaks."""
    ends = mesh.elements[elements]
    outline = np.vstack([faces[0, ends.ravel()], faces[1, ends.ravel()[::-1]]])
    axes.add_artist(Polygon(outline, closed=True, facecolor="white", linewidth=0))
    lengths = np.cumsum(mesh.lengths[elements])
    count = int(np.clip(2 * _STROKES * lengths[-1] / size, 1, _STROKES))
    marked = np.searchsorted(lengths, np.linspace(0, lengths[-1], count + 2)[1:-1])
    feet, outward = faces[:, ends[marked]].mean(axis=2), mesh.normals[elements[marked]]
    heads = feet - 0.02 * size * np.array([outward, -outward])
    strokes = list(np.stack([feet, heads], axis=2).reshape(-1, 2, 2))
    axes.add_collection(LineCollection(strokes, colors="0.3", lw=0.6))


def draw_shape(axes: Axes, scene: Scene, step: int) -> None:
    """The bodies at one step. Dots mark the closed contact points."""
    result, nodes = scene.result, []
    for index, part in enumerate(result._parts):
        mesh = part.body.mesh
        nodes.append(scene.nodes(index, step))
        region = _region(mesh, nodes[-1], scene.place(index, window(mesh), 0))
        axes.add_artist(PathPatch(region, facecolor=_FILLS[index % len(_FILLS)], linewidth=0))
        for elements in mesh.cracks.values():
            _draw_crack(axes, mesh, elements, scene.faces(index, step), scene.size)
    if "contact/state" in result:
        closed = result["contact/nodes"][result["contact/state"][step] != OPEN]
        axes.plot(*np.concatenate(nodes)[closed].mean(axis=1).T, "C3.", markersize=3)
    _draw_setting(axes, scene, step)


def shape_snapshots(scene: Scene) -> Snapshots:
    def draw(axes: Axes, frame: int) -> None:
        draw_shape(axes, scene, int(scene.steps[frame]))

    return Snapshots(draw, len(scene.steps), scene.view)


def stress_snapshots(scene: Scene, interior: Interior, measure: Measure) -> Snapshots:
    stress = StressMap(scene, interior, measure)

    def draw(axes: Axes, frame: int) -> None:
        stress.draw(axes, frame)
        _draw_setting(axes, scene, int(scene.steps[frame]))

    return Snapshots(draw, len(scene.steps), scene.view, stress.key)

"""Whether a surface is sound, which way its triangles face, and which of its shells are cavities.

Only `check_closed` and `enclosing` need a closed surface.
"""

from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.solid.files import graphs
from tdbem_mpi.geometry.solid.files.crossing import find_crossing
from tdbem_mpi.geometry.solid.files.model import FileError
from tdbem_mpi.geometry.solid.files.surface import Surface, edge_lengths, heights

_TOUCH = 1e-10  # of the size


def check_closed(surface: Surface) -> None:
    edges = graphs.edges_of(surface.triangles)
    rim = np.flatnonzero(edges.uses == 1)
    if not rim.size:
        return
    longest = rim[edge_lengths(surface.corners).ravel()[rim].argmax()]
    start, end = (surface.place(point) for point in surface.points[edges.ends[longest]])
    remedy = "Close the gap. If Gmsh made the file, put every surface in a physical group."
    points = surface.corners.reshape(-1, 3)
    if np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[2] < 0.02 * np.linalg.norm(
        points - points.mean(axis=0)
    ):
        remedy = (
            "It is flat. Give it a thickness; or, for a plane case, draw it in the x-y plane and "
            'name the .msh file that gmsh -2 makes of it. For a crack, set shape = "space" and '
            "add a [[crack]]."
        )
    raise FileError(
        f"is open: {rim.size} edges have a triangle on one side only, as from {start} to {end}. "
        f"{remedy}"
    )


def _corner_after(edges: Ints) -> Ints:
    return np.asarray(edges // 3 * 3 + (edges + 1) % 3)


def check_manifold(surface: Surface) -> None:
    edges, nodes = graphs.edges_of(surface.triangles), surface.triangles.ravel()
    for k in np.flatnonzero(edges.uses > 2)[:1]:
        start, end = (surface.place(point) for point in surface.points[edges.ends[k]])
        raise FileError(
            f"is not a manifold: {edges.uses[k]} triangles share the edge from {start} to {end}. "
            "Remove the faces inside the body, and unite or part the solids that touch."
        )
    # The corners at a node must form one fan, linked across the edges between them.
    first, second = edges.first, edges.second
    along = nodes[first] == nodes[second]
    near = np.where(along, second, _corner_after(second))
    far = np.where(along, _corner_after(second), second)
    fans = graphs.components(nodes.size, np.r_[first, _corner_after(first)], np.r_[near, far])
    counts = np.bincount(nodes[np.unique(fans, return_index=True)[1]])
    for node in np.flatnonzero(counts > 1)[:1]:
        raise FileError(
            f"is not a manifold: {counts[node]} sheets meet in the point "
            f"{surface.place(surface.points[node])}. Join them over an area, or part them."
        )


def check_uncrossed(surface: Surface) -> None:
    corners, slack = surface.corners, _TOUCH * surface.size
    for k in np.flatnonzero(heights(corners) < slack)[:1]:
        raise FileError(
            f"has a triangle of no area at {surface.place(corners[k].mean(axis=0))}. Mesh it again."
        )
    if (point := find_crossing(surface.points, surface.triangles, slack)) is not None:
        raise FileError(
            f"crosses or touches itself at {surface.place(point)}. Unite the solids that overlap "
            "or touch, and mesh a thin or sharply bent place more finely."
        )


def oriented(surface: Surface) -> tuple[Surface, Ints]:
    """The manifold with each connected shell facing one way, and the shell of each triangle.

    That is the way in which the shell's first triangle faces.
    """
    edges, count = graphs.edges_of(surface.triangles), len(surface.triangles)
    first, second = edges.first // 3, edges.second // 3
    # Item t is triangle t as it is, and item count + t is its reverse.
    clash = count * (edges.ends[edges.first, 0] == edges.ends[edges.second, 0])
    ways = graphs.components(
        2 * count, np.r_[first, first + count], np.r_[second + clash, second + count - clash]
    ).reshape(2, count)
    for k in np.flatnonzero(ways[0] == ways[1])[:1]:
        raise FileError(
            f"has a sheet with one side only, through {surface.place(surface.corners[k, 0])}. "
            "Look there for faces that cross."
        )
    triangles = np.where(
        (ways[0] > ways[1])[:, None], surface.triangles[:, ::-1], surface.triangles
    )
    return replace(surface, triangles=triangles), graphs.components(count, first, second)


def cone_volumes(corners: Floats) -> Floats:
    """Between each triangle and one point. A closed shell's add up to its volume."""
    return np.asarray(np.linalg.det(corners - corners.mean(axis=(0, 1))) / 6)


def volume_of(surface: Surface) -> float:
    """Negative for the space around cavities."""
    return float(cone_volumes(surface.corners).sum())


def _winding(corners: Floats, point: Floats) -> float:
    """The solid angle of the triangles over 4 pi, after Van Oosterom and Strackee."""
    rays = corners - point
    rays /= np.linalg.norm(rays, axis=2, keepdims=True)
    cosines = (rays * np.roll(rays, 1, axis=1)).sum(axis=(1, 2))
    return float(np.arctan2(np.linalg.det(rays), 1 + cosines).sum() / (2 * np.pi))


def enclosing(surface: Surface, shells: Ints) -> list[list[int]]:
    """For each closed, oriented shell, those that it lies within. No two may cross."""
    order = np.argsort(shells, kind="stable")
    parts = np.split(surface.corners[order], np.cumsum(np.bincount(shells))[:-1])
    samples = np.array([part[0, 0] for part in parts])
    around: list[list[int]] = [[] for _ in parts]
    for outer, part in enumerate(parts):
        boxed = (samples > part.min(axis=(0, 1))) & (samples < part.max(axis=(0, 1)))
        for inner in np.flatnonzero(boxed.all(axis=1)):
            if inner != outer and abs(_winding(part, samples[inner])) > 0.5:
                around[inner].append(outer)
    return around

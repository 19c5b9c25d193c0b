"""Whether a surface is sound, which way its triangles face, and which of its shells are cavities.

Only `check_closed` and `enclosing` need a closed surface.

Where a surface of triangles crosses or touches itself.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh import topology
from tdbem_mpi.mesh.io.raw_mesh import FileError
from tdbem_mpi.mesh.surface_3d import Surface, area_vectors, edge_lengths, heights

_BLOCK = 20_000  # pairs at a time, to bound the memory
_FOLD = 1e-6  # the angle between two neighbours that lie on each other


def _tree_order(centres: Floats) -> Ints:
    """2^k triangles, some of them twice. Each run of 2^j is halved across its longest axis."""
    count = 1 << (len(centres) - 1).bit_length()
    order = np.arange(count) * len(centres) // count
    width = count
    while width > 2:
        runs = order.reshape(-1, width)
        axes = np.ptp(centres[runs], axis=1).argmax(axis=1)
        ranks = np.argsort(centres[runs, axes[:, None]], axis=1, kind="stable")
        order = np.take_along_axis(runs, ranks, axis=1).ravel()
        width = width // 2
    return order


def _near_pairs(corners: Floats, slack: float) -> Iterator[Ints]:
    """Pairs (pairs, 2) of triangles whose boxes meet, from a descent through a tree of boxes."""
    order = _tree_order(corners.mean(axis=1))
    levels = [(corners.min(axis=1)[order] - slack, corners.max(axis=1)[order])]
    while len(levels[-1][0]) > 1:
        low, high = levels[-1]
        levels.append((np.minimum(low[::2], low[1::2]), np.maximum(high[::2], high[1::2])))
    waiting = [(len(levels) - 1, np.zeros((1, 2), dtype=np.int64))]
    while waiting:
        level, pairs = waiting.pop()
        low, high = levels[level]
        a, b = pairs.T
        pairs = pairs[((low[a] <= high[b]) & (low[b] <= high[a])).all(axis=1) & (a <= b)]
        if level == 0:
            yield order[pairs]
            continue
        children = (2 * pairs[:, None] + np.array([[0, 0], [0, 1], [1, 0], [1, 1]])).reshape(-1, 2)
        waiting += [(level - 1, children[k : k + _BLOCK]) for k in range(0, len(children), _BLOCK)]


def _axes(first: Floats, second: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Pairs of vectors. If two triangles are apart, a plane along some pair parts them."""
    own, other = (np.roll(t, -1, axis=1) - t for t in (first, second))
    normal = area_vectors(second)
    yield other[:, 0], other[:, 1]
    for edge in (*other.transpose(1, 0, 2), *own.transpose(1, 0, 2)):
        yield normal, edge
    yield own[:, 0], own[:, 1]
    for i, j in np.ndindex(3, 3):
        yield own[:, i], other[:, j]


def _meet(first: Floats, second: Floats, slack: float) -> Bools:
    """For pairs of triangles (pairs, 3, 3). The first may be a segment with one end twice."""
    left = np.arange(len(first))
    first = first - second[:, :1]
    second = second - second[:, :1]
    for u, v in _axes(first, second):
        axis = np.cross(u[left], v[left])
        a, b = (np.einsum("pkc,pc->kp", t[left], axis) for t in (first, second))
        gap = np.maximum(a.min(axis=0) - b.max(axis=0), b.min(axis=0) - a.max(axis=0))
        left = left[gap <= slack * np.linalg.norm(axis, axis=1)]
    return np.isin(np.arange(len(first)), left)


def _common_point(first: Floats, second: Floats, slack: float) -> Floats:
    """Of a triangle or segment that meets another: keep a quarter that still does, and repeat."""
    for _ in range(30):
        nodes = np.concatenate([first, (first + np.roll(first, -1, axis=0)) / 2])
        quarters = nodes[[[3, 4, 5], [0, 3, 5], [3, 1, 4], [5, 4, 2]]]
        first = quarters[_meet(quarters, np.array([second] * 4), slack).argmax()]
    return np.asarray(first.mean(axis=0))


def _crossing_among(points: Floats, pairs: Ints, slack: float) -> Floats | None:
    """`pairs` (pairs, 2, 3) holds the nodes of the triangles."""
    equal = pairs[:, 0, :, None] == pairs[:, 1, None, :]
    shared = np.stack([equal.any(axis=2), equal.any(axis=1)], axis=1)
    count = shared[:, 0].sum(axis=1)
    pairs = np.take_along_axis(pairs, np.argsort(shared, axis=2, kind="stable"), axis=2)
    # The shared corners now come last. Two triangles with one in common meet elsewhere only if
    # the far edge of one meets the other.
    apart, fanned, hinged = (pairs[count == k] for k in range(3))
    first = points[np.concatenate([apart[:, 0], fanned[:, 0, [0, 1, 1]], fanned[:, 1, [0, 1, 1]]])]
    second = points[np.concatenate([apart[:, 1], fanned[:, 1], fanned[:, 0]])]
    for k in np.flatnonzero(_meet(first, second, slack))[:1]:
        return _common_point(first[k], second[k], slack)
    start = points[hinged[:, 0, 1]]
    end = points[hinged[:, 0, 2]]
    wings = np.cross((end - start)[:, None], points[hinged[:, :, 0]] - start[:, None])
    wings /= np.maximum(np.linalg.norm(wings, axis=2, keepdims=True), 1e-300)
    for k in np.flatnonzero(np.linalg.norm(wings[:, 0] - wings[:, 1], axis=1) < _FOLD)[:1]:
        return np.asarray((start[k] + end[k]) / 2)
    return None


def find_crossing(points: Floats, triangles: Ints, slack: float) -> Floats | None:
    """A point where triangles come within `slack`, other than in the nodes and edges they share."""
    for pairs in _near_pairs(points[triangles], slack):
        if (point := _crossing_among(points, triangles[pairs], slack)) is not None:
            return point
    return None


_TOUCH = 1e-10  # of the size


def check_closed(surface: Surface) -> None:
    edges = topology.edges_of(surface.triangles)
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
    edges = topology.edges_of(surface.triangles)
    nodes = surface.triangles.ravel()
    for k in np.flatnonzero(edges.uses > 2)[:1]:
        start, end = (surface.place(point) for point in surface.points[edges.ends[k]])
        raise FileError(
            f"is not a manifold: {edges.uses[k]} triangles share the edge from {start} to {end}. "
            "Remove the faces inside the body, and unite or part the solids that touch."
        )
    # The corners at a node must form one fan, linked across the edges between them.
    first = edges.first
    second = edges.second
    along = nodes[first] == nodes[second]
    near = np.where(along, second, _corner_after(second))
    far = np.where(along, _corner_after(second), second)
    fans = topology.components(nodes.size, np.r_[first, _corner_after(first)], np.r_[near, far])
    counts = np.bincount(nodes[np.unique(fans, return_index=True)[1]])
    for node in np.flatnonzero(counts > 1)[:1]:
        raise FileError(
            f"is not a manifold: {counts[node]} sheets meet in the point "
            f"{surface.place(surface.points[node])}. Join them over an area, or part them."
        )


def check_uncrossed(surface: Surface) -> None:
    corners = surface.corners
    slack = _TOUCH * surface.size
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
    edges = topology.edges_of(surface.triangles)
    count = len(surface.triangles)
    first = edges.first // 3
    second = edges.second // 3
    # Item t is triangle t as it is, and item count + t is its reverse.
    clash = count * (edges.ends[edges.first, 0] == edges.ends[edges.second, 0])
    ways = topology.components(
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
    return replace(surface, triangles=triangles), topology.components(count, first, second)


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

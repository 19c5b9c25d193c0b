"""The edges of a plane mesh's cells: their rim, and whether the cells overlap.

Closed loops in an unordered set of edges.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.io.gmsh_file import Block, CellType

_BASE = 2**31  # an edge is coded as low node * _BASE + high node


def encode(first: Ints, second: Ints) -> Ints:
    return np.minimum(first, second) * _BASE + np.maximum(first, second)


def decode(codes: Ints) -> Ints:
    """(edges, 2) nodes."""
    return np.column_stack(np.divmod(codes, _BASE))


def loop_edges(loop: list[int]) -> Ints:
    return encode(np.array(loop), np.roll(loop, -1))


def _path(cell: CellType) -> list[int]:
    """A cell's nodes along a line, or around a surface and back to the first."""
    path = []
    for edge in range(cell.corners if cell.dimension == 2 else 1):
        inner = cell.corners + edge * (cell.order - 1)
        path += [edge, *range(inner, inner + cell.order - 1)]
    return [*path, 0 if cell.dimension == 2 else 1]


def cell_edges(cell: CellType, nodes: Ints) -> Ints:
    """(cells, edges) codes. A curved edge is broken into straight ones at its inner nodes."""
    path = nodes[:, _path(cell)]
    return encode(path[:, :-1], path[:, 1:])


def line_edges(blocks: Iterable[Block], merged: Ints) -> Ints:
    """The codes of the distinct edges of line cells, but those that merging has made a point."""
    parts = [cell_edges(block.cell, merged[block.nodes]).ravel() for block in blocks]
    codes = np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *parts]))
    low, high = decode(codes).T
    return codes[low != high]


class Cover(NamedTuple):
    """How surface cells cover the plane."""

    rim: Ints  # codes of the edges that belong to exactly one cell
    directed: Ints  # (edges, 2) the same edges, each with its cell on the left
    sure: Bools  # (edges,) that cell has an area, and so a left and a right
    fold: Floats | None  # a place where cells lie on the same side of an edge, or one is twisted


def _distinct_cells(surfaces: list[Block], cell: CellType) -> Ints:
    """Format 2.2 repeats a cell for each of its groups."""
    nodes = np.concatenate([block.nodes for block in surfaces if block.cell == cell])
    return nodes[np.unique(np.sort(nodes, axis=1), axis=0, return_index=True)[1]]


def _twisted(corners: Floats, least_area: Floats) -> Bools:
    """Which cells (cells, corners, 2) turn left twice and right twice, like a bow tie."""
    sides = np.roll(corners, -1, axis=1) - corners
    turns = polygons.cross(sides, np.roll(sides, -1, axis=1))
    left = (turns > least_area[:, None]).sum(axis=1)
    right = (turns < -least_area[:, None]).sum(axis=1)
    return np.asarray((left > 1) & (right > 1))


def cover_of(surfaces: list[Block], merged: Ints, points: Floats, slack: float) -> Cover:
    """`merged` gives for each node the one that stands for all at its place."""
    fold = None
    edge_parts = []
    sure_parts = []
    for cell in sorted({block.cell for block in surfaces}):
        nodes = merged[_distinct_cells(surfaces, cell)]
        path = nodes[:, _path(cell)]
        spokes = points[path] - points[path[:, :1]]
        area = polygons.cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1)
        least_area = slack * polygons.norm(spokes).max(axis=1)
        corners = points[nodes[:, : cell.corners]]
        twisted = _twisted(corners, least_area)
        if twisted.any():
            fold = corners[twisted.argmax()].mean(axis=0)
        path = np.where(area[:, None] < 0, path[:, ::-1], path)
        edge_parts.append(np.column_stack([path[:, :-1].ravel(), path[:, 1:].ravel()]))
        sure_parts.append(np.repeat(np.abs(area) > least_area, path.shape[1] - 1))
    edges = np.concatenate(edge_parts)
    sure = np.concatenate(sure_parts)
    proper = edges[:, 0] != edges[:, 1]
    edges = edges[proper]
    sure = sure[proper]

    one_way, uses = np.unique(edges[sure, 0] * _BASE + edges[sure, 1], return_counts=True)
    if (uses > 1).any():
        fold = points[decode(one_way)[uses.argmax()]].mean(axis=0)
    codes, first, counts = np.unique(encode(*edges.T), return_index=True, return_counts=True)
    on_rim = first[counts == 1]
    return Cover(codes[counts == 1], edges[on_rim], sure[on_rim], fold)


def find_overlap(
    cover: Cover, loops: list[list[int]], points: Floats, slack: float
) -> Floats | None:
    """A place that several cells cover.

    With every cell turned anticlockwise the inner edges cancel, so the rim winds around a place
    once for each cell that covers it. If the rim does not cross itself, a look beside each of its
    loops is enough, and one beside the edges that hang on them.
    """
    if cover.fold is not None or not len(cover.rim):
        return cover.fold
    start, end = points[cover.directed.T]
    for i, j in polygons.close_pairs(start, end, slack):
        through = polygons.crossing(start[i], end[i], start[j], end[j], slack)
        if through is not None:
            return through
    on_loops = [np.searchsorted(cover.rim, loop_edges(loop)) for loop in loops]
    others = np.setdiff1d(np.arange(len(cover.rim)), np.concatenate(on_loops))
    for edges in (*on_loops, others):
        for edge in edges[cover.sure[edges]][:1]:
            middle = (start[edge] + end[edge]) / 2
            along = end[edge] - start[edge]
            beside = middle + 1e-4 * np.array([-along[1], along[0]])
            if polygons.winding(start, end, beside) > 1.5:
                return middle
    return None


Graph = dict[int, set[int]]


def graph_of(edges: Ints) -> Graph:
    graph: Graph = {}
    pairs: Any = edges.tolist()
    for a, b in pairs:
        graph.setdefault(a, set()).add(b)
        graph.setdefault(b, set()).add(a)
    return graph


def _prune(graph: Graph) -> None:
    """Remove every branch that has a loose end."""
    loose = [node for node, others in graph.items() if len(others) == 1]
    while loose:
        node = loose.pop()
        for other in graph.pop(node):
            graph[other].remove(node)
            if len(graph[other]) == 1:
                loose.append(other)


def take_component(graph: Graph, seed: int) -> Graph:
    """Remove the part that is connected to `seed`, and return it."""
    component = {}
    waiting = [seed]
    while waiting:
        node = waiting.pop()
        if node in graph:
            component[node] = graph.pop(node)
            waiting += component[node]
    return component


def _outer_walk(graph: Graph, points: list[list[float]]) -> list[int]:
    """Walk anticlockwise around the outside of a connected graph, always turning most right."""

    def heading(a: int, b: int) -> float:
        return math.atan2(points[b][1] - points[a][1], points[b][0] - points[a][0])

    start = min(graph, key=points.__getitem__)
    first = (start, min(graph[start], key=lambda other: heading(start, other)))
    walk = []
    previous, node = first
    for _ in range(sum(map(len, graph.values()))):
        walk.append(previous)
        back = heading(node, previous)
        turn = {(heading(node, n) - back) % math.tau: n for n in graph[node] if n != previous}
        previous = node
        node = turn[min(turn)]
        if (previous, node) == first:
            break
    return walk


def outer_loops(edges: Ints, points: Floats) -> list[list[int]]:
    """The nodes around each connected part, without its loose branches and inner edges.

    Each loop starts at its lowest node number, so the result does not depend on the axes.
    """
    graph = graph_of(edges)
    _prune(graph)
    coordinates: Any = points.tolist()
    loops = []
    for seed in sorted(graph):
        if seed in graph:
            walk = _outer_walk(take_component(graph, seed), coordinates)
            first = walk.index(min(walk))
            loops.append(walk[first:] + walk[:first])
    return loops

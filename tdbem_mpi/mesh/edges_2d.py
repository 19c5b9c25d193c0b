"""The edges of 2D cells: which of them are free, whether the cells overlap, and closed loops.

An undirected edge is coded as one integer, so that NumPy's set routines apply to edges. A *free*
edge belongs to exactly one cell; together the free edges are the boundary.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh import polygons, topology
from tdbem_mpi.mesh.io.raw_mesh import Block, CellType, concatenated
from tdbem_mpi.mesh.proximity import (
    coincidence_tolerance,
    winding_number,
)

_BASE = 2**31  # an edge is coded as low node * _BASE + high node

Graph = dict[int, set[int]]  # the neighbours of each node


def encode(first: Ints, second: Ints) -> Ints:
    """Return one integer, the code, for the edge between each pair of nodes, in either order."""
    return np.minimum(first, second) * _BASE + np.maximum(first, second)


def decode(codes: Ints) -> Ints:
    """Return the two nodes (edges, 2) of edges coded by `encode`, the lower number first."""
    return np.column_stack(np.divmod(codes, _BASE))


def loop_edges(loop: list[int]) -> Ints:
    """Return the edges around a closed loop of nodes, each as one integer from `encode`."""
    return encode(np.array(loop), np.roll(loop, -1))


def _node_path(cell: CellType) -> list[int]:
    """Return a cell's local nodes along a line, or around a surface and back to the first."""
    path = []
    for edge in range(cell.corners if cell.dimension == 2 else 1):
        inner = cell.corners + edge * (cell.order - 1)
        path += [edge, *range(inner, inner + cell.order - 1)]
    return [*path, 0 if cell.dimension == 2 else 1]


def cell_edges(cell: CellType, nodes: Ints) -> Ints:
    """Return the edges (cells, edges) of the cells with these `nodes`, as integers from `encode`.

    A higher-order edge is split at its inner nodes.
    """
    path = nodes[:, _node_path(cell)]
    return encode(path[:, :-1], path[:, 1:])


def merged_nodes(points: Floats, used: Ints) -> Ints:
    """Return, for each node, the lowest of the `used` nodes that coincide with it, or itself."""
    tree = KDTree(points[used])
    pairs = tree.query_pairs(coincidence_tolerance(points[used]), output_type="ndarray")
    label = topology.components(len(used), pairs[:, 0], pairs[:, 1])
    number = np.arange(len(points))
    number[used] = used[np.unique(label, return_index=True)[1][label]]
    return number


def line_edges(blocks: Iterable[Block], merged: Ints) -> Ints:
    """Return the distinct edges of line cells, each as one integer from `encode`.

    Node i is first replaced by node `merged[i]`. Edges that this collapses to a point are left out.
    """
    parts = [cell_edges(block.cell, merged[block.nodes]).ravel() for block in blocks]
    codes = np.unique(concatenated(parts))
    low, high = decode(codes).T
    return codes[low != high]


class Coverage(NamedTuple):
    """The free edges of a mesh of surface cells, and a place where the cells fold, if any."""

    free: Ints  # the edges that only one cell has, as integers from `encode`
    directed: Ints  # (edges, 2) the same edges, each with its cell on the left
    oriented: Bools  # (edges,) whether that cell has an area, and so an orientation
    fold: Floats | None  # a place where cells lie on the same side of an edge, or one is twisted


def _distinct_cells(surfaces: list[Block], cell: CellType) -> Ints:
    """Return the nodes of the cells of one type, each once; Gmsh's format 2.2 repeats them."""
    nodes = np.concatenate([block.nodes for block in surfaces if block.cell == cell])
    return nodes[np.unique(np.sort(nodes, axis=1), axis=0, return_index=True)[1]]


def _twisted(corners: Floats, least_area: Floats) -> Bools:
    """Return the mask of the cells (cells, corners, 2) that cross themselves, like a bow tie.

    A corner counts as straight if its edges' cross product is within the cell's `least_area` of 0.
    """
    sides = np.roll(corners, -1, axis=1) - corners
    turns = polygons.cross(sides, np.roll(sides, -1, axis=1))
    left = (turns > least_area[:, None]).sum(axis=1)
    right = (turns < -least_area[:, None]).sum(axis=1)
    return np.asarray((left > 1) & (right > 1))


def coverage_of(surfaces: list[Block], merged: Ints, points: Floats, tolerance: float) -> Coverage:
    """Orient all surface cells anticlockwise, and find their free edges and any fold.

    A free edge belongs to only one cell. `merged` is the result of `merged_nodes`. A cell thinner
    than `tolerance` has no orientation.
    """
    fold = None
    edge_parts = []
    oriented_parts = []
    for cell in sorted({block.cell for block in surfaces}):
        nodes = merged[_distinct_cells(surfaces, cell)]
        path = nodes[:, _node_path(cell)]
        arms = points[path] - points[path[:, :1]]
        area = polygons.cross(arms[:, :-1], arms[:, 1:]).sum(axis=1)
        least_area = tolerance * polygons.norm(arms).max(axis=1)
        corners = points[nodes[:, : cell.corners]]
        twisted = _twisted(corners, least_area)
        if twisted.any():
            fold = corners[twisted.argmax()].mean(axis=0)
        path = np.where(area[:, None] < 0, path[:, ::-1], path)
        edge_parts.append(np.column_stack([path[:, :-1].ravel(), path[:, 1:].ravel()]))
        oriented_parts.append(np.repeat(np.abs(area) > least_area, path.shape[1] - 1))
    edges = np.concatenate(edge_parts)
    oriented = np.concatenate(oriented_parts)
    proper = edges[:, 0] != edges[:, 1]
    edges = edges[proper]
    oriented = oriented[proper]

    directed_codes, uses = np.unique(
        edges[oriented, 0] * _BASE + edges[oriented, 1], return_counts=True
    )
    if (uses > 1).any():
        fold = points[decode(directed_codes)[uses.argmax()]].mean(axis=0)
    codes, first, counts = np.unique(encode(*edges.T), return_index=True, return_counts=True)
    first_uses = first[counts == 1]
    return Coverage(codes[counts == 1], edges[first_uses], oriented[first_uses], fold)


def find_overlap(
    coverage: Coverage, loops: list[list[int]], points: Floats, tolerance: float
) -> Floats | None:
    """Return a point that several cells cover, or None.

    With all cells anticlockwise the interior edges cancel, so the winding number of the free edges
    around a point is the number of cells that cover it. If the free edges do not cross, it is
    enough to test one point beside each of their `loops`, and one beside the remaining edges.
    """
    if coverage.fold is not None or not len(coverage.free):
        return coverage.fold
    start, end = points[coverage.directed.T]
    for i, j in polygons.close_pairs(start, end, tolerance):
        through = polygons.crossing(start[i], end[i], start[j], end[j], tolerance)
        if through is not None:
            return through
    on_loops = [np.searchsorted(coverage.free, loop_edges(loop)) for loop in loops]
    others = np.setdiff1d(np.arange(len(coverage.free)), np.concatenate(on_loops))
    for edges in (*on_loops, others):
        for edge in edges[coverage.oriented[edges]][:1]:
            middle = (start[edge] + end[edge]) / 2
            along = end[edge] - start[edge]
            beside = middle + 1e-4 * np.array([-along[1], along[0]])
            if winding_number(points[coverage.directed], beside) > 1.5:
                return middle
    return None


def graph_of(edges: Ints) -> Graph:
    """Return the neighbours of each node of `edges` (edges, 2)."""
    graph: Graph = {}
    pairs: Any = edges.tolist()
    for a, b in pairs:
        graph.setdefault(a, set()).add(b)
        graph.setdefault(b, set()).add(a)
    return graph


def _prune(graph: Graph) -> None:
    """Remove from the graph, in place, every branch that has a loose end."""
    loose = [node for node, others in graph.items() if len(others) == 1]
    while loose:
        node = loose.pop()
        for other in graph.pop(node):
            graph[other].remove(node)
            if len(graph[other]) == 1:
                loose.append(other)


def take_component(graph: Graph, seed: int) -> Graph:
    """Remove from the graph the connected component of `seed`, and return that component."""
    component = {}
    waiting = [seed]
    while waiting:
        node = waiting.pop()
        if node in graph:
            component[node] = graph.pop(node)
            waiting += component[node]
    return component


def _outer_walk(graph: Graph, points: list[list[float]]) -> list[int]:
    """Return the nodes anticlockwise around the outside of a connected graph.

    The walk starts at the leftmost node, and always takes the rightmost turn.
    """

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
    """Return the nodes around each connected component, without loose branches and inner edges.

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

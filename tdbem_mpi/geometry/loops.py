"""Closed loops in an unordered set of edges."""

import math
from typing import Any

from tdbem_mpi.arrays import Floats, Ints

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
    component, waiting = {}, [seed]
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
    walk, (previous, node) = [], first
    for _ in range(sum(map(len, graph.values()))):
        walk.append(previous)
        back = heading(node, previous)
        turn = {(heading(node, n) - back) % math.tau: n for n in graph[node] if n != previous}
        previous, node = node, turn[min(turn)]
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

"""A curve of a Gmsh file, as the points of a line."""

from collections.abc import Sequence

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry import mesh_edges
from tdbem_mpi.geometry.gmsh_file import GmshFile
from tdbem_mpi.geometry.loops import graph_of
from tdbem_mpi.geometry.mesh_outline import curve_blocks, merged_nodes, plane_points
from tdbem_mpi.runtime.messages import BadKeyError, brief, place, suggest


def _check_names(file: GmshFile, words: Sequence[str], key: str) -> None:
    for word in words:
        if not file.find_groups(1, word):
            names = file.groups(1).values()
            advice = suggest(word, names) if names else "Put the crack in a Physical Curve."
            raise BadKeyError(key, f"'{file.name}' has no physical curve {brief(word)}. {advice}")


def read_curve(file: GmshFile, words: Sequence[str] | None, table: str) -> Floats:
    """The physical curves that `words` name, or all curves. They run as their first element does.

    `table` is the key of the crack.
    """
    key = f"{table}.{'file' if words is None else 'curve'}"
    _check_names(file, words or (), key)
    blocks = file.blocks_of(1) if words is None else curve_blocks(file, words)
    points, used = plane_points(file, f"{table}.file")
    merged = merged_nodes(points, used)
    edges = mesh_edges.decode(mesh_edges.line_edges(blocks, merged))
    if not edges.size:
        raise BadKeyError(
            key, f"it has no elements in '{file.name}'. Mesh the curve, and save as version 4.1."
        )
    graph = graph_of(edges)
    for node in (node for node in sorted(graph) if len(graph[node]) > 2):
        raise BadKeyError(
            key, f"it branches at {place(points[node])}. Name a curve with just two ends."
        )
    path = sorted(node for node in graph if len(graph[node]) == 1)[:1]
    if not path:
        raise BadKeyError(
            key, f"it is a closed loop through {place(points[edges[0, 0]])}. Name an open curve."
        )
    while ahead := graph[path[-1]] - set(path[-2:]):
        path += ahead
    if len(path) < len(graph):
        raise BadKeyError(
            key,
            f"it has several pieces, and one ends at {place(points[path[-1]])}. Give each piece a"
            " physical curve and a [[crack]] of its own.",
        )
    start, end = merged[blocks[0].nodes[0, :2]].tolist()
    forward = start in path and end in path[path.index(start) :]
    return np.asarray(points[path if forward else path[::-1]])

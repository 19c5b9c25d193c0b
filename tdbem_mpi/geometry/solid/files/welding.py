"""Merging the nodes that a file has more than once, exactly or but for rounding."""

import numpy as np
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Ints
from tdbem_mpi.geometry.solid.files import graphs
from tdbem_mpi.geometry.solid.files.model import NONE, FileError, Model
from tdbem_mpi.geometry.solid.files.surface import outer_rows, size_of, triangles_of

_SAME_PLACE = 1e-9  # of the size: any two nodes this close are one
_SEAMS = 1e-6, 1e-5, 1e-4  # the same for nodes on open edges, since files round their numbers


def _merged(model: Model, nodes: Ints, reach: float) -> Model:
    """The lowest of `nodes` stands for all those within reach of it."""
    place = graphs.labels_of(model.points[nodes])  # an STL file repeats each node many times
    distinct = nodes[np.unique(place, return_index=True)[1]]
    pairs = KDTree(model.points[distinct]).query_pairs(reach, output_type="ndarray")
    label = graphs.components(len(distinct), pairs[:, 0], pairs[:, 1])[place]
    number = np.arange(len(model.points))
    number[nodes] = nodes[np.unique(label, return_index=True)[1]][label]
    return model.renumbered(number)


def _open_nodes(model: Model, rows: Ints) -> Ints:
    edges = graphs.edges_of(triangles_of(model.points, model.faces[outer_rows(model, rows)])[0])
    return np.unique(edges.ends[edges.uses == 1])


def welded(model: Model, rows: Ints) -> Model:
    """The model with the nodes of these faces merged. A touching body keeps its own."""
    faces = model.faces[rows]
    nodes = np.unique(faces[faces != NONE])
    points = model.points[nodes]
    if not (np.abs(points) < 1e30).all():
        raise FileError("has coordinates that are not finite. Export it again.")
    size = size_of(points)
    if size < 1e-30 or np.abs(points).max() > 1e9 * size:
        raise FileError(
            f"has a size, {size:g}, that is lost in the rounding of its coordinates. Check them "
            "and the scale, or move the body toward the origin."
        )
    model = _merged(model, nodes, _SAME_PLACE * size + 4e-15 * np.abs(points).max())
    for reach in _SEAMS:
        if not (rim := _open_nodes(model, rows)).size:
            break
        trial = _merged(model, rim, reach * size)
        if reach == _SEAMS[0] or not _open_nodes(trial, rows).size:
            model = trial
    return model

"""The places on a crack's front at which K is measured, and the nodes behind each."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.solid.topology import twins
from tdbem_mpi.results.intensity.calibration import SAMPLES

_ROWS = 32  # of nodes behind a front, whose depths the calibration follows
_NEAREST = 8  # nodes of a row, or edges of the front, that are looked at


@dataclass(frozen=True, eq=False)
class Tip:
    """The end of a line, or the middle of an edge on the rim of a surface."""

    nodes: Ints  # (d - 1,): it lies at their centre
    element: int
    frame: Floats  # (d, d): the directions of the jump in modes I, II and III
    half: float  # the distance to the middle of the crack, or to its mouth
    depths: Floats  # (rows,): of the rows of nodes behind it
    behind: Ints  # (SAMPLES, count): nodes of the first rows
    shares: Floats  # (SAMPLES, count): they give the jump at the row's depth


def _walk(mesh: Mesh, element: int, end: int) -> Ints:
    """The elements of a line, from the one whose node number `end` is its tip."""
    chain, onward = [element], mesh.neighbours[:, 1 - end]
    while (following := int(onward[chain[-1]])) != chain[-1]:
        chain.append(following)
    return np.array(chain)


def _tip_normal(mesh: Mesh, chain: Ints, end: int) -> Floats:
    """The crack's own. If its first nodes lie on a curve, that of the curve at the tip."""
    own = mesh.normals[chain[:2]]
    turns = mesh.curve_normals[chain[:2], 1 - end] - own
    normal = turns[0] * turns.any(axis=1).all() - own[0]
    return np.asarray(normal / np.linalg.norm(normal))


def _line_tips(mesh: Mesh, elements: Ints) -> list[Tip]:
    """The starts come first."""
    tips, is_tip = [], np.isin(mesh.elements, mesh.tips)
    for end, index in zip(*np.nonzero(is_tip[elements].T), strict=True):
        element = int(elements[index])
        chain = _walk(mesh, element, end)
        depths = np.cumsum(mesh.lengths[chain])
        half = depths[-1] / 2 if is_tip[chain[-1], 1 - end] else depths[-1]
        behind = np.resize(mesh.elements[chain, 1 - end], SAMPLES)[:, None]
        normal = _tip_normal(mesh, chain, end)
        # At the start both the direction ahead and the upper face are reversed, so K_II is not.
        frame = np.array([normal, [normal[1], -normal[0]]])
        nodes = mesh.elements[element, [end]]
        tips.append(Tip(nodes, element, frame, half, depths[:_ROWS], behind, np.ones(behind.shape)))
    return tips


def _in_order(edges: Ints) -> Ints:
    """The order in which directed `edges` (count, 2) follow each other, loop after loop."""
    leaving = dict(zip(edges[:, 0].tolist(), range(len(edges)), strict=True))
    order: dict[int, None] = {}
    for edge in range(len(edges)):
        while edge not in order:
            order[edge] = None
            edge = leaving.get(int(edges[edge, 1]), edge)
    return np.array(list(order))


def _distances(points: Floats, ends: Floats) -> Floats:
    """From each point to the nearest of the segments with these `ends` (count, 2, 3)."""
    ranks = range(1, min(_NEAREST, len(ends)) + 1)
    near = ends[KDTree(ends.mean(axis=1)).query(points, list(ranks))[1]]
    along, arms = near[:, :, 1] - near[:, :, 0], points[:, None] - near[:, :, 0]
    fractions = ((arms * along).sum(axis=2) / (along**2).sum(axis=2)).clip(0, 1)
    return np.asarray(np.linalg.norm(arms - fractions[..., None] * along, axis=2).min(axis=1))


def _row_means(points: Floats, row: Ints, ends: Floats) -> tuple[Ints, Floats]:
    """For each edge of the front, the nearest nodes of a `row` and their weights in a mean."""
    distances, near = KDTree(points[row]).query(ends.mean(axis=1), _NEAREST)
    widths = ((ends[:, 1] - ends[:, 0]) ** 2).sum(axis=1, keepdims=True)
    weights = np.exp((distances[:, :1] ** 2 - distances**2) / widths)  # 0 beyond the row's count
    return row[near % len(row)], weights / weights.sum(axis=1, keepdims=True)


def _surface_tips(mesh: Mesh, elements: Ints) -> list[Tip]:
    """Row k holds the nodes that are k edges from the front."""
    triangles, points = mesh.elements[elements], mesh.points
    links = np.dstack([triangles, np.roll(triangles, -1, axis=1)])
    on_front = (twins(triangles) < 0) & np.isin(links, mesh.tips).all(axis=2)
    if not on_front.any():
        return []
    order = _in_order(links[on_front])
    edges, owners = links[on_front][order], elements[np.nonzero(on_front)[0][order]]
    graph = sp.csr_matrix((np.ones(triangles.size), links.reshape(-1, 2).T), (len(points),) * 2)
    rows = dijkstra(graph, False, np.unique(edges), unweighted=True, min_only=True)
    reached, ends, depth = np.isfinite(rows), points[edges], np.zeros(len(points))
    depth[reached] = _distances(points[reached], ends)
    count = min(int(rows[reached].max()), _ROWS)
    if not count:  # every node is on the front, and nothing can open
        return []
    means = [_row_means(points, np.flatnonzero(rows == k + 1), ends) for k in range(count)]
    behind, weights = (np.stack(each, axis=1) for each in zip(*means, strict=True))
    depths = (weights * depth[behind]).sum(axis=2)
    shares = weights * np.sqrt(depths[..., None] / depth[behind])  # the jump grows as sqrt(depth)

    normals, along = -mesh.normals[owners], ends[:, 1] - ends[:, 0]
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    ahead = np.cross(normals, along)
    frames = np.stack([normals, ahead, np.cross(ahead, normals)], axis=1)
    tips, first, half = [], np.resize(np.arange(count), SAMPLES), float(depth.max())
    for i, own in enumerate(depths):
        rising = np.logical_and.accumulate(np.diff(own, prepend=0) > 0.1 * own[0])
        samples = behind[i, first], shares[i, first]
        tips.append(Tip(edges[i], int(owners[i]), frames[i], half, own[rising], *samples))
    return tips


def find_tips(mesh: Mesh, crack: str) -> list[Tip]:
    """In their order along the crack or its front."""
    return (_line_tips if mesh.dimension == 2 else _surface_tips)(mesh, mesh.cracks[crack])

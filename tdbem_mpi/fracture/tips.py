"""The places at which K is measured. In the plane they are the cracks' ends.

The front of a crack in space, as tips at the middles of its edges.

Row k holds the nodes that are k edges from the front. Their means near an edge stand for the nodes
behind a tip in the plane.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.topology import opposite_half_edges

ROWS = 32  # of nodes behind a tip, whose depths the calibration follows


@dataclass(frozen=True, eq=False)
class Tip:
    """The end of a line, or the middle of an edge on the rim of a surface."""

    nodes: Ints  # (d - 1,): it lies at their centre
    element: int
    frame: Floats  # (d, d): the directions of the jump in modes I, II and III
    half: float  # the distance to the middle of the crack, or to its mouth
    depths: Floats  # (rows,): of the rows of nodes behind it


# Tips, and the map (2 tips, nodes of the body) to the jumps at each one's first two depths.
Sampled = tuple[list[Tip], sp.csr_matrix]


def _walk(mesh: Mesh, element: int, end: int) -> Ints:
    """The elements of a line, from the one whose node number `end` is its tip."""
    chain = [element]
    onward = mesh.neighbours[:, 1 - end]
    while (following := int(onward[chain[-1]])) != chain[-1]:
        chain.append(following)
    return np.array(chain)


def _tip_normal(mesh: Mesh, chain: Ints, end: int) -> Floats:
    """The crack's own. If its first nodes lie on a curve, that of the curve at the tip."""
    own = mesh.normals[chain[:2]]
    turns = mesh.curve_normals[chain[:2], 1 - end] - own
    normal = turns[0] * turns.any(axis=1).all() - own[0]
    return np.asarray(normal / np.linalg.norm(normal))


def line_tips(mesh: Mesh, elements: Ints) -> Sampled:
    """The starts come first."""
    tips = []
    behind = []
    is_tip = np.isin(mesh.elements, mesh.tips)
    for end, index in zip(*np.nonzero(is_tip[elements].T), strict=True):
        element = int(elements[index])
        chain = _walk(mesh, element, end)
        depths = np.cumsum(mesh.lengths[chain])
        half = depths[-1] / 2 if is_tip[chain[-1], 1 - end] else depths[-1]
        behind += np.resize(mesh.elements[chain, 1 - end], 2).tolist()
        normal = _tip_normal(mesh, chain, end)
        # At the start both the direction ahead and the upper face are reversed, so K_II is not.
        frame = np.array([normal, [normal[1], -normal[0]]])
        nodes = mesh.elements[element, [end]]
        tips.append(Tip(nodes, element, frame, half, depths[:ROWS]))
    return tips, sp.identity(len(mesh.points), format="csr")[behind]


_NEAREST = 8  # nodes of a row, or edges of the front, that are looked at
_GAUSS = 16  # points each way, for a square root on a triangle
_RISE = 0.1  # a row counts if it is deeper than the last by this share of the first one's depth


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
    along = near[:, :, 1] - near[:, :, 0]
    arms = points[:, None] - near[:, :, 0]
    fractions = ((arms * along).sum(axis=2) / (along**2).sum(axis=2)).clip(0, 1)
    return np.asarray(np.linalg.norm(arms - fractions[..., None] * along, axis=2).min(axis=1))


def _row_means(points: Floats, row: Ints, ends: Floats) -> sp.csr_matrix:
    """(edges, nodes): for each edge of the front, a mean over the nearest nodes of a `row`."""
    distances, near = KDTree(points[row]).query(ends.mean(axis=1), _NEAREST)
    widths = ((ends[:, 1] - ends[:, 0]) ** 2).sum(axis=1, keepdims=True)
    weights = np.exp((distances[:, :1] ** 2 - distances**2) / widths)  # 0 beyond the row's count
    weights /= weights.sum(axis=1, keepdims=True)
    places = np.arange(len(ends)).repeat(_NEAREST), row[near.ravel() % len(row)]
    return sp.csr_matrix((weights.ravel(), places), (len(ends), len(points)))


def _moments(mesh: Mesh, elements: Ints, depth: Floats) -> tuple[sp.csr_matrix, Floats]:
    """Over some elements, the integrals of N_i N_j and of N_i sqrt(depth)."""
    triangles = mesh.elements[elements]
    areas = mesh.measures[elements]
    count = len(depth)
    pairs = triangles.repeat(3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    mass = sp.csr_matrix((np.outer(areas, (1 + np.eye(3)) / 12).ravel(), pairs), (count, count))
    abscissas, weights = np.polynomial.legendre.leggauss(_GAUSS)
    a, b = (grid.ravel() for grid in np.meshgrid((1 + abscissas) / 2, (1 + abscissas) / 2))
    shapes = np.array([1 - a, a * (1 - b), a * b])
    roots = np.sqrt(depth[triangles] @ shapes) * a * np.outer(weights, weights).ravel() / 2
    shares = areas[:, None] * (roots @ shapes.T)
    return mass, np.bincount(triangles.ravel(), shares.ravel(), count).astype(float)


def _first_jump(
    means: sp.csr_matrix,
    second: sp.csr_matrix,
    depths: Floats,
    moments: tuple[sp.csr_matrix, Floats],
) -> sp.csr_matrix:
    """The jump at the first of two `depths` (2, edges), as a straight row of nodes would have it.

    A node of the first row is up to 7% off, by how its triangles lie; its moment is not. So the
    row's moment, over that of sqrt(depth), is given to a line with the same `second` jump.
    """
    mass, roots = moments
    r1, r2 = depths
    h = np.maximum(r2 - r1, _RISE * r1)
    r2 = r1 + h
    of_root = 0.4 * r1**1.5 + (2 / 3 * r2 * (r2**1.5 - r1**1.5) - 0.4 * (r2**2.5 - r1**2.5)) / h
    moment = sp.diags(of_root / (means @ roots)) @ means @ mass
    return sp.csr_matrix(sp.diags(3 / r2) @ (moment - sp.diags(h / 6) @ second))


def front_tips(mesh: Mesh, elements: Ints) -> Sampled:
    """In their order along the front."""
    triangles = mesh.elements[elements]
    points = mesh.points
    links = np.dstack([triangles, np.roll(triangles, -1, axis=1)])
    on_front = opposite_half_edges(triangles) < 0
    order = _in_order(links[on_front])
    edges = links[on_front][order]
    owners = elements[np.nonzero(on_front)[0][order]]
    graph = sp.csr_matrix((np.ones(triangles.size), links.reshape(-1, 2).T), (len(points),) * 2)
    rows = dijkstra(graph, False, np.unique(edges), unweighted=True, min_only=True)
    reached = np.isfinite(rows)
    ends = points[edges]
    depth = np.zeros(len(points))
    depth[reached] = _distances(points[reached], ends)
    count = min(int(rows[reached].max()), ROWS)
    means = [_row_means(points, np.flatnonzero(rows == k + 1), ends) for k in range(count)]
    depths = np.array([mean @ depth for mean in means])
    rising = np.logical_and.accumulate(np.diff(depths, axis=0, prepend=0) > _RISE * depths[0])

    # The jump grows as the square root of the depth.
    scaled = sp.diags(1 / np.sqrt(np.where(depth > 0, depth, np.inf)))
    nodal = [
        sp.csr_matrix(sp.diags(np.sqrt(depths[k])) @ means[k] @ scaled) for k in (0, 1 % count)
    ]
    moments = _moments(mesh, elements[(rows[triangles] == 1).any(axis=1)], depth)
    first = _first_jump(means[0], nodal[1], depths[[0, 1 % count]], moments)

    normals = -mesh.normals[owners]
    along = ends[:, 1] - ends[:, 0]
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    ahead = np.cross(normals, along)
    frames = np.stack([normals, ahead, np.cross(ahead, normals)], axis=1)
    half = float(depth.max())
    every = np.arange(len(edges))
    tips = [Tip(edges[i], int(owners[i]), frames[i], half, depths[rising[:, i], i]) for i in every]
    lone = rising.sum(axis=0) < 2  # with one row, there is no line to give its moment to
    chosen = np.column_stack([every + len(edges) * lone, every + 2 * len(edges)])
    return tips, sp.vstack([first, *nodal], "csr")[chosen.ravel()]

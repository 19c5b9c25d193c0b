"""The points at which stress intensity factors are measured, and the samples of the jump there.

In 2D these "tips" are the ends of a crack. In 3D they are the midpoints of the edges of its front.
The *depth* of a node is its distance from the tip or front, into the crack.

K is read from the displacement jump at the first two nodes behind a tip. In 3D, *row* k holds the
nodes that are k edges from the front, and a local mean over a row takes the place of the k-th node.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.elements import LagrangeElement
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.proximity import project_on_segments
from tdbem_mpi.mesh.topology import opposite_half_edges

_MAX_ROWS = 32  # the most nodes, or rows, behind a tip that intensity.py's model crack copies
_NEIGHBOURS = 8  # the nearest nodes of a row, or edges of the front, that are considered
_GAUSS_POINTS = 16  # in each direction, to integrate a square root over a triangle
_MIN_ROW_SPACING = 0.1  # of the first row's depth: the least gain in depth from row to row


@dataclass(frozen=True, eq=False)
class Tip:
    """The end of a 2D crack, or the midpoint of an edge on the front of a 3D crack."""

    nodes: Ints  # (d - 1,): the tip is the mean of these nodes
    element: int  # the crack's element that touches the tip
    frame: Floats  # (d, d): its rows are the directions of the jump in modes I, II and III
    half: float  # the crack length a: the distance to the crack's middle, or to its mouth
    depths: Floats  # (rows,): the distances of the nodes, or rows of nodes, behind the tip


# The tips of a crack, and the matrix (2 * tips, nodes of the body) that takes nodal displacement
# jumps to the jumps at the first two depths behind each tip.
SampledTips = tuple[list[Tip], sp.csr_matrix]


def _elements_behind(mesh: Mesh, element: int, end: int) -> Ints:
    """Return a 2D crack's elements in order from `element`, whose node `end` (0 or 1) is a tip."""
    chain = [element]
    onward = mesh.neighbours[:, 1 - end]
    while onward[chain[-1]] != chain[-1]:
        chain.append(int(onward[chain[-1]]))
    return np.array(chain)


def _tip_normal(mesh: Mesh, chain: Ints, end: int) -> Floats:
    """Return a 2D crack's unit normal at the tip that the elements `chain` start from.

    The tip is node `end` (0 or 1) of the first element. If the first two nodes behind the tip lie
    on a curve, the normal is extrapolated along that curve.
    """
    own = mesh.normals[chain[:2]]
    turns = mesh.true_normals[chain[:2], 1 - end] - own
    normal = -own[0]
    if turns.any(axis=1).all():
        normal = normal + turns[0]
    return np.asarray(normal / np.linalg.norm(normal))


def line_tips(mesh: Mesh, elements: Ints) -> SampledTips:
    """Return the tips of the 2D crack with these `elements`, and their sampling matrix.

    The tip at the crack's start comes first. The matrix (2 * tips, nodes) picks the displacement
    jumps at the first two nodes behind each tip.
    """
    tips = []
    behind = []
    is_tip = np.isin(mesh.elements, mesh.tips)
    for end, index in zip(*np.nonzero(is_tip[elements].T), strict=True):
        element = int(elements[index])
        chain = _elements_behind(mesh, element, end)
        depths = np.cumsum(mesh.lengths[chain])
        half = depths[-1] / 2 if is_tip[chain[-1], 1 - end] else depths[-1]
        behind += np.resize(mesh.elements[chain, 1 - end], 2).tolist()
        normal = _tip_normal(mesh, chain, end)
        # At the crack's start, both the direction ahead and the upper face are reversed, so K_II
        # keeps its sign.
        frame = np.array([normal, [normal[1], -normal[0]]])
        nodes = mesh.elements[element, [end]]
        tips.append(Tip(nodes, element, frame, half, depths[:_MAX_ROWS]))
    return tips, sp.identity(len(mesh.points), format="csr")[behind]


def _order_along_front(edges: Ints) -> Ints:
    """Return the order in which directed `edges` (count, 2) follow each other, loop after loop."""
    leaving = dict(zip(edges[:, 0].tolist(), range(len(edges)), strict=True))
    order: dict[int, None] = {}
    for edge in range(len(edges)):
        while edge not in order:
            order[edge] = None
            edge = leaving.get(int(edges[edge, 1]), edge)
    return np.array(list(order))


def _distances_to_front(points: Floats, ends: Floats) -> Floats:
    """Return the distance from each point to the front, whose edges have `ends` (count, 2, 3)."""
    ranks = range(1, min(_NEIGHBOURS, len(ends)) + 1)
    near = ends[KDTree(ends.mean(axis=1)).query(points, list(ranks))[1]]
    offsets = project_on_segments(points[:, None], near[:, :, 0], near[:, :, 1])[1]
    return np.asarray(np.linalg.norm(offsets, axis=2).min(axis=1))


def _row_means(points: Floats, row: Ints, ends: Floats) -> sp.csr_matrix:
    """Return the matrix (front edges, nodes) that averages nodal values near each front edge.

    The average has Gaussian weights, and runs over the nodes `row`, which are all the same number
    of edges from the front. `ends` (front edges, 2, 3) are the end points of the front's edges.
    """
    distances, near = KDTree(points[row]).query(ends.mean(axis=1), _NEIGHBOURS)
    widths = ((ends[:, 1] - ends[:, 0]) ** 2).sum(axis=1, keepdims=True)
    weights = np.exp((distances[:, :1] ** 2 - distances**2) / widths)  # 0 beyond the row's count
    weights /= weights.sum(axis=1, keepdims=True)
    indices = np.arange(len(ends)).repeat(_NEIGHBOURS), row[near.ravel() % len(row)]
    return sp.csr_matrix((weights.ravel(), indices), (len(ends), len(points)))


def _moments(mesh: Mesh, elements: Ints, depth: Floats) -> tuple[sp.csr_matrix, Floats]:
    """Return the integrals of N_i N_j, and of N_i sqrt(depth), over some `elements`.

    N_i is the basis function of node i, and `depth` (nodes,) is the distance from the front.
    """
    triangles = mesh.elements[elements]
    areas = mesh.measures[elements]
    count = len(depth)
    element = LagrangeElement(3, 1)
    pairs = triangles.repeat(3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    mass = sp.csr_matrix((np.outer(areas, element.mass_matrix()).ravel(), pairs), (count, count))
    # Gauss's rule on a square that is collapsed to the triangle, with the Jacobian a.
    abscissas, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    a, b = (grid.ravel() for grid in np.meshgrid((1 + abscissas) / 2, (1 + abscissas) / 2))
    basis = element.basis(np.column_stack([1 - a, a * (1 - b), a * b]))
    roots = np.sqrt(depth[triangles] @ basis.T) * a * np.outer(weights, weights).ravel() / 2
    integrals = areas[:, None] * (roots @ basis)
    return mass, np.bincount(triangles.ravel(), integrals.ravel(), count).astype(float)


def _first_jump(
    means: sp.csr_matrix,
    second: sp.csr_matrix,
    depths: Floats,
    moments: tuple[sp.csr_matrix, Floats],
) -> sp.csr_matrix:
    """Return the matrix (front edges, nodes) that gives the jump at the first row of nodes.

    `depths` (2, front edges) are the distances of the first two rows from the front. The matrix
    `means` averages over the first row, and the matrix `second` gives the jump at the second.
    `moments` is the result of `_moments`.

    The jump at a node of the first row is up to 7% off, depending on how its triangles lie, but its
    moment, the integral of N_i times the jump, is accurate. So the result is the first nodal value
    of an equivalent 2D crack: one with the same jump at the second depth, and the same ratio of
    the jump's moment to the moment of sqrt(depth).
    """
    mass, roots = moments
    r1, r2 = depths
    h = np.maximum(r2 - r1, _MIN_ROW_SPACING * r1)
    r2 = r1 + h
    of_root = 0.4 * r1**1.5 + (2 / 3 * r2 * (r2**1.5 - r1**1.5) - 0.4 * (r2**2.5 - r1**2.5)) / h
    moment = sp.diags(of_root / (means @ roots)) @ means @ mass
    return sp.csr_matrix(sp.diags(3 / r2) @ (moment - sp.diags(h / 6) @ second))


def _front_frames(normals: Floats, ends: Floats) -> Floats:
    """Return the directions (edges, 3, 3) of modes I, II and III on the edges of a front.

    `normals` (edges, 3) are those of the crack, and `ends` (edges, 2, 3) the ends of the edges.
    """
    along = ends[:, 1] - ends[:, 0]
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    ahead = np.cross(normals, along)
    return np.stack([normals, ahead, np.cross(ahead, normals)], axis=1)


def front_tips(mesh: Mesh, elements: Ints) -> SampledTips:
    """Return the tips of the 3D crack with these `elements`, and their sampling matrix.

    The tips are the midpoints of the front's edges, in order. The matrix (2 * tips, nodes) gives
    the displacement jumps at the first two rows of nodes behind each tip.
    """
    triangles = mesh.elements[elements]
    points = mesh.points
    links = np.dstack([triangles, np.roll(triangles, -1, axis=1)])
    on_front = opposite_half_edges(triangles) < 0
    order = _order_along_front(links[on_front])
    edges = links[on_front][order]
    front_elements = elements[np.nonzero(on_front)[0][order]]
    graph = sp.csr_matrix((np.ones(triangles.size), links.reshape(-1, 2).T), (len(points),) * 2)
    rows = dijkstra(graph, False, np.unique(edges), unweighted=True, min_only=True)
    reached = np.isfinite(rows)
    ends = points[edges]
    depth = np.zeros(len(points))
    depth[reached] = _distances_to_front(points[reached], ends)
    count = min(int(rows[reached].max()), _MAX_ROWS)
    means = [_row_means(points, np.flatnonzero(rows == k + 1), ends) for k in range(count)]
    depths = np.array([mean @ depth for mean in means])
    deepens = np.diff(depths, axis=0, prepend=0) > _MIN_ROW_SPACING * depths[0]
    usable = np.logical_and.accumulate(deepens)  # (rows, edges)

    # The jump grows as sqrt(depth), so the jump divided by sqrt(depth) is averaged.
    first_two = [0, 1] if count > 1 else [0, 0]
    scaled = sp.diags(1 / np.sqrt(np.where(depth > 0, depth, np.inf)))
    nodal = [sp.csr_matrix(sp.diags(np.sqrt(depths[k])) @ means[k] @ scaled) for k in first_two]
    moments = _moments(mesh, elements[(rows[triangles] == 1).any(axis=1)], depth)
    from_moment = _first_jump(means[0], nodal[1], depths[first_two], moments)

    frames = _front_frames(-mesh.normals[front_elements], ends)
    half = float(depth.max())
    tips = [
        Tip(edges[i], int(front_elements[i]), frames[i], half, depths[usable[:, i], i])
        for i in range(len(edges))
    ]
    # The first jump comes from the moment, unless a tip has only one usable row.
    samples = sp.vstack([from_moment, *nodal], "csr")
    every = np.arange(len(edges))
    first = np.where(usable.sum(axis=0) < 2, every + len(edges), every)
    return tips, samples[np.column_stack([first, every + 2 * len(edges)]).ravel()]

"""Norms on a boundary: of the displacement's parts, its strain and its kinks, and of the traction.

Each norm is a sum of squares of local linear forms of the nodal values. The estimate of
accuracy needs the norms at every frequency, and so of the complete history. To avoid gathering
that, the forms are added into a few sums with random signs. This is a count sketch (Charikar, Chen
and Farach-Colton 2002): the sum of squares of those sums is an unbiased estimate of the norm.
"""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints, off_round
from tdbem_mpi.mesh.elements import LagrangeElement
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.topology import opposite_half_edges

_SKETCH_SIZE = 64  # sums in a sketch; a squared norm then has a standard deviation of 18% or less
_CORNER_COSINE = np.cos(np.radians(off_round(45, 1.3)))  # a sharper turn is a corner


class LocalForms(NamedTuple):
    """Linear forms of a displacement u: form i sums weights[i, k] . u[nodes[i, k]] over k."""

    nodes: Ints  # (forms, k)
    weights: Floats  # (forms, k, d)

    def squared_norm(self, u: Floats) -> float:
        """Return the sum of the squares of the forms, for a displacement `u` (nodes, d)."""
        return float(((self.weights * u[self.nodes]).sum(axis=(1, 2)) ** 2).sum())

    def sketch(self, node_count: int) -> Floats:
        """Return the matrix (nodes * d, sums) that takes a displacement to its sketch."""
        count, _, d = self.weights.shape
        signs = 2 * np.random.RandomState(0).randint(2, size=count) - 1  # this stream is frozen
        rows = self.nodes[..., None] * d + np.arange(d)
        entries = rows * _SKETCH_SIZE + (np.arange(count) % _SKETCH_SIZE)[:, None, None]
        values = self.weights * signs[:, None, None]
        matrix = np.bincount(entries.ravel(), values.ravel(), node_count * d * _SKETCH_SIZE)
        return np.asarray(matrix.reshape(-1, _SKETCH_SIZE)[:, :count], dtype=float)


def _shape_gradients(mesh: Mesh) -> Floats:
    """Return the surface gradient (elements, corners, d) of each linear shape function."""
    corners = mesh.points[mesh.elements]
    edges = corners[:, 1:] - corners[:, :1]
    dual = np.linalg.solve(edges @ edges.transpose(0, 2, 1), edges)
    return np.concatenate([-dual.sum(axis=1, keepdims=True), dual], axis=1)


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def displacement_forms(mesh: Mesh) -> tuple[LocalForms, LocalForms]:
    """Return the forms of the boundary integrals of u_n^2 and of |u_t|^2, by the midpoint rule."""
    d = mesh.dimension
    weights = LagrangeElement(d, 1).lumped_mass(mesh.measures) / np.sqrt(mesh.measures)[:, None]
    first_edge = mesh.points[mesh.elements[:, 1]] - mesh.points[mesh.elements[:, 0]]
    tangents = [_unit(first_edge)]
    if d == 3:
        tangents.append(np.cross(mesh.normals, tangents[0]))
    normal = LocalForms(mesh.elements, weights[..., None] * mesh.normals[:, None])
    tangential = np.vstack([weights[..., None] * tangent[:, None] for tangent in tangents])
    return normal, LocalForms(np.tile(mesh.elements, (d - 1, 1)), tangential)


def strain_forms(mesh: Mesh) -> LocalForms:
    """Return the forms of the boundary integral of the squared strains along element edges."""
    d = mesh.dimension
    edges = 1 if d == 2 else 3  # of an element
    ends = np.stack([mesh.elements, np.roll(mesh.elements, -1, axis=1)], axis=2)
    ends = ends[:, :edges].reshape(-1, 2)
    along = mesh.points[ends[:, 1]] - mesh.points[ends[:, 0]]
    areas = np.repeat(mesh.measures, edges) * (d - 1) / edges
    weights = along * (np.sqrt(areas) / (along**2).sum(axis=1))[:, None]
    return LocalForms(ends, np.stack([-weights, weights], axis=1))


def traction_forms(mesh: Mesh, values: int) -> LocalForms:
    """Return the forms of the boundary integral of the squared traction, by the midpoint rule.

    The traction has so many `values` in each element, which take the place of nodes.
    """
    count, d = mesh.elements.shape
    nodes = np.arange(count * values).reshape(count, values)
    weights = np.broadcast_to(np.sqrt(mesh.measures)[:, None, None] / values, (count, values, 1))
    return LocalForms(np.tile(nodes, (d, 1)), np.vstack([weights * axis for axis in np.eye(d)]))


def _hinges(mesh: Mesh) -> tuple[Ints, Ints]:
    """Return the pairs (2, hinges) of neighbouring elements.

    A hinge is their common node in 2D, and their common edge in 3D. Also return the corner of each
    element (2, hinges) that lies opposite to the hinge.
    """
    if mesh.dimension == 2:
        following = mesh.neighbours[:, 1]
        first = np.flatnonzero(following != np.arange(following.size))
        pairs = np.array([first, following[first]])
        corners = np.broadcast_to([[0], [1]], pairs.shape)
    else:
        opposite = opposite_half_edges(mesh.elements).ravel()
        first = np.flatnonzero(opposite > np.arange(opposite.size))
        pairs, starts = np.divmod([first, opposite[first]], 3)
        corners = (starts + 2) % 3
    return pairs, corners


def kink_forms(mesh: Mesh, factors: Floats, rollers: Bools) -> LocalForms:
    """Return the forms of the sum of h^2 |J|^2 over the hinges, times their lengths in 3D.

    J is the jump of the displacement's derivative across a hinge, and h is the elements' extent
    across it. Each element's derivative is taken in its own frame, so a rigid rotation has no
    kinks, and neither has the exact solution at a free convex corner. A term is multiplied by the
    smaller of its elements' `factors`. Corners beside the `rollers`, which are elements held in
    some directions only, are left out: a smooth solution has a kink there.
    """
    pairs, corners = _hinges(mesh)
    gradients = _shape_gradients(mesh)[pairs]  # (2, hinges, corners, d)
    inward = np.take_along_axis(gradients, corners[..., None, None], axis=2)[:, :, 0]
    heights = 1 / np.linalg.norm(inward, axis=2)
    signs = np.array([-1.0, 1.0])[:, None, None]
    across = signs * inward * heights[..., None]  # unit vectors from the first to the second
    slopes = (gradients * across[:, :, None]).sum(axis=3, keepdims=True)
    normals = mesh.normals[pairs]
    parts = [slopes * across[:, :, None], slopes * normals[:, :, None]]  # stretch and rotation
    if mesh.dimension == 3:
        along = np.cross(normals, across)[:, :, None]
        slopes_along = (gradients * along).sum(axis=3, keepdims=True)
        parts.append(slopes * along + slopes_along * across[:, :, None])  # shear
    lengths = (mesh.dimension - 1) * mesh.measures[pairs[0]] / heights[0]
    counted = (normals.prod(axis=0).sum(axis=1) > _CORNER_COSINE) | ~rollers[pairs].any(axis=0)
    scale = np.sqrt(counted * factors[pairs].min(axis=0) * heights.prod(axis=0) * lengths)
    weights = [np.hstack([-part[0], part[1]]) * scale[:, None, None] for part in parts]
    nodes = np.hstack(list(mesh.elements[pairs]))
    return LocalForms(np.tile(nodes, (len(parts), 1)), np.vstack(weights))


def _mean_sags(mesh: Mesh) -> tuple[Floats, Floats]:
    """Return each element's mean distance from the curved boundary through the nodes.

    Also return that distance over the radius of curvature, which has no sign.
    """
    if mesh.uncorrected_points is not None:  # the nodes have been moved to make up for it
        return np.zeros(len(mesh.elements)), np.zeros(len(mesh.elements))
    corners = mesh.points[mesh.elements]
    edges = corners - np.roll(corners, 1, axis=1)
    turns = mesh.true_normals - np.roll(mesh.true_normals, 1, axis=1)
    # An edge's midpoint sags by its length times its turn, over 8. The mean over an element is 2/3
    # of that for a parabola, and all of it for a paraboloid.
    factor = (2 / 3 if mesh.dimension == 2 else 1) / 8
    sags = factor * (edges * turns).sum(axis=2).mean(axis=1)
    return sags, factor * (turns**2).sum(axis=2).mean(axis=1)


def missing_volume(mesh: Mesh) -> float:
    """Return the volume between the flat elements and the curved boundary through their nodes."""
    return float(_mean_sags(mesh)[0] @ mesh.measures)


def size_error(mesh: Mesh) -> float:
    """Return the mean fraction by which flat elements shorten a boundary's radius of curvature."""
    return float(np.average(_mean_sags(mesh)[1], weights=mesh.measures))

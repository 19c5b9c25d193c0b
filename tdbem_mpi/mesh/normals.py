"""Estimate the normals of the piecewise smooth surface that a mesh of triangles approximates.

The mesh does not say which of its edges are sharp edges of the part, and which only come from
faceting a curved face. `corner_normals` decides that from the angles between the triangles.

A *facet* is a largest connected set of coplanar triangles. A *fan* is a set of triangle corners at
one node that no sharp edge separates, and has one normal. In flat arrays, index 3 e + k stands for
corner k of triangle e, and for the half-edge that starts there. The *turn* at an edge is the
difference of the unit normals on its two sides: for small angles, the angle in radians.
"""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints, off_round
from tdbem_mpi.mesh.topology import components, opposite_half_edges

# These limits were chosen by trial on spheres, cylinders, cones, chamfers and fillets.
COPLANAR = off_round(2e-4, 3e-5)  # the largest turn within a facet; files round their coordinates
# A facet whose normals scatter by more than this fraction of the mean turn at its border is part of
# a gently curved face.
_MAX_WARP = off_round(0.03, 0.0013)
# A flat facet that is this many times wider than its neighbour is no strip of the same curved face.
_WIDTH_RATIO = off_round(2, 0.13)
# An edge with a larger turn is always sharp. An icosahedron has 41.8 degrees, most chamfers 45.
_SHARP_TURN = 2 * np.sin(np.radians(off_round(43, 0.3)) / 2)
_SLIGHT_TURN = 0.087  # 5 degrees: a smaller turn between two curved faces is taken as smooth
# Both are fractions of the turn at an edge. The edge is smooth if the normal turns further across
# an adjacent triangle by more than _MIN_ONWARD_BEND, or if the arcs on the two sides of the edge
# are less asymmetric than _MAX_ASYMMETRY.
_MIN_ONWARD_BEND = off_round(0.2, 0.013)
_MAX_ASYMMETRY = off_round(0.4, 0.013)
# At the apex of a cone, the edges' slopes at their far ends are below this fraction of their slopes
# at the apex. A slope is measured from the estimated tangent plane.
_APEX_SLOPE_RATIO = off_round(0.4, 0.013)
_CORNER_ANGLE = off_round(0.8, 0.013)  # radians; a sharp edge that bends by more has a corner


class Facets(NamedTuple):
    """The largest connected sets of coplanar triangles of a mesh."""

    label: Ints  # (elements,): the facet of each triangle
    normal: Floats  # (facets, 3)
    flat: Bools  # (facets,): has several triangles, and is no piece of a gently curved face
    has_inner_node: Bools  # (facets,): is flat, and has a node off its border
    covariance: Floats  # (facets, 3, 3): the covariance of its points


def unit(vectors: Floats) -> Floats:
    """Return `vectors` (..., d) scaled to length 1. A zero vector stays zero."""
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300))


def dots(first: Floats, second: Floats) -> Floats:
    """Return the dot products of two arrays of vectors, along their last axis."""
    return np.asarray((first * second).sum(axis=-1))


def sums(labels: Ints, values: Floats) -> Floats:
    """Return, for each label 0, 1, ..., the sum of the rows of `values` that have that label."""
    found = np.zeros((labels.max() + 1, *values.shape[1:]))
    np.add.at(found, labels, values)
    return found


def _covariances(corners: Floats, areas: Floats, label: Ints) -> Floats:
    """Return the covariance (facets, 3, 3) of the points of each facet, weighted by area.

    `label` is the facet, or connected coplanar set, to which each triangle belongs.
    """
    weights = areas / np.bincount(label, areas)[label]
    arms = corners - sums(label, weights[:, None] * corners.mean(axis=1))[label, None]
    arms = np.concatenate([arms, arms.sum(axis=1, keepdims=True)], axis=1)
    return sums(label, np.einsum("e,eka,ekb->eab", weights / 12, arms, arms))


def _find_facets(corners: Floats, elements: Ints, normals: Floats, opposite: Ints) -> Facets:
    """Group triangles with these `corners` (elements, 3, 3) and `normals` into facets.

    `opposite` (elements, 3) is the opposite of each half-edge, or -1 on an open border.
    """
    own, beside = np.broadcast_arrays(np.arange(len(opposite))[:, None], opposite // 3)
    turn = np.where(opposite < 0, 1.0, np.linalg.norm(normals[own] - normals[beside], axis=2))
    label = components(len(opposite), own[turn < COPLANAR], beside[turn < COPLANAR])
    edges = np.diff(corners, axis=1)
    areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    normal = unit(sums(label, areas[:, None] * normals))

    border = (opposite < 0) | (label[own] != label[beside])
    warp = np.zeros(len(normal))
    np.maximum.at(warp, label, np.linalg.norm(normals - normal[label], axis=1))
    border_edges = np.maximum(sums(label, border.sum(axis=1)), 1)
    border_turn = sums(label, (turn * border).sum(axis=1)) / border_edges
    flat = (np.bincount(label) > 1) & (warp < np.minimum(COPLANAR, _MAX_WARP * border_turn))
    inside = ~np.isin(elements, elements[border])
    has_inner_node = flat & (np.bincount(label, inside.any(axis=1)) > 0)
    return Facets(label, normal, flat, has_inner_node, _covariances(corners, areas, label))


def _stays_flat(facets: Facets, along: Floats, first: Ints, second: Ints) -> Bools:
    """Return whether the true surface is straight across each `first` triangle, up to an edge.

    The edge has the direction `along`, and the `second` triangle on its other side. This holds for
    a flat face beside a fillet, and for a strip of a cylinder toward the cylinder's end.
    """
    own = facets.label[first]
    other = facets.label[second]
    squared_widths = []
    for facet in (own, other):
        across = np.cross(facets.normal[facet], along)
        squared_widths.append(np.einsum("ea,eab,eb->e", across, facets.covariance[facet], across))
    wide = facets.flat[own] & (squared_widths[0] > _WIDTH_RATIO**2 * squared_widths[1])
    return np.asarray((own != other) & (facets.has_inner_node[own] | wide))


def _next(corners: Ints, steps: int = 1) -> Ints:
    """Return the corners `steps` further around the same triangles, all as indices 3 e + k."""
    return np.asarray(corners - corners % 3 + (corners + steps) % 3)


def _fan_normals(fans: Ints, spokes: Floats) -> Floats:
    """Return the normal (fans, 3) of each fan, by N. Max's weights: exact on a sphere.

    A fan is a set of triangle corners at one node that no sharp edge separates. `fans` is the fan
    of each corner, and `spokes` (corners, 2, 3) are the two edge vectors that leave the corner.
    """
    inverted = spokes / dots(spokes, spokes)[..., None]
    return unit(sums(fans, np.cross(inverted[:, 0], inverted[:, 1])))


def _has_no_normal(fans: Ints, spokes: Floats, normals: Floats, closed: Bools) -> Bools:
    """Return the mask (fans,) of the fans at which the true surface has no single normal.

    A fan that is `closed` around its node may be the apex of a cone. An open one may be at the
    corner of a sharp edge, as where two chamfers meet. `normals` is the result of `_fan_normals`,
    which explains `fans` and `spokes`.
    """
    directions = unit(spokes)
    corners = np.arange(fans.size)
    beyond = normals[fans[np.column_stack([_next(corners), _next(corners, 2)])]]
    slopes = dots(directions[:, 0], normals[fans])
    slope_at_node = np.bincount(fans, slopes)
    slope_at_far_ends = np.bincount(fans, np.abs(dots(directions, beyond)).mean(axis=1))
    sloped_all_round = np.bincount(fans, slopes * np.sign(slope_at_node)[fans] < _SLIGHT_TURN) == 0
    angles = np.bincount(fans, np.arccos(np.clip(dots(directions[:, 0], directions[:, 1]), -1, 1)))
    is_apex = sloped_all_round & (slope_at_far_ends < _APEX_SLOPE_RATIO * np.abs(slope_at_node))
    return np.asarray(np.where(closed, is_apex, np.abs(angles - np.pi) > _CORNER_ANGLE))


def _classify_edges(
    edges: Ints, opposite: Ints, spokes: Floats, own: Floats, facets: Facets
) -> tuple[Bools, Bools]:
    """Return two masks over the inner half-edges `edges`, whose opposites are `opposite`.

    The first marks the edges within a smooth face. The second marks those at which a curved face,
    on the half-edge's own side, runs tangentially into a flat one. `own` (corners, 3) is the normal
    of each corner's triangle, and `spokes` (corners, 2, 3) are the two edges that leave it.
    """
    reverse = np.searchsorted(edges, opposite)  # the index of each opposite within `edges`
    across = _next(opposite)  # the corner at the same node, on the other side of the edge
    turn = own[edges] - own[opposite]
    angle = np.linalg.norm(turn, axis=1)
    stays_flat = _stays_flat(facets, spokes[edges, 0], edges // 3, opposite // 3)
    smooth = (angle < _SHARP_TURN) & ~stays_flat & ~stays_flat[reverse]

    # By the normals of this first guess, does a triangle go on bending toward its third corner?
    fans = components(len(own), edges[smooth], across[smooth])
    normals = _fan_normals(fans, spokes)[fans]
    third = _next(edges, 2)
    onward = dots(normals[third] - own[edges], turn)
    bends = np.abs(onward) > _MIN_ONWARD_BEND * angle**2
    # If neither does, the edge is sharp where the arcs to the two third corners are asymmetric.
    ends = normals[np.column_stack([edges, _next(edges)])]
    asymmetry = dots(ends + normals[third, None], unit(spokes[third])).mean(axis=1)
    symmetric = np.abs(asymmetry + asymmetry[reverse]) < _MAX_ASYMMETRY * angle
    smooth &= (angle < _SLIGHT_TURN) | bends | bends[reverse] | symmetric
    meets_flat_face = (angle < _SHARP_TURN) & stays_flat[reverse] & ~stays_flat
    return smooth, meets_flat_face & (onward > _MIN_ONWARD_BEND * angle**2)


def corner_normals(points: Floats, elements: Ints) -> Floats:
    """Return the unit normal of the true surface at each triangle's corners, (elements, 3, 3)."""
    corners = points[elements]
    opposite = opposite_half_edges(elements)
    spokes = np.stack([np.roll(corners, k, axis=1) - corners for k in (-1, 1)], 2).reshape(-1, 2, 3)
    triangle_normals = unit(np.cross(spokes[::3, 0], spokes[::3, 1]))
    facets = _find_facets(corners, elements, triangle_normals, opposite)
    own = np.repeat(triangle_normals, 3, axis=0)
    edges = np.flatnonzero(opposite >= 0)
    opposite = opposite.ravel()[edges]
    across = _next(opposite)
    smooth, tangent = _classify_edges(edges, opposite, spokes, own, facets)

    fans = components(len(own), edges[smooth], across[smooth])
    fan_normals = _fan_normals(fans, spokes)
    closed = np.zeros(len(fan_normals), dtype=bool)
    closed[fans] = np.bincount(fans)[fans] == np.bincount(elements.ravel())[elements.ravel()]
    singular = _has_no_normal(fans, spokes, fan_normals, closed)
    normals = np.where(singular[fans, None], own, fan_normals[fans])

    # On a flat facet, remove the scatter of rounded coordinates.
    label = np.repeat(facets.label, 3)
    on_flat = facets.flat[label] & (np.abs(normals - facets.normal[label]).max(axis=1) < COPLANAR)
    normals[on_flat] = facets.normal[label[on_flat]]

    # Where a fillet runs into a flat face, it takes the normal of that face.
    fillet_fans = fans[np.r_[edges[tangent], _next(edges[tangent])]]
    inherited = np.zeros(fan_normals.shape)
    np.add.at(inherited, fillet_fans, normals[np.r_[across[tangent], opposite[tangent]]])
    normals = np.where(inherited.any(axis=1)[fans, None], unit(inherited)[fans], normals)
    return normals.reshape(-1, 3, 3)

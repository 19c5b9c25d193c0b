"""The flat pieces of a mesh, and which of them are a part's true faces.

The normals of the smooth surface that a mesh of triangles stands for.

The corners at one node form a fan, with one normal, unless creases part them. Corner 3 e + k of
the flat arrays is the start of edge k of triangle e.
"""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh.topology import components, opposite_half_edges

COPLANAR = 2.3e-4  # radians; files round their coordinates
_WARP = 0.0313  # of the mean turn at its border: a facet that is more warped is part of a curve
_WIDER = 2.13  # times its neighbour: such a facet is no step of the same curve


class Facets(NamedTuple):
    """Largest sets of coplanar triangles that hang together."""

    label: Ints  # (elements,)
    normal: Floats  # (facets, 3)
    flat: Bools  # (facets,): of several triangles, and no mere piece of a very gentle curve
    meshed: Bools  # (facets,): flat, with a node inside
    spread: Floats  # (facets, 3, 3): the covariance of its points


def unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300))


def dots(first: Floats, second: Floats) -> Floats:
    return np.asarray((first * second).sum(axis=-1))


def sums(labels: Ints, values: Floats) -> Floats:
    """Of the rows of `values` that have each label."""
    found = np.zeros((labels.max() + 1, *values.shape[1:]))
    np.add.at(found, labels, values)
    return found


def _covariances(corners: Floats, areas: Floats, label: Ints) -> Floats:
    weights = areas / np.bincount(label, areas)[label]
    arms = corners - sums(label, weights[:, None] * corners.mean(axis=1))[label, None]
    arms = np.concatenate([arms, arms.sum(axis=1, keepdims=True)], axis=1)
    return sums(label, np.einsum("e,eka,ekb->eab", weights / 12, arms, arms))


def find_facets(corners: Floats, elements: Ints, normals: Floats, twin: Ints) -> Facets:
    """`twin` (elements, 3) is as `twins` gives it."""
    own, beside = np.broadcast_arrays(np.arange(len(twin))[:, None], twin // 3)
    turn = np.where(twin < 0, 1.0, np.linalg.norm(normals[own] - normals[beside], axis=2))
    label = components(len(twin), own[turn < COPLANAR], beside[turn < COPLANAR])
    edges = np.diff(corners, axis=1)
    areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    normal = unit(sums(label, areas[:, None] * normals))

    border = (twin < 0) | (label[own] != label[beside])
    warp = np.zeros(len(normal))
    np.maximum.at(warp, label, np.linalg.norm(normals - normal[label], axis=1))
    around = sums(label, (turn * border).sum(axis=1)) / np.maximum(
        sums(label, border.sum(axis=1)), 1
    )
    flat = (np.bincount(label) > 1) & (warp < np.minimum(COPLANAR, _WARP * around))
    inside = ~np.isin(elements, elements[border])
    meshed = flat & (np.bincount(label, inside.any(axis=1)) > 0)
    return Facets(label, normal, flat, meshed, _covariances(corners, areas, label))


def prevails(facets: Facets, along: Floats, first: Ints, second: Ints) -> Bools:
    """Whether the `first` triangles stay straight up to the edges `along` which they meet the
    `second`: as a flat face does beside a fillet, or a cylinder's strip toward its end.
    """
    own = facets.label[first]
    other = facets.label[second]
    squares = []
    for facet in (own, other):
        across = np.cross(facets.normal[facet], along)
        squares.append(np.einsum("ea,eab,eb->e", across, facets.spread[facet], across))
    wide = facets.flat[own] & (squares[0] > _WIDER**2 * squares[1])
    return np.asarray((own != other) & (facets.meshed[own] | wide))


# Differences of unit normals. An icosahedron turns by 41.8 degrees, and most chamfers by 45.
_SHARP = 2 * np.sin(np.radians(43.3) / 2)
_SLIGHT = 0.087  # a smaller turn between two curved faces is taken for a part of their curve
_GOES_ON = 0.213  # of the turn at an edge: on a curve, the next triangle bends by more than this
_LOPSIDED = 0.413  # of the same turn: the arcs beside an edge on a curve are less lopsided
_STRAIGHTER = 0.413  # at a cone's tip, the spokes' slopes at their far ends over those at the tip
_CORNER = 0.813  # radians, by which a crease turns at a corner


def _next(corners: Ints, steps: int = 1) -> Ints:
    return np.asarray(corners - corners % 3 + (corners + steps) % 3)


def _fan_normals(fans: Ints, spokes: Floats) -> Floats:
    """Each fan's normal, from its corners' two `spokes`. N. Max's weights are exact on a sphere."""
    inverted = spokes / dots(spokes, spokes)[..., None]
    return unit(sums(fans, np.cross(inverted[:, 0], inverted[:, 1])))


def _is_point(fans: Ints, spokes: Floats, normals: Floats, closed: Bools) -> Bools:
    """The fans that have no normal: a cone's tip, toward which the surface runs straight, and the
    corner of a crease, as where two chamfers meet.
    """
    ways = unit(spokes)
    corners = np.arange(fans.size)
    beyond = normals[fans[np.column_stack([_next(corners), _next(corners, 2)])]]
    slopes = dots(ways[:, 0], normals[fans])
    here = np.bincount(fans, slopes)
    there = np.bincount(fans, np.abs(dots(ways, beyond)).mean(axis=1))
    all_round = np.bincount(fans, slopes * np.sign(here)[fans] < _SLIGHT) == 0
    angles = np.bincount(fans, np.arccos(np.clip(dots(ways[:, 0], ways[:, 1]), -1, 1)))
    tip = all_round & (there < _STRAIGHTER * np.abs(here))
    return np.asarray(np.where(closed, tip, np.abs(angles - np.pi) > _CORNER))


def corner_normals(points: Floats, elements: Ints) -> Floats:
    """(elements, 3, 3)"""
    corners = points[elements]
    twin = opposite_half_edges(elements)
    spokes = np.stack([np.roll(corners, k, axis=1) - corners for k in (-1, 1)], 2).reshape(-1, 2, 3)
    flat = unit(np.cross(spokes[::3, 0], spokes[::3, 1]))
    facets = find_facets(corners, elements, flat, twin)
    own = np.repeat(flat, 3, axis=0)
    edges = np.flatnonzero(twin >= 0)
    twin = twin.ravel()[edges]
    back, across = np.searchsorted(edges, twin), _next(twin)  # `across` is at the same node
    turn = own[edges] - own[twin]
    size = np.linalg.norm(turn, axis=1)
    leading = prevails(facets, spokes[edges, 0], edges // 3, twin // 3)
    joined = (size < _SHARP) & ~leading & ~leading[back]

    # An edge lies on a curve if a triangle beside it bends on, toward its third corner.
    fans = components(len(own), edges[joined], across[joined])
    normals = _fan_normals(fans, spokes)[fans]
    third = _next(edges, 2)
    onward = dots(normals[third] - own[edges], turn)
    bends = np.abs(onward) > _GOES_ON * size**2
    # Where it does not, the edge is a crease if the ways to the third corners are lopsided arcs.
    ends = normals[np.column_stack([edges, _next(edges)])]
    kinks = dots(ends + normals[third, None], unit(spokes[third])).mean(axis=1)
    joined &= (
        (size < _SLIGHT) | bends | bends[back] | (np.abs(kinks + kinks[back]) < _LOPSIDED * size)
    )
    tangent = (size < _SHARP) & leading[back] & ~leading & (onward > _GOES_ON * size**2)

    fans = components(len(own), edges[joined], across[joined])
    normals = _fan_normals(fans, spokes)
    closed = np.zeros(len(normals), dtype=bool)
    closed[fans] = np.bincount(fans)[fans] == np.bincount(elements.ravel())[elements.ravel()]
    found = np.where(_is_point(fans, spokes, normals, closed)[fans, None], own, normals[fans])
    label = np.repeat(facets.label, 3)
    level = facets.flat[label] & (np.abs(found - facets.normal[label]).max(axis=1) < COPLANAR)
    found[level] = facets.normal[label[level]]

    # A fillet takes the normals of the face that it runs into.
    taking = fans[np.r_[edges[tangent], _next(edges[tangent])]]
    taken = np.zeros(normals.shape)
    np.add.at(taken, taking, found[np.r_[across[tangent], twin[tangent]]])
    return np.where(taken.any(axis=1)[fans, None], unit(taken)[fans], found).reshape(-1, 3, 3)

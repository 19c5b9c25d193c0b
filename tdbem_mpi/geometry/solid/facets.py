"""The flat pieces of a mesh, and which of them are a part's true faces."""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.geometry.solid.files.graphs import components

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

    border, warp = (twin < 0) | (label[own] != label[beside]), np.zeros(len(normal))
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
    own, other = facets.label[first], facets.label[second]
    squares = []
    for facet in (own, other):
        across = np.cross(facets.normal[facet], along)
        squares.append(np.einsum("ea,eab,eb->e", across, facets.spread[facet], across))
    wide = facets.flat[own] & (squares[0] > _WIDER**2 * squares[1])
    return np.asarray((own != other) & (facets.meshed[own] | wide))

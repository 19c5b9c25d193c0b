"""Recovery of nodal values from one mean value on each boundary element.

Neighbouring elements are averaged where the boundary is smooth, but never across a corner or a
sharp edge. So the outcome has a value for each node of each element. On a curved boundary, vectors
and tensors are first rotated from the element's normal to the true boundary's normal at the node.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats, Ints, off_round
from tdbem_mpi.mesh.mesh import Mesh

# Two normals count as equal if their components agree after rounding to thousandths.
_NORMAL_SCALE = 1000
_ROUNDING_OFFSET = off_round(0.0, 0.123)


def rotations_between(start: Floats, end: Floats) -> Floats:
    """Return the smallest rotations (..., d, d) that take the unit vectors `start` to `end`."""
    skew = end[..., :, None] * start[..., None, :] - start[..., :, None] * end[..., None, :]
    cosine = (start * end).sum(axis=-1)[..., None, None]
    return np.asarray(np.eye(start.shape[-1]) + skew + skew @ skew / (1 + cosine))


def rotate_tensors(tensors: Floats, rotation: Floats) -> Floats:
    """Return R T R^T for tensors T and rotations R, both (..., d, d)."""
    return np.asarray(rotation @ tensors @ rotation.swapaxes(-1, -2))


def _averaging_groups(mesh: Mesh, regions: Ints) -> Ints:
    """Return a group number for each node of each element, as a flat array.

    Entries with the same node, normal and label in `regions` (elements,) form one group.
    """
    normals = np.rint(mesh.true_normals * _NORMAL_SCALE + _ROUNDING_OFFSET).astype(np.int64)
    node_regions = np.broadcast_to(regions[:, None], mesh.elements.shape)
    keys = np.dstack([mesh.elements, node_regions, normals]).reshape(mesh.elements.size, -1)
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


class NodalRecovery:
    """Turns element means on a mesh into values at each element's nodes.

    Elements with different labels in `regions` (elements,) are not averaged with each other.
    """

    def __init__(self, mesh: Mesh, regions: Ints) -> None:
        count, d = mesh.elements.shape
        group = _averaging_groups(mesh, regions)
        element = np.repeat(np.arange(count), d)
        # In 2D, these weights interpolate linearly between the midpoints of two elements.
        weights = 1 / mesh.measures[element]
        weights /= np.bincount(group, weights)[group]
        self._averaging = sp.csr_matrix((weights, (group, np.arange(count * d))))[group]
        self._isolated = (np.bincount(group)[group] == 1).reshape(count, d)
        self._rotations = rotations_between(mesh.normals[:, None], mesh.true_normals)

    def vectors(self, means: Floats) -> Floats:
        """Return nodal vectors (steps, elements, d nodes, d) from means (steps, elements, d)."""
        return self._recover(means[..., None], lambda columns, rotation: rotation @ columns)[..., 0]

    def tensors(self, means: Floats) -> Floats:
        """Return nodal tensors (steps, elements, d nodes, d, d) from the elements' means."""
        return self._recover(means, rotate_tensors)

    def _recover(self, means: Floats, rotate: Callable[[Floats, Floats], Floats]) -> Floats:
        """Return nodal values from element means.

        `rotate(values, rotations)` rotates the values, as vectors or as tensors.

        Averaging flattens a peak. Adding two thirds of what the element means have lost by it
        corrects that, to fourth order on a uniform mesh.
        """

        def averaged(values: Floats) -> Floats:
            nodal = rotate(values[:, :, None], self._rotations)
            return self._average(nodal.reshape(*nodal.shape[:3], -1)).reshape(nodal.shape)

        estimate = averaged(means)
        residual = means - rotate(estimate, self._rotations.swapaxes(-1, -2)).mean(axis=2)
        return estimate + 2 / 3 * averaged(residual)

    def _average(self, values: Floats) -> Floats:
        """Average (steps, elements, d nodes, components) over the elements that meet smoothly.

        A node with no smooth neighbour is extrapolated, so that its element keeps its mean.
        """
        nodal = np.moveaxis(values, 0, -1)
        means = (self._averaging @ nodal.reshape(self._isolated.size, -1)).reshape(nodal.shape)
        fractions = self._isolated / np.maximum(self._isolated.sum(axis=1, keepdims=True), 1)
        means += fractions[..., None, None] * (nodal - means).sum(axis=1, keepdims=True)
        return np.moveaxis(means, -1, 0)

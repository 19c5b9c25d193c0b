"""From one value on each element to values at its nodes, without smoothing across a corner."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.mesh import Mesh


def rotations(start: Floats, end: Floats) -> Floats:
    """The least rotations (..., d, d) that turn the unit vectors `start` into `end`."""
    skew = end[..., :, None] * start[..., None, :] - start[..., :, None] * end[..., None, :]
    cosine = (start * end).sum(axis=-1)[..., None, None]
    return np.asarray(np.eye(start.shape[-1]) + skew + skew @ skew / (1 + cosine))


def turned(tensors: Floats, rotation: Floats) -> Floats:
    return np.asarray(rotation @ tensors @ rotation.swapaxes(-1, -2))


def _groups(mesh: Mesh, kinds: Ints) -> Ints:
    """A number for each end of each element. Ends share it if node, normal and kind agree."""
    normals = np.rint(mesh.curve_normals * 1000 + 0.123).astype(np.int64)  # no round value on a tie
    own_kinds = np.broadcast_to(kinds[:, None], mesh.elements.shape)
    keys = np.dstack([mesh.elements, own_kinds, normals]).reshape(mesh.elements.size, -1)
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


class Recovery:
    """Elements of different `kinds` (elements,) are kept apart, like those at a corner."""

    def __init__(self, mesh: Mesh, kinds: Ints) -> None:
        count, d = mesh.elements.shape
        group, element = _groups(mesh, kinds), np.repeat(np.arange(count), d)
        # On a curve, these weights interpolate linearly between the middles of two elements.
        weights = 1 / mesh.measures[element]
        weights /= np.bincount(group, weights)[group]
        self._mean = sp.csr_matrix((weights, (group, np.arange(count * d))))[group]
        self._lone = (np.bincount(group)[group] == 1).reshape(count, d)
        self._turn = rotations(mesh.normals[:, None], mesh.curve_normals)

    def _spread(self, values: Floats) -> Floats:
        """Average (steps, elements, d, components) over the ends that meet smoothly.

        An end that meets none is extrapolated, so that its element keeps its mean.
        """
        by_end = np.moveaxis(values, 0, -1)
        means = (self._mean @ by_end.reshape(self._lone.size, -1)).reshape(by_end.shape)
        lone = self._lone / np.maximum(self._lone.sum(axis=1, keepdims=True), 1)
        means += lone[..., None, None] * (by_end - means).sum(axis=1, keepdims=True)
        return np.moveaxis(means, -1, 0)

    def _recover(self, means: Floats, turn: Callable[[Floats, Floats], Floats]) -> Floats:
        """Values at the ends, in frames that `turn` with the normal.

        Averaging flattens a peak. Two thirds of what the elements' means have lost put that
        right, to fourth order on even elements.
        """

        def averaged(values: Floats) -> Floats:
            ends = turn(values[:, :, None], self._turn)
            return self._spread(ends.reshape(*ends.shape[:3], -1)).reshape(ends.shape)

        first = averaged(means)
        lost = means - turn(first, self._turn.swapaxes(-1, -2)).mean(axis=2)
        return first + 2 / 3 * averaged(lost)

    def vectors(self, means: Floats) -> Floats:
        """(steps, elements, d) to (steps, elements, d nodes, d)."""
        return self._recover(means[..., None], lambda columns, turn: turn @ columns)[..., 0]

    def tensors(self, means: Floats) -> Floats:
        """(steps, elements, d, d) to (steps, elements, d nodes, d, d)."""
        return self._recover(means, turned)

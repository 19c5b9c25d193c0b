"""The rule that turns the jump at the first two nodes behind a tip into a stress intensity factor.

Linear elements cannot follow the square root at a tip. The Galerkin solution is wrong there, by
a share that depends on the ratios of the elements and does not fall with their size. So the rule is
not made exact for the true jump, but for the Galerkin solution on the same nodes: that of a
straight crack at rest under a uniform and a linear load, whose factors are known.
"""

from functools import lru_cache

import numpy as np

from tdbem_mpi.arrays import Floats

_GROWTH = 1.2  # of the model's elements beyond the given ones
# The load with K = 0 acts on a crack no longer than this, in units of the second node's depth.
# On a longer one, the small error of the far elements would swamp its jump of order r^(3/2).
_LOCAL = 20
_FAR = 100  # pairs of elements so many lengths apart count as points


def _model(depths: Floats, half: float) -> Floats:
    """The nodes of a crack from 0 to 2, with the given `depths` behind both tips."""
    nodes = [0.0, *(depths / half)]
    while (size := _GROWTH * (nodes[-1] - nodes[-2])) < 1 - nodes[-1]:
        nodes.append(nodes[-1] + size)
    left = np.array(nodes)
    left = left[left < 1 - 0.3 * np.diff(left, prepend=0)]
    return np.concatenate([left, [1.0], 2 - left[::-1]])


def _stiffness(nodes: Floats) -> Floats:
    """W_ij = -1/pi times the double integral of log|x - y| N_i'(x) N_j'(y), for the inner nodes."""
    sizes, middles = np.diff(nodes), (nodes[1:] + nodes[:-1]) / 2
    r = abs(nodes[:, None] - nodes)
    primitive = r**2 * (0.75 - np.log(np.where(r > 0, r, 1)) / 2)
    means = np.diff(np.diff(primitive, axis=0), axis=1) / np.outer(sizes, sizes)
    apart = abs(middles[:, None] - middles)
    far = apart > _FAR * np.add.outer(sizes, sizes)  # there the differences would cancel
    means[far] = np.log(apart[far])
    return np.asarray(-np.diff(np.diff(means, axis=0), axis=1) / np.pi)


def _solutions(depths: Floats, half: float) -> Floats:
    """The model's jumps at its first nodes, (2, nodes): where K = M, and where K = 0."""
    nodes = _model(depths, half)
    sizes = np.diff(nodes)
    shares = (sizes[1:] + sizes[:-1]) / 2
    centroids = (nodes[:-2] + nodes[1:-1] + nodes[2:]) / 3
    # At x = 0 the load 1 gives K = sqrt(pi), and the load x gives half of that.
    loads = np.column_stack([shares, shares * (centroids - 0.5)])
    jumps = 2 * np.sqrt(half / np.pi) * np.linalg.solve(_stiffness(nodes), loads)
    return np.asarray(jumps[:2].T)


@lru_cache(maxsize=64)  # the tips of a regular front are mostly alike
def _unit_rule(ratios: tuple[float, ...]) -> Floats:
    depths = np.array(ratios)
    singular = _solutions(depths, 1.0)[0]
    if len(depths) < 2 or depths[1] > 1.01:
        return np.array([1 / singular[0], 0.0])
    regular = _solutions(depths, min(1.0, _LOCAL * depths[1]))[1]
    return np.linalg.solve([singular, regular], [1.0, 0.0])


def tip_rule(depths: Floats, half: float) -> Floats:
    """The weights w (2,) of K = M sum(w_i jump_i), where jump = 4 K sqrt(r / (2 pi)) / M.

    `depths` are the rising distances of the nodes from the tip, on a crack of half-length `half`.
    Where only one node lies on this side of the middle, the rule reads that one alone.
    """
    ratios = tuple(float(f"{ratio:.11e}") for ratio in depths / half)
    return np.asarray(_unit_rule(ratios) / np.sqrt(half))

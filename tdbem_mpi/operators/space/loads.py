"""How loads are integrated over a triangle."""

import numpy as np

from tdbem_mpi.operators.adaptive import Accuracy, Rule


def _thrice(share: float) -> list[list[float]]:
    """The three places that have this share of two corners."""
    return [[share, share], [1 - 2 * share, share], [share, 1 - 2 * share]]


# The corners and the middles of the edges, drawn in, have degree 3 with the centre: they see any
# straight jump inside a piece, and none between pieces. Radon's seven inner places have degree 5.
_ROOT = 15**0.5
_OUTER = [*_thrice(1e-9), *_thrice(0.5 - 1e-9), [1 / 3, 1 / 3]]
_INNER = [*_thrice((6 - _ROOT) / 21), *_thrice((6 + _ROOT) / 21), [1 / 3, 1 / 3]]
_OUTER_WEIGHTS = np.repeat([1 / 20, 2 / 15, 9 / 20], [3, 3, 1])
_INNER_WEIGHTS = np.repeat([(155 - _ROOT) / 1200, (155 + _ROOT) / 1200, 9 / 40], [3, 3, 1])

RULE = Rule(
    np.array(_OUTER + _INNER),
    np.r_[_OUTER_WEIGHTS, -_INNER_WEIGHTS],
    np.r_[0 * _OUTER_WEIGHTS, _INNER_WEIGHTS],
    [0, 1, 2],
    np.array([[0, 0], [0.5, 0], [0, 0.5], [0.5, 0.5]]),
    np.array([0.5, 0.5, 0.5, -0.5]),
    28,
)
# The pieces along the edge of a load double with each depth, so these are looser than on a segment.
ONCE, AT_AN_INSTANT = Accuracy(1e-8, 16384), Accuracy(2e-5, 256)

"""Gauss rules on points, edges and triangles at four levels, and the level that a piece needs.

The exact operator is passive, and so stable at any step. Its quadrature stays passive as long as
its error is below what the time stepping damps, which is about (omega dt)^2 / 12. That margin is
wide if an S wave crosses an element in a few steps. A "large" piece of an element takes more steps
to cross, and so needs a smaller error: it gets more points and more terms, and an earlier start of
the fit. bem/surface_dashpots.py covers what is left.
"""

import math
from functools import cache
from itertools import permutations
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.runtime.compiled import inner

LEVELS = 4
MAX_POINTS = 16
# The terms of the polynomials in the distance, at each level. More terms than its rule integrates
# well would make the operator less accurate at high frequencies, and not more.
_TERMS = 3, 4, 5, 6
_LARGE_TERMS = 4, 4, 6, 7
_PRECURSOR = 0.12  # of the range of distances; with half of it, thin plates were not passive
# Pieces face each other if their range of distances is under the first of these, in sums of their
# radii. From the second on they lie side by side.
_FACING = 0.8, 1.2
MANY_FRONTS = 12.37  # touching elements that span more S fronts take the next level
# D. A. Dunavant's rules of degree 2, 4, 6 and 8, as orbits: a weight and two barycentric
# coordinates. They are symmetric, so the order of a triangle's nodes does not matter.
_ORBITS = (
    ((1 / 3, 1 / 6, 1 / 6),),
    (
        (0.223381589678011, 0.445948490915965, 0.445948490915965),
        (0.109951743655322, 0.091576213509771, 0.091576213509771),
    ),
    (
        (0.116786275726379, 0.249286745170910, 0.249286745170910),
        (0.050844906370207, 0.063089014491502, 0.063089014491502),
        (0.082851075618374, 0.053145049844817, 0.310352451033784),
    ),
    (
        (0.144315607677787, 1 / 3, 1 / 3),
        (0.095091634267285, 0.459292588292723, 0.459292588292723),
        (0.103217370534718, 0.170569307751760, 0.170569307751760),
        (0.032458497623198, 0.050547228317031, 0.050547228317031),
        (0.027230314174435, 0.008394777409958, 0.263112829634638),
    ),
)
Limits = tuple[float, float, float, float]


class Accuracy(NamedTuple):
    """Up to what size and nearness each level of Gauss rule serves, for one `method.quadrature`.

    A piece of an element takes the first level whose limits it meets, or is split if there is none.
    The limits were chosen by trial. None is round, for the reason given at `off_round`.
    """

    nearness: Limits  # its radius over the sum of that and its gap to the other piece
    fronts: Limits  # the steps that an S wave takes to cross it
    touching: int  # the least level where elements touch
    smallest: float  # pieces that make up less than this fraction of their pair are not split
    large: float  # the steps that an S wave takes to cross a large piece, at the least
    large_nearness: Limits  # in place of `nearness`, for a large piece


ACCURACIES = {
    "default": Accuracy(
        nearness=(0.1437, 0.4013, 0.5531, 0.6537),
        fronts=(math.inf, math.inf, math.inf, math.inf),
        touching=2,
        smallest=2e-5,
        large=3.713,
        large_nearness=(0.0, 0.1537, 0.4013, 0.6037),
    ),
    "fine": Accuracy(
        nearness=(0.0513, 0.2031, 0.3513, 0.5237),
        fronts=(0.313, 1.131, 2.713, math.inf),
        touching=2,
        smallest=5e-6,
        large=3.713,
        large_nearness=(0.0, 0.0, 0.0, 0.4537),
    ),
    "finest": Accuracy(
        nearness=(0.0113, 0.0813, 0.2031, 0.3037),
        fronts=(0.051, 0.313, 0.713, 1.713),
        touching=3,
        smallest=1e-6,
        large=math.inf,  # it splits such pieces
        large_nearness=(0.0, 0.0, 0.0, 0.0),
    ),
}


class Rules(NamedTuple):
    """All Gauss rules, indexed by the dimension of the piece (0, 1 or 2) and by the level."""

    sizes: Ints  # (3, LEVELS)
    points: Floats  # (3, LEVELS, MAX_POINTS, 4): barycentric coordinates, and a weight


def _triangle_rule(level: int) -> Floats:
    """Dunavant's rule of degree 2 level + 2, as rows of barycentric coordinates and a weight."""
    rows = []
    for weight, a, b in _ORBITS[level]:
        third = a if a == 1 / 3 else 1 - a - b
        rows += [(*place, weight) for place in sorted(set(permutations((a, b, third))))]
    return np.array(rows)


def _edge_rule(level: int) -> Floats:
    """The Gauss rule on an edge, as rows of barycentric coordinates and a weight."""
    s, weights = leggauss(2 * level + 2)
    return np.column_stack([(1 - s) / 2, (1 + s) / 2, 0 * s, weights / 2])


@cache
def make_rules() -> Rules:
    """Tabulate the rules of all levels on a point, an edge and a triangle."""
    rules = Rules(np.zeros((3, LEVELS), np.int64), np.zeros((3, LEVELS, MAX_POINTS, 4)))
    for level in range(LEVELS):
        each = np.array([[1.0, 0, 0, 1]]), _edge_rule(level), _triangle_rule(level)
        for shape, rule in enumerate(each):
            rules.sizes[shape, level] = len(rule)
            rules.points[shape, level, : len(rule)] = rule
    return rules


@inner
def _is_large(accuracy: Accuracy, radius: float, cs: float) -> bool:
    """Whether an S wave takes so many steps to cross a piece that it needs the stricter rules."""
    return 2 * radius > accuracy.large * cs


@inner
def level_for(accuracy: Accuracy, radius: float, gap: float, cs: float) -> int:
    """The lowest level of Gauss rule for a piece of an element; LEVELS if it must be split.

    `radius` is the piece's, and `gap` its distance from the other piece of the pair.
    """
    nearness = accuracy.large_nearness if _is_large(accuracy, radius, cs) else accuracy.nearness
    level = 0
    while level < LEVELS and (
        radius > nearness[level] * (radius + gap) or 2 * radius > accuracy.fronts[level] * cs
    ):
        level += 1
    return level


@inner
def terms_for(accuracy: Accuracy, level: int, radius: float, cs: float) -> int:
    """The terms of the polynomials in the distance, for a piece of this level and radius."""
    return _LARGE_TERMS[level] if _is_large(accuracy, radius, cs) else _TERMS[level]


@inner
def earliest_distance(
    accuracy: Accuracy, radii: tuple[float, float], nearest: float, farthest: float, cs: float
) -> float:
    """The distance from which the kernels are fitted, for two pieces with this range of distances.

    Between pieces that face each other, most pairs of points are at the nearest distance, where the
    weight of the fit vanishes. The polynomials then overshoot, and pass on high frequencies
    stronger than they came: a plate blows up. Large pieces see those frequencies, so their fit
    starts a little nearer.
    """
    if not _is_large(accuracy, max(radii), cs):
        return nearest
    width = farthest - nearest
    facing = (_FACING[1] - width / (radii[0] + radii[1])) / (_FACING[1] - _FACING[0])
    return nearest - _PRECURSOR * width * min(max(facing, 0.0), 1.0)

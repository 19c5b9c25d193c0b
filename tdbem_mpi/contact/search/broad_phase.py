"""The broad phase of the contact search: which pairs of sides can meet within a step.

One kernel compares the bounding boxes of all pairs, so sides that are far apart cost little.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.constraints import Constraints
from tdbem_mpi.contact.search.driver import ContactSearch, ContactSurface
from tdbem_mpi.runtime.compiled import inner, kernel


class _Sides(NamedTuple):
    """The nodes of all sides. Side 2 p is the slave of pair p, and side 2 p + 1 its master."""

    starts: Ints  # (sides + 1,): each side's range of the next three arrays
    node: Ints  # numbered among the contact nodes
    position: Floats  # (.., d), in the reference shape
    padding: Floats  # how far the true surface may bulge beyond the elements at the node
    origin: Ints  # (pairs,): a node of the slave
    element_size: Floats  # (pairs,)


def _side_nodes(surface: ContactSurface) -> tuple[Ints, Floats, Floats]:
    """Return the `node`, `position` and `padding` of one of the `_Sides`."""
    d = surface.nodes.shape[1]
    nodes, first, inverse = np.unique(surface.nodes.ravel(), return_index=True, return_inverse=True)
    padding = np.zeros(nodes.size)
    np.maximum.at(padding, inverse, np.repeat(surface.tree.padding, d))
    return nodes, surface.corners.reshape(-1, d)[first], padding


@inner
def _extent(sides: _Sides, side: int, u: Floats, axis: int) -> tuple[float, float]:
    """Return the least and the greatest coordinate of a displaced side along an axis."""
    low = np.inf
    high = -np.inf
    for k in range(sides.starts[side], sides.starts[side + 1]):
        x = sides.position[k, axis] + u[sides.node[k], axis]
        low = min(low, x - sides.padding[k])
        high = max(high, x + sides.padding[k])
    return low, high


@inner
def _travel_bound(sides: _Sides, pair: int, increment: Floats) -> float:
    """Return a bound on how far the two sides of a pair can approach each other during a step.

    It adds the largest increments of both, relative to one node so that a common translation does
    not count. The sum is doubled, because `increment` is a prediction without contact forces.
    """
    origin = sides.origin[pair]
    total = 0.0
    for side in range(2 * pair, 2 * pair + 2):
        largest = 0.0
        for k in range(sides.starts[side], sides.starts[side + 1]):
            square = 0.0
            for axis in range(increment.shape[1]):
                square += (increment[sides.node[k], axis] - increment[origin, axis]) ** 2
            largest = max(largest, square)
        total += np.sqrt(largest)
    return 2 * total


@kernel
def _near_pairs(sides: _Sides, u: Floats, increment: Floats, travel: Floats) -> Ints:
    """Return the pairs whose boxes can meet during a step, and write the `travel` of every pair."""
    near = np.empty(travel.size, np.int64)
    count = 0
    for pair in range(travel.size):
        travel[pair] = _travel_bound(sides, pair, increment)
        separation = 0.0
        for axis in range(u.shape[1]):
            slave_low, slave_high = _extent(sides, 2 * pair, u, axis)
            master_low, master_high = _extent(sides, 2 * pair + 1, u, axis)
            separation = max(separation, slave_low - master_high, master_low - slave_high)
        if not separation > sides.element_size[pair] + travel[pair]:
            near[count] = pair
            count += 1
    return near[:count]


class BroadPhase:
    """Runs those of some contact searches whose sides are near each other."""

    def __init__(self, searches: Sequence[ContactSearch], first_rows: Sequence[int]) -> None:
        """There must be at least one search. Each writes the constraints from its first row on."""
        self._searches = searches
        self._first_rows = first_rows
        sides = [_side_nodes(side) for search in searches for side in (search.slave, search.master)]
        nodes, positions, paddings = zip(*sides, strict=True)
        self._sides = _Sides(
            starts=np.cumsum([0, *map(len, nodes)]),
            node=np.concatenate(nodes),
            position=np.concatenate(positions),
            padding=np.concatenate(paddings),
            origin=np.array([search.slave.nodes[0, 0] for search in searches]),
            element_size=np.array([search.element_size for search in searches]),
        )
        self._travel = np.zeros(len(searches))
        self._near: list[int] = []  # in the last step

    def update(self, u: Floats, increment: Floats, out: Constraints) -> None:
        """Write the constraints of one step. Sides that cannot meet in it have none.

        `u` (contact nodes, d) is the displacement at the step's start, and `increment` is how it
        would change in the step without contact.
        """
        near = _near_pairs(self._sides, u, increment, self._travel).tolist()
        for pair in set(self._near).difference(near):
            self._searches[pair].clear(out, self._first_rows[pair])
        for pair in near:
            first = self._first_rows[pair]
            self._searches[pair].update(u, increment, self._travel[pair], out, first)
        self._near = near

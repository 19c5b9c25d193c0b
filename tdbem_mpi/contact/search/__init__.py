"""Where sides touch each other or a rigid obstacle, in their present positions. Private.

`plane` and `space` offer the same functions, for segments and for triangles.

What both dimensions go by. No limit is a round number, so that rounding decides nothing.
"""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.runtime.compiled import inner


def narrow_phase(dimension: int) -> ModuleType:
    """A run loads that of its own dimension only."""
    return import_module(f"{__name__}.{'dim2' if dimension == 2 else 'dim3'}")


FACING = -0.0137  # the largest cosine between the normals of elements that can touch
PARALLEL = 0.9137  # a cosine

# In sizes of the smaller element.
DEEPEST = 0.213  # what lies further behind a face has not come through it
OVERHANG = 0.1137  # a flat face carries a node that has slid this far over its edge
MARGIN = 0.0173  # other nodes must be this far in from the edge, or they would catch on it
REACH = 0.513  # of a search, beyond the way that the sides may travel in the step

Room = Callable[[Floats, Floats], Floats]  # a clearance (times, points), from points and times


class Peaks(NamedTuple):
    """Where a clearance is least between the nodes. Arrays start with (steps, slots)."""

    elements: Ints
    places: Floats  # within them
    inward: Floats  # the body's normal there, reversed
    before: Floats  # the clearance at the start of the step; infinite in a slot without a peak
    approach: Floats  # by how much it falls in the step


@inner
def is_between(share: float, bend: float) -> bool:
    """Whether a place is too far from its nearest node for that to stand in for it.

    `share` is the node's shape function there, and `bend` is the element's size times the
    curvature of the gap.
    """
    return bend > 0 and (1 - share) * max(1.0, 5 * bend) > 0.0137


def can_face(own: Floats, other: Floats) -> bool:
    """From two sides' normals. Rotations are small, so what does not face now never will."""
    first, second = (np.unique(n.reshape(-1, n.shape[-1]).round(3), axis=0) for n in (own, other))
    return any((first[i : i + 256] @ second.T).min() < FACING for i in range(0, len(first), 256))

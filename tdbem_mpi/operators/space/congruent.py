"""The integrals of near pairs, which are costly, kept for pairs of the same shape."""

import math

from tdbem_mpi.geometry.vectors import Triple, minus
from tdbem_mpi.operators.space.expansion import ROWS
from tdbem_mpi.operators.space.integrals import Integrals
from tdbem_mpi.operators.space.memo import Memo, mixed, reserve
from tdbem_mpi.runtime.compiled import inlined, inner, whole
from tdbem_mpi.runtime.lanes import WIDTH
from tdbem_mpi.runtime.simd import stack

NEAR = 2.213  # times the sum of two elements' radii: nearer pairs are worth remembering
KEPT = 3_000_000  # numbers of such pairs' integrals


@inner
def _shape_key(x: Triple, y: Triple, resolution: float) -> int:
    """The same for pairs that a shift maps onto each other."""
    key = 0
    for corner in (x[1], x[2], y[0], y[1], y[2]):
        for offset in minus(corner, x[0]):
            key = mixed(key + 1, math.floor(offset / resolution + 0.4871))
    return key


@inlined
def recall(
    memo: Memo, x: Triple, y: Triple, resolution: float, wanted: Integrals
) -> tuple[Integrals, bool]:
    """Where the `wanted` integrals are kept, and whether they are yet to be filled in.

    A shape is kept only when it comes a second time: on an irregular mesh few ever do.
    """
    key = mixed(mixed(_shape_key(x, y, resolution), wanted.first), wanted.columns)
    key, width = mixed(key, wanted.since), wanted.columns + WIDTH
    if reserve(memo, key, whole(0))[1]:
        return wanted, True
    skipped = ROWS[wanted.since] * width
    start, new = reserve(memo, mixed(key, 2), ROWS[-1] * width - skipped)
    rows = stack(memo.pool, start - skipped, width, 0)
    return Integrals(rows, wanted.first, wanted.columns, wanted.since, wanted.nearest), new

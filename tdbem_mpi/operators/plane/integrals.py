"""The kernels' integrals over one pair of elements, for all lags: its moments times a table."""

import math
from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.operators.plane.distances import Segment, pair_distances
from tdbem_mpi.operators.plane.forms import Layout
from tdbem_mpi.operators.plane.kernels import B1, EP2, ES2, ES3, FS, KERNELS
from tdbem_mpi.operators.plane.moments import DEVIATOR, Workspace
from tdbem_mpi.operators.plane.quadrature import pair_moments
from tdbem_mpi.operators.plane.radial import Cells, Table
from tdbem_mpi.runtime.compiled import inner
from tdbem_mpi.runtime.simd import Shape, Stack, aligned_empty, set_products, shifted, stack

SLOTS, _BUCKETS = 256, 2039
Key = tuple[int, int, int, int, int]  # a pair's ends in the first element's frame, in whole units
_SEEN = np.dtype([("key", np.int64, 5), ("slot", np.int64)])
# Whose integrals a slot holds: from which place on, and for which columns.
_HELD = np.dtype([(name, np.int64) for name in ("bucket", "since", "begin", "end")])


class Recent(NamedTuple):
    """The last pairs that were integrated, found by their shape. Congruent pairs reuse them.

    A shape gets a slot when it comes a second time. Until then it uses slot 0, which stays in the
    processor's cache.
    """

    unit: float  # lengths that differ by less count as equal
    seen: Any  # (_BUCKETS,), by hash of the shape
    held: Any  # (SLOTS,)
    taken: Ints  # (1,): the slots given out so far
    integrals: Floats  # (SLOTS, integrals, columns)


def make_recent(shortest: float, farthest: float, layout: Layout, table: Table) -> Recent:
    seen, held = np.zeros(_BUCKETS, _SEEN), np.zeros(SLOTS, _HELD)
    unit = 2.0 ** math.floor(math.log2(max(4e-12 * shortest, 1e-16 * farthest)))
    integrals = aligned_empty((SLOTS, layout.total, table.values.shape[2]))
    return Recent(unit, seen, held, np.zeros(1, np.int64), integrals)


class Rule(NamedTuple):
    """All that the integration of a pair needs."""

    cs: float
    last_lag: int  # of the table's first columns, in which no lag is left out
    layout: Layout
    cells: Cells
    table: Table
    work: Workspace
    recent: Recent


@inner
def _shape(x: Segment, y: Segment, unit: float) -> Key:
    scale = 1 / unit
    return (
        math.floor(x[1].real * scale + 0.4137),  # keeps round lengths from a rounding edge
        math.floor(y[0].real * scale + 0.4137),
        math.floor(y[0].imag * scale + 0.4137),
        math.floor((y[0] + y[1]).real * scale + 0.4137),
        math.floor((y[0] + y[1]).imag * scale + 0.4137),
    )


@inner
def _find(key: Key, recent: Recent) -> int:
    """The slot for a shape. Unless it holds that shape's integrals, it is marked as empty."""
    bucket = 0
    for part in key:
        bucket = (bucket * 131 + part) % _BUCKETS
    seen, again = recent.seen[bucket], True
    for k in range(5):
        again &= seen.key[k] == key[k]
        seen.key[k] = key[k]
    if not again:
        seen.slot = 0
    elif seen.slot and recent.held[seen.slot].bucket == bucket:
        return int(seen.slot)
    else:
        seen.slot = 1 + recent.taken[0] % (SLOTS - 1)
        recent.taken[0] += 1
    recent.held[seen.slot].bucket, recent.held[seen.slot].end = bucket, 0
    return int(seen.slot)


@inner
def pair_integrals(x: Segment, y: Segment, since: int, begin: int, end: int, rule: Rule) -> Stack:
    """The integrals from place `since` on, for the table's columns from `begin` to `end`.

    `x` starts at 0 and runs along the real axis.
    """
    recent, layout, table, work = rule.recent, rule.layout, rule.table, rule.work
    key = _shape(x, y, recent.unit)
    slot = _find(key, recent)
    _, height, width = table.values.shape
    integrals, held = (
        stack(recent.integrals, slot * layout.total * width, width, 0),
        recent.held[slot],
    )
    if held.since <= since and held.begin <= begin and held.end >= end:
        return integrals
    held.since, held.begin, held.end = since, begin, end
    # From the rounded shape, the integrals are the same to the last bit on every rank, whichever
    # congruent pair comes first there. The factors in space would magnify a difference.
    start, finish = recent.unit * complex(key[1], key[2]), recent.unit * complex(key[3], key[4])
    x, y = (0j, recent.unit * key[0] + 0j), (start, finish - start)
    reach = pair_distances(x, y)
    first, count = pair_moments(x, y, reach[0], reach[1], rule.cells, work)
    terms, stride = work.chebyshev.shape[0], work.moments.shape[1]
    before_s = min(int(reach[0] / rule.cs - 1e-9), rule.last_lag + 1) - table.first_lag - begin
    for k in range(KERNELS):
        if layout.first[k] >= since:
            silent = min(max(before_s, 0) // 8 * 8, end - begin) if k in (FS, ES2, ES3) else 0
            moments = stack(
                work.moments,
                (0 if k < B1 else DEVIATOR if k < EP2 else work.vector) * stride,
                stride,
                0,
            )
            row = k * height + (first - table.first_cell) * terms
            values = stack(table.values, row * width + begin + silent, width, 0)
            out = shifted(integrals, layout.first[k] * width + begin)
            if silent:  # an empty sum
                set_products(moments, values, out, Shape(layout.counts[k], 0, silent, 1))
            shape = Shape(layout.counts[k], count * terms, end - begin - silent, 1)
            set_products(moments, values, shifted(out, silent), shape)
    return integrals

"""This rank's share of the history sum, sum over l >= 1 of S(l) x(n - l).

A lag of at least b needs only steps that are b or more old, so it acts on the next b steps at
once, as a matrix-matrix product. Each tile also stands for its transpose. A tail's terms act in
the same way on moments of the history, which a recurrence carries from one burst to the next.
"""

import time
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.operators.blocks import Blocks
from tdbem_mpi.operators.tail import Tail
from tdbem_mpi.operators.tiling import LONGEST_BURST, burst
from tdbem_mpi.runtime.blas import Window, from_row, gemm, window
from tdbem_mpi.runtime.compiled import kernel

SLACK = 128  # steps between two shifts of the window of recent steps
# The moments advance by this many steps, and unknowns, at a time: longer parts cost more a step.
_PART, _ROWS = 16, 96
Shape = tuple[int, int, int, int, int, int]


class _Tails(NamedTuple):
    """The state of exponential j is the sum of exp(-rate_j (n - start - m)) x(m), m < n - start."""

    shape: Ints  # (tails, 3): start, terms, burst
    readout: Floats  # (tails, exponentials + part, terms * part)
    feed: Floats  # (tails, part, exponentials)
    decay: Floats  # (tails, exponentials)
    state: Floats  # (tails, unknowns, exponentials)
    moments: Floats  # (unknowns, terms * burst)


class _Share(NamedTuple):
    values: Floats
    # (tiles, 9): offset in `values`; start, size and used part of its rows; the same of its
    # columns; first lag and stop. The used part is what receives a sum.
    tiles: Ints
    bursts: Ints  # by lag
    unknowns: Ints  # of the clusters that this rank touches
    # With time along the rows, OpenBLAS multiplies by a tile and by its transpose equally fast.
    recent: Floats  # (unknowns, reach + SLACK)
    pending: Floats  # (unknowns, LONGEST_BURST): the sums of the coming steps
    tails: _Tails


@kernel
def _shape(tiles: Ints, k: int) -> Shape:
    return tiles[k, 1], tiles[k, 2], tiles[k, 3], tiles[k, 4], tiles[k, 5], tiles[k, 6]


@kernel
def _apply(tile: Shape, block: Window, source: Window, sums: Window, count: int) -> int:
    """Apply one matrix of a tile to `count` columns of `source`. Return the multiplications."""
    top, height, used_rows, left, breadth, used_columns = tile
    if used_rows:
        given, out = from_row(source, left), from_row(sums, top)
        gemm((False, False), (used_rows, count, breadth), block, given, 1.0, out)
    given, out = from_row(source, top), from_row(sums, left)
    gemm((True, False), (used_columns, count, height), block, given, 1.0, out)
    return count * (used_columns * height + used_rows * breadth)


@kernel
def _advance_tail(share: _Share, index: int, since: int) -> int:
    """Moments for the next burst, from the state and the steps `since` then; then the state."""
    tails, recent, plain = share.tails, share.recent, (False, False)
    terms, count = tails.shape[index, 1], tails.shape[index, 2]
    state, readout, feed = tails.state[index], tails.readout[index], tails.feed[index]
    (size, rates), decay, moments = state.shape, tails.decay[index], tails.moments
    part, stride = min(count, _PART), readout.shape[1]
    for top in range(0, size, _ROWS):
        rows, old = min(_ROWS, size - top), window(state, top * rates, rates)
        for at in range(0, count, part):
            fresh = from_row(window(recent, since + at, recent.shape[1]), top)
            for term in range(terms):
                out = from_row(window(moments, term * count + at, moments.shape[1]), top)
                weights = window(readout, term * part, stride)
                gemm(plain, (rows, part, rates), old, weights, 0.0, out)
                gemm(plain, (rows, part, part), fresh, from_row(weights, rates), 1.0, out)
            for i in range(top, top + rows):
                for j in range(rates):
                    state[i, j] *= decay[j]
            gemm(plain, (rows, rates, part), fresh, window(feed, 0, rates), 1.0, old)
    return count * size * (terms * (rates + part) + rates)


@kernel
def _advance(share: _Share, n: int, left: int, last: Floats, out: Floats) -> int:
    """Take in x(n - 1), and add the sum of step n to `out`. Only `left` more sums are wanted."""
    recent, tiles, unknowns = share.recent, share.tiles, share.unknowns
    reach = recent.shape[1] - SLACK
    now = reach + (n - 1) % SLACK + 1  # the column that step n would have
    for i in range(unknowns.size):
        if now == reach + 1:
            for column in range(reach):
                recent[i, column] = recent[i, column + SLACK]
        recent[i, now - 1] = last[unknowns[i]]

    values, bursts, pending, moments = (
        share.values,
        share.bursts,
        share.pending,
        share.tails.moments,
    )
    target, done = n % LONGEST_BURST, 0
    for k in range(tiles.shape[0] if left else 0):
        tile, first = _shape(tiles, k), tiles[k, 7]
        for lag in range(max(first, 1), tiles[k, 8]):
            count = bursts[lag]
            if n & (count - 1) or lag >= n + count:
                break
            empty = max(lag - n, 0)  # these steps reach back before the start
            count = min(count, left) - empty
            if count > 0:
                block = window(values, tiles[k, 0] + (lag - first) * tile[1] * tile[4], tile[4])
                source = window(recent, now - lag + empty, recent.shape[1])
                done += _apply(
                    tile, block, source, window(pending, target + empty, LONGEST_BURST), count
                )
    for index in range(share.tails.shape.shape[0]):
        start, terms, count = share.tails.shape[index]
        if n & (count - 1) or start >= n + count:
            continue
        done += _advance_tail(share, index, now - start)
        sums = window(pending, target, LONGEST_BURST)
        for k in range(tiles.shape[0] if left else 0):
            tile, first = _shape(tiles, k), tiles[k, 7]
            for term in range(terms if tiles[k, 8] == start else 0):
                block = window(
                    values, tiles[k, 0] + (start - first + term) * tile[1] * tile[4], tile[4]
                )
                source = window(moments, term * count, moments.shape[1])
                done += _apply(tile, block, source, sums, min(count, left))
    for i in range(unknowns.size):
        out[unknowns[i]] += pending[i, target]
        pending[i, target] = 0.0
    return done


def _odd_lines(count: int) -> int:
    """At least `count` numbers, in an odd number of cache lines, so that rows do not collide."""
    return (count + 7) // 16 * 16 + 8


def _pack_tails(tails: list[Tail], size: int) -> _Tails:
    rates = max((tail.rates.size for tail in tails), default=0)
    most = max((tail.skeleton.size for tail in tails), default=0)
    packed = _Tails(
        np.zeros((len(tails), 3), dtype=np.int64),
        np.zeros((len(tails), rates + _PART, _odd_lines(_PART * most))),
        np.zeros((len(tails), _PART, rates)),
        np.zeros((len(tails), rates)),
        np.zeros((len(tails), size, rates)),
        np.zeros((size, _odd_lines(LONGEST_BURST * most))),
    )
    for index, tail in enumerate(tails):
        terms, steps = tail.skeleton.size, int(burst(np.array(tail.start)))
        count = min(steps, _PART)
        powers = np.exp(-np.outer(np.arange(count + 1), tail.rates))
        age = np.subtract.outer(np.arange(count), np.arange(count))
        fresh = (tail.weights @ powers.T)[:, np.maximum(age, 0)] * (age >= 0)
        readout = np.concatenate([tail.weights[:, None] * powers[:count], fresh], axis=2)
        packed.shape[index] = tail.start, terms, steps
        packed.readout[index, : rates + count, : terms * count] = readout.reshape(
            -1, rates + count
        ).T
        packed.feed[index, :count] = powers[:0:-1]
        packed.decay[index] = powers[count]
    return packed


class History:
    """Holds the recent steps and the tails' state; neither grows with the end time."""

    def __init__(self, blocks: Blocks, symmetric: bool) -> None:
        """The non-symmetric form has a history in the traction rows only."""
        clusters, tiles = blocks.clusters, blocks.tiles
        touched = np.isin(np.arange(clusters.sizes.size), np.r_[tiles.rows, tiles.columns])
        sizes = clusters.sizes * touched
        starts, used = np.cumsum(sizes) - sizes, sizes if symmetric else clusters.tractions
        rows, columns = tiles.rows, tiles.columns
        table = np.column_stack(
            [
                blocks.offsets[:-1],
                *(starts[rows], sizes[rows], used[rows] * (rows != columns)),
                *(starts[columns], sizes[columns], used[columns]),
                *(tiles.first, tiles.stop),
            ]
        )
        size, reach = int(sizes.sum()), int(tiles.stop.max(initial=0))
        self._share = _Share(
            blocks.values,
            table,
            burst(np.arange(reach)),
            clusters.unknowns[np.repeat(touched, clusters.sizes)],
            np.zeros((size, _odd_lines(reach) + SLACK)),
            np.zeros((size, LONGEST_BURST)),
            _pack_tails(
                [tail for start, tail in blocks.tails.items() if start in tiles.stop], size
            ),
        )
        self._sectors = blocks.sectors
        self.flops, self.seconds = 0, 0.0

    def reset(self) -> None:
        for array in (self._share.recent, self._share.pending, self._share.tails.state):
            array[:] = 0

    def advance(self, n: int, left: int, last: Floats, out: Floats) -> None:
        """Call for n = 1, 2, ... with x(n - 1). With `left` = 0 the step is only remembered."""
        began = time.perf_counter()
        if self._sectors is None:
            self.flops += 2 * _advance(self._share, n, left, last, out)
        else:
            modes = self._sectors.to_modes(last)
            sums = np.zeros(modes.size)
            self.flops += 2 * _advance(self._share, n, left, modes, sums)
            self._sectors.add_modes(sums, out)
        self.seconds += time.perf_counter() - began

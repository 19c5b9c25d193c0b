"""This rank's share of the history sum, sum over l >= 1 of S(l) x(n - l).

A lag of at least b needs only steps that are b or more old, so it acts on the next b steps at
once, as a matrix-matrix product. Each tile also stands for its transpose. A tail's terms act in
the same way on moments of the history, which a recurrence carries from one burst to the next.
"""

import time
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.compiled import gemm, kernel, window
from tdbem_mpi.operators.blocks import Blocks
from tdbem_mpi.operators.tail import Tail
from tdbem_mpi.operators.tiling import LONGEST_BURST, burst

SLACK = 128  # steps between two shifts of the window of recent steps


class _Tails(NamedTuple):
    """The state of exponential j is the sum of exp(-rate_j (n - start - m)) x(m), m < n - start."""

    shape: Ints  # (tails, 3): start, terms, burst
    readout: Floats  # (tails, terms * burst, exponentials + burst)
    feed: Floats  # (tails, exponentials, burst)
    decay: Floats  # (tails, exponentials)
    state: Floats  # (tails, exponentials, width)
    moments: Floats  # (terms * burst, width)


class _Share(NamedTuple):
    values: Floats
    # (tiles, 9): offset in `values`; start, size and used part of its rows; the same of its
    # columns; first lag and stop. The used part is what receives a sum.
    tiles: Ints
    bursts: Ints  # by lag
    unknowns: Ints  # of the clusters that this rank touches
    recent: Floats  # (reach + SLACK, width)
    pending: Floats  # (LONGEST_BURST, width): the sums of the coming steps
    tails: _Tails


@kernel
def _apply(
    share: _Share, tile: int, matrix: int, source: Floats, row: int, target: int, count: int
) -> int:
    """Apply one matrix of a tile to `count` rows of `source`. Return the multiplications."""
    tiles, width = share.tiles, source.shape[1]
    top, height, used_rows = tiles[tile, 1], tiles[tile, 2], tiles[tile, 3]
    left, breadth, used_columns = tiles[tile, 4], tiles[tile, 5], tiles[tile, 6]
    block = window(share.values, tiles[tile, 0] + matrix * height * breadth, breadth)
    given = window(source, row * width + top, width)
    out = window(share.pending, target * width + left, width)
    gemm((False, False), (count, used_columns, height), given, block, 1.0, out)
    if used_rows:
        given = window(source, row * width + left, width)
        out = window(share.pending, target * width + top, width)
        gemm((False, True), (count, used_rows, breadth), given, block, 1.0, out)
    return count * (used_columns * height + used_rows * breadth)


@kernel
def _advance_tail(share: _Share, index: int, row: int) -> int:
    """Moments for the next burst, from the state and the steps from `row` on; then the state."""
    tails, width = share.tails, share.recent.shape[1]
    terms, count = tails.shape[index, 1], tails.shape[index, 2]
    state, readout, feed = tails.state[index], tails.readout[index], tails.feed[index]
    rates, stride = state.shape[0], readout.shape[1]
    fresh, old = window(share.recent, row * width, width), window(state, 0, width)
    out, plain = window(tails.moments, 0, width), (False, False)
    gemm(plain, (terms * count, width, rates), window(readout, 0, stride), old, 0.0, out)
    gemm(plain, (terms * count, width, count), window(readout, rates, stride), fresh, 1.0, out)
    for j in range(rates):
        factor = tails.decay[index, j]
        for i in range(width):
            state[j, i] *= factor
    gemm(plain, (rates, width, count), window(feed, 0, feed.shape[1]), fresh, 1.0, old)
    return count * width * (terms * (rates + count) + rates)


@kernel
def _advance(share: _Share, n: int, left: int, last: Floats, out: Floats) -> int:
    """Take in x(n - 1), and add the sum of step n to `out`. Only `left` more sums are wanted."""
    recent, tiles, unknowns = share.recent, share.tiles, share.unknowns
    reach = recent.shape[0] - SLACK
    now = reach + (n - 1) % SLACK + 1  # the row that step n would have
    if now == reach + 1:
        for row in range(reach):
            for i in range(unknowns.size):
                recent[row, i] = recent[row + SLACK, i]
    for i in range(unknowns.size):
        recent[now - 1, i] = last[unknowns[i]]

    target, done = n % LONGEST_BURST, 0
    for tile in range(tiles.shape[0] if left else 0):
        first = tiles[tile, 7]
        for lag in range(max(first, 1), tiles[tile, 8]):
            count = share.bursts[lag]
            if n & (count - 1) or lag >= n + count:
                break
            empty = max(lag - n, 0)  # these steps reach back before the start
            count = min(count, left) - empty
            if count > 0:
                row = now - lag + empty
                done += _apply(share, tile, lag - first, recent, row, target + empty, count)
    for index in range(share.tails.shape.shape[0]):
        start, terms, count = share.tails.shape[index]
        if n & (count - 1) or start >= n + count:
            continue
        done += _advance_tail(share, index, now - start)
        for tile in range(tiles.shape[0] if left else 0):
            if tiles[tile, 8] == start:
                for term in range(terms):
                    matrix, moments = start - tiles[tile, 7] + term, share.tails.moments
                    wanted = min(count, left)
                    done += _apply(share, tile, matrix, moments, term * count, target, wanted)
    for i in range(unknowns.size):
        out[unknowns[i]] += share.pending[target, i]
        share.pending[target, i] = 0.0
    return done


def _pack_tails(tails: list[Tail], width: int) -> _Tails:
    rates = max((tail.rates.size for tail in tails), default=0)
    rows = LONGEST_BURST * max((tail.skeleton.size for tail in tails), default=0)
    packed = _Tails(
        np.zeros((len(tails), 3), dtype=np.int64),
        np.zeros((len(tails), rows, rates + LONGEST_BURST)),
        np.zeros((len(tails), rates, LONGEST_BURST)),
        np.zeros((len(tails), rates)),
        np.zeros((len(tails), rates, width)),
        np.zeros((rows, width)),
    )
    for index, tail in enumerate(tails):
        terms, count = tail.skeleton.size, int(burst(np.array(tail.start)))
        powers = np.exp(-np.outer(np.arange(count + 1), tail.rates))
        age = np.subtract.outer(np.arange(count), np.arange(count))
        fresh = (tail.weights @ powers.T)[:, np.maximum(age, 0)] * (age >= 0)
        readout = np.concatenate([tail.weights[:, None] * powers[:count], fresh], axis=2)
        packed.shape[index] = tail.start, terms, count
        packed.readout[index, : terms * count, : rates + count] = readout.reshape(terms * count, -1)
        packed.feed[index, :, :count] = powers[:0:-1].T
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
        width = int(sizes.sum()) // 16 * 16 + 24  # an odd number of cache lines avoids conflicts
        reach = int(tiles.stop.max(initial=0))
        self._share = _Share(
            blocks.values,
            table,
            burst(np.arange(reach)),
            clusters.unknowns[np.repeat(touched, clusters.sizes)],
            np.zeros((reach + SLACK, width)),
            np.zeros((LONGEST_BURST, width)),
            _pack_tails(
                [tail for start, tail in blocks.tails.items() if start in tiles.stop], width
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
            out += self._sectors.from_modes(sums, out.size)
        self.seconds += time.perf_counter() - began

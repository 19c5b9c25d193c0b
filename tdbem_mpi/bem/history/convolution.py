"""One rank's share of the history sum, the sum over l >= 1 of S(l) x(n - l).

A lag of at least b needs only steps that are b or more old, so it acts on the next b steps at
once, as a matrix-matrix product: a burst. A tail's matrices act in the same way on its moments.
"""

from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.bem.history.compression import Blocks, burst_of
from tdbem_mpi.bem.history.packed_tiles import add_lag_moments, apply, memory_of
from tdbem_mpi.bem.history.tiling import MAX_STEPS_PER_PRODUCT
from tdbem_mpi.bem.tail import advance_moments, make_recurrence
from tdbem_mpi.runtime.compiled import inner, kernel, runtime_int
from tdbem_mpi.runtime.simd import Stack, Upcoming, aligned_zeros, odd_lines, stack

SLACK = 128  # steps between two shifts of the window of recent steps
PENDING = MAX_STEPS_PER_PRODUCT + 8


class Window(NamedTuple):
    recent: Floats  # (unknowns, steps)
    spans: Floats  # (unknowns, 2 LONGEST_BURST or more): the sources of a linear part
    scratch: Floats  # for factored parts


@inner
def _add_up_span(part: Any, top: int, rows: int, count: int, now: int, window: Window) -> None:
    """For some rows and the next `count` steps n, the sums of x(n - l) and (l - lag) x(n - l) over
    a linear part's lags.
    """
    recent = window.recent
    newest = now - part.lag
    for i in range(top, top + rows):
        plain = ramp = 0.0
        for age in range(part.span):
            plain += recent[i, newest - age]
            ramp += age * recent[i, newest - age]
        for step in range(count):
            window.spans[i, step] = plain
            window.spans[i, MAX_STEPS_PER_PRODUCT + step] = ramp
            leaving = recent[i, newest + step + 1 - part.span]
            ramp += plain - part.span * leaving
            plain += recent[i, newest + step + 1] - leaving


@inner
def _apply_lags(
    part: Any, reached: int, count: int, now: int, window: Window, sums: Stack, upcoming: Upcoming
) -> int:
    """For `count` steps from the column `now` on. Lags from `reached` on meet only zeros."""
    source = stack(window.recent, now - part.lag, window.recent.shape[1], -1)
    depth = min(part.depth, reached - part.lag)
    if depth <= 0:
        return 0
    if part.span:
        _add_up_span(part, part.top, part.height, count, now, window)
        _add_up_span(part, part.left, part.breadth, count, now, window)
        source = stack(window.spans, 0, window.spans.shape[1], MAX_STEPS_PER_PRODUCT)
    return apply(part, depth, count, source, sums, window.scratch, upcoming)


@kernel
def _advance(
    parts: Any,
    n: int,
    left: int,
    now: int,
    last: Floats,
    window: Window,
    pending: Floats,
    out: Floats,
) -> int:
    """Take in x(n - 1), apply the `parts` that are due, and put the sum of step n in `out`."""
    recent = window.recent
    for i in range(last.size):
        recent[i, now - 1] = last[i]
    target = n % MAX_STEPS_PER_PRODUCT
    done = 0
    sums = stack(pending, target, PENDING, 0)
    for index in range(len(parts)):
        part = parts[index]
        upcoming = memory_of(parts[min(index + 1, len(parts) - 1)])
        if n % part.burst or not left:
            break
        count = min(part.burst, left)
        done += _apply_lags(part, n + count, count, now, window, sums, upcoming)
    for i in range(last.size):
        out[i] = pending[i, target]
        pending[i, target] = 0.0
    if (n + 1) % SLACK == 0:
        for i in range(last.size):
            for column in range(now + 1 - SLACK):
                recent[i, column] = recent[i, column + SLACK]
    return done


@kernel
def _apply_all(
    parts: Any, source: Floats, count: int, sums: Floats, target: int, scratch: Floats, tail: bool
) -> int:
    """Apply the parts of a `tail` to its moments, or else other parts to a constant history."""
    done = 0
    out = stack(sums, target, sums.shape[1], 0)
    for part in parts:
        columns = part.burst * tail  # from one matrix's source to the next one's
        given = stack(source, part.term * columns, source.shape[1], columns)
        nothing = Upcoming(part.address, runtime_int(0))
        done += apply(part, part.depth, count, given, out, scratch, nothing)
    return done


class Convolution:
    """Holds the recent steps and the tails' state; neither grows with the end time."""

    def __init__(self, blocks: Blocks, size: int) -> None:
        """`size` is the number of unknowns that the blocks' parts touch."""
        self.blocks = blocks
        self.multiplications = 0
        parts = blocks.parts
        lags = parts[parts["term"] < 0]
        late = parts[parts["term"] >= 0]
        self._lags = lags[np.argsort(lags["burst"], kind="stable")]
        self._tails = [
            (make_recurrence(tail, burst_of(start - 1), size), late[late["lag"] == start])
            for start, tail in blocks.tails.items()
        ]
        ends = lags["lag"] + np.maximum(lags["depth"], lags["span"])
        self._reach = max([int(ends.max(initial=1)), *blocks.tails])
        self._recent = aligned_zeros((size, odd_lines(self._reach + SLACK)))
        self._pending = aligned_zeros((size, PENDING))
        width = MAX_STEPS_PER_PRODUCT * max(
            (tail.depth for tail in blocks.tails.values()), default=0
        )
        self._moments = aligned_zeros((size, odd_lines(width)))
        widest = max(width, int(lags["depth"].max(initial=0))) + 3 * MAX_STEPS_PER_PRODUCT
        rank = np.maximum(parts["row_rank"], parts["column_rank"]).max(initial=0)
        self._scratch = aligned_zeros((widest * rank,))
        spans = aligned_zeros(
            (size * bool(lags["span"].any()), odd_lines(2 * MAX_STEPS_PER_PRODUCT))
        )
        self._window = Window(self._recent, spans, self._scratch)

    def reset(self) -> None:
        for array in (self._recent, self._pending, *(tail.state for tail, _ in self._tails)):
            array[:] = 0

    def advance(self, n: int, left: int, last: Floats, out: Floats) -> None:
        """As `Store.advance`."""
        now, done = self._reach + n % SLACK, 0  # the column that step n would have
        pending = self._pending
        scratch = self._scratch
        for tail, parts in self._tails:
            if n % tail.burst == 0 and n + tail.burst > tail.start:
                done += advance_moments(tail, self._recent, now, self._moments)
                if count := min(tail.burst, left):
                    target = n % MAX_STEPS_PER_PRODUCT
                    done += _apply_all(parts, self._moments, count, pending, target, scratch, True)
        done += _advance(self._lags, n, left, now, last, self._window, pending, out)
        self.multiplications += done

    def steady_sums(self, x: Floats, horizon: int) -> Floats:
        """As `Store.steady_sums`."""
        size, count = x.shape
        sums = np.zeros((2, size, count))
        padded = np.pad(x, ((0, 0), (0, 8)))
        _apply_all(self._lags, padded, count, sums[1], 0, self._scratch, False)
        for recurrence, parts in self._tails:
            tail = self.blocks.tails[recurrence.start]
            moments = self._moments[:, : tail.depth * recurrence.burst].reshape(
                size, tail.depth, -1
            )
            for first in range(0, count, recurrence.burst):
                some = x[:, None, first : first + recurrence.burst]
                for out, factors, own in (
                    (sums[0], 1, parts[parts["term"] == 0]),
                    (sums[1], tail.sums(horizon)[:, None], parts),
                ):
                    moments[..., : some.shape[2]] = factors * some
                    _apply_all(own, self._moments, some.shape[2], out, first, self._scratch, True)
        return sums

    def lag_moments(self, x: Floats) -> Floats:
        """The sums over l >= 1 of S(l) x and of l S(l) x, (2, size, count), for blocks without a
        tail and without factors.
        """
        sums = np.zeros((2, *x.shape))
        largest = self._lags["height"] * self._lags["breadth"]
        room = np.empty(2 * largest.max(initial=0))
        weights = np.empty((self._reach + 1, 2))
        add_lag_moments(self._lags, np.ascontiguousarray(x), weights, room, sums)
        return sums

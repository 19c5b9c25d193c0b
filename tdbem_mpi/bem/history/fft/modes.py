"""The history sum of wave vectors, each of which is on its own.

Eight of them form a chunk, and share a vector register. As in convolution.py, a lag of at least b
acts on b steps at once. A step has two rows: the real part, and the imaginary part.

The transform and the lags that a run on a lattice needs, and their memory. It starts no MPI.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft

from tdbem_mpi.arrays import Complexes, Floats, Ints
from tdbem_mpi.bem.history.compression import spatial_tolerance
from tdbem_mpi.bem.history.fft.lattice import Lattice, Size
from tdbem_mpi.bem.history.tiling import tail_start
from tdbem_mpi.bem.tail import Tail
from tdbem_mpi.model.case import Method
from tdbem_mpi.runtime.compiled import inlined, inner, kernel, runtime_int
from tdbem_mpi.runtime.lanes import WIDTH, add_to, leading, load
from tdbem_mpi.runtime.simd import Stack, aligned_zeros, shifted, stack

BURST = 32  # the longest; later lags may be in single precision
SLACK = 2 * BURST  # steps between two shifts of the window of recent steps


class Modes(NamedTuple):
    terms: Ints  # (terms, 2): the channels that each couples
    phases: Complexes  # (channels, modes)
    early: Floats  # (chunks, terms, BURST, WIDTH): the symbols by lag
    late: Floats  # (chunks, terms, later lags, WIDTH)
    scratch: Floats  # (later lags, WIDTH): one term's, in double precision
    recent: Floats  # (chunks, channels, 2 * steps, WIDTH)
    pending: Floats  # (chunks, channels, 2 * BURST, WIDTH): the sums of the next steps
    # With S(l) = sum_j tail[j] decay[j]^(l - start), the state is the sum of the steps up to
    # n - start, each times that power.
    decay: Floats  # (exponentials,)
    tail: Floats  # (chunks, terms, exponentials, WIDTH)
    state: Floats  # (chunks, channels, 2 * exponentials, WIDTH)


def window_length(lags: int, steps: int) -> int:
    """The steps that are kept; the first BURST start as zeros."""
    return BURST + min(max(lags, BURST) + SLACK, steps + BURST)


def make_modes(
    terms: Ints, phases: Complexes, lags: int, steps: int, tail: Tail | None, single: bool
) -> Modes:
    """With symbols of zero. The tail starts at `lags`."""
    channels = len(phases)
    chunks = -(-phases.shape[1] // WIDTH)
    later = max(lags - BURST, 0)
    rates = np.r_[0, tail.rates] if tail else np.zeros(0)

    def rows(outer: int, count: int) -> Floats:
        return aligned_zeros((chunks, outer, count, WIDTH))

    return Modes(
        terms,
        phases,
        rows(len(terms), BURST),
        np.zeros((chunks, len(terms), later, WIDTH), np.float32 if single else float),
        aligned_zeros((later, WIDTH)),
        rows(channels, 2 * window_length(lags, steps)),
        rows(channels, 2 * BURST),
        np.exp(-rates),
        rows(len(terms), rates.size),
        rows(channels, 2 * rates.size),
    )


@inlined
def _rows(array: Floats, chunk: int, index: int, row: int) -> Stack:
    """Those of array[chunk, index], from `row` on."""
    return stack(array, ((chunk * array.shape[1] + index) * array.shape[2] + row) * WIDTH, WIDTH, 0)


@inner
def _add_four_steps(symbols: Stack, count: int, source: Stack, sums: Stack) -> None:
    """sums[r] += the sum over l < count of symbols[l] source[r - 2 l], for r < 8.

    Eight sums hide the time that each addition takes, and each lag loads only one new step.
    """
    a = b = c = d = e = f = g = h = leading(0)
    x2 = load(source, 2)
    x3 = load(source, 3)
    x4 = load(source, 4)
    x5 = load(source, 5)
    x6 = load(source, 6)
    x7 = load(source, 7)
    for lag in range(count):
        factor = load(symbols, lag)
        x0 = load(source, -2 * lag)
        x1 = load(source, 1 - 2 * lag)
        a = a + factor * x0
        b = b + factor * x1
        c = c + factor * x2
        d = d + factor * x3
        e = e + factor * x4
        f = f + factor * x5
        g = g + factor * x6
        h = h + factor * x7
        x2, x3, x4, x5, x6, x7 = x0, x1, x2, x3, x4, x5
    for row, total in enumerate((a, b, c, d, e, f, g, h)):
        add_to(sums, row, total)


@inner
def _add_lags(symbols: Stack, count: int, source: Stack, back: int, sums: Stack, rows: int) -> None:
    """sums[r] += the sum over l < count of symbols[l] source[r - back l], for r < rows.

    With eight `rows` or more, `back` is 2.
    """
    for row in range(0, rows - 7, 8):
        _add_four_steps(symbols, count, shifted(source, row * WIDTH), shifted(sums, row * WIDTH))
    for row in range(rows // 8 * 8, rows, 2):
        a = b = leading(0)
        for lag in range(count):
            factor = load(symbols, lag)
            x = shifted(source, (row - back * lag) * WIDTH)
            a = a + factor * load(x, 0)
            b = b + factor * load(x, 1)
        add_to(sums, row, a)
        add_to(sums, row + 1, b)


@inlined
def _add_term(
    modes: Modes,
    chunk: int,
    term: int,
    symbols: tuple[Stack, int],
    source: tuple[Floats, int, int],
    steps: tuple[int, int],
) -> None:
    """One term and its transpose. The `symbols` come with their count, the `source` with its first
    row and the rows from one lag back to the next, and the pending `steps` as first and count.
    """
    i = modes.terms[term, 0]
    j = modes.terms[term, 1]
    for _ in range(1 + (i != j)):
        given = _rows(source[0], chunk, j, source[1])
        sums = _rows(modes.pending, chunk, i, 2 * steps[0])
        _add_lags(symbols[0], symbols[1], given, source[2], sums, 2 * steps[1])
        i, j = j, i


@inlined
def _add_burst(modes: Modes, chunk: int, burst: int, stop: int, now: int, target: int) -> None:
    """The lags from `burst` to `stop`, for `burst` steps from the column `now` on."""
    source = modes.recent, 2 * (now - burst), runtime_int(2)
    for term in range(len(modes.terms)):
        symbols = _rows(modes.early, chunk, term, burst)
        if burst == BURST:
            late = modes.late[chunk, term]
            symbols = stack(modes.scratch, 0, WIDTH, 0)
            for lag in range(stop - BURST):
                for lane in range(WIDTH):
                    modes.scratch[lag, lane] = late[lag, lane]
        _add_term(modes, chunk, term, (symbols, stop - burst), source, (target, burst))


@inlined
def _feed_tail(modes: Modes, chunk: int, column: int) -> None:
    """Take in the step that has just reached the tail's start."""
    for channel in range(modes.state.shape[1]):
        state = modes.state[chunk, channel]
        leaving = modes.recent[chunk, channel]
        for row in range(len(state)):
            for lane in range(WIDTH):
                state[row, lane] *= modes.decay[row // 2]
                state[row, lane] += leaving[2 * column + row % 2, lane]


@inner
def _shift_window(recent: Floats, chunk: int) -> None:
    """Drop the oldest SLACK steps."""
    for channel, row in np.ndindex(recent.shape[1], recent.shape[2] - 2 * SLACK):
        for lane in range(WIDTH):
            recent[chunk, channel, row, lane] = recent[chunk, channel, row + 2 * SLACK, lane]


@inlined
def _take_in(modes: Modes, chunk: int, spectrum: Complexes, column: int) -> None:
    first = chunk * WIDTH
    for channel in range(len(spectrum)):
        for lane in range(min(WIDTH, spectrum.shape[1] - first)):
            value = spectrum[channel, first + lane] * modes.phases[channel, first + lane]
            modes.recent[chunk, channel, 2 * column, lane] = value.real
            modes.recent[chunk, channel, 2 * column + 1, lane] = value.imag


@inlined
def _give_out(modes: Modes, chunk: int, target: int, out: Complexes) -> None:
    first = chunk * WIDTH
    for channel in range(len(out)):
        sums = modes.pending[chunk, channel]
        for lane in range(min(WIDTH, out.shape[1] - first)):
            value = complex(sums[2 * target, lane], sums[2 * target + 1, lane])
            out[channel, first + lane] = value * modes.phases[channel, first + lane].conjugate()
            sums[2 * target, lane] = sums[2 * target + 1, lane] = 0.0


@inlined
def _add_due(modes: Modes, chunk: int, n: int, now: int, lags: int) -> None:
    """The tail, and the bursts that start at step n."""
    target = n % BURST
    burst = 1
    for term in range(len(modes.terms) if n >= lags else 0):
        symbols = _rows(modes.tail, chunk, term, runtime_int(0)), modes.decay.size
        _add_term(
            modes,
            chunk,
            term,
            symbols,
            (modes.state, runtime_int(0), runtime_int(-2)),
            (target, runtime_int(1)),
        )
    while burst <= BURST and n % burst == 0:
        stop = min(lags, n + burst, lags if burst == BURST else 2 * burst)
        _add_burst(modes, chunk, burst, stop, now, target)
        burst *= 2


@kernel
def advance(
    modes: Modes, n: int, now: int, lags: int, due: bool, spectrum: Complexes, out: Complexes
) -> int:
    """Take in the transform (channels, modes) of x(n - 1). If step n's sum is `due`, put its
    transform in `out`, which may be the same array. Step n has the window's column `now`.
    Return that of the next step.
    """
    full = 2 * now == modes.recent.shape[2]
    for chunk in range(len(modes.recent)):
        _take_in(modes, chunk, spectrum, now - 1)
        if n >= lags:
            _feed_tail(modes, chunk, now - lags)
        if due:
            _add_due(modes, chunk, n, now, lags)
        _give_out(modes, chunk, n % BURST, out)
        if full:
            _shift_window(modes.recent, chunk)
    return now + 1 - SLACK * full


_EXPONENTIALS = 60  # of a tail, at most
_WORTH_A_TAIL = 300  # lags; fewer are quicker one by one
_TRANSFORMS = 12  # arrays of a step's transforms that exist at once
_VECTORS = 70  # of the unknowns, in the iterations with the first block in space
_SET_UP = 150e6  # bytes on each rank, for a batch of patches or of transforms


@dataclass(frozen=True)
class Plan:
    reach: Size  # of the P front by the last step
    size: Size  # so much padding keeps the images of a periodic grid out of reach
    settled: int
    lags: int  # that are stored one by one
    single: bool  # whether late lags are in single precision


def make_plan(lattice: Lattice, steps: int, compression: float) -> Plan:
    reach = lattice.reach(steps)
    settled = int(tail_start(lattice.diameter, lattice.cs))
    rows = scipy.fft.next_fast_len(lattice.shape[0] + reach[0])
    columns = scipy.fft.next_fast_len(lattice.shape[1] + reach[1], real=True)
    ends = lattice.dimension == 3 or (bool(compression) and steps > settled + _WORTH_A_TAIL)
    lags = min(settled, steps) if ends else steps
    single = bool(spatial_tolerance(compression, lattice.numbers.size))
    return Plan(reach, (rows, columns), settled, lags, single)


def lattice_footprint(lattice: Lattice, steps: int, method: Method) -> tuple[float, float]:
    """Bytes that the ranks share, and bytes on each rank."""
    plan = make_plan(lattice, steps, method.compression)
    modes = plan.size[0] * (plan.size[1] // 2 + 1)
    tail = _EXPONENTIALS * (lattice.dimension == 2 and plan.lags < steps)
    symbols = 8 * (BURST + tail) + (4 if plan.single else 8) * max(plan.lags - BURST, 0)
    history = 16 * (window_length(plan.lags, steps) + BURST + tail + _TRANSFORMS)
    stored = modes * (len(lattice.terms) * symbols + lattice.channels * history)
    return stored + 8 * _VECTORS * lattice.numbers.size, _SET_UP

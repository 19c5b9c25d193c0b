"""The arithmetic of the Toeplitz history sum on a lattice, where the wave vectors are uncoupled.

A chunk is WIDTH wave vectors, which fill one vector register. A step of a chunk takes two rows of
WIDTH numbers: the real part, and the imaginary part. As for tiles, a lag of at least b adds to the
sums of b steps at once.

The kernels address those rows through `MatrixView`s of runtime/simd.py. All of them point into the
arrays of a `Modes`, which the `LatticeStore` keeps alive.
"""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Complexes, Floats, Ints
from tdbem_mpi.bem.history.tiling import MAX_STEPS_PER_PRODUCT
from tdbem_mpi.bem.tail import Tail
from tdbem_mpi.runtime.compiled import inlined, inner, kernel, runtime_int
from tdbem_mpi.runtime.lanes import WIDTH, add_to, leading_ones, load
from tdbem_mpi.runtime.simd import MatrixView, aligned_zeros, shifted, view_of

# These lags are kept in double precision. All later ones serve this many steps in one product.
EARLY_LAGS = MAX_STEPS_PER_PRODUCT
FIRST_COLUMN = EARLY_LAGS + 1  # the window's column for step 1; zeros stand before step 0
_WINDOW_SHIFT = 2 * EARLY_LAGS  # the window of recent steps moves on by this many at a time


class Modes(NamedTuple):
    """The symbols of one rank's wave vectors, and the state of their history sums."""

    terms: Ints  # (terms, 2): the two channels that each term of a symbol couples
    phases: Complexes  # (channels, wave vectors): from a transform to the basis of real symbols
    early: Floats  # (chunks, terms, EARLY_LAGS, WIDTH): the symbols of the early lags
    late: Floats  # (chunks, terms, later lags, WIDTH), perhaps in single precision
    scratch: Floats  # (later lags, WIDTH): one term of `late`, in double precision
    recent: Floats  # (chunks, channels, 2 * steps, WIDTH): the window of recent steps
    pending: Floats  # (chunks, channels, 2 * EARLY_LAGS, WIDTH): the sums of the next steps
    # In the tail, S(l) = sum_j tail[j] decay[j]^(l - start). State j is the sum of the steps
    # x(n - l) with l >= start, each times that power.
    decay: Floats  # (exponentials,)
    tail: Floats  # (chunks, terms, exponentials, WIDTH)
    state: Floats  # (chunks, channels, 2 * exponentials, WIDTH)


def window_length(lags: int, steps: int) -> int:
    """Return how many recent steps are held, for so many stored `lags` in a run of `steps`."""
    return EARLY_LAGS + min(max(lags, EARLY_LAGS) + _WINDOW_SHIFT, steps + EARLY_LAGS)


def make_modes(
    terms: Ints, phases: Complexes, lags: int, steps: int, tail: Tail | None, single_precision: bool
) -> Modes:
    """Allocate `Modes` with zero symbols and history, for `lags` stored lags in a run of `steps`.

    Any `tail` starts at the lag `lags`. `single_precision` applies to the late lags alone.
    """
    channels = len(phases)
    chunks = -(-phases.shape[1] // WIDTH)
    late_lags = max(lags - EARLY_LAGS, 0)
    late_type = np.float32 if single_precision else float
    rates = np.r_[0, tail.rates] if tail else np.zeros(0)
    return Modes(
        terms=terms,
        phases=phases,
        early=aligned_zeros((chunks, len(terms), EARLY_LAGS, WIDTH)),
        late=np.zeros((chunks, len(terms), late_lags, WIDTH), late_type),
        scratch=aligned_zeros((late_lags, WIDTH)),
        recent=aligned_zeros((chunks, channels, 2 * window_length(lags, steps), WIDTH)),
        pending=aligned_zeros((chunks, channels, 2 * EARLY_LAGS, WIDTH)),
        decay=np.exp(-rates),
        tail=aligned_zeros((chunks, len(terms), rates.size, WIDTH)),
        state=aligned_zeros((chunks, channels, 2 * rates.size, WIDTH)),
    )


@inlined
def _rows(array: Floats, chunk: int, index: int, row: int) -> MatrixView:
    """Return a `MatrixView` that points to array[chunk, index, row], and the rows around it."""
    return view_of(
        array, ((chunk * array.shape[1] + index) * array.shape[2] + row) * WIDTH, WIDTH, 0
    )


@inner
def _add_four_steps(symbols: MatrixView, count: int, source: MatrixView, sums: MatrixView) -> None:
    """Add the sum over l < count of symbols[l] source[r - 2 l] to sums[r], for the rows r < 8.

    Eight independent sums hide the latency of an addition, and each lag loads only one new step.
    """
    a = b = c = d = e = f = g = h = leading_ones(0)  # vectors of zeros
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
def _add_lags(
    symbols: MatrixView, count: int, source: MatrixView, back: int, sums: MatrixView, rows: int
) -> None:
    """Add the sum over l < count of symbols[l] source[r - back l] to sums[r], for r < rows.

    `back` is the number of rows of `source` from one lag to the next; a step has two, its real and
    imaginary parts. With eight `rows` or more, `back` must be 2.
    """
    for row in range(0, rows - 7, 8):
        _add_four_steps(symbols, count, shifted(source, row * WIDTH), shifted(sums, row * WIDTH))
    for row in range(rows // 8 * 8, rows, 2):
        real = imaginary = leading_ones(0)
        for lag in range(count):
            factor = load(symbols, lag)
            x = shifted(source, (row - back * lag) * WIDTH)
            real = real + factor * load(x, 0)
            imaginary = imaginary + factor * load(x, 1)
        add_to(sums, row, real)
        add_to(sums, row + 1, imaginary)


@inlined
def _add_term(
    modes: Modes,
    chunk: int,
    term: int,
    symbols: tuple[MatrixView, int],
    source: tuple[Floats, int, int],
    steps: tuple[int, int],
) -> None:
    """Add the products with the entries (i, j) and (j, i) of some symbols to the pending sums.

    `term` selects the channels i and j, and `chunk` the wave vectors. `symbols` holds a view with
    one row for each symbol, and the number of symbols. `source` holds the array that they act on,
    the row that the first symbol reads, and by how many rows each next symbol reads further back.
    `steps` holds the first pending step to add to, and the number of steps.
    """
    i = modes.terms[term, 0]
    j = modes.terms[term, 1]
    products = 1 if i == j else 2
    for _ in range(products):
        read = _rows(source[0], chunk, j, source[1])
        sums = _rows(modes.pending, chunk, i, 2 * steps[0])
        _add_lags(symbols[0], symbols[1], read, source[2], sums, 2 * steps[1])
        i, j = j, i


@inlined
def _add_lag_range(modes: Modes, chunk: int, first: int, stop: int, now: int, target: int) -> None:
    """Add the lags from `first` to before `stop` to the pending sums of the next `first` steps.

    The first of those steps has the window's column `now`, and the pending slot `target`.
    """
    source = modes.recent, 2 * (now - first), runtime_int(2)
    for term in range(len(modes.terms)):
        symbols = _rows(modes.early, chunk, term, first)
        if first == EARLY_LAGS:
            late = modes.late[chunk, term]
            symbols = view_of(modes.scratch, 0, WIDTH, 0)
            for lag in range(stop - EARLY_LAGS):
                for lane in range(WIDTH):
                    modes.scratch[lag, lane] = late[lag, lane]
        _add_term(modes, chunk, term, (symbols, stop - first), source, (target, first))


@inlined
def _feed_tail(modes: Modes, chunk: int, column: int) -> None:
    """Let the tail's state decay by one step, and add the step in the window's `column` to it."""
    for channel in range(modes.state.shape[1]):
        state = modes.state[chunk, channel]
        recent = modes.recent[chunk, channel]
        for row in range(len(state)):
            for lane in range(WIDTH):
                state[row, lane] *= modes.decay[row // 2]
                state[row, lane] += recent[2 * column + row % 2, lane]


@inner
def _shift_window(recent: Floats, chunk: int) -> None:
    """Drop the oldest _WINDOW_SHIFT steps from a chunk's window."""
    for channel, row in np.ndindex(recent.shape[1], recent.shape[2] - 2 * _WINDOW_SHIFT):
        for lane in range(WIDTH):
            later = recent[chunk, channel, row + 2 * _WINDOW_SHIFT, lane]
            recent[chunk, channel, row, lane] = later


@inlined
def _record_step(modes: Modes, chunk: int, spectrum: Complexes, column: int) -> None:
    """Copy one `chunk` of wave vectors of a step's transform into the window's `column`.

    The values are multiplied by the phases, which gives the basis in which the symbols are real.
    """
    first = chunk * WIDTH
    for channel in range(len(spectrum)):
        for lane in range(min(WIDTH, spectrum.shape[1] - first)):
            value = spectrum[channel, first + lane] * modes.phases[channel, first + lane]
            modes.recent[chunk, channel, 2 * column, lane] = value.real
            modes.recent[chunk, channel, 2 * column + 1, lane] = value.imag


@inlined
def _take_sum(modes: Modes, chunk: int, target: int, out: Complexes) -> None:
    """Move a chunk's pending sum from the slot `target` into the transform `out`."""
    first = chunk * WIDTH
    for channel in range(len(out)):
        sums = modes.pending[chunk, channel]
        for lane in range(min(WIDTH, out.shape[1] - first)):
            value = complex(sums[2 * target, lane], sums[2 * target + 1, lane])
            out[channel, first + lane] = value * modes.phases[channel, first + lane].conjugate()
            sums[2 * target, lane] = sums[2 * target + 1, lane] = 0.0


@inlined
def _add_due_products(modes: Modes, chunk: int, n: int, now: int, lags: int) -> None:
    """Add the tail to the sum of step n, and each range of lags whose product is due at step n.

    The ranges start at the lags 1, 2, 4, ... EARLY_LAGS. Each is due when its start divides n.
    Step n has the window's column `now`, and `lags` is the number of stored lags.
    """
    target = n % EARLY_LAGS
    if n >= lags:
        source = modes.state, runtime_int(0), runtime_int(-2)
        for term in range(len(modes.terms)):
            symbols = _rows(modes.tail, chunk, term, runtime_int(0)), modes.decay.size
            _add_term(modes, chunk, term, symbols, source, (target, runtime_int(1)))
    first = 1
    while first <= EARLY_LAGS and n % first == 0:
        stop = min(lags, n + first, lags if first == EARLY_LAGS else 2 * first)
        _add_lag_range(modes, chunk, first, stop, now, target)
        first *= 2


@kernel
def advance_modes(
    modes: Modes, n: int, now: int, lags: int, needed: bool, spectrum: Complexes, out: Complexes
) -> int:
    """Record the transform of x(n - 1), and if `needed` put that of step n's history sum in `out`.

    `spectrum` and `out` are (channels, wave vectors), and may be one array. `lags` is the number
    of stored lags. Step n has the window's column `now`; return the column of step n + 1.
    """
    window_is_full = 2 * now == modes.recent.shape[2]
    for chunk in range(len(modes.recent)):
        _record_step(modes, chunk, spectrum, now - 1)
        if n >= lags:
            _feed_tail(modes, chunk, now - lags)
        if needed:
            _add_due_products(modes, chunk, n, now, lags)
        _take_sum(modes, chunk, n % EARLY_LAGS, out)
        if window_is_full:
            _shift_window(modes.recent, chunk)
    if window_is_full:
        return now + 1 - _WINDOW_SHIFT
    return now + 1

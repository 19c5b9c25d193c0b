"""2D only: the tail of the Toeplitz blocks, which is all lags after the S front, in a few matrices.

Once the S front has passed, S(l) = S(infinity) + sum_k C_k phi_k(l). Each phi_k is a sum of
decaying exponentials. So its convolution with the history, which is called a moment, follows from
a recurrence, and the cost of a step does not grow with time.

The 3D blocks have no tail. `tail_start` also serves there, as a lag by which they have ended.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.runtime.compiled import kernel
from tdbem_mpi.runtime.simd import ProductShape, add_products, set_products, view_of

TAIL_MARGIN = 3  # lags from the last S front to the start of a tail, so that the tail is smooth
_ROWS_AT_ONCE = 24  # few enough dofs to stay in the cache for the recurrence's three products


def tail_start(farthest: Floats | float, cs: float) -> Ints:
    """Return the first lag that may belong to the tail: shortly after a front reaches `farthest`.

    `farthest` is a distance in units of cP dt, and `cs` is the speed of that front over cP.
    """
    return np.asarray(np.ceil(farthest / cs - 1e-7) + TAIL_MARGIN, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Tail:
    """The functions of the lag in which the blocks are expanded from the lag `start` on:

    phi_k(l) = sum_j weights[k, j] exp(-rates[j] (l - start)).
    """

    start: int
    rates: Floats  # (exponentials,)
    weights: Floats  # (terms, exponentials)
    # The matrices C_k follow from the blocks at a few lags: C = mixing @ (S(skeleton) - S(inf)).
    skeleton: Ints  # (terms,)
    mixing: Floats  # (terms, terms)

    @staticmethod
    def static(start: int) -> "Tail":
        """Return the tail that has only the static limit S(infinity), and no decaying terms."""
        empty = np.zeros((0, 0))
        return Tail(start, np.zeros(0), empty, np.zeros(0, np.int64), empty)

    @property
    def depth(self) -> int:
        """The number of the tail's matrices: the static limit, and one for each decaying term."""
        return 1 + self.skeleton.size

    def basis(self, lags: Ints) -> Floats:
        """Return the factor (depth, lags) of each tail matrix: 1, then the decaying functions."""
        decaying = self.weights @ np.exp(-np.outer(self.rates, lags - self.start))
        return np.vstack([np.ones(lags.size), decaying])

    def sums(self, end: int) -> Floats:
        """Return the sums (depth,) of `basis` over the lags from `start` to before `end`.

        From the sum of the constant 1, which grows without bound, end - 1/2 is subtracted.
        """
        series = np.expm1(-self.rates * (end - self.start)) / np.expm1(-self.rates)
        return np.r_[0.5 - self.start, self.weights @ series]


class Recurrence(NamedTuple):
    """The state of a recursive convolution with a tail, and the matrices that advance it.

    They advance it by `steps` steps at once. A "moment" is the convolution of the dofs' history x
    with one function of the tail. Before step n, the state of exponential j is the sum of
    exp(-rate_j (n - start - m)) x(m) over m < n - start. Exponential 0 has the rate 0, and serves
    the static limit.
    """

    start: int  # the tail's first lag
    steps: int
    readout: Floats  # (exponentials, depth, steps): from the state to the moments
    response: Floats  # (steps, depth, steps): from the steps that enter the tail to the moments
    feed: Floats  # (steps, exponentials): from those steps to the next state
    decay: Floats  # (exponentials,): from the state to the next state
    state: Floats  # (dofs, exponentials)


def make_recurrence(tail: Tail, steps: int, dofs: int) -> Recurrence:
    """Return the recurrence that advances a tail's moments by `steps` steps, starting from rest."""
    weights = np.zeros((tail.depth, 1 + tail.rates.size))
    weights[0, 0] = 1
    weights[1:, 1:] = tail.weights
    powers = np.exp(-np.outer(np.arange(steps + 1), np.r_[0, tail.rates]))
    age = np.arange(steps) - np.arange(steps)[:, None]  # of the row's step, at the column's step
    response = np.where(age >= 0, (weights @ powers.T)[:, np.maximum(age, 0)], 0.0)
    return Recurrence(
        start=tail.start,
        steps=steps,
        readout=np.einsum("kj,tj->jkt", weights, powers[:steps]).copy(),
        response=response.transpose(1, 0, 2).copy(),
        feed=powers[:0:-1].copy(),
        decay=powers[steps].copy(),
        state=np.zeros((dofs, weights.shape[1])),
    )


@kernel
def advance_moments(tail: Recurrence, recent: Floats, now: int, moments: Floats) -> int:
    """Convolve the history with a tail's functions for `tail.steps` steps, and advance its state.

    `recent` (dofs, steps in the window) holds the latest history, and its column `now` belongs to
    the first of those steps. The convolutions go into `moments` (dofs, depth * steps or more).
    Every `MatrixView` here points into an argument. Return the number of multiplications.
    """
    size, rates = tail.state.shape
    steps = tail.steps
    width = tail.readout[0].size
    readout = view_of(tail.readout, 0, width, 0)
    response = view_of(tail.response, 0, width, 0)
    for top in range(0, size, _ROWS_AT_ONCE):
        rows = min(_ROWS_AT_ONCE, size - top)
        state = view_of(tail.state, top * rates, rates, 0)
        entering = view_of(recent, top * recent.shape[1] + now - tail.start, recent.shape[1], 0)
        out = view_of(moments, top * moments.shape[1], moments.shape[1], 0)
        set_products(state, readout, out, ProductShape(rows, rates, width, 1))
        add_products(entering, response, out, ProductShape(rows, steps, width, 1))
        for i in range(top, top + rows):
            for j in range(rates):
                tail.state[i, j] *= tail.decay[j]
        add_products(
            entering, view_of(tail.feed, 0, rates, 0), state, ProductShape(rows, steps, rates, 1)
        )
    return size * (width * (rates + steps) + steps * rates)

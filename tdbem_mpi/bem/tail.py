"""All late lags in a few matrices.

Once the S front has passed, S(l) = S(infinity) + sum_k C_k phi_k(l). Each phi_k is a sum of
exponentials, so its convolution with the history, the moment, follows from a recurrence.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.runtime.compiled import kernel
from tdbem_mpi.runtime.simd import Shape, add_products, set_products, stack


@dataclass(frozen=True, eq=False)
class Tail:
    """phi_k(l) = sum_j weights[k, j] exp(-rates[j] (l - start)), for l >= start."""

    start: int
    rates: Floats  # (exponentials,)
    weights: Floats  # (terms, exponentials)
    # The element pairs find C = mixing @ (S(skeleton) - S(infinity)).
    skeleton: Ints  # (terms,)
    mixing: Floats  # (terms, terms)

    @staticmethod
    def static(start: int) -> "Tail":
        """S(infinity) alone."""
        nothing = np.zeros((0, 0))
        return Tail(start, np.zeros(0), nothing, np.zeros(0, np.int64), nothing)

    @property
    def depth(self) -> int:
        """The number of matrices: S(infinity), and then the C_k."""
        return 1 + self.skeleton.size

    def basis(self, lags: Ints) -> Floats:
        """1, and then the phi_k: (depth, lags)."""
        decaying = self.weights @ np.exp(-np.outer(self.rates, lags - self.start))
        return np.vstack([np.ones(lags.size), decaying])

    def sums(self, end: int) -> Floats:
        """The sums of `basis` over the lags before `end`; for the 1, less end - 1/2."""
        series = np.expm1(-self.rates * (end - self.start)) / np.expm1(-self.rates)
        return np.r_[0.5 - self.start, self.weights @ series]


class Recurrence(NamedTuple):
    """Carries the moments of one tail on by a burst of steps.

    The state of exponential j is the sum of exp(-rate_j (n - start - m)) x(m), over m < n - start.
    Exponential 0 has the rate 0.
    """

    start: int
    burst: int
    readout: Floats  # (exponentials, depth, burst): from the state to the moments
    response: Floats  # (burst, depth, burst): from the burst's own steps to the moments
    feed: Floats  # (burst, exponentials): from those steps to the state
    decay: Floats  # (exponentials,)
    state: Floats  # (unknowns, exponentials)


def make_recurrence(tail: Tail, burst: int, dofs: int) -> Recurrence:
    weights = np.zeros((tail.depth, 1 + tail.rates.size))
    weights[0, 0] = 1
    weights[1:, 1:] = tail.weights
    powers = np.exp(-np.outer(np.arange(burst + 1), np.r_[0, tail.rates]))
    age = np.arange(burst) - np.arange(burst)[:, None]  # of the step in a row, at the column's
    response = (weights @ powers.T)[:, np.maximum(age, 0)] * (age >= 0)
    return Recurrence(
        tail.start,
        burst,
        np.einsum("kj,tj->jkt", weights, powers[:burst]).copy(),
        response.transpose(1, 0, 2).copy(),
        powers[:0:-1].copy(),
        powers[burst].copy(),
        np.zeros((dofs, weights.shape[1])),
    )


@kernel
def advance_moments(tail: Recurrence, recent: Floats, now: int, moments: Floats) -> int:
    """Fill `moments` (unknowns, depth * burst or more) for the burst that starts at the column
    `now` of `recent` (unknowns, steps). Return the number of multiplications.
    """
    size, rates = tail.state.shape
    burst = tail.burst
    width = tail.readout[0].size
    readout = stack(tail.readout, 0, width, 0)
    response = stack(tail.response, 0, width, 0)
    for top in range(0, size, 24):  # so few rows stay in the cache for all three products
        rows = min(24, size - top)
        state = stack(tail.state, top * rates, rates, 0)
        fresh = stack(recent, top * recent.shape[1] + now - tail.start, recent.shape[1], 0)
        out = stack(moments, top * moments.shape[1], moments.shape[1], 0)
        set_products(state, readout, out, Shape(rows, rates, width, 1))
        add_products(fresh, response, out, Shape(rows, burst, width, 1))
        for i in range(top, top + rows):
            for j in range(rates):
                tail.state[i, j] *= tail.decay[j]
        add_products(fresh, stack(tail.feed, 0, rates, 0), state, Shape(rows, burst, rates, 1))
    return size * (width * (rates + burst) + burst * rates)

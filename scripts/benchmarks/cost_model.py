"""The cost model: a run's time on many ranks, from measurements on a few.

The slowest rank computes for `repeated + divided / ranks` seconds, as in Amdahl's law. The messages
and bytes of a step grow as a power of the ranks. Their time is that of an assumed network, with
collective operations along a tree.
"""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats

LATENCY = 2e-6  # seconds
BANDWIDTH = 10e9  # bytes a second


class Amdahl(NamedTuple):
    repeated: float  # seconds that do not shrink with the ranks
    divided: float

    def seconds(self, ranks: Floats) -> Floats:
        return self.repeated + self.divided / ranks


def fit_amdahl(ranks: Floats, seconds: Floats) -> Amdahl:
    """Fit the law to the slowest rank's times, with the least relative error."""
    terms = np.column_stack([np.ones(ranks.size), 1 / ranks]) / seconds[:, None]
    return Amdahl(*np.linalg.lstsq(terms, np.ones(ranks.size), rcond=None)[0])


def network_seconds(measured: Floats, sent: Floats, ranks: Floats) -> Floats:
    """Predict the time of a step's communication on each number of `ranks`.

    `sent` (runs, 3) holds the messages, the collectives and the bytes of a step on the `measured`
    numbers of ranks. The last two runs give the power laws. Nothing is taken to shrink.
    """
    growth = np.log(np.maximum(sent[-1] / np.maximum(sent[-2], 1), 1))
    powers = growth / np.log(measured[-1] / measured[-2])
    messages, collectives, size = (sent[-1] * (ranks[:, None] / measured[-1]) ** powers).T
    return np.asarray(LATENCY * (messages + 2 * np.log2(ranks) * collectives) + size / BANDWIDTH)

"""The integrals over segments or triangles of any function of a plane wave's delay.

The delay s is linear on an element. A function g that is linear between whole s is a sum of hats,
so its mean against a shape function is exactly sum_k g(k) mean(N hat_k(s)), however sharp it is.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats

_GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5
_FLAT = 1e-6  # the span of the delay over a strip that lies along the front
_BATCH = 4096  # elements, to bound the memory


class _Strips(NamedTuple):
    """Parts of elements that a front sweeps from one end to the other: a whole segment, or a
    triangle from its apex to a base along the front.
    """

    delays: Floats  # (elements, strips, 2): at the ends
    shapes: Floats  # (elements, strips, 2, d): the means of N there, times the strip's share


def _strips(delays: Floats) -> _Strips:
    count, d = delays.shape
    if d == 2:
        return _Strips(delays[:, None], np.broadcast_to(np.eye(2), (count, 1, 2, 2)))
    order = delays.argsort(axis=1)
    ordered = np.take_along_axis(delays, order, axis=1)
    early, middle, late = np.eye(3)[order.T]
    span = ordered[:, 2:] - ordered[:, :1]
    share = (ordered[:, 1:2] - ordered[:, :1]) / np.where(span > 0, span, 1)
    base = (middle + (1 - share) * early + share * late) / 2
    shapes = np.array([share * [early, base], (1 - share) * [late, base]])
    return _Strips(ordered[:, [[0, 1], [2, 1]]], shapes.transpose(2, 0, 1, 3))


def _batch(delays: Floats, count: int) -> sp.csr_matrix:
    d, strips = delays.shape[1], _strips(delays)
    start, end = strips.delays.reshape(-1, 2).T
    span = np.where(abs(end - start) < _FLAT, _FLAT, end - start)
    # Whole delays cut each strip into pieces.
    first = np.minimum(start, start + span).astype(np.int64)
    last = np.minimum(np.maximum(start, start + span).astype(np.int64), count - 2)
    pieces = np.maximum(last - first + 1, 0)
    strip = np.repeat(np.arange(start.size), pieces)
    cell = np.arange(strip.size) + np.repeat(first + pieces - pieces.cumsum(), pieces)
    offset, span = start[strip] - cell, span[strip]
    low, high = (np.clip((edge - offset) / span, 0, 1) for edge in (0, 1))
    along = low + (high - low) * _GAUSS[:, None]  # (2, pieces): from the apex to the base
    weights = abs(high - low) / 2 * (2 * along) ** (d - 2)
    rise = offset + span * along
    values = np.array(
        [(weights * a * b).sum(axis=0) for a in (1 - along, along) for b in (1 - rise, rise)]
    )
    rows = 2 * strip + np.array([[0], [0], [1], [1]])
    columns = cell + np.array([[0], [1], [0], [1]])
    ends = sp.csr_matrix((values.ravel(), (rows.ravel(), columns.ravel())), (2 * start.size, count))
    blocks = strips.shapes.reshape(len(delays), -1, d).swapaxes(1, 2)
    own = np.arange(len(delays) + 1)
    return sp.bsr_matrix((blocks, own[:-1], own)).tocsr() @ ends


def hat_means(delays: Floats, count: int) -> sp.csr_matrix:
    """(elements * d, count): the mean of N_a hat_k over each element, for `delays` (elements, d)
    at its nodes. None may be negative, and what lies beyond the last hat's top is left out.
    """
    delays = np.minimum(delays, 1e9)  # an origin may lie any distance away
    parts = np.array_split(delays, 1 + len(delays) // _BATCH)
    return sp.vstack([_batch(part, count) for part in parts], format="csr")

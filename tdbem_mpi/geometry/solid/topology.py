"""Which triangles meet where. Edge k of a triangle runs from its corner k to the next."""

import numpy as np

from tdbem_mpi.arrays import Ints


def twins(elements: Ints) -> Ints:
    """For each edge (elements, 3), the opposite edge as 3 element + k, or -1 on a rim."""
    start, end = elements.ravel(), np.roll(elements, -1, axis=1).ravel()
    count = int(elements.max()) + 1
    keys, wanted = start * count + end, end * count + start
    order = np.argsort(keys)
    found = order[np.minimum(np.searchsorted(keys[order], wanted), keys.size - 1)]
    return np.where(keys[found] == wanted, found, -1).reshape(-1, 3)

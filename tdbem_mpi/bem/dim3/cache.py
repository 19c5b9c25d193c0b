"""A hash table from integer keys to arrays of floats, for use inside kernels."""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.runtime.compiled import inlined, inner
from tdbem_mpi.runtime.simd import aligned_empty

_SLOTS = 1 << 16
_GOLDEN = -7046029254386353131  # 2^64 over the golden ratio, as a signed integer: Fibonacci hashing


class KeyedCache(NamedTuple):
    """A hash table of float arrays, with open addressing. When it is full, it is emptied."""

    slots: Ints  # (slots, 2): a key or 0, and where its numbers start in the pool
    pool: Floats
    used: Ints  # (2,): slots, and numbers of the pool


def make_cache(numbers: int) -> KeyedCache:
    """An empty cache with a capacity of `numbers` floats."""
    pool = aligned_empty((numbers,))  # a small body uses so little that zeros would be costly
    return KeyedCache(np.zeros((_SLOTS, 2), np.int64), pool, np.zeros(2, np.int64))


@inner
def hashed(key: int, value: int) -> int:
    """Combine a value with a 64-bit key. Two different sequences collide once in 1e19 times."""
    product = (key ^ value) * _GOLDEN
    return product ^ (product >> 29 & (1 << 35) - 1)


@inlined
def reserve(cache: KeyedCache, key: int, numbers: int) -> tuple[int, bool]:
    """Find the array of `numbers` floats that belongs to a key, or allocate it.

    Return its start in `cache.pool`, and whether it is new, so that the caller must fill it.
    """
    key = hashed(key, 1) | 1
    slot = key >> 8 & _SLOTS - 1
    while cache.slots[slot, 0]:
        if cache.slots[slot, 0] == key:
            return cache.slots[slot, 1], False
        slot = (slot + 1) % _SLOTS
    if 2 * cache.used[0] > _SLOTS or cache.used[1] + numbers > cache.pool.size:
        for each in range(_SLOTS):
            cache.slots[each, 0] = 0
        cache.used[0] = cache.used[1] = 0
        slot = key >> 8 & _SLOTS - 1
    start = cache.used[1]
    cache.slots[slot, 0] = key
    cache.slots[slot, 1] = start
    cache.used[0] += 1
    cache.used[1] += numbers
    return start, True

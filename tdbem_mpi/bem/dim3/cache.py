"""A hash table from integer keys to runs of numbers, for use inside kernels."""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.runtime.compiled import inlined, inner
from tdbem_mpi.runtime.simd import aligned_empty

_SLOTS = 1 << 16
_GOLDEN = -7046029254386353131  # 2^64 over the golden ratio, as a signed integer: Fibonacci hashing


class KeyedCache(NamedTuple):
    """The table, with open addressing. When it is full, it forgets everything and starts again."""

    slots: Ints  # (slots, 2): a key or 0, and where its numbers start in the pool
    pool: Floats
    used: Ints  # (2,): slots, and numbers of the pool


def make_cache(numbers: int) -> KeyedCache:
    """An empty cache that can hold so many numbers."""
    pool = aligned_empty((numbers,))  # a small body uses so little that zeros would be costly
    return KeyedCache(np.zeros((_SLOTS, 2), np.int64), pool, np.zeros(2, np.int64))


@inner
def hashed(key: int, value: int) -> int:
    """Combine a value with a 64-bit key. Two different sequences collide once in 1e19 times."""
    product = (key ^ value) * _GOLDEN
    return product ^ (product >> 29 & (1 << 35) - 1)


@inlined
def reserve(cache: KeyedCache, key: int, numbers: int) -> tuple[int, bool]:
    """Find or allot `numbers` for a key. Return their start in the pool, and if they are new."""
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

"""A store of results by key, for use inside kernels. When it is full, it forgets everything."""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.runtime.compiled import inlined, inner
from tdbem_mpi.runtime.simd import aligned_empty

_SLOTS = 1 << 16


class Memo(NamedTuple):
    slots: Ints  # (slots, 2): a key or 0, and where its numbers start in the pool
    pool: Floats
    used: Ints  # (2,): slots, and numbers of the pool


def make_memo(numbers: int) -> Memo:
    pool = aligned_empty((numbers,))  # a small body uses so little that zeros would be costly
    return Memo(np.zeros((_SLOTS, 2), np.int64), pool, np.zeros(2, np.int64))


@inner
def mixed(key: int, value: int) -> int:
    """Fold a value into a key of 64 bits. Two keys meet by chance once in 1e19 times."""
    product = (key ^ value) * -7046029254386353131
    return product ^ (product >> 29 & (1 << 35) - 1)


@inlined
def reserve(memo: Memo, key: int, numbers: int) -> tuple[int, bool]:
    """Where the key's `numbers` start in the pool, and whether they are yet to be filled in."""
    key = mixed(key, 1) | 1
    slot = key >> 8 & _SLOTS - 1
    while memo.slots[slot, 0]:
        if memo.slots[slot, 0] == key:
            return memo.slots[slot, 1], False
        slot = (slot + 1) % _SLOTS
    if 2 * memo.used[0] > _SLOTS or memo.used[1] + numbers > memo.pool.size:
        for each in range(_SLOTS):
            memo.slots[each, 0] = 0
        memo.used[0] = memo.used[1] = 0
        slot = key >> 8 & _SLOTS - 1
    start = memo.used[1]
    memo.slots[slot, 0], memo.slots[slot, 1] = key, start
    memo.used[0] += 1
    memo.used[1] += numbers
    return start, True

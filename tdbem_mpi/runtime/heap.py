"""Giving freed memory back to the system. With a C library other than glibc, this does nothing.

Without it, a rank would keep the work arrays of the assembly for the whole run. They are as large
on each of many ranks as on one.
"""

import ctypes
import math

_C_LIBRARY = ctypes.CDLL(None)
_IS_GLIBC = hasattr(_C_LIBRARY, "gnu_get_libc_version")
# The parameters of mallopt, from malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_MMAP_MAX = -4
_MAX_MAPPED_BLOCKS = 65536  # glibc's default
_LARGE_BLOCK_BYTES = 32 * 2**20  # the most that glibc would raise its threshold to by itself
_KEPT_FREE_BYTES = 256 * 2**20  # at the end of the heap, so that work arrays need no fresh pages
_FEW_BYTES = 20e6  # beside so little data, fresh pages would add several per cent to a run's time


def map_large_blocks() -> None:
    """Let malloc give each large block pages of its own, which go back when it is freed.

    That is glibc's default. But PETSc may load SuperLU_DIST, which turns it off for the process.
    """
    if _IS_GLIBC:
        _C_LIBRARY.mallopt(_M_MMAP_MAX, _MAX_MAPPED_BLOCKS)
        _C_LIBRARY.mallopt(_M_MMAP_THRESHOLD, _LARGE_BLOCK_BYTES)
        _C_LIBRARY.mallopt(_M_TRIM_THRESHOLD, _KEPT_FREE_BYTES)


def release_free_memory(data_bytes: float = math.inf) -> None:
    """Give back the pages that smaller blocks have left free, unless the `data_bytes` are few."""
    if _IS_GLIBC and data_bytes > _FEW_BYTES:
        _C_LIBRARY.malloc_trim(0)

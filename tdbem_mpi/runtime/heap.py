"""Giving freed memory back to the system. With a C library other than glibc, this does nothing.

Without it, a rank would keep the work arrays of the assembly for the whole run. They are as large
on each of many ranks as on one.
"""

import ctypes

_C_LIBRARY = ctypes.CDLL(None)
_IS_GLIBC = hasattr(_C_LIBRARY, "gnu_get_libc_version")
# The parameters of mallopt, from malloc.h.
_M_MMAP_THRESHOLD = -3
_M_MMAP_MAX = -4
_MAX_MAPPED_BLOCKS = 65536  # glibc's default
_LARGE_BLOCK_BYTES = 32 * 2**20  # the most that glibc would raise its threshold to by itself


def map_large_blocks() -> None:
    """Let malloc give each large block pages of its own, which go back when it is freed.

    That is glibc's default. But PETSc may load SuperLU_DIST, which turns it off for the process.
    """
    if _IS_GLIBC:
        _C_LIBRARY.mallopt(_M_MMAP_MAX, _MAX_MAPPED_BLOCKS)
        _C_LIBRARY.mallopt(_M_MMAP_THRESHOLD, _LARGE_BLOCK_BYTES)


def release_free_memory() -> None:
    """Give back the pages of the heap that smaller blocks have left free."""
    if _IS_GLIBC:
        _C_LIBRARY.malloc_trim(0)

"""Who owns what. This needs no MPI."""


def share(count: int, rank: int, size: int) -> slice:
    """The contiguous part of `count` items that belongs to `rank`. It may be empty."""
    return slice(count * rank // size, count * (rank + 1) // size)

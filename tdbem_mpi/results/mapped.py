"""Large histories that stay in their file, and are read as they are used."""

import mmap
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

_LARGE = 2**26  # bytes of a dataset that is worth leaving in the file
_BLOCK = 2**22  # bytes of the rows that are looked at together


def mapped_or_read(stream: IO[bytes], dataset: Any) -> NDArray[Any]:
    """An h5py dataset of the open file `stream`. One that is mapped cannot be changed."""
    if dataset.nbytes > _LARGE and (offset := dataset.id.get_offset()) is not None:
        skipped = offset % mmap.ALLOCATIONGRANULARITY
        with suppress(OSError):  # some file systems cannot map
            pages = mmap.mmap(
                stream.fileno(),
                skipped + dataset.nbytes,
                access=mmap.ACCESS_READ,
                offset=offset - skipped,
            )
            return np.ndarray(dataset.shape, dataset.dtype, pages, skipped)
    return np.asarray(dataset[()])


def release(datasets: Iterable[NDArray[Any]]) -> None:
    """Let what has been read of the mapped ones leave the memory."""
    for dataset in datasets:
        if isinstance(dataset.base, mmap.mmap):
            dataset.base.madvise(mmap.MADV_DONTNEED)


def row_blocks(history: NDArray[Any]) -> Iterator[slice]:
    """Cuts a history into blocks of rows. If it is mapped, each leaves the memory after its use."""
    length = max(_BLOCK // max(history[:1].nbytes, 1), 1)
    for first in range(0, len(history), length):
        yield slice(first, min(first + length, len(history)))
        release([history])


def row_peaks(history: NDArray[Any]) -> NDArray[Any]:
    """The largest magnitude in each row."""
    axes = tuple(range(1, history.ndim))
    return np.concatenate([abs(history[rows]).max(axes, initial=0) for rows in row_blocks(history)])

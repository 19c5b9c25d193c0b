"""Filling the datasets of an existing HDF5 file from all ranks at once, through MPI-IO."""

import fcntl
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdbem_mpi.errors import StorageError
from tdbem_mpi.results.dealt import Dealt
from tdbem_mpi.runtime.parallel import Comm

_LONGEST_NAME = 200  # bytes; OMPIO appends to the name in a buffer of 256


def _select_own_part(space: Any, data: Dealt) -> None:
    """Select `data.local`, which is not empty, in the dataspace of the whole dataset."""
    rest = len(data.shape) - 1
    space.select_hyperslab(
        start=(data.comm.rank,) + (0,) * rest,
        count=(len(data.local),) + (1,) * rest,
        stride=(data.comm.size,) + (1,) * rest,
        block=(1, *data.shape[1:]),
    )


def can_lock(path: Path) -> bool:
    """Whether ranges of a file can be locked. MPI-IO may abort the job where they cannot."""
    with path.open("rb+") as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB, 1)
        except OSError:
            return False
    return True


@contextmanager
def _plain_name(path: Path) -> Iterator[str]:
    """A name for `path` that is short, and has no colon: ROMIO takes one for a driver's prefix."""
    if ":" not in str(path) and len(os.fsencode(path)) <= _LONGEST_NAME:
        yield str(path)
        return
    folder = os.open(path.parent, getattr(os, "O_PATH", os.O_RDONLY))
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


def _transfer(h5py: ModuleType, move: Callable[..., None], data: Dealt, part: NDArray[Any]) -> None:
    """A rank with no part still calls. h5py's slicing would skip the call, and hang."""
    options = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    options.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    if not part.size:
        part = np.zeros(1, data.dtype)
    memory, stored = h5py.h5s.create_simple(part.shape), h5py.h5s.create_simple(data.shape)
    if data.local.size:
        _select_own_part(stored, data)
    else:
        memory.select_none()
        stored.select_none()
    move(memory, stored, part, dxpl=options)


def _find_cause(path: Path) -> None:
    """MPI-IO does not say why a write failed. A plain write to the same file raises the cause."""
    with path.open("ab") as file:
        file.write(os.urandom(1 << 20))  # zeros might be compressed away
        file.flush()
        os.fsync(file.fileno())


def fill(
    h5py: ModuleType,
    path: Path,
    datasets: Mapping[str, Dealt],
    comm: Comm,
    together: Callable[[], AbstractContextManager[None]],
) -> None:
    """Collective. `together` makes an error in its body the error of every rank."""
    with ExitStack() as stack:
        # A rank that failed inside a collective call would leave the others waiting, so whatever
        # may fail on one rank alone is tried before.
        with together():
            name = stack.enter_context(_plain_name(path))
            os.close(os.open(name, os.O_RDWR))
        with together():
            file = h5py.File(name, "r+", driver="mpio", comm=comm)
        try:
            for key, data in datasets.items():
                with together():
                    part = np.ascontiguousarray(data.local)
                with together():
                    _transfer(h5py, file[key].id.write, data, part)
        except StorageError:
            with together():
                if comm.rank == 0:
                    _find_cause(path)
            raise
        finally:
            with together():
                file.close()

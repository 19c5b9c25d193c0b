"""The parallel write: all ranks fill one HDF5 file at once, by collective MPI-IO.

The large histories are `CyclicArray`s, whose rows are distributed cyclically over the ranks.

1. Rank 0 creates the file. It writes the attributes and the plain arrays, and allocates the
   distributed datasets without filling them.
2. All ranks open the file with h5py's `mpio` driver, and write their rows of each distributed
   dataset in one collective call; in several, if it is too large for one message of MPI.

Where MPI-IO cannot work, the rows are gathered and rank 0 writes the file alone. hdf5.py calls
`write_file` on a scratch file, which it then renames.
"""

import errno
import fcntl
import io
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdbem_mpi.errors import StorageError, storage_errors
from tdbem_mpi.io.scratch import flush_to_disk
from tdbem_mpi.runtime.parallel import Comm, CyclicArray, owned_rows, shared_errors

_MAX_PATH_BYTES = 200  # Open MPI's OMPIO appends to the path in a buffer of 256 bytes


def write_file(
    h5py: ModuleType,
    path: Path,
    target: Path,
    datasets: Mapping[str, NDArray[Any] | CyclicArray],
    attributes: Mapping[str, Any],
    comm: Comm,
) -> str | None:
    """Collective. Write a new HDF5 file at `path`. Errors name `target`, the user's output.

    Returns the reason why rank 0 had to write alone, or None if nothing prevented MPI-IO.
    """
    with _errors_on_all_ranks(comm, target):
        if comm.rank == 0:
            path.touch(exist_ok=False)
    reason = None
    if comm.size > 1 and any(isinstance(data, CyclicArray) for data in datasets.values()):
        with _errors_on_all_ranks(comm, target):
            reason = _reason_against_mpi_io(h5py, path, comm.rank)
        reason = next(filter(None, comm.allgather(reason)), None)

    content = dict(datasets)
    for name, data in datasets.items():
        if isinstance(data, CyclicArray) and (comm.size == 1 or reason or 0 in data.shape):
            content[name] = data.gathered(everywhere=False)
    with _errors_on_all_ranks(comm, target):
        if comm.rank == 0:
            _create(h5py, path, content, attributes)
    distributed = {name: data for name, data in content.items() if isinstance(data, CyclicArray)}
    if distributed:
        _fill_collectively(h5py, path, target, distributed, comm)
    with _errors_on_all_ranks(comm, target):
        if comm.rank == 0 or distributed:  # each compute node caches what its own ranks wrote
            flush_to_disk(path)
    return reason


@contextmanager
def _errors_on_all_ranks(comm: Comm, target: Path) -> Iterator[None]:
    """Collective. Turn a failure to write `target` on any rank into a StorageError on all."""
    with shared_errors(comm), storage_errors(target):
        yield


def _reason_against_mpi_io(h5py: ModuleType, path: Path, rank: int) -> str | None:
    """Return why this rank cannot write `path` through MPI-IO, or None if it can."""
    if not h5py.get_config().mpi:
        return "h5py has no MPI"
    if not os.access(path, os.W_OK):
        return f"Rank {rank} does not see the folder"
    with path.open("rb+") as file:
        try:  # MPI-IO may abort the job where byte ranges cannot be locked
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB, 1)
        except OSError:
            return "The file system has no locks for MPI-IO"
    return None


# Step 1: rank 0 creates the file


class _DeferredErrorFile(io.FileIO):
    """A file that records a failed write in `failure`, since HDF5 can crash if one is raised."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


def _reserve_disk_space(stream: io.FileIO) -> None:
    """Allocate the disk blocks that the ranks will fill, since MPI-IO may hang on a full disk."""
    try:
        file = os.fstat(stream.fileno())
        disk = os.fstatvfs(stream.fileno())
        lacking = file.st_size - 512 * file.st_blocks
        if disk.f_blocks and lacking > disk.f_bfree * disk.f_frsize:  # ZFS only seems to reserve
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(stream.fileno(), 0, file.st_size)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise  # any other error says only that this file system cannot reserve


def _create(
    h5py: ModuleType,
    path: Path,
    datasets: Mapping[str, NDArray[Any] | CyclicArray],
    attributes: Mapping[str, Any],
) -> None:
    """Write the attributes and the plain arrays, and allocate the distributed datasets."""
    with _DeferredErrorFile(path, "r+") as stream:
        with h5py.File(stream, "w") as file:
            file.attrs.update(attributes)
            for name, data in datasets.items():
                if isinstance(data, np.ndarray):
                    file[name] = data
                    continue
                properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                file.create_dataset(name, data.shape, data.dtype, dcpl=properties)
        if stream.failure:
            raise stream.failure
        if not all(isinstance(data, np.ndarray) for data in datasets.values()):
            _reserve_disk_space(stream)


# Step 2: all ranks fill the distributed datasets


def _fill_collectively(
    h5py: ModuleType, path: Path, target: Path, datasets: Mapping[str, CyclicArray], comm: Comm
) -> None:
    """Collective. Write every rank's rows into the `datasets`, which exist in the file."""
    with ExitStack() as stack:
        # A rank that failed inside a collective call would leave the others waiting, so whatever
        # may fail on one rank alone is tried first.
        with _errors_on_all_ranks(comm, target):
            name = stack.enter_context(_name_for_mpi_io(path))
            os.close(os.open(name, os.O_RDWR))
        with _errors_on_all_ranks(comm, target):
            file = h5py.File(name, "r+", driver="mpio", comm=comm)
        try:
            for key, data in datasets.items():
                for block in data.row_ranges():
                    with _errors_on_all_ranks(comm, target):
                        rows = np.ascontiguousarray(data.local_rows(block))
                    with _errors_on_all_ranks(comm, target):
                        _write_owned_rows(h5py, file[key], data, rows, block.start)
        except StorageError:
            with _errors_on_all_ranks(comm, target):
                if comm.rank == 0:
                    _raise_cause_of_failure(path)
            raise
        finally:
            with _errors_on_all_ranks(comm, target):
                file.close()


@contextmanager
def _name_for_mpi_io(path: Path) -> Iterator[str]:
    """Yield a short name for `path` without a colon, which ROMIO would take for a driver prefix."""
    if ":" not in str(path) and len(os.fsencode(path)) <= _MAX_PATH_BYTES:
        yield str(path)
        return
    folder = os.open(path.parent, getattr(os, "O_PATH", os.O_RDONLY))
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


def _write_owned_rows(
    h5py: ModuleType, dataset: Any, data: CyclicArray, rows: NDArray[Any], start: int
) -> None:
    """Collective. Write some of this rank's rows of `data` into an HDF5 `dataset`.

    `rows` holds, contiguous in memory, this rank's among the global rows from `start` on.
    A rank without rows must still make the call. h5py's slicing would skip it, and hang.
    """
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    buffer = rows if rows.size else np.zeros(1, data.dtype)
    memory_space = h5py.h5s.create_simple(buffer.shape)
    file_space = h5py.h5s.create_simple(data.shape)
    if rows.size:
        other_axes = len(data.shape) - 1
        file_space.select_hyperslab(
            start=(start + owned_rows(start, data.comm).start,) + (0,) * other_axes,
            count=(len(rows),) + (1,) * other_axes,
            stride=(data.comm.size,) + (1,) * other_axes,
            block=(1, *data.shape[1:]),
        )
    else:
        memory_space.select_none()
        file_space.select_none()
    dataset.id.write(memory_space, file_space, buffer, dxpl=transfer)


def _raise_cause_of_failure(path: Path) -> None:
    """Append to the file with a plain write, which raises the OSError that MPI-IO does not tell."""
    with path.open("ab") as file:
        file.write(os.urandom(1 << 20))  # zeros might be compressed away
        file.flush()
        os.fsync(file.fileno())

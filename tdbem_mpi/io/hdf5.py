"""Result files: written under a scratch name by all ranks, and replaced atomically.

Outside MPI-IO, HDF5 works on files that Python has opened. It then takes no lock, which many
cluster file systems lack, and a failure arrives with the system's own error number.

Filling the datasets of an existing HDF5 file from all ranks at once, through MPI-IO.
"""

import errno
import fcntl
import io
import os
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from types import ModuleType
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tdbem_mpi.errors import CaseError, DamagedError, StorageError, storage_errors
from tdbem_mpi.io.scratch import flush_to_disk, scratch_beside
from tdbem_mpi.runtime.parallel import Comm, CyclicArray

_LONGEST_NAME = 200  # bytes; OMPIO appends to the name in a buffer of 256


def _select_own_part(space: Any, data: CyclicArray) -> None:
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


def _transfer(
    h5py: ModuleType, move: Callable[..., None], data: CyclicArray, part: NDArray[Any]
) -> None:
    """A rank with no part still calls. h5py's slicing would skip the call, and hang."""
    options = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    options.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    if not part.size:
        part = np.zeros(1, data.dtype)
    memory = h5py.h5s.create_simple(part.shape)
    stored = h5py.h5s.create_simple(data.shape)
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
    datasets: Mapping[str, CyclicArray],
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


if TYPE_CHECKING:
    from tdbem_mpi.runtime.parallel import Comm, CyclicArray

FORMAT_VERSION = 4  # the newest that can be read
_REQUIRED = (
    *("time", "mesh/points", "mesh/elements", "displacement", "traction", "work", "iterations"),
    *(f"probes/{name}" for name in ("at", "body", "inside", "displacement")),
    *(f"contact/{name}" for name in ("force", "dissipation", "group", "nodes", "weight", "normal")),
    *(f"contact/{name}" for name in ("pressure", "gap", "shear", "slip", "state")),
)
FilePath = str | os.PathLike[str]
Datasets = Mapping[str, "NDArray[Any] | CyclicArray"]


def import_h5py() -> ModuleType:
    os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")  # Debian has two builds, and would guess
    import h5py

    return h5py  # type: ignore[no-any-return]


def has_parallel_hdf5() -> bool:
    return bool(import_h5py().get_config().mpi)


class _QuietFile(io.FileIO):
    """Keeps a failure to write until HDF5 has closed the file: HDF5 can crash after one."""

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


def _reserve(stream: io.FileIO) -> None:
    """Take the space that the ranks will fill: MPI-IO may hang on a full disk."""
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


def _create(path: Path, datasets: Datasets, attributes: Mapping[str, Any]) -> None:
    """Write the attributes and plain arrays, and leave room for the dealt ones."""
    h5py = import_h5py()
    with _QuietFile(path, "r+") as stream:
        with h5py.File(stream, "w") as file:
            file.attrs.update(attributes)
            for name, data in datasets.items():
                if isinstance(data, np.ndarray):
                    file[name] = data
                    continue
                layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                file.create_dataset(name, data.shape, data.dtype, dcpl=layout)
        if stream.failure:
            raise stream.failure
        if not all(isinstance(data, np.ndarray) for data in datasets.values()):
            _reserve(stream)


def _fill_scratch(
    scratch: Path, target: Path, datasets: Datasets, attributes: Mapping[str, Any], comm: "Comm"
) -> str | None:
    """Collective. Returns why rank 0 had to write alone, if it had to."""

    from tdbem_mpi.runtime.parallel import CyclicArray, shared_errors

    @contextmanager
    def together() -> Iterator[None]:
        with shared_errors(comm), storage_errors(target):
            yield

    obstacle = None
    with together():
        if comm.rank == 0:
            scratch.touch(exist_ok=False)
    if comm.size > 1 and any(isinstance(data, CyclicArray) for data in datasets.values()):
        with together():
            if not has_parallel_hdf5():
                obstacle = "h5py has no MPI"
            elif not os.access(scratch, os.W_OK):
                obstacle = f"Rank {comm.rank} does not see the folder"
            elif not can_lock(scratch):
                obstacle = "The file system has no locks for MPI-IO"
        obstacle = next(filter(None, comm.allgather(obstacle)), None)

    content = dict(datasets)
    for name, data in datasets.items():
        if isinstance(data, CyclicArray) and (comm.size == 1 or obstacle or 0 in data.shape):
            content[name] = data.gathered(everywhere=False)
    with together():
        if comm.rank == 0:
            _create(scratch, content, attributes)
    dealt = {name: data for name, data in content.items() if isinstance(data, CyclicArray)}
    if dealt:
        fill(import_h5py(), scratch, dealt, comm, together)
    with together():
        if comm.rank == 0:
            flush_to_disk(scratch)
    return obstacle


@contextmanager
def _common_scratch(target: Path, comm: "Comm") -> Iterator[Path]:
    """Collective on entry. Rank 0 chooses the name, and removes the file in the end."""
    from tdbem_mpi.runtime.parallel import on_root

    with ExitStack() as stack:
        yield on_root(
            comm, lambda: stack.enter_context(scratch_beside(Path(os.path.realpath(target))))
        )


def write(
    target: FilePath,
    datasets: Datasets,
    attributes: Mapping[str, Any],
    comm: "Comm | None",
    confirm: Callable[[], None] = lambda: None,
) -> None:
    """Collective. Plain arrays must be the same on all ranks.

    Rank 0 calls `confirm` at the last moment. If that raises, `target` stays as it was.
    """
    from mpi4py import MPI

    from tdbem_mpi.runtime.parallel import shared_errors

    comm = MPI.COMM_WORLD if comm is None else comm
    path = Path(target)
    with _common_scratch(path, comm) as scratch:
        _fill_scratch(scratch, path, datasets, attributes, comm)
        with shared_errors(comm), storage_errors(path):
            if comm.rank == 0:
                confirm()
                scratch.replace(os.path.realpath(path))


def try_writing(target: Path, comm: "Comm") -> str | None:
    """Collective. Write a tiny file beside `target` as `write` would, and remove it.

    Returns why rank 0 has to write alone, if it has to.
    """
    from tdbem_mpi.runtime.parallel import CyclicArray

    trial = CyclicArray.zeros((comm.size, comm.size), float, comm)
    trial.local[...] = 1 + comm.rank
    with _common_scratch(target, comm) as scratch:
        return _fill_scratch(scratch, target, {"trial": trial}, {}, comm)


@contextmanager
def opened(path: FilePath) -> Iterator[Any]:
    """A result file as an h5py.File, once its format is known to be ours."""
    with opened_with_stream(path) as (file, _):
        yield file


@contextmanager
def opened_with_stream(path: FilePath) -> Iterator[tuple[Any, IO[bytes]]]:
    missing = CaseError(f"{path}: no such result file. Make one with 'tdbem run CASE -o {path}'.")
    damaged = DamagedError(f"{path}: not a tdbem result, or damaged. Give a file from 'tdbem run'.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise missing
    try:
        with open(path, "rb") as stream, import_h5py().File(stream, "r") as file:
            version = file.attrs.get("format_version")
            if not isinstance(version, int | np.integer):
                raise damaged
            if version > FORMAT_VERSION:
                raise CaseError(
                    f"{path}: format_version is {version}, but this tdbem reads up to"
                    f" {FORMAT_VERSION}. Upgrade tdbem_mpi."
                )
            named = all(name in file.attrs for name in ("case", "bodies", "probes"))
            if not named or not all(name in file for name in _REQUIRED):
                raise damaged
            yield file, stream
    except (FileNotFoundError, NotADirectoryError):
        raise missing from None
    except PermissionError:
        raise CaseError(f"{path}: no permission to read the file. Change its mode.") from None
    except OSError as error:
        if error.errno in (None, errno.EINVAL):  # HDF5's own complaint, or a seek to nowhere
            raise damaged from None
        if error.errno == errno.ENOMEM:
            raise
        raise CaseError(
            f"{path}: cannot read the file ({os.strerror(error.errno or 0)}). It may be sound:"
            " check the name and the file system, and try again."
        ) from None
    except (KeyError, OverflowError, RuntimeError, ValueError) as error:
        place = traceback.extract_tb(error.__traceback__)[-1].filename
        if "h5py" not in Path(place).parts:  # the caller's own failure
            raise
        raise damaged from None

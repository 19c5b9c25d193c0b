"""Result files: written collectively through MPI-IO, and replaced atomically."""

import logging
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tdbem_mpi.errors import CaseError, StorageError, TdbemError
from tdbem_mpi.results.result import FORMAT_VERSION, Result

if TYPE_CHECKING:
    from tdbem_mpi.results.dealt import Dealt
    from tdbem_mpi.runtime.parallel import Comm

_LOG = logging.getLogger("tdbem_mpi")
_REQUIRED = (
    *("time", "mesh/points", "mesh/elements", "displacement", "traction", "work", "iterations"),
    *(f"probes/{name}" for name in ("at", "body", "inside", "displacement")),
    *(f"contact/{name}" for name in ("force", "dissipation", "group", "nodes", "weight", "normal")),
    *(f"contact/{name}" for name in ("pressure", "gap", "shear", "slip", "state")),
)
FilePath = str | os.PathLike[str]


def import_h5py() -> ModuleType:
    os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")  # Debian has two builds, and would guess
    import h5py

    return h5py  # type: ignore[no-any-return]


@contextmanager
def _storage_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        if isinstance(error, TdbemError):
            raise
        number = getattr(error, "errno", None)
        cause = os.strerror(number) if number else str(error).splitlines()[0]
        raise StorageError(
            f"{path}: cannot write the file ({cause}). Free some space or choose another place;"
            " an earlier file of that name is unchanged."
        ) from None


def _reserve(path: Path, size: int) -> None:
    """Claim the space first. HDF5 recovers badly from a full disk, and worse on several ranks."""
    with path.open("ab") as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)


def _create(path: Path, datasets: Mapping[str, Any], attributes: Mapping[str, Any]) -> None:
    """Write the attributes and plain arrays, and leave room for the dealt ones."""
    h5py = import_h5py()
    size = sum(math.prod(data.shape) * data.dtype.itemsize + 2048 for data in datasets.values())
    path.unlink(missing_ok=True)
    _reserve(path, size + sum(len(str(value)) for value in attributes.values()) + 65536)
    with h5py.File(path, "w") as file:
        file.attrs.update(attributes)
        for name, data in datasets.items():
            if isinstance(data, np.ndarray):
                file[name] = data
                continue
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            file.create_dataset(name, data.shape, data.dtype, dcpl=layout)
    _reserve(path, path.stat().st_size)


def _write_dealt(file: Any, name: str, data: "Dealt") -> None:
    """A rank without rows still takes part. h5py's slicing would skip the call, and hang."""
    h5py, dataset = import_h5py(), file[name].id
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    local = np.ascontiguousarray(data.local) if len(data.local) else np.zeros(1, data.dtype)
    memory, stored = h5py.h5s.create_simple(local.shape), dataset.get_space()
    if len(data.local):
        rest = len(data.shape) - 1
        start, stride = (data.comm.rank,) + (0,) * rest, (data.comm.size,) + (1,) * rest
        stored.select_hyperslab(start, (len(local),) + (1,) * rest, stride, (1, *data.shape[1:]))
    else:
        memory.select_none()
        stored.select_none()
    dataset.write(memory, stored, local, dxpl=transfer)


def _publish(partial: Path, path: Path) -> None:
    with partial.open("rb+") as file:
        os.fsync(file.fileno())
    partial.replace(path)


def has_parallel_hdf5() -> bool:
    return bool(import_h5py().get_config().mpi)


def write(
    target: FilePath,
    datasets: Mapping[str, "NDArray[Any] | Dealt"],
    attributes: Mapping[str, Any],
    comm: "Comm | None",
) -> None:
    """Collective. Plain arrays must be the same on all ranks."""
    from mpi4py import MPI

    from tdbem_mpi.results.dealt import Dealt
    from tdbem_mpi.runtime.parallel import shared_errors

    comm = MPI.COMM_WORLD if comm is None else comm
    path = Path(os.path.realpath(target))
    partial = path.with_name(f".{path.name}.partial")
    collective = comm.size > 1 and has_parallel_hdf5()
    if comm.size > 1 and not collective and comm.rank == 0:
        _LOG.warning(f"h5py has no MPI, so rank 0 writes {path.name} alone.")
    content, rows = dict(datasets), datasets["time"].shape[:1]
    for name, data in datasets.items():
        if isinstance(data, Dealt) and (not collective or 0 in data.shape):
            content[name] = data.whole(everywhere=False)
        elif isinstance(data, np.ndarray) and collective and data.size and data.shape[:1] == rows:
            content[name] = Dealt(data[comm.rank :: comm.size], len(data), comm)
    try:
        with shared_errors(comm), _storage_errors(path):
            if comm.rank == 0:
                _create(partial, content, attributes)
        if collective:
            with shared_errors(comm), _storage_errors(path):
                file = import_h5py().File(partial, "r+", driver="mpio", comm=comm)
            try:
                for name, data in content.items():
                    if isinstance(data, Dealt):
                        with shared_errors(comm), _storage_errors(path):
                            _write_dealt(file, name, data)
            finally:
                with shared_errors(comm), _storage_errors(path):
                    file.close()
        with shared_errors(comm), _storage_errors(path):
            if comm.rank == 0:
                _publish(partial, path)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink(missing_ok=True)


@contextmanager
def opened(path: FilePath) -> Iterator[Any]:
    """A result file as an h5py.File, once its format is known to be ours."""
    if not Path(path).is_file():
        raise CaseError(f"{path}: no such result file. Make one with 'tdbem run CASE -o {path}'.")
    damaged = CaseError(f"{path}: not a tdbem result, or damaged. Give a file from 'tdbem run'.")
    try:
        with import_h5py().File(path, "r") as file:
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
            yield file
    except PermissionError:
        raise CaseError(f"{path}: no permission to read the file. Change its mode.") from None
    except (OSError, KeyError):
        raise damaged from None


def open_result(path: FilePath) -> Result:
    """Read a result or a checkpoint into memory. Any rank may call this on its own."""
    datasets = {}

    def read(name: str, item: Any) -> None:
        if isinstance(item, import_h5py().Dataset):
            datasets[name] = np.asarray(item[()])

    with opened(path) as file:
        file.visititems(read)
        return Result(datasets, dict(file.attrs))

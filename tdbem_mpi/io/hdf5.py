"""Open result files, and replace them atomically. Opening one starts no MPI.

A result is written under a scratch name, by parallel_write.py, and renamed once it is complete.

Outside MPI-IO, HDF5 works on files that Python has opened. It then takes no lock, which many
cluster file systems lack, and a failure arrives with the system's own error number.
"""

import errno
import os
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import ModuleType
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tdbem_mpi.errors import CaseError, DamagedError, storage_errors
from tdbem_mpi.io.integrity import check_contents, with_checksums
from tdbem_mpi.io.scratch import scratch_beside

if TYPE_CHECKING:
    from tdbem_mpi.runtime.parallel import Comm, CyclicArray

FORMAT_VERSION = 4  # the newest that can be read
# The datasets that every format version has. A file that lacks one is damaged.
_REQUIRED = (
    *("time", "mesh/points", "mesh/elements", "displacement", "traction", "work", "iterations"),
    *(f"probes/{name}" for name in ("at", "body", "inside", "displacement")),
    *(f"contact/{name}" for name in ("force", "dissipation", "group", "nodes", "weight", "normal")),
    *(f"contact/{name}" for name in ("pressure", "gap", "shear", "slip", "state")),
)
FilePath = str | os.PathLike[str]
Datasets = Mapping[str, "NDArray[Any] | CyclicArray"]


def import_h5py() -> ModuleType:
    """Import h5py, in its build with MPI if there is one."""
    os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")  # Debian has two builds, and would guess
    import h5py

    return h5py  # type: ignore[no-any-return]


def has_parallel_hdf5() -> bool:
    """Return whether h5py can write through MPI-IO."""
    return bool(import_h5py().get_config().mpi)


@contextmanager
def _common_scratch(target: Path, comm: "Comm") -> Iterator[Path]:
    """Collective. Yield one scratch path beside `target`, which rank 0 chooses and cleans up."""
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
    """Collective. Write an HDF5 file with checksums in parallel, and replace `target` atomically.

    A dataset is a distributed `CyclicArray`, or a NumPy array that is the same on all ranks.
    Rank 0 calls `confirm` just before the rename; if that raises, `target` stays as it was.
    A `comm` of None means all ranks.
    """
    from mpi4py import MPI

    from tdbem_mpi.io.parallel_write import write_file
    from tdbem_mpi.runtime.parallel import shared_errors

    comm = MPI.COMM_WORLD if comm is None else comm
    path = Path(target)
    attributes = with_checksums(attributes, datasets, comm)
    with _common_scratch(path, comm) as scratch:
        write_file(import_h5py(), scratch, path, datasets, attributes, comm)
        with shared_errors(comm), storage_errors(path):
            if comm.rank == 0:
                confirm()
                scratch.replace(os.path.realpath(path))


def try_writing(target: Path, comm: "Comm") -> str | None:
    """Collective. Test the parallel write with a tiny file beside `target`, and remove it.

    Returns the reason why rank 0 has to write alone, or None if nothing prevents MPI-IO.
    """
    from tdbem_mpi.io.parallel_write import write_file
    from tdbem_mpi.runtime.parallel import CyclicArray

    trial = CyclicArray.zeros((comm.size, comm.size), float, comm)
    trial.local[...] = 1 + comm.rank
    with _common_scratch(target, comm) as scratch:
        return write_file(import_h5py(), scratch, target, {"trial": trial}, {}, comm)


def all_datasets(file: Any) -> dict[str, Any]:
    """Return the h5py datasets of an open file, by their paths."""
    datasets = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, import_h5py().Dataset):
            datasets[name] = item

    file.visititems(visit)
    return datasets


def verify(path: FilePath) -> None:
    """Read a whole result or checkpoint in bounded memory, and refuse it if it is damaged."""
    with opened(path) as file:
        check_contents(path, dict(file.attrs), all_datasets(file))


@contextmanager
def opened(path: FilePath) -> Iterator[Any]:
    """Open a result or checkpoint for reading as an h5py.File. Only its format is checked."""
    with opened_with_stream(path) as (file, _):
        yield file


@contextmanager
def opened_with_stream(path: FilePath) -> Iterator[tuple[Any, IO[bytes]]]:
    """Open and check a result, and yield the h5py.File with the Python file beneath it.

    A failure to read, also inside the `with` block, is raised as a CaseError or a DamagedError.
    """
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
            has_attributes = all(name in file.attrs for name in ("case", "bodies", "probes"))
            if not has_attributes or not all(name in file for name in _REQUIRED):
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
            f"{path}: cannot read the file ({os.strerror(error.errno or 0)}). It may be intact:"
            " check the name and the file system, and try again."
        ) from None
    except (KeyError, OverflowError, RuntimeError, TypeError, ValueError) as error:
        source = traceback.extract_tb(error.__traceback__)[-1].filename
        if "h5py" not in Path(source).parts:  # the caller's own failure
            raise
        raise damaged from None

"""The start of PETSc, and helpers for its objects. Importing this module starts MPI and PETSc.

PETSc gets neither the command line nor the caller's signal handlers.
"""

import os
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
import petsc4py
from mpi4py import MPI
from numpy.typing import NDArray

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError, as_out_of_memory
from tdbem_mpi.runtime import launcher
from tdbem_mpi.runtime.heap import map_large_blocks
from tdbem_mpi.runtime.petsc_build import require_real_scalars


def options_origin() -> str:
    """Name the variables and files that PETSc took its options from, for a message."""
    variables = [name for name in ("PETSC_OPTIONS", "PETSC_OPTIONS_YAML") if os.environ.get(name)]
    return " and ".join([*variables, *_OPTION_FILES]) or "PETSc's default options"


def _find_option_files() -> list[str]:
    """Return the paths of those of PETSc's option files that exist."""
    names = (os.path.expanduser("~/.petscrc"), ".petscrc", "petscrc")
    return list(dict.fromkeys(os.path.abspath(name) for name in names if os.path.isfile(name)))


def _reinstate_signals() -> None:
    """Install Python's signal handlers again. Some MPI libraries take SIGHUP when loaded."""
    if threading.current_thread() is not threading.main_thread():
        return
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
        handler = signal.getsignal(number)
        if handler not in (signal.SIG_DFL, None):
            signal.signal(number, handler)


def _world() -> MPI.Intracomm:
    """Return the communicator on which PETSc starts.

    That is COMM_SELF, unless `-log_view` is set and every rank solves. Then it is COMM_WORLD, so
    that the table of timings covers all ranks.
    """
    logged = "-log_view" in os.environ.get("PETSC_OPTIONS", "")
    return MPI.COMM_WORLD if logged and launcher.all_ranks_solve else MPI.COMM_SELF


def _start() -> None:
    """Initialise PETSc, and report options that it refuses as bad input."""
    try:
        # A start on the world would wait for ranks that never solve. Every object names its
        # communicator. PETSc's handler would abort on SIGTERM, which must lead to a checkpoint,
        # and popping it resets every signal, which undoes nohup.
        petsc4py.init(["tdbem", "-no_signal_handler"], comm=_world())
    except RuntimeError as error:
        if as_out_of_memory(error):
            raise
        raise CaseError(
            f"{options_origin()}: PETSc cannot start with these options. Correct or remove them."
        ) from None
    _reinstate_signals()


_OPTION_FILES = _find_option_files()  # now, as PETSc does: the working folder may change
_start()

from petsc4py import PETSc  # noqa: E402

require_real_scalars(PETSc.ScalarType.__name__)
map_large_blocks()


@cache
def event(name: str) -> Any:
    """Return the PETSc log event `name`. A `with` block on it is timed in `-log_view`."""
    return PETSc.Log.Event(name)


def managed(cleanup: ExitStack, item: Any) -> Any:
    """Return the PETSc object `item`, after arranging that `cleanup` destroys it on closing."""
    cleanup.callback(item.destroy)
    return item


@contextmanager
def default_options(prefix: str | None, defaults: Mapping[str, str]) -> Iterator[None]:
    """Within the `with` block, set those PETSc options with a `prefix` that the user left open."""
    options = PETSc.Options(prefix)
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in added:
            del options[name]


def petsc_indices(indices: NDArray[Any]) -> NDArray[Any]:
    """Return `indices` in PETSc's integer type, which has 32 or 64 bits."""
    return indices.astype(PETSc.IntType, copy=False)


def index_set(indices: Ints, comm: MPI.Intracomm) -> Any:
    """Collective. Return a PETSc IS in which this rank has these `indices`."""
    return PETSc.IS().createGeneral(petsc_indices(indices), comm=comm)


def gatherer(vector: Any, indices: Ints) -> tuple[Any, Any]:
    """Collective. Return a Scatter that fetches some `indices` of a distributed Vec.

    Also return the sequential Vec that receives them. The caller must destroy both.
    """
    wanted = index_set(indices, MPI.COMM_SELF)
    local = PETSc.Vec().createSeq(indices.size, comm=MPI.COMM_SELF)
    scatter = PETSc.Scatter().create(vector, wanted, local, None)
    wanted.destroy()
    return scatter, local


class Selection:
    """Some entries of a distributed Vec, whichever ranks own them. Every method is collective."""

    def __init__(self, vector: Any, indices: Ints, cleanup: ExitStack) -> None:
        """It serves all Vecs that are distributed like `vector`, until `cleanup` closes."""
        scatter, local = gatherer(vector, indices)
        self._scatter = managed(cleanup, scatter)
        self._local = managed(cleanup, local)

    def read(self, vector: Any) -> Floats:
        """Return the selected entries of `vector`, in an array that the next call overwrites."""
        self._scatter.scatter(vector, self._local)
        return np.asarray(self._local.array_r)

    def write(self, values: Floats, vector: Any) -> None:
        """Set the selected entries of `vector` to `values`."""
        self._local.array_w[:] = values
        self._scatter.scatter(self._local, vector, mode=PETSc.ScatterMode.REVERSE)

"""PETSc, started without the command line, and without taking the caller's signals."""

import os
import signal
import threading

import petsc4py
from mpi4py import MPI

from tdbem_mpi.errors import CaseError, as_out_of_memory


def options_origin() -> str:
    """The variables and files that PETSc took its options from, as words for a message."""
    variables = [name for name in ("PETSC_OPTIONS", "PETSC_OPTIONS_YAML") if os.environ.get(name)]
    return " and ".join([*variables, *_OPTION_FILES]) or "PETSc's default options"


def _find_option_files() -> list[str]:
    names = (os.path.expanduser("~/.petscrc"), ".petscrc", "petscrc")
    return list(dict.fromkeys(os.path.abspath(name) for name in names if os.path.isfile(name)))


def _reinstate_signals() -> None:
    """Put back what Python believes to be in place. Some MPIs take SIGHUP as they are loaded."""
    if threading.current_thread() is not threading.main_thread():
        return
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
        handler = signal.getsignal(number)
        if handler not in (signal.SIG_DFL, None):
            signal.signal(number, handler)


def _start() -> None:
    try:
        # A start on the world would wait for ranks that never solve. Every object names its
        # communicator. PETSc's handler would abort on SIGTERM, which must lead to a checkpoint,
        # and popping it resets every signal, which undoes nohup.
        petsc4py.init(["tdbem", "-no_signal_handler"], comm=MPI.COMM_SELF)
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

__all__ = ["PETSc", "options_origin"]

"""The failures that users see as one message and an exit status."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager

_PETSC_NO_MEMORY = 55  # PETSC_ERR_MEM
# How a lack of memory shows when a library is loaded, or a thread started.
_NO_MEMORY_WORDS = ("failed to map segment", "cannot allocate memory", "can't start new thread")
_STORAGE_REMEDIES = {
    errno.ENOSPC: "Free some space or choose another place",
    errno.EDQUOT: "Free some of your quota or choose another place",
    errno.EFBIG: "Raise 'ulimit -f' or choose another file system",
    errno.EACCES: "Change the folder's permissions or choose another place",
    errno.EPERM: "Change the permissions or choose another place",
    errno.EROFS: "Choose another place",
    errno.ENOENT: "Check that the folder exists",
    errno.ENAMETOOLONG: "Choose a shorter name",
}


class TdbemError(Exception):
    """A failure whose message is complete without a traceback."""

    status = 1  # the command's exit status


class CaseError(TdbemError, ValueError):
    """Bad input. The message names the file, the key and the remedy."""

    status = 2


class DamagedError(CaseError):
    """A file could be opened, but does not hold a complete result."""


class OutOfMemoryError(CaseError, MemoryError):
    """Memory ran out. It counts as bad input, since a smaller case is the remedy."""


class SolverError(TdbemError, RuntimeError):
    """A contact solver or a linear solver failed, or the solution blew up."""

    status = 3


class StorageError(TdbemError, OSError):
    """A file could not be written, for example on a full disk."""

    status = 4


class StrictError(TdbemError):
    """A warning ended a run with --strict, after a checkpoint."""

    status = 5


class StoppedError(TdbemError):
    """A signal ended the run, after a checkpoint."""

    status = 75  # EX_TEMPFAIL of sysexits.h: the run may be started again


class Interrupted(BaseException):
    """A signal reached this rank before the first step, when there is nothing to save.

    Like KeyboardInterrupt it may be raised anywhere, and on one rank alone.
    """


def as_out_of_memory(error: BaseException) -> OutOfMemoryError | None:
    """Return an OutOfMemoryError if `error` or its cause means that memory ran out, else None."""
    if isinstance(error, TdbemError):
        return None
    text = " ".join(str(error).split())
    if isinstance(error, MemoryError):
        detail = text[:200].rstrip(".") or "an allocation failed"
    elif getattr(error, "ierr", None) == _PETSC_NO_MEMORY:
        detail = "an allocation failed in PETSc"
    elif isinstance(error, ImportError | OSError | RuntimeError) and any(
        words in text.lower() for words in _NO_MEMORY_WORDS
    ):
        detail = text[-200:]
    else:
        return as_out_of_memory(error.__cause__) if error.__cause__ else None
    return OutOfMemoryError(
        f"out of memory ({detail}). Ask for more memory or more nodes, raise 'ulimit -v', or make"
        " the case smaller: raise geometry.h or time.step, or lower time.end."
    )


@contextmanager
def storage_errors(path: os.PathLike[str]) -> Iterator[None]:
    """Turn a failure to write `path` into a StorageError that names the cause and a remedy."""
    try:
        yield
    except (OSError, RuntimeError) as error:  # h5py raises both
        if isinstance(error, TdbemError) or as_out_of_memory(error):
            raise
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number else str(error).partition("\n")[0]
        remedy = _STORAGE_REMEDIES.get(number, "Check the file system or choose another place")
        raise StorageError(
            f"{path}: cannot write it ({cause}). {remedy}; an earlier file of that name is"
            " unchanged."
        ) from None

"""Writing a file that is made from a result: check the name early, and replace it in one go."""

import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from tdbem_mpi.errors import CaseError, StorageError


def check_suffix(path: Path, suffixes: Sequence[str]) -> str:
    """The suffix that selects the format, in lower case."""
    if path.suffix.lower() not in suffixes:
        choices = " or ".join([", ".join(suffixes[:-1]), suffixes[-1]])
        raise CaseError(f"{path}: unknown format. End the name in {choices}.")
    return path.suffix.lower()


def check_target(path: Path, source: Path) -> None:
    """Refuse a file that cannot be written, or that is the result `source` itself."""
    if not os.path.isdir(path.parent):
        raise CaseError(f"{path}: the folder {path.parent} does not exist. Create it first.")
    if not os.path.exists(path):
        return
    if not os.path.isfile(path):
        raise CaseError(f"{path}: this exists and is not a regular file. Choose another name.")
    if os.path.exists(source) and os.path.samefile(path, source):
        raise CaseError(f"{path}: this is the result being read. Choose another name.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch name, and move that file to `path` once it is complete."""
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".tdbem-{uuid.uuid4().hex}.part")
    try:
        yield scratch
        with scratch.open("rb") as stream:
            os.fsync(stream.fileno())
        os.replace(scratch, target)
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(
            f"{path}: cannot write it ({error.strerror or error}). "
            "Check the name, the folder's permissions and the free space."
        ) from None
    finally:
        with suppress(OSError):
            scratch.unlink()

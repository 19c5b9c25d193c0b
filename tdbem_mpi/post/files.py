"""Writing a file that is made from a result: check the name early, and replace it in one go."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from tdbem_mpi.errors import CaseError, storage_errors
from tdbem_mpi.results.scratch import flush_to_disk, scratch_beside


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
    with storage_errors(path), scratch_beside(target) as scratch:
        yield scratch
        flush_to_disk(scratch)
        os.replace(scratch, target)

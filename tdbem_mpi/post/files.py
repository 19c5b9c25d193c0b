"""The files of `tdbem export` and `tdbem plot`.

Both commands check the output's name before any work, open the result, select some of its times,
and replace the output atomically.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from tdbem_mpi.arrays import Ints
from tdbem_mpi.errors import CaseError, storage_errors
from tdbem_mpi.io.hdf5 import verify
from tdbem_mpi.io.result import Result, map_result
from tdbem_mpi.io.scratch import flush_to_disk, scratch_beside
from tdbem_mpi.post.interior.probes import with_interior_probes
from tdbem_mpi.runtime.parallel import Comm, on_root, shared_errors

DEFAULT_FRAMES = 61  # the number of times, where each costs an interior field or a picture


def check_suffix(path: Path, suffixes: Sequence[str]) -> str:
    """Return the path's suffix in lower case. Refuse it unless it is one of `suffixes`."""
    if path.suffix.lower() not in suffixes:
        choices = " or ".join([", ".join(suffixes[:-1]), suffixes[-1]])
        raise CaseError(f"{path}: unknown format. End the name in {choices}.")
    return path.suffix.lower()


def check_target(path: Path, source: Path) -> None:
    """Refuse an output file that cannot be written, or that is the result `source` itself."""
    if not os.path.isdir(path.parent):
        raise CaseError(f"{path}: the folder {path.parent} does not exist. Create it first.")
    if not os.path.exists(path):
        return
    if not os.path.isfile(path):
        raise CaseError(f"{path}: this exists and is not a regular file. Choose another name.")
    if os.path.exists(source) and os.path.samefile(path, source):
        raise CaseError(f"{path}: this is the result being read. Choose another name.")


@contextmanager
def reading(path: Path, comm: Comm) -> Iterator[Result]:
    """Open a result on every rank. Prefix its path to any CaseError in the `with` block."""
    on_root(comm, lambda: verify(path))
    with shared_errors(comm):
        result = map_result(path, verified=True)
    try:
        yield with_interior_probes(result, comm)
    except CaseError as error:
        raise CaseError(f"{path}: {error}") from None


def evenly_spaced_steps(result: Result, frames: int | None) -> Ints:
    """Return at most `frames` steps from the first to the last, or all steps for None."""
    count = len(result.time)
    if frames is None or frames >= count:
        return np.arange(count)
    if frames < 2:
        raise CaseError(f"--frames {frames}: ask for 2 or more.")
    return np.rint(np.linspace(0, count - 1, frames)).astype(np.int64)


def nearest_step(result: Result, time: float) -> int:
    """Return the index of the stored time nearest to `time`. Refuse a time outside the run."""
    times = result.time
    half_step = (times[1] - times[0]) / 2 if len(times) > 1 else 0.0
    if not times[0] - half_step <= time <= times[-1] + half_step:
        raise CaseError(f"--time {time:g}: choose a time from {times[0]:g} to {times[-1]:g}.")
    return int(abs(times - time).argmin())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield the name of a scratch file to write, and move that file to `path` once complete."""
    target = Path(os.path.realpath(path))
    with storage_errors(path), scratch_beside(target) as scratch:
        yield scratch
        flush_to_disk(scratch)
        os.replace(scratch, target)

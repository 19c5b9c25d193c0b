"""A run that ends in a file: progress, checkpoints, signals and resuming."""

import logging
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tdbem_mpi.case.problem import Case
from tdbem_mpi.errors import CaseError, StoppedError, StorageError
from tdbem_mpi.marching.resume import restore
from tdbem_mpi.marching.simulation import Completion, Simulation, simulation
from tdbem_mpi.results.checkpoint import checkpoint_path, continued_case
from tdbem_mpi.results.hdf5 import write
from tdbem_mpi.runtime.parallel import Comm, on_root, shared_errors
from tdbem_mpi.runtime.progress import messages_to_stderr, progress

_LOG = logging.getLogger("tdbem_mpi")
_INTERVAL = 60.0  # seconds between checkpoints, unless writing would take over 5% of the time
_DUE, _STOP = 1, 2  # votes: rank 0 keeps the clock, but a signal may reach any rank


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    requested = threading.Event()
    in_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGTERM, signal.SIGUSR1) if in_main else ()
    before = [signal.signal(number, lambda *_: requested.set()) for number in numbers]
    try:
        yield requested
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler or signal.SIG_DFL)


def _check_target(path: Path) -> None:
    """Find out now, not after the run, whether the result can be stored."""
    if os.path.isdir(path) or (os.path.exists(path) and not os.path.isfile(path)):
        raise CaseError(f"{path}: -o names a folder or a device. Name a file, such as out.h5.")
    if os.path.isdir(checkpoint_path(path)):
        raise CaseError(
            f"{checkpoint_path(path)}: a folder is in the checkpoint's place. Change -o."
        )
    if os.path.isfile(path) and os.access(path, os.R_OK):
        with path.open("rb") as file:
            if file.read(4) not in (b"\x89HDF", b"") and path.suffix not in (".h5", ".hdf5"):
                raise CaseError(f"{path}: -o would overwrite a file that is no result. Use OUT.h5.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        trial = path.with_name(f".{checkpoint_path(path).name}.partial")
        trial.touch()
        trial.unlink()
    except OSError as error:
        raise CaseError(
            f"{path}: -o cannot be written ({error.strerror}). Choose another place."
        ) from None


def _find_start(path: Path, resume: bool) -> Path | None:
    checkpoint = checkpoint_path(path)
    found = next((file for file in (checkpoint, path) if file.is_file()), None)
    if resume and not found:
        _LOG.info(f"There is no {checkpoint}, so the run starts from the beginning.")
    if not resume and found == checkpoint:
        _LOG.warning(
            f"This run starts afresh and will replace {checkpoint}; --resume continues it."
        )
    return found if resume else None


def _stopped(where: str) -> StoppedError:
    return StoppedError(f"Stopped by a signal {where}. Repeat the command with --resume.")


def _march(run: Simulation, path: Path, every: float | None, stop: threading.Event) -> None:
    root, checkpoint = run.comm.rank == 0, checkpoint_path(path)
    due = time.monotonic() + (_INTERVAL if every is None else every)
    with progress(run.loop.step, run.case.steps, root) as report:

        def vote() -> int:
            report(run.loop.step)
            return _STOP * stop.is_set() + _DUE * (root and time.monotonic() >= due)

        while not run.finished:
            votes = run.advance(vote)
            if not votes or run.finished:
                continue
            began = time.monotonic()
            try:
                write(checkpoint, run.record.datasets(), run.record.attributes, run.comm)
            except StorageError as error:
                raise StorageError(f"{error} Then repeat the command with --resume.") from None
            if votes >= _STOP:
                raise _stopped(f"after step {run.loop.step} of {run.case.steps}, in {checkpoint}")
            now = time.monotonic()
            due = now + (max(_INTERVAL, 20 * (now - began)) if every is None else every)
        report(run.loop.step)


def solve_to_file(
    case: Case, path: Path, comm: Comm, resume: bool, every: float | None, complete: Completion
) -> None:
    """Collective. `resume` continues the checkpoint, or else the result, if there is one.

    `every` is the time between checkpoints, in seconds.
    """
    path, began = Path(path), time.monotonic()
    with messages_to_stderr(comm.rank == 0), _stop_requests() as stop:
        on_root(comm, lambda: _check_target(path))
        start = on_root(comm, lambda: _find_start(path, resume))
        if start:
            with shared_errors(comm):
                case = continued_case(case, start)

        def poll() -> None:
            if comm.allreduce(stop.is_set()):
                raise _stopped("during the space-time sweeps, which have no checkpoint")

        elements = sum(len(body.mesh.elements) for body in case.bodies)
        _LOG.info(f"{case.source}: {elements} elements, {case.steps} steps, {comm.size} rank(s)")
        with simulation(case, comm) as run:
            _LOG.info(f"Assembled {run.unknowns.size} unknowns in {time.monotonic() - began:.1f} s")
            run.sweep(poll)
            if start:
                restore(start, case, run.unknowns, run.loop, run.record)
                _LOG.info(f"Resumed from step {run.loop.step} of {start}")
            _march(run, path, every, stop)
            write(path, run.datasets(complete), run.record.attributes, comm)
        on_root(comm, lambda: checkpoint_path(path).unlink(missing_ok=True))
        _LOG.info(f"Wrote {path} after {time.monotonic() - began:.1f} s")

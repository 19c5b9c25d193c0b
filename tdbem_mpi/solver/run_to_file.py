"""A run that ends in a file: progress, checkpoints, signals and resuming."""

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tdbem_mpi.errors import StoppedError
from tdbem_mpi.io.checkpoint import continued_case
from tdbem_mpi.io.output import Output, taken_output
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.parallel import Comm, shared_errors
from tdbem_mpi.runtime.petsc import event
from tdbem_mpi.runtime.progress import messages_to_stderr, progress
from tdbem_mpi.solver.simulation import Completion, Simulation, check_stored_mesh, simulation

_LOG = logging.getLogger("tdbem_mpi")
_INTERVAL = 60.0  # seconds between checkpoints, unless writing would take over 5% of the time
_DUE, _STOP = 1, 2  # votes: rank 0 keeps the clock, but a signal may reach any rank


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """Catch SIGTERM and SIGUSR1, unless the caller ignores them or handles them outside Python."""
    requested = threading.Event()
    before = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGTERM, signal.SIGUSR1):
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                before[number] = signal.signal(number, lambda *_: requested.set())
    try:
        yield requested
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _stopped(where: str) -> StoppedError:
    return StoppedError(f"Stopped by a signal {where}. Repeat the command with --resume.")


def _march(run: Simulation, output: Output, every: float | None, stop: threading.Event) -> None:
    root = run.comm.rank == 0
    checkpoint = output.checkpoint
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
            with event("Output"):
                output.write_checkpoint(run.record.datasets(), run.record.attributes)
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
    path = Path(path)
    began = time.monotonic()
    with (
        messages_to_stderr(comm.rank == 0),
        _stop_requests() as stop,
        taken_output(path, comm) as output,
    ):
        start = output.find_start(resume)
        if start:
            with shared_errors(comm):
                case = continued_case(case, start)
                check_stored_mesh(case, start)

        def poll() -> None:
            if comm.allreduce(stop.is_set()):
                raise _stopped("during the space-time sweeps, which have no checkpoint")

        elements = sum(len(body.mesh.elements) for body in case.bodies)
        _LOG.info(f"{case.source}: {elements} elements, {case.steps} steps, {comm.size} rank(s)")
        with simulation(case, comm) as run:
            _LOG.info(f"Assembled {run.dofs.size} unknowns in {time.monotonic() - began:.1f} s")
            run.sweep(poll)
            if start:
                run.resume(start)
                _LOG.info(f"Resumed from step {run.loop.step} of {start}")
            _march(run, output, every, stop)
            with event("Output"):
                output.write_result(run.datasets(complete), run.record.attributes)
        _LOG.info(f"Wrote {path} after {time.monotonic() - began:.1f} s")

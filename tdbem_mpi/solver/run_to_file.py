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
from tdbem_mpi.io.output import Output, claimed_output
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.parallel import Comm, shared_errors
from tdbem_mpi.runtime.petsc import event
from tdbem_mpi.runtime.progress import messages_to_stderr, progress
from tdbem_mpi.solver.simulation import InteriorProbes, Simulation, check_stored_mesh, simulation

_LOG = logging.getLogger("tdbem_mpi")
_INTERVAL = 60.0  # seconds between checkpoints, unless writing would take over 5% of the time
# The ranks' votes after each step, which are summed.
_CHECKPOINT_DUE = 1  # from rank 0 alone, which keeps the clock
_STOP = 2  # from any rank that a signal has reached


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """Yield an event that SIGTERM and SIGUSR1 set, in place of ending the process.

    A signal that the caller ignores, or handles outside Python, is left alone.
    """
    requested = threading.Event()
    previous_handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGTERM, signal.SIGUSR1):
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                previous_handlers[number] = signal.signal(number, lambda *_: requested.set())
    try:
        yield requested
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)


def _stopped(where: str) -> StoppedError:
    return StoppedError(f"Stopped by a signal {where}. Repeat the command with --resume.")


def _march(run: Simulation, output: Output, every: float | None, stop: threading.Event) -> None:
    """Collective. March to the end, with a checkpoint when one is due or a `stop` is requested.

    `every` is the wall-clock time between checkpoints, in seconds, or None for the default.
    """
    root = run.comm.rank == 0
    checkpoint = output.checkpoint
    due = time.monotonic() + (_INTERVAL if every is None else every)
    with progress(run.loop.step, run.case.steps, root) as report:

        def vote() -> int:
            report(run.loop.step)
            if stop.is_set():
                return _STOP
            return _CHECKPOINT_DUE if root and time.monotonic() >= due else 0

        while not run.finished:
            votes = run.advance(vote)
            if not votes or run.finished:
                continue
            began = time.monotonic()
            with event("Output"):
                output.write_checkpoint(run.checkpoint_datasets(), run.recorder.attributes)
            if votes >= _STOP:
                raise _stopped(f"after step {run.loop.step} of {run.case.steps}, in {checkpoint}")
            now = time.monotonic()
            due = now + (max(_INTERVAL, 20 * (now - began)) if every is None else every)
        report(run.loop.step)


def solve_to_file(
    case: Case,
    path: Path,
    comm: Comm,
    resume: bool,
    every: float | None,
    interior_probes: InteriorProbes,
) -> None:
    """Collective. Solve a case, and write its result to `path`.

    `resume` continues the checkpoint, or else the result, if there is one. `every` is the
    wall-clock time between checkpoints, in seconds. `interior_probes` is the function that computes
    the displacement of the probes inside the bodies, after the run.
    """
    path = Path(path)
    began = time.monotonic()
    with (
        messages_to_stderr(comm.rank == 0),
        _stop_requests() as stop,
        claimed_output(path, comm) as output,
    ):
        stored = output.find_start(resume)
        if stored:
            with shared_errors(comm):
                case = continued_case(case, stored)
                check_stored_mesh(case, stored)

        def poll() -> None:
            if comm.allreduce(stop.is_set()):
                raise _stopped("during the space-time Uzawa iteration, which has no checkpoint")

        elements = sum(len(body.mesh.elements) for body in case.bodies)
        _LOG.info(f"{case.source}: {elements} elements, {case.steps} steps, {comm.size} rank(s)")
        with simulation(case, comm) as run:
            _LOG.info(f"Assembled {run.dofs.size} unknowns in {time.monotonic() - began:.1f} s")
            run.solve_spacetime_contact(poll)
            if stored:
                run.resume(stored)
                _LOG.info(f"Resumed from step {run.loop.step} of {stored}")
            _march(run, output, every, stop)
            with event("Output"):
                output.write_result(run.final_datasets(interior_probes), run.recorder.attributes)
        _LOG.info(f"Wrote {path} after {time.monotonic() - began:.1f} s")

"""A run that ends in a file: progress, checkpoints, signals, --strict and resuming."""

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from tdbem_mpi.errors import CaseError, Interrupted, StoppedError, StrictError
from tdbem_mpi.io.checkpoint import continued_case
from tdbem_mpi.io.output import Output, claimed_output
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.parallel import Comm, shared_errors
from tdbem_mpi.runtime.petsc import event
from tdbem_mpi.runtime.progress import messages_to_stderr, progress
from tdbem_mpi.solver.batch import Batch
from tdbem_mpi.solver.recorder import Recorder
from tdbem_mpi.solver.same_mesh import check_stored_mesh
from tdbem_mpi.solver.simulation import InteriorProbes, Simulation, simulation

_LOG = logging.getLogger("tdbem_mpi")
_INTERVAL = 60.0  # seconds between checkpoints, unless writing would take over 5% of the time
_CHECKS = 8  # for penetration during a run, besides those at checkpoints; each sets up a search
# The ranks' votes after each step, which are summed.
_CHECKPOINT_DUE = 1  # from rank 0 alone, which keeps the clock
_STOP = 2  # from any rank that a signal has reached


class StopRequest:
    """Notes that a signal has asked this rank to stop."""

    def __init__(self) -> None:
        self.made = False
        self._at_once = False

    def make(self, *_: object) -> None:
        """Handle a signal."""
        self.made = True
        if self._at_once:
            self._at_once = False  # a second signal must not interrupt the cleanup
            raise Interrupted(
                "Stopped by a signal while the run was being set up, with no step to save. Repeat"
                " the command."
            )

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """Within the `with` block, let a request raise `Interrupted`, and not wait for a step."""
        self._at_once = True
        try:
            if self.made:
                self.make()
            yield
        finally:
            self._at_once = False

    def check(self, comm: Comm, where: str) -> None:
        """Collective. Raise StoppedError, with the words `where`, if any rank has a request."""
        if comm.allreduce(self.made):
            raise _stopped(where)


@contextmanager
def stop_requests() -> Iterator[StopRequest]:
    """Yield a request that SIGTERM and SIGUSR1 make, in place of ending the process.

    A signal that the caller ignores, or handles outside Python, is left alone.
    """
    request = StopRequest()
    previous_handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGTERM, signal.SIGUSR1):
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                previous_handlers[number] = signal.signal(number, request.make)
    try:
        yield request
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)


def _stopped(where: str) -> StoppedError:
    return StoppedError(f"Stopped by a signal {where}. Repeat the command with --resume.")


def _stopped_by_warning(where: str) -> StrictError:
    return StrictError(
        f"--strict: stopped by a warning {where}. Follow its advice; or, to accept it, repeat the"
        " command with --resume in place of --strict."
    )


def write_checkpoint(run: Simulation, output: Output) -> str:
    """Collective. Write the checkpoint, and return the words that say where the run stands."""
    with event("Output"):
        output.write_checkpoint(run.checkpoint_datasets(), run.recorder.attributes)
    return f"after step {run.step} of {run.steps}, in {output.checkpoint}"


def march(
    run: Simulation | Batch,
    checkpoint: Callable[[], str],
    stop: StopRequest,
    every: float | None = None,
    strict: bool = False,
) -> None:
    """Collective. March to the end, with a checkpoint when one is due or a `stop` is requested.

    `checkpoint` writes one, and returns the words that say where the run stands.
    `every` is the wall-clock time between checkpoints, in seconds, or None for the default. The
    steps so far are checked at each checkpoint, and a few more times.
    """
    root = run.comm.rank == 0
    steps = run.steps
    due = time.monotonic() + (_INTERVAL if every is None else every)
    last_check = 0
    with progress(run.step, steps, root) as report:

        def vote() -> int:
            report(run.step)
            if stop.made:
                return _STOP
            return _CHECKPOINT_DUE if root and time.monotonic() >= due else 0

        while not run.finished:
            votes = run.advance(vote)
            if run.finished:
                break
            if votes >= _STOP:
                raise _stopped(checkpoint())
            began = time.monotonic()
            if votes or run.step - last_check >= steps / _CHECKS:
                last_check = run.step
                if run.check_steps_so_far() and strict:
                    raise _stopped_by_warning(checkpoint())
            if votes:
                checkpoint()
                now = time.monotonic()
                due = now + (max(_INTERVAL, 20 * (now - began)) if every is None else every)
        report(run.step)


def resumed_case(case: Case, stored: Path, comm: Comm) -> Case:
    """Collective. Return the case as it continues the run in the file `stored`, or refuse it."""
    with shared_errors(comm):
        if not stored.is_file():
            raise CaseError(
                f"{stored}: rank {comm.rank} does not see this file, so it cannot be resumed. Move"
                " it to a folder that all compute nodes share, and change -o."
            )
        case = continued_case(case, stored)
        check_stored_mesh(case, stored)
    return case


def solve_spacetime_contact(run: Simulation, stop: StopRequest) -> None:
    """Collective. Run the space-time Uzawa iteration, if the case has one, until a `stop`."""
    where = "during the space-time Uzawa iteration, which has no checkpoint"
    run.solve_spacetime_contact(lambda: stop.check(run.comm, where))


def solve_to_file(
    case: Case,
    path: Path,
    comm: Comm,
    resume: bool,
    every: float | None,
    strict: bool,
    interior_probes: InteriorProbes,
) -> None:
    """Collective. Solve a case, and write its result to `path`.

    `resume` continues the checkpoint, or else the result, if there is one. `every` is the
    wall-clock time between checkpoints, in seconds. With `strict`, a warning about the case or its
    solution raises StrictError, and leaves a checkpoint in place of the result. `interior_probes`
    is the function that computes the displacement of the probes inside the bodies, after the run.
    """
    path = Path(path)
    began = time.monotonic()
    with (
        messages_to_stderr(comm.rank == 0),
        stop_requests() as stop,
        claimed_output(path, comm) as output,
        ExitStack() as cleanup,
    ):
        stored = output.find_start(resume)
        if stored:
            case = resumed_case(case, stored, comm)

        def stop_before_assembly(recorder: Recorder) -> None:
            if not stored:
                output.write_checkpoint(recorder.datasets(), recorder.attributes)
            raise _stopped_by_warning(f"before the assembly, in {stored or output.checkpoint}")

        elements = sum(len(body.mesh.elements) for body in case.bodies)
        _LOG.info(f"{case.source}: {elements} elements, {case.steps} steps, {comm.size} rank(s)")
        with stop.at_once():
            on_warning = stop_before_assembly if strict else None
            run = cleanup.enter_context(simulation(case, comm, on_warning))
        _LOG.info(f"Assembled {run.dofs.size} unknowns in {time.monotonic() - began:.1f} s")
        solve_spacetime_contact(run, stop)
        if stored:
            with stop.at_once():
                run.resume(stored)
            _LOG.info(f"Resumed from step {run.loop.step} of {stored}")
        march(run, partial(write_checkpoint, run, output), stop, every, strict)
        datasets = run.final_datasets(interior_probes)
        if strict and run.summary["warnings"]:
            raise _stopped_by_warning(write_checkpoint(run, output))
        with event("Output"):
            output.write_result(datasets, run.recorder.attributes)
        _LOG.info(f"Wrote {path} after {time.monotonic() - began:.1f} s")

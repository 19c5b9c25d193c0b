"""The `tdbem` command: dispatch to a subcommand, and end the job cleanly if ranks fail.

Each subcommand is a module of this package with the functions `add_arguments` and `run`. Only the
one that runs is imported, and nothing here starts MPI.
"""

import argparse
import atexit
import importlib
import os
import signal
import sys
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NoReturn

from tdbem_mpi._version import __version__
from tdbem_mpi.errors import CaseError, Interrupted, StoppedError, TdbemError, as_out_of_memory
from tdbem_mpi.runtime.caches import set_matplotlib_cache

COMMANDS = {
    "run": "solve a case and write an HDF5 result",
    "check": "validate a case; print its unknowns, steps and the memory it needs",
    "example": "list the examples, or print one's case file",
    "export": "write a result as CSV or XDMF",
    "plot": "draw a result as PNG, PDF or an animated GIF",
    "study": "run a refinement study",
    "sweep": "solve a case for many values of its keys, and tabulate the results",
    "doctor": "report on MPI, PETSc, parallel HDF5, BLAS and threads",
}
_DRAWING = ("plot", "study", "doctor")  # the commands that import matplotlib
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")  # set by launchers
# When several ranks run out of memory or get a signal, only the lowest of them reports it.
_FAILURE_TAG = 7302  # of the MPI message "I have failed"; any tag that nothing else uses
_LISTEN_SECONDS = 2.0  # for that message from a lower rank
_DEFER_SECONDS = 20.0  # for that lower rank to end the job, before this one does


class _Parser(argparse.ArgumentParser):
    """An argument parser that raises CaseError, so that only one rank prints a usage error."""

    def error(self, message: str) -> NoReturn:
        raise CaseError(f"{message}. See '{self.prog} --help'.")


def _started_world() -> Any:
    """Return MPI.COMM_WORLD, or None if MPI has not been started."""
    mpi = sys.modules.get("mpi4py.MPI")
    return None if mpi is None else mpi.COMM_WORLD


def _exit_together(world: Any) -> None:
    """Collective. Wait until rank 0 has printed its error: the first failed exit ends the job."""
    if world.size > 1:  # srun would report its own SIGTERM to the slower ranks, not our status
        atexit.register(signal.signal, signal.SIGTERM, signal.SIG_IGN)
    world.Barrier()


def _abort_all_ranks(status: int) -> None:
    """End a parallel job with `status`, since the other ranks may be waiting for this one."""
    world = _started_world()
    if world is not None and world.size > 1:
        sys.stderr.flush()
        world.Abort(status)


def _defer_to_lower_rank() -> None:
    """Let only the lowest of several failed ranks report its error.

    That rank returns after 2 seconds. The others wait up to 20 seconds for it to abort the job.
    """
    world = _started_world()
    if world is None or world.size == 1:
        return
    with suppress(MemoryError, RuntimeError):  # better to report twice than not at all
        sends = [world.Isend(b"", rank, _FAILURE_TAG) for rank in range(world.rank + 1, world.size)]
        began = time.monotonic()
        outranked = False
        while time.monotonic() - began < (_DEFER_SECONDS if outranked else _LISTEN_SECONDS):
            outranked = world.Iprobe(tag=_FAILURE_TAG)
            sends = [send for send in sends if not send.Test()]
            time.sleep(0.02)


def is_root() -> bool:
    """Return whether this process is rank 0, which prints for the job. It does not start MPI."""
    world = _started_world()
    if world is not None:
        return bool(world.rank == 0)
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def _dispatch(arguments: Sequence[str]) -> int:
    """Parse the command line, run its subcommand, and return the exit status."""
    parser = _Parser(prog="tdbem", description="Elastic waves with contact by boundary elements.")
    parser.add_argument("--version", action="version", version=f"tdbem {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name in arguments[:1]:  # import only the one that runs
            if name in _DRAWING:
                set_matplotlib_cache()
            module = importlib.import_module(f"tdbem_mpi.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(action=module.run)
    options = parser.parse_args(arguments)
    return int(options.action(options) or 0)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A TdbemError must reach here on every rank."""
    try:
        return _dispatch(sys.argv[1:] if arguments is None else arguments)
    except TdbemError as error:
        from_root = is_root()
        if from_root:
            print(f"tdbem: {error}", file=sys.stderr, flush=True)
        world = _started_world()
        if world is not None:
            _exit_together(world)
            return error.status
        return error.status if from_root else 0
    except BrokenPipeError:  # 141 and 130 are a shell's statuses for SIGPIPE and SIGINT
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        _abort_all_ranks(130)
        return 130
    except Interrupted as signalled:
        _defer_to_lower_rank()
        print(f"tdbem: {signalled}", file=sys.stderr, flush=True)
        _abort_all_ranks(StoppedError.status)
        return StoppedError.status
    except Exception as error:  # perhaps on this rank alone
        if out_of_memory := as_out_of_memory(error):
            _defer_to_lower_rank()
            print(f"tdbem: {out_of_memory}", file=sys.stderr, flush=True)
        else:
            traceback.print_exc()
        status = out_of_memory.status if out_of_memory else 1
        _abort_all_ranks(status)
        return status

"""The `tdbem` command. Each subcommand is a module with `add_arguments` and `run`. Private."""

import argparse
import importlib
import os
import sys
import traceback
from collections.abc import Sequence
from typing import NoReturn

from tdbem_mpi._version import __version__
from tdbem_mpi.cli.ending import abort_others, defer_to_a_lower_rank, leave_together, started_world
from tdbem_mpi.errors import CaseError, TdbemError, as_out_of_memory
from tdbem_mpi.runtime.caches import settle_matplotlib

COMMANDS = {
    "run": "solve a case and write an HDF5 result",
    "check": "validate a case; print its unknowns, steps and the memory it needs",
    "example": "list the examples, or print one's case file",
    "export": "write a result as CSV or XDMF",
    "plot": "draw a result as PNG, PDF or an animated GIF",
    "study": "run a refinement study",
    "doctor": "report on MPI, PETSc, parallel HDF5, BLAS and threads",
}
_DRAWING = ("plot", "study", "doctor")  # the commands that import matplotlib
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise CaseError(f"{message}. See '{self.prog} --help'.")


def is_root() -> bool:
    """Whether this process speaks for the job. It does not start MPI."""
    if (world := started_world()) is not None:
        return bool(world.rank == 0)
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def _dispatch(arguments: Sequence[str]) -> int:
    parser = _Parser(prog="tdbem", description="Elastic waves with contact by boundary elements.")
    parser.add_argument("--version", action="version", version=f"tdbem {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name in arguments[:1]:  # import only the one that runs
            if name in _DRAWING:
                settle_matplotlib()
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
        if (world := started_world()) is not None:
            leave_together(world)
            return error.status
        return error.status if from_root else 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        abort_others(130)
        return 130
    except Exception as error:  # perhaps on this rank alone
        if shortage := as_out_of_memory(error):
            defer_to_a_lower_rank()
            print(f"tdbem: {shortage}", file=sys.stderr, flush=True)
        else:
            traceback.print_exc()
        status = shortage.status if shortage else 1
        abort_others(status)
        return status

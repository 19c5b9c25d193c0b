"""What the subcommands share: the arguments that name a case, and the ranks to solve it on."""

import argparse
from typing import TYPE_CHECKING

from tdbem_mpi.casefile.load import load_case, parse_overrides
from tdbem_mpi.errors import CaseError
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime import launcher
from tdbem_mpi.runtime.launcher import LAUNCHER_REMEDY, launched, launcher_mismatch

if TYPE_CHECKING:
    from tdbem_mpi.runtime.parallel import Comm


def add_case_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments CASE and --set to a subcommand."""
    parser.add_argument("case", metavar="CASE", help="a TOML file, or an example's name")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="replace a key of the case, such as geometry.h=0.025; may be repeated",
    )


def read_case(options: argparse.Namespace) -> Case:
    """Load the case that the command line names, with its --set overrides."""
    return load_case(options.case, parse_overrides(options.set))


def checked_world() -> "Comm":
    """Start MPI, and return the communicator of all ranks.

    A launcher that belongs to another MPI library is refused: each process that it starts would see
    one rank, and solve the entire case.
    """
    from mpi4py import MPI  # here, so that `tdbem check` starts no MPI

    mismatch = launcher_mismatch(MPI.COMM_WORLD.size)
    if mismatch is None:
        launcher.all_ranks_solve = True
        return MPI.COMM_WORLD
    _, copy = launched()
    if copy > 0:
        raise SystemExit(0)  # on a failure here, the launcher would kill the copy that reports
    raise CaseError(f"MPI sees {mismatch}. {LAUNCHER_REMEDY}")

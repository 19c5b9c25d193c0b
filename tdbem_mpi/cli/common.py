"""The arguments that name a case.

The ranks that a command solves on.
"""

import argparse

from mpi4py import MPI

from tdbem_mpi.casefile.load import load_case, parse_overrides
from tdbem_mpi.errors import CaseError
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime import launcher
from tdbem_mpi.runtime.launcher import LAUNCHER_REMEDY, launched, launcher_mismatch
from tdbem_mpi.runtime.parallel import Comm


def add_case_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help="a TOML file, or an example's name")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="replace a key of the case, such as geometry.h=0.025; may be repeated",
    )


def read_case(options: argparse.Namespace) -> Case:
    return load_case(options.case, parse_overrides(options.set))


def checked_world() -> Comm:
    """All ranks. Refuses a launcher of another MPI, whose copies would each do the whole work."""
    mismatch = launcher_mismatch(MPI.COMM_WORLD.size)
    if mismatch is None:
        launcher.all_ranks_solve = True
        return MPI.COMM_WORLD
    _, copy = launched()
    if copy > 0:
        raise SystemExit(0)  # on a failure here, the launcher would kill the copy that speaks
    raise CaseError(f"MPI sees {mismatch}. {LAUNCHER_REMEDY}")

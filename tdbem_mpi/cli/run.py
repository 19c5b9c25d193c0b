"""`tdbem run`: solve a case, and write its result and checkpoints."""

import argparse
from pathlib import Path

from tdbem_mpi.api import run_to_file
from tdbem_mpi.casefile.load import parse_overrides
from tdbem_mpi.cli.common import add_case_arguments, checked_world
from tdbem_mpi.errors import CaseError
from tdbem_mpi.solver.collective_load import load_collectively


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `tdbem run`."""
    add_case_arguments(parser)
    parser.add_argument(
        "-o", "--output", metavar="OUT.h5", help="default: the case's name, with .h5"
    )
    parser.add_argument(
        "--resume", action="store_true", help="continue OUT.h5.checkpoint, or else OUT.h5"
    )
    parser.add_argument(
        "--checkpoint-every",
        type=float,
        metavar="SECONDS",
        help="default: 60, or more where checkpoints are slow to write",
    )
    parser.add_argument(
        "--strict",
        action="store_true",
        help="stop at the first warning, with status 5 and a checkpoint",
    )


def run(options: argparse.Namespace) -> None:
    """Collective. Solve the case into the output file."""
    comm = checked_world()
    every = options.checkpoint_every
    if every is not None and not every >= 0:
        raise CaseError(f"--checkpoint-every is {every:g}. Give a number of seconds, 0 or more.")
    if options.output and options.output.endswith("/"):
        raise CaseError(f"{options.output}: -o names a folder. Name a file, such as out.h5.")
    case = load_collectively(options.case, comm, parse_overrides(options.set))
    output = Path(options.output or f"{Path(options.case).stem}.h5")
    run_to_file(case, output, comm, options.resume, every, options.strict)

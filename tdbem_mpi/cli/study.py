"""`tdbem study`: solve a case on a sequence of refined levels, and report its convergence."""

import argparse
import logging
import os
from pathlib import Path

from tdbem_mpi.api import run_to_file
from tdbem_mpi.casefile.load import MAX_LEVEL, REFINEMENTS, parse_overrides, refine
from tdbem_mpi.cli.common import add_case_arguments, checked_world
from tdbem_mpi.errors import CaseError, StoppedError, StorageError
from tdbem_mpi.io.checkpoint import checkpoint_path, holds, set_aside_if_damaged
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.parallel import Comm, on_root, shared_errors
from tdbem_mpi.runtime.progress import messages_to_stderr

_LOG = logging.getLogger("tdbem_mpi")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="for levels and report"
    )
    parser.add_argument(
        "--levels", type=int, metavar="N", help="the case, and N - 1 halvings of it"
    )
    parser.add_argument(
        "--refine", choices=REFINEMENTS, default="both", help="what a level halves (default: both)"
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--level", type=int, metavar="K", help="run level K alone; the case is 0")
    mode.add_argument("--collect", action="store_true", help="run nothing; tabulate the levels")


def _check_options(options: argparse.Namespace) -> None:
    """Refuse a bad --levels, --level or -o before anything runs."""
    count = options.levels
    level = options.level
    if count is None and level is None and not options.collect:
        raise CaseError("--levels is missing. Give the number of levels, such as --levels 4.")
    if count is not None and not 2 <= count <= MAX_LEVEL + 1:
        raise CaseError(f"--levels is {count}. Give 2 to {MAX_LEVEL + 1}; an order needs 3.")
    last = MAX_LEVEL if count is None else count - 1
    if level is not None and not 0 <= level <= last:
        raise CaseError(f"--level is {level}. Levels count from 0, so give 0 to {last}.")
    if os.path.exists(options.output) and not os.path.isdir(options.output):
        raise CaseError(f"{options.output}: -o names a file. A study needs a folder.")


def _can_resume(path: Path, case: Case) -> bool:
    """Return whether the result file `path` has a checkpoint of this case.

    The caller has found that `path` is no finished result of this case. So a damaged file there is
    set aside, and any other gets a warning that it will be replaced.
    """
    set_aside_if_damaged(path)
    if os.path.isfile(path):
        _LOG.warning(f"{path} is of another case, and will be replaced.")
    return holds(checkpoint_path(path), case)


def solve_once(case: Case, path: Path, comm: Comm) -> None:
    """Make sure that `path` holds the case's result. Collective.

    A finished result of this case is reused, and a checkpoint of it is resumed.
    """
    with messages_to_stderr(comm.rank == 0):
        if on_root(comm, lambda: holds(path, case)):
            _LOG.info(f"Kept {path}, which is finished")
            return
        resume = on_root(comm, lambda: _can_resume(path, case))
    try:
        run_to_file(case, path, comm, resume)
    except (StoppedError, StorageError) as error:  # a study resumes by itself, and has no such flag
        raise type(error)(str(error).replace(" with --resume", "")) from None


def run(options: argparse.Namespace) -> None:
    """Solve the levels that the options ask for, and then report on them. Collective."""
    comm = checked_world()
    folder = options.output
    on_root(comm, lambda: _check_options(options))
    from tdbem_mpi.post.study_report import collect_levels, level_path  # slow to import

    def levels_in_folder() -> int:
        """Return the number of levels up to the finest one that has a file, and at least 2."""
        present = [k for k in range(MAX_LEVEL + 1) if os.path.isfile(level_path(folder, k))]
        return max([1, *present]) + 1

    if options.level is None:
        levels = list(range(options.levels or on_root(comm, levels_in_folder)))
    else:
        levels = [options.level]
    with shared_errors(comm):  # all levels first, so that none is refused after hours of work
        overrides = parse_overrides(options.set)
        cases = [refine(options.case, overrides, level, options.refine) for level in levels]
    if not options.collect:
        for level, case in zip(levels, cases, strict=True):
            solve_once(case, level_path(folder, level), comm)
    if options.level is None:
        on_root(comm, lambda: collect_levels(cases, folder))

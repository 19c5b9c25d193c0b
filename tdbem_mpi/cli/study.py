"""`tdbem study`: solve a case on a sequence of refined levels, and report its convergence."""

import argparse
import logging
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from tdbem_mpi.api import run_to_file
from tdbem_mpi.casefile.load import MAX_LEVEL, REFINEMENTS, parse_overrides
from tdbem_mpi.cli.common import add_case_arguments, checked_world
from tdbem_mpi.errors import CaseError, SolverError, StoppedError, StorageError
from tdbem_mpi.io.checkpoint import checkpoint_path, holds, set_aside_if_damaged
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.parallel import Comm, on_root
from tdbem_mpi.runtime.progress import messages_to_stderr
from tdbem_mpi.solver.collective_load import load_collectively

_LOG = logging.getLogger("tdbem_mpi")
# With --tolerance. The last of them costs a thousand times the first, or more.
_DEFAULT_MAX_LEVELS = 6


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
    parser.add_argument(
        "--tolerance",
        type=float,
        metavar="FRACTION",
        help="add levels until the probes and the contact forces change by less, such as 0.02;"
        f" --levels is then the limit (default: {_DEFAULT_MAX_LEVELS})",
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--level", type=int, metavar="K", help="run level K alone; the case is 0")
    mode.add_argument("--collect", action="store_true", help="run nothing; tabulate the levels")


def _check_options(options: argparse.Namespace) -> None:
    """Refuse a bad --levels, --level, --tolerance or -o before anything runs."""
    count = options.levels
    level = options.level
    tolerance = options.tolerance
    if count is None and level is None and tolerance is None and not options.collect:
        raise CaseError(
            "--levels is missing. Give the number of levels, such as --levels 4, or give"
            " --tolerance 0.02."
        )
    if tolerance is not None and not 0 < tolerance < 1:
        raise CaseError(f"--tolerance is {tolerance:g}. Give a fraction, such as 0.02 for 2%.")
    if tolerance is not None and level is not None:
        raise CaseError("--level runs one level, so it has no --tolerance. Give that to --collect.")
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


def _check_measurable(case: Case) -> None:
    """Refuse a --tolerance for a case that has nothing to which it applies."""
    if not case.probes and not case.contacts:
        raise CaseError(
            f"{case.source}: --tolerance applies to probes and contact forces, and this case has"
            " none. Add a [[probe]] where the result matters."
        )


def _refine_until_settled(
    load_level: Callable[[int], Case], folder: Path, tolerance: float, limit: int, comm: Comm
) -> tuple[list[Case], str]:
    """Collective. Solve level after level, until they change by less than the `tolerance`.

    `limit` is the greatest number of levels. Return the cases that were solved, and the sentence
    that says what prevents a further one. It is empty if the changes have settled.
    """
    from tdbem_mpi.post.study_report import has_settled, level_path  # slow to import

    cases: list[Case] = []
    for level in range(limit):
        try:
            case = load_level(level)
            _check_measurable(case)
            solve_once(case, level_path(folder, level), comm)
        except CaseError as error:  # too many elements or steps, or too little memory
            if level < 2:
                raise
            return cases, f"Level {level} cannot be run: {error}"
        cases.append(case)
        if level and on_root(comm, partial(has_settled, folder, level, tolerance)):
            return cases, ""
    return cases, f"The limit is {limit} levels. Raise --levels; finished ones are not run again."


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

    def load_level(level: int) -> Case:
        overrides = parse_overrides(options.set)
        return load_collectively(options.case, comm, overrides, level, options.refine)

    def report(cases: list[Case], obstacle: str) -> None:
        """Write the report. If it misses the tolerance, fail, and name the `obstacle`."""
        if tolerance is not None:
            _check_measurable(cases[0])
        if shortfall := collect_levels(cases, folder, tolerance):
            raise SolverError(f"{shortfall} {obstacle}")

    tolerance = options.tolerance
    if tolerance is not None and not options.collect:
        limit = options.levels or _DEFAULT_MAX_LEVELS
        solved, obstacle = _refine_until_settled(load_level, folder, tolerance, limit, comm)
        on_root(comm, lambda: report(solved, obstacle))
        return
    if options.level is None:
        levels = list(range(options.levels or on_root(comm, levels_in_folder)))
    else:
        levels = [options.level]
    cases = [load_level(level) for level in levels]  # now, so that none is refused after hours
    if not options.collect:
        for level, case in zip(levels, cases, strict=True):
            solve_once(case, level_path(folder, level), comm)
    if options.level is None:
        on_root(comm, lambda: report(cases, f"Add a level, with --level {len(cases)}."))

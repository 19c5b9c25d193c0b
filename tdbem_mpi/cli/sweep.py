"""`tdbem sweep`: solve a case for all combinations of some values, and tabulate the results."""

import argparse
import logging
import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from tdbem_mpi.api import probe_displacement
from tdbem_mpi.casefile.context import MeshCache
from tdbem_mpi.casefile.load import parse_overrides, refine
from tdbem_mpi.cli.common import add_case_arguments, checked_world
from tdbem_mpi.cli.variations import Setting, read_combinations
from tdbem_mpi.errors import CaseError, SolverError, StoppedError, StorageError, TdbemError
from tdbem_mpi.io.output import Claim, claimed
from tdbem_mpi.model.case import Case
from tdbem_mpi.post.sweep_folder import TABLE_NAME, Row, find_files, write_table
from tdbem_mpi.runtime.launcher import launched
from tdbem_mpi.runtime.parallel import Comm, on_root
from tdbem_mpi.runtime.progress import messages_to_stderr
from tdbem_mpi.solver.collective_load import load_collectively
from tdbem_mpi.solver.sharing import assembly_key, sharing_groups

_LOG = logging.getLogger("tdbem_mpi")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `tdbem sweep`."""
    add_case_arguments(parser)
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=V1,V2,...",
        help="the values of a key, such as motion.velocity.1=-1,-2; several give all combinations",
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="for results and sweep.csv"
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="only check the cases, and count their assemblies"
    )


def _check_folder(folder: Path) -> None:
    if os.path.exists(folder) and not os.path.isdir(folder):
        raise CaseError(f"{folder}: -o names a file. A sweep needs a folder.")


def _cell(setting: Setting) -> float | str:
    """Return a varied value for the table: a number or a word as it is, and others as typed."""
    return setting.value if type(setting.value) in (int, float, str) else setting.text


def _describe(row: Row) -> str:
    return ", ".join(f"{key}={value}" for key, value in row.values.items())


def _load_rows(options: argparse.Namespace, load: Callable[[Mapping[str, Any]], Case]) -> list[Row]:
    """Return a row for each combination, with its case or its refusal. Refuse if none is left.

    `load` loads the case with some overrides. The cases that give no time step all get the shortest
    of their default steps.
    """
    fixed = parse_overrides(options.set)
    combinations = read_combinations(options.vary)

    def load_row(settings: tuple[Setting, ...], *further: Setting) -> Row:
        row = Row({setting.key: _cell(setting) for setting in settings})
        overrides = dict(fixed)
        for key, _, value in (*settings, *further):
            overrides.pop(key, None)  # overrides apply in their order
            overrides[key] = value
        try:
            row.case = load(overrides)
        except CaseError as error:
            row.outcome = error
        return row

    rows = [load_row(settings) for settings in combinations]
    defaults = {
        index: row.case.step
        for index, row in enumerate(rows)
        if row.case and "time.step" in row.case.defaults
    }
    shortest = min(defaults.values(), default=0.0)
    for index, step in defaults.items():
        if step != shortest:
            rows[index] = load_row(combinations[index], Setting("time.step", "", shortest))
    if len(set(defaults.values())) > 1:
        _LOG.info(f"time.step = {shortest!r} for all: the shortest of the cases' default steps")
    if not any(row.case for row in rows):
        raise CaseError(
            f"no case of the sweep can be run. With {_describe(rows[0])}: {rows[0].outcome}"
        )
    return rows


def _log_failure(row: Row) -> None:
    _LOG.warning(f"The case with {_describe(row)} has failed: {row.outcome}")


def _dry_run(options: argparse.Namespace) -> None:
    """Check the cases, and print how many assemblies they need. This starts no MPI."""
    _check_folder(options.output)
    meshes: MeshCache = {}
    with messages_to_stderr(True):
        rows = _load_rows(options, partial(refine, options.case, level=0, meshes=meshes))
        for row in rows:
            for warning in row.case.warnings if row.case else ():
                _LOG.warning(f"With {_describe(row)}: {warning}")
    for row in rows:
        if row.case is None:
            raise CaseError(f"With {_describe(row)}: {row.outcome}")
    print(f"cases:      {len(rows)}")
    print(f"assemblies: {len({assembly_key(row.case) for row in rows if row.case})}")


def _claim_folder(folder: Path, claims: ExitStack) -> Claim:
    """Create the folder, and keep other sweeps out of it until `claims` closes."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return claims.enter_context(claimed(folder / TABLE_NAME))
    except OSError as error:
        raise CaseError(
            f"{folder}: -o cannot be written ({error.strerror}). Choose another name or place."
        ) from None


def _sweep(options: argparse.Namespace, comm: Comm) -> list[Row]:
    """Collective. Solve the cases that have no result yet, and keep the table up to date."""
    # These start MPI.
    from tdbem_mpi.solver.batch_to_files import Outcomes, solve_to_files
    from tdbem_mpi.solver.run_to_file import stop_requests

    folder = options.output
    on_root(comm, partial(_check_folder, folder))
    meshes: MeshCache = {}
    load = partial(load_collectively, options.case, comm, meshes=meshes)

    def report(outcomes: Outcomes) -> None:
        for name, outcome in outcomes.items():
            named[name].outcome = outcome
            if isinstance(outcome, TdbemError):
                _log_failure(named[name])
        on_root(comm, claim.confirm)
        on_root(comm, partial(write_table, folder, rows))

    with stop_requests() as stop, ExitStack() as claims:
        with stop.at_once():
            rows = _load_rows(options, load)
        claim = on_root(comm, partial(_claim_folder, folder, claims))
        files = on_root(comm, partial(find_files, folder, [row.case for row in rows]))
        named = {file.name: row for file, row in zip(files, rows, strict=True)}
        for file, row in zip(files, rows, strict=True):
            row.file = file.name
            row.outcome = row.outcome or file.outcome
            kept = ", which is finished" if row.status == 0 else ""
            _LOG.info(f"{row.file}: {_describe(row)}{kept}")
        report({name: row.outcome for name, row in named.items() if row.outcome})
        cases = {name: row.case for name, row in named.items() if row.case and not row.outcome}
        resumed = {file.name for file in files if file.resumable}
        groups = on_root(comm, partial(sharing_groups, cases))
        _LOG.info(f"{len(cases)} case(s) to solve, {len(groups)} assembly(s), {comm.size} rank(s)")
        for group in groups:
            stop.check(comm, f"before {folder / group[0]}")
            sharing = {name: cases[name] for name in group}
            solve_to_files(sharing, resumed, folder, comm, stop, probe_displacement, report)
    return rows


def run(options: argparse.Namespace) -> None:
    """Collective. Run the sweep. If cases have failed, end with the status of the first of them."""
    if options.dry_run:
        if launched()[1] == 0:
            _dry_run(options)
        return
    comm = checked_world()
    table = options.output / TABLE_NAME
    with messages_to_stderr(comm.rank == 0):
        try:
            rows = _sweep(options, comm)
        except (StoppedError, StorageError) as error:  # a sweep resumes without that flag
            raise type(error)(str(error).replace(" with --resume", "")) from None
        warned = sum(bool(r.outcome["warnings"]) for r in rows if isinstance(r.outcome, Mapping))
        _LOG.info(f"Wrote {table}: {len(rows)} case(s), {warned} with warnings")
    failed = [row for row in rows if row.status]
    if failed:
        kind = SolverError if isinstance(failed[0].outcome, SolverError) else CaseError
        raise kind(
            f"{len(failed)} of {len(rows)} cases failed, as {table} shows. The first, with"
            f" {_describe(failed[0])}: {failed[0].outcome}"
        )

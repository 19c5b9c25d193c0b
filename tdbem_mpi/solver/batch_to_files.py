"""Cases that share one assembly, each solved into a file of its own, with checkpoints."""

import logging
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from tdbem_mpi.errors import CaseError, SolverError, StoppedError, TdbemError
from tdbem_mpi.io.output import Output, claimed_output
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.parallel import Comm
from tdbem_mpi.runtime.petsc import event
from tdbem_mpi.solver.batch import Batch, split_into_batches
from tdbem_mpi.solver.run_to_file import (
    StopRequest,
    march,
    resumed_case,
    solve_spacetime_contact,
    write_checkpoint,
)
from tdbem_mpi.solver.simulation import (
    InteriorProbes,
    collective_cleanup,
    computing,
    naming_case,
    prepare_operators,
)

Outcomes = Mapping[str, Mapping[str, Any] | TdbemError]  # each case's summary or error, by name

_LOG = logging.getLogger("tdbem_mpi")


def solve_to_files(
    cases: Mapping[str, Case],
    resumed: Collection[str],
    folder: Path,
    comm: Comm,
    stop: StopRequest,
    interior_probes: InteriorProbes,
    report: Callable[[Outcomes], None],
) -> None:
    """Collective. Solve `cases` that have one `assembly_key`, into the files that are their names.

    The `resumed` ones continue their checkpoints in `folder`, one after the other. `report` is
    called whenever some cases have ended. Only a `stop` or a failure to write ends all of them.
    """
    first = next(iter(cases.values()))
    fresh = {name: case for name, case in cases.items() if name not in resumed}
    with computing(), collective_cleanup(comm) as cleanup:
        try:
            with stop.at_once(), naming_case(first):
                operators = prepare_operators(first, comm, cleanup)
                batches = [[name] for name in cases if name in resumed]
                batches += split_into_batches(fresh, operators)
        except (CaseError, SolverError) as error:
            report(dict.fromkeys(cases, type(error)(str(error))))
            return
        for names in batches:
            stop.check(comm, f"before {folder / names[0]}")
            batch = Batch({name: cases[name] for name in names}, operators)
            try:
                summaries = _solve_batch(batch, folder, resumed, stop, interior_probes)
            except StoppedError:
                report(batch.failures)
                raise
            report({**summaries, **batch.failures})


def _solve_batch(
    batch: Batch,
    folder: Path,
    resumed: Collection[str],
    stop: StopRequest,
    interior_probes: InteriorProbes,
) -> Outcomes:
    """Collective. March some cases in lock step, write their results, and return the summaries."""
    began = time.monotonic()
    comm = batch.comm
    outputs: dict[str, Output] = {}

    def find_start(name: str) -> Path | None:
        outputs[name] = claims.enter_context(claimed_output(folder / name, comm))
        stored = outputs[name].find_start(name in resumed)
        if stored:
            resumed_case(batch.cases[name], stored, comm)
        return stored

    def go_to_start(name: str) -> None:
        run = batch.runs[name]
        solve_spacetime_contact(run, stop)
        if stored := starts[name]:
            with stop.at_once():
                run.resume(stored)
            _LOG.info(f"Resumed from step {run.step}")

    def checkpoint() -> str:
        batch.for_each(lambda name: write_checkpoint(batch.runs[name], outputs[name]))
        return f"after step {batch.step} of {batch.steps}, with checkpoints in {folder}"

    def finish(name: str) -> dict[str, Any]:
        run = batch.runs.pop(name)
        datasets = run.final_datasets(interior_probes)
        with event("Output"):
            outputs[name].write_result(datasets, run.recorder.attributes)
        _LOG.info(f"Written after {time.monotonic() - began:.1f} s")
        return run.summary

    _LOG.info(f"Solving {', '.join(batch.cases)}: {batch.steps} steps")
    with ExitStack() as claims, collective_cleanup(comm) as cleanup:
        starts = batch.for_each(find_start)
        with stop.at_once():
            batch.start(cleanup)
        batch.for_each(go_to_start)
        march(batch, checkpoint, stop)
        return batch.for_each(finish)

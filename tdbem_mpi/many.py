"""`solve_many`: the results of many cases, from as few assemblies as they allow.

Only a call starts MPI and loads the solver.
"""

import logging
import os
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

from tdbem_mpi.api import Source, probe_displacement
from tdbem_mpi.casefile.context import MeshCache
from tdbem_mpi.errors import CaseError, TdbemError
from tdbem_mpi.io.result import Result
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.parallel import on_root
from tdbem_mpi.solver.collective_load import load_collectively

if TYPE_CHECKING:
    from tdbem_mpi.runtime.parallel import Comm
    from tdbem_mpi.solver.operators import Operators

Outcomes = dict[str, Result | TdbemError]  # by the name of each case

_LOG = logging.getLogger("tdbem_mpi")


def solve_many(cases: Iterable[Source], comm: "Comm | None" = None) -> Iterator[Result]:
    """Yield the `Result` of each case in turn: the same as `solve` gives, up to rounding.

    Cases that differ only in motion, loads, obstacles or friction share one assembly, if they have
    the same time step. The default step may depend on the speed, so give `time.step`.

    Every rank of `comm` (default: MPI.COMM_WORLD) calls, and takes the same results. All cases are
    loaded by the call. If one fails later, its error is raised in place of its result.
    """
    from mpi4py import MPI

    from tdbem_mpi.solver.sharing import sharing_groups

    if isinstance(cases, Case | str | os.PathLike | Mapping):
        raise CaseError("solve_many: found one case. Give a list of cases, or call solve.")
    world = MPI.COMM_WORLD if comm is None else comm
    loaded = {}
    meshes: MeshCache = {}
    for index, source in enumerate(cases):
        name = f"cases[{index}]"
        with _naming(name):
            loaded[name] = load_collectively(source, world, meshes=meshes)
    if world.rank == 0:
        _warn_of_default_steps(loaded.values())
    return _results(loaded, on_root(world, partial(sharing_groups, loaded)), world)


@contextmanager
def _naming(name: str) -> Iterator[None]:
    """Begin the message of a failure in the `with` block with the `name` of a case."""
    try:
        yield
    except TdbemError as error:
        raise type(error)(f"{name}: {error}") from None


def _warn_of_default_steps(cases: Iterable[Case]) -> None:
    """Warn if cases with like elements and one end time have different default time steps."""
    steps: dict[tuple[float, float], set[float]] = {}
    for case in cases:
        if "time.step" in case.defaults:
            alike = case.crossing_step, case.document["time"]["end"]
            steps.setdefault(alike, set()).add(case.step)
    for found in steps.values():
        if len(found) > 1:
            _LOG.warning(
                "solve_many: cases cannot share an assembly, since their default time steps"
                f" differ. Give them all time.step = {min(found)!r}."
            )


def _results(cases: dict[str, Case], groups: list[list[str]], comm: "Comm") -> Iterator[Result]:
    """Collective. Solve group after group, and yield the results in the order of the `cases`."""
    from tdbem_mpi.solver.batch import split_into_batches
    from tdbem_mpi.solver.simulation import (
        collective_cleanup,
        computing,
        naming_case,
        prepare_operators,
    )

    waiting = deque(cases)
    outcomes: Outcomes = {}

    def ready() -> Iterator[Result]:
        while waiting and waiting[0] in outcomes:
            name = waiting.popleft()
            outcome = outcomes.pop(name)
            if isinstance(outcome, TdbemError):
                with _naming(name):
                    raise outcome
            yield outcome

    for group in groups:
        first = cases[group[0]]
        with collective_cleanup(comm) as cleanup:
            with _naming(group[0]), computing(), naming_case(first):
                operators = prepare_operators(first, comm, cleanup)
                batches = split_into_batches({name: cases[name] for name in group}, operators)
            for batch in batches:
                yield from ready()
                outcomes |= _solve_batch({name: cases[name] for name in batch}, operators)
            del operators
        yield from ready()  # after the cleanup, since `zip` asks for nothing after the last result


def _solve_batch(cases: dict[str, Case], operators: "Operators") -> Outcomes:
    """Collective. March some cases in lock step, and return the result or the error of each."""
    from tdbem_mpi.solver.batch import Batch
    from tdbem_mpi.solver.simulation import collective_cleanup, computing

    batch = Batch(cases, operators)

    def finish(name: str) -> Result:
        run = batch.runs.pop(name)
        return run.result(run.final_datasets(probe_displacement))

    with computing(), collective_cleanup(operators.comm) as cleanup:
        batch.start(cleanup)
        batch.for_each(lambda name: batch.runs[name].solve_spacetime_contact())
        while not batch.finished:
            batch.advance()
        return {**batch.for_each(finish), **batch.failures}

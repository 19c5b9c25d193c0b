"""One run, from a case to its datasets: set-up, the stretches of the time loop, clean-up."""

import json
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from tdbem_mpi.case.problem import Case
from tdbem_mpi.contact.coupling import Coupling
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.spacetime import solve_spacetime
from tdbem_mpi.contact.weakening import weakening_of
from tdbem_mpi.errors import CaseError, SolverError, TdbemError
from tdbem_mpi.marching.equations import joint_solver
from tdbem_mpi.marching.equilibrium.start import find_start
from tdbem_mpi.marching.forcing import Forcing, make_forcing
from tdbem_mpi.marching.health import Health
from tdbem_mpi.marching.loop import Loop
from tdbem_mpi.marching.memory import memory_need, shortage, stretch_length
from tdbem_mpi.marching.record import Record
from tdbem_mpi.marching.resume import restore
from tdbem_mpi.marching.review.run import Run
from tdbem_mpi.marching.review.summary import review, summary_lines
from tdbem_mpi.marching.same_mesh import check_ranks_agree
from tdbem_mpi.marching.surface import Surface
from tdbem_mpi.marching.system import PoincareSteklov
from tdbem_mpi.marching.warmup import compile_once
from tdbem_mpi.operators.loads import Loads
from tdbem_mpi.operators.unknowns import Unknowns, make_unknowns
from tdbem_mpi.results.dealt import Dealt
from tdbem_mpi.results.result import Result
from tdbem_mpi.runtime.parallel import Comm, shared_errors
from tdbem_mpi.runtime.petsc import event

_LOG = logging.getLogger("tdbem_mpi")
_NEGLIGIBLE = 5e6  # entries of all blocks; so few are not worth an estimate of the memory
_ABANDONED: list[ExitStack] = []
Completion = Callable[[Result, Comm], Result]  # fills in the probes inside the bodies


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def _one_thread() -> AbstractContextManager[Any]:
    """The ranks fill the cores, so each takes one BLAS thread unless the user says otherwise."""
    if os.environ.get("OPENBLAS_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS"):
        return nullcontext()
    return _blas().limit(limits=1, user_api="blas")  # type: ignore[no-any-return]


def _warn(messages: Sequence[str], comm: Comm) -> None:
    for message in messages if comm.rank == 0 else ():
        _LOG.warning(message)


class Simulation:
    """Every method is collective."""

    def __init__(self, case: Case, unknowns: Unknowns, comm: Comm, cleanup: ExitStack) -> None:
        case, start = find_start(case, unknowns, comm)
        _warn(start.notices, comm)
        self.case, self.comm = case, comm
        self.unknowns = unknowns
        with event("Assembly"):
            self.system = system = PoincareSteklov(unknowns, case.steps, case.method, comm, cleanup)
        with shared_errors(comm):
            obstacles = Obstacles(case)
            self._loads = Loads(case, unknowns, system.own)
            self.record = Record(case, unknowns, obstacles, start, comm)
        contact = None
        if case.contacts:
            surface = Surface(system, unknowns, obstacles.nodes, cleanup)
            joint = joint_solver(case, unknowns, obstacles, system, surface, cleanup)
            weakening = weakening_of(case, obstacles)
            # Contact works with totals; the right-hand side has the static forces taken off.
            contact = Coupling(case, obstacles, surface, comm, joint, weakening), surface
            contact[0].restore(start.displacement, start.contact_traction)
        self.loop = Loop(system, contact)
        self._health = Health(unknowns, comm)

    def _prepare(self, start: int, stop: int) -> Forcing:
        """Evaluate what the case gives for a stretch of steps."""
        time = self.case.step * np.arange(start, stop + 1, dtype=float)
        with shared_errors(self.comm):
            if self.loop.contact:
                self.loop.contact[0].prepare(start, time)
            return make_forcing(
                self._loads, self.unknowns, self.system.own, time, self.record.preload
            )

    @property
    def finished(self) -> bool:
        return self.loop.step == self.case.steps

    def sweep(self, poll: Callable[[], None] = lambda: None) -> None:
        """Find all multipliers before the first step, if the case asks for that."""
        if self.case.method.solver != "uzawa-spacetime" or not self.loop.contact:
            return
        (coupling, surface), forcing = self.loop.contact, self._prepare(0, self.case.steps)

        def rehearse() -> None:
            self.loop.run(forcing, lambda: False)
            self.system.reset()

        free = surface.march(forcing.right, None)
        with event("Contact"):
            solve_spacetime(coupling, free, partial(surface.march, None), rehearse, poll)

    def resume(self, path: Path) -> None:
        restore(path, self.case, self.unknowns, self.loop, self.record)
        self._health.resume(self.system.x.array_r, self.record.moved)

    def advance(self, vote: Callable[[], int] | None = None) -> int:
        """March one stretch, or less if a rank votes. Return the sum of the votes."""
        votes = np.zeros(1, np.int64)

        def interrupted() -> bool:
            if vote is not None:
                votes[0] = vote()
                self.comm.Allreduce(MPI.IN_PLACE, votes)
            return bool(votes[0])

        length = max(stretch_length(self.unknowns), self.comm.size)  # each rank records a row
        forcing = self._prepare(self.loop.step, min(self.loop.step + length, self.case.steps))
        stretch = self.loop.run(forcing, interrupted)
        with event("Output"):
            self._health.check(stretch, forcing)
            self.record.add(stretch, forcing)
        return int(votes[0])

    def _review(self, datasets: dict[str, NDArray[Any] | Dealt]) -> dict[str, Dealt]:
        """Store and log the summary, and return the datasets that come with it."""
        run = Run(self.case, datasets, self.record.motion.balance.shapes, self.comm)
        summary, overlaps = review(run, self.case.notices)
        self.record.attributes["summary"] = json.dumps(summary)
        if self.comm.rank == 0 and _LOG.isEnabledFor(logging.INFO):
            _LOG.info("\n".join(summary_lines(run, summary)))
        _warn(summary["warnings"][len(self.case.notices) :], self.comm)  # those came at the start
        return overlaps

    def datasets(self, complete: Completion) -> dict[str, NDArray[Any] | Dealt]:
        """The datasets of the finished run, with the probes inside the bodies filled in."""
        datasets = self.record.datasets()
        with event("Output"):
            datasets |= self._review(datasets)
        if all(probe.element is not None for probe in self.case.probes):
            return datasets
        result = complete(self.result(datasets), self.comm)
        return datasets | {"probes/displacement": result["probes/displacement"]}

    def result(self, datasets: dict[str, NDArray[Any] | Dealt]) -> Result:
        whole = {k: v.whole() if isinstance(v, Dealt) else v for k, v in datasets.items()}
        return Result(whole, self.record.attributes, self.comm)


def _require_memory(case: Case, unknowns: Unknowns, comm: Comm) -> None:
    """Collective. Refuse a run that cannot fit, before it allocates."""
    if case.steps * (unknowns.size + 100) ** 2 < _NEGLIGIBLE:
        return
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    here = node.size
    node.Free()
    with shared_errors(comm):
        if problem := shortage(case, unknowns, memory_need(case, unknowns), comm.size, here):
            raise CaseError(f"{case.source}: {problem}")


def _solve_alone(case: Case) -> None:
    with ExitStack() as cleanup:
        run = Simulation(case, make_unknowns(case), MPI.COMM_SELF, cleanup)
        run.advance()
        shapes = run.record.motion.balance.shapes
        review(Run(case, run.record.datasets(), shapes, MPI.COMM_SELF), ())


@contextmanager
def simulation(case: Case, comm: Comm) -> Iterator[Simulation]:
    """Assemble a case; free its PETSc objects afterwards, on all ranks together."""
    with _one_thread(), np.errstate(over="ignore", invalid="ignore"), ExitStack() as cleanup:
        try:
            check_ranks_agree(case, comm)
            _warn(case.notices, comm)
            with shared_errors(comm):
                unknowns = make_unknowns(case)
            _require_memory(case, unknowns, comm)
            if compile_once(case, comm, _solve_alone):  # the kernels have taken memory too
                _require_memory(case, unknowns, comm)
            yield Simulation(case, unknowns, comm, cleanup)
        except SolverError as error:
            raise SolverError(f"{case.source}: {error}") from None
        except TdbemError:
            raise
        except BaseException:
            if comm.size > 1:  # perhaps on this rank alone, where a collective call would hang
                _ABANDONED.append(cleanup.pop_all())
            raise

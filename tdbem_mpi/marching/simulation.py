"""One run, from a case to its datasets: set-up, the stretches of the time loop, clean-up."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from tdbem_mpi.case.problem import Case
from tdbem_mpi.contact.coupling import Coupling
from tdbem_mpi.contact.obstacles import Obstacles, make_obstacles
from tdbem_mpi.contact.points import make_points
from tdbem_mpi.contact.spacetime import solve_spacetime
from tdbem_mpi.contact.uzawa import MAX_ITERATIONS, Iteration
from tdbem_mpi.errors import SolverError, TdbemError
from tdbem_mpi.marching.forcing import Forcing, make_forcing
from tdbem_mpi.marching.health import Health
from tdbem_mpi.marching.loop import Loop
from tdbem_mpi.marching.memory import require_memory
from tdbem_mpi.marching.record import Record
from tdbem_mpi.marching.system import System
from tdbem_mpi.marching.unknowns import make_unknowns
from tdbem_mpi.marching.warmup import compile_once
from tdbem_mpi.results.dealt import Dealt
from tdbem_mpi.results.result import Result
from tdbem_mpi.runtime.parallel import Comm, shared_errors

_LOG = logging.getLogger("tdbem_mpi")
_STRETCH = 128  # steps whose loads are evaluated, and whose results are recorded, together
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


class Simulation:
    """Every method is collective."""

    def __init__(self, case: Case, comm: Comm, cleanup: ExitStack) -> None:
        self.case, self.comm = case, comm
        self._warn(case.notices)
        with shared_errors(comm):
            self.unknowns = make_unknowns(case)
        require_memory(case, self.unknowns, comm)
        compile_once(comm)
        with shared_errors(comm):
            self._points = make_points(case)
            self.record = Record(case, self.unknowns, self._points, comm)
        system = System(self.unknowns, case.steps, case.method, comm, cleanup)
        coupling = None
        if self._points.count:
            coupling = Coupling(case, self._points, self.unknowns, system.first.solve, comm)
        self.loop = Loop(system, coupling)
        self._health: Health | None = None

    def _warn(self, messages: tuple[str, ...] | list[str]) -> None:
        for message in messages if self.comm.rank == 0 else ():
            _LOG.warning(message)

    def _data(self, start: int, stop: int) -> tuple[Forcing, Obstacles]:
        with shared_errors(self.comm):
            forcing = make_forcing(self.case, self.unknowns, start, stop)
            return forcing, make_obstacles(self.case, self._points, forcing.time)

    @property
    def finished(self) -> bool:
        return self.loop.step == self.case.steps

    def sweep(self, poll: Callable[[], None] = lambda: None) -> None:
        """Find all multipliers before the first step, if the case asks for that."""
        method, loop = self.case.method, self.loop
        if method.solver == "uzawa-spacetime" and loop.coupling:
            limits = method.tolerance or 1e-5, method.max_iterations or MAX_ITERATIONS
            data, iteration = self._data(0, self.case.steps), Iteration(*limits, self.comm)
            loop.known = solve_spacetime(loop.system, loop.coupling, data, iteration, poll)

    def advance(self, vote: Callable[[], int] = lambda: 0) -> int:
        """March one stretch, or less if a rank votes. Return the sum of the votes."""
        loop, record = self.loop, self.record
        if self._health is None:
            self._health = Health(
                self.case, self.unknowns, self._points, loop.x, record.last["displacement"]
            )
        forcing, obstacles = self._data(loop.step, min(loop.step + _STRETCH, self.case.steps))
        stretch, votes = loop.run(forcing, obstacles, vote)
        displacement = record.add(stretch, forcing, loop.coupling)
        self._health.check(stretch, forcing, obstacles, displacement)
        return votes

    def datasets(self, complete: Completion) -> dict[str, NDArray[Any] | Dealt]:
        """The datasets of the finished run, with the probes inside the bodies filled in."""
        self._warn(self._health.warnings() if self._health else [])
        datasets = self.record.datasets()
        if all(probe.element is not None for probe in self.case.probes):
            return datasets
        result = complete(self.result(datasets), self.comm)
        return datasets | {"probes/displacement": result["probes/displacement"]}

    def result(self, datasets: dict[str, NDArray[Any] | Dealt]) -> Result:
        whole = {k: v.whole() if isinstance(v, Dealt) else v for k, v in datasets.items()}
        return Result(whole, self.record.attributes, self.comm)


@contextmanager
def simulation(case: Case, comm: Comm) -> Iterator[Simulation]:
    """Assemble a case; free its PETSc objects afterwards, on all ranks together."""
    with _one_thread(), np.errstate(over="ignore", invalid="ignore"), ExitStack() as cleanup:
        try:
            yield Simulation(case, comm, cleanup)
        except SolverError as error:
            raise SolverError(f"{case.source}: {error}") from None
        except TdbemError:
            raise
        except BaseException:
            if comm.size > 1:  # perhaps on this rank alone, where a collective call would hang
                _ABANDONED.append(cleanup.pop_all())
            raise

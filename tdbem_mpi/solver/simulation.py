"""One run, from a case to its datasets: set-up, the stretches of the time loop, clean-up.

A mesher may decide otherwise on another machine, so a case alone does not fix a 3D mesh.
"""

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

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dofs import DofMap, make_dof_map
from tdbem_mpi.bem.loads import Loads
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.slip_weakening import weakening_of
from tdbem_mpi.contact.solvers.spacetime_uzawa import solve_spacetime
from tdbem_mpi.contact.step import ContactStep
from tdbem_mpi.diagnostics.divergence import DivergenceCheck
from tdbem_mpi.diagnostics.finished_run import FinishedRun
from tdbem_mpi.diagnostics.summary import review, summary_lines
from tdbem_mpi.errors import CaseError, SolverError, TdbemError
from tdbem_mpi.io.hdf5 import opened
from tdbem_mpi.io.result import Result
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.parallel import Comm, CyclicArray, shared_errors
from tdbem_mpi.runtime.petsc import event
from tdbem_mpi.solver.contact_interface import Surface, joint_solver
from tdbem_mpi.solver.memory import estimate_memory, memory_shortage, steps_per_block
from tdbem_mpi.solver.recorder import Recorder, restore
from tdbem_mpi.solver.static_start import find_start
from tdbem_mpi.solver.system import PoincareSteklov
from tdbem_mpi.solver.time_loop import Forcing, TimeLoop, make_forcing
from tdbem_mpi.solver.warmup import compile_once


def _whole_mesh(case: Case) -> tuple[Floats, Ints]:
    meshes = [body.mesh for body in case.bodies]
    elements = [mesh.elements + at for mesh, at in zip(meshes, case.node_starts, strict=False)]
    return np.vstack([mesh.points for mesh in meshes]), np.vstack(elements)


def _has_mesh(case: Case, points: Floats, elements: Ints) -> bool:
    own_points, own_elements = _whole_mesh(case)
    slack = 1e-9 * np.ptp(points, axis=0).max()
    return np.array_equal(own_elements, elements) and np.allclose(own_points, points, 1e-14, slack)


def check_ranks_agree(case: Case, comm: Comm) -> None:
    """Collective."""
    if case.dimension == 2 or comm.size == 1:
        return
    agree = comm.allgather(_has_mesh(case, *comm.bcast(_whole_mesh(case))))
    if not all(agree):
        raise CaseError(
            f"{case.source}: geometry: rank {agree.index(False)} has another mesh than rank 0. Use "
            "nodes of one kind, or set XDG_CACHE_HOME to a folder that all of them share."
        )


def check_stored_mesh(case: Case, path: Path) -> None:
    with opened(path) as file:
        points = file["mesh/points"][()]
        elements = file["mesh/elements"][()]
    if case.dimension == 3 and not _has_mesh(case, points, elements):
        raise CaseError(
            f"{case.source}: geometry: it now gives another mesh than the one in {path}. Resume "
            "where the run began, with the same versions, or start afresh without --resume."
        )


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

    def __init__(self, case: Case, dofs: DofMap, comm: Comm, cleanup: ExitStack) -> None:
        case, start = find_start(case, dofs, comm)
        _warn(start.warnings, comm)
        self.case = case
        self.comm = comm
        self.dofs = dofs
        with event("Assembly"):
            self.system = system = PoincareSteklov(dofs, case.steps, case.method, comm, cleanup)
        with shared_errors(comm):
            obstacles = Obstacles(case)
            self._loads = Loads(case, dofs, system.own)
            self.record = Recorder(case, dofs, obstacles, start, comm)
        contact = None
        if case.contacts:
            surface = Surface(system, dofs, obstacles.nodes, cleanup)
            joint = joint_solver(case, dofs, obstacles, system, surface, cleanup)
            weakening = weakening_of(case, obstacles)
            # Contact works with totals; the right-hand side has the static forces taken off.
            contact = ContactStep(case, obstacles, surface, comm, joint, weakening), surface
            contact[0].restore(start.displacement, start.contact_traction)
        self.loop = TimeLoop(system, contact)
        self._health = DivergenceCheck(dofs, comm)

    def _prepare(self, start: int, stop: int) -> Forcing:
        """Evaluate what the case gives for a stretch of steps."""
        time = self.case.step * np.arange(start, stop + 1, dtype=float)
        with shared_errors(self.comm):
            if self.loop.contact:
                self.loop.contact[0].prepare(start, time)
            return make_forcing(self._loads, self.dofs, self.system.own, time, self.record.preload)

    @property
    def finished(self) -> bool:
        return self.loop.step == self.case.steps

    def sweep(self, poll: Callable[[], None] = lambda: None) -> None:
        """Find all multipliers before the first step, if the case asks for that."""
        if self.case.method.solver != "uzawa-spacetime" or not self.loop.contact:
            return
        coupling, surface = self.loop.contact
        forcing = self._prepare(0, self.case.steps)

        def rehearse() -> None:
            self.loop.run(forcing, lambda: False)
            self.system.reset()

        free = surface.march(forcing.right, None)
        with event("Contact"):
            solve_spacetime(coupling, free, partial(surface.march, None), rehearse, poll)

    def resume(self, path: Path) -> None:
        restore(path, self.case, self.dofs, self.loop, self.record)
        self._health.resume(self.system.x.array_r, self.record.moved)

    def advance(self, vote: Callable[[], int] | None = None) -> int:
        """March one stretch, or less if a rank votes. Return the sum of the votes."""
        votes = np.zeros(1, np.int64)

        def interrupted() -> bool:
            if vote is not None:
                votes[0] = vote()
                self.comm.Allreduce(MPI.IN_PLACE, votes)
            return bool(votes[0])

        length = max(steps_per_block(self.dofs), self.comm.size)  # each rank records a row
        forcing = self._prepare(self.loop.step, min(self.loop.step + length, self.case.steps))
        stretch = self.loop.run(forcing, interrupted)
        with event("Output"):
            self._health.check(stretch, forcing)
            self.record.add(stretch, forcing)
        return int(votes[0])

    def _review(self, datasets: dict[str, NDArray[Any] | CyclicArray]) -> dict[str, CyclicArray]:
        """Store and log the summary, and return the datasets that come with it."""
        run = FinishedRun(self.case, datasets, self.record.motion.balance.shapes, self.comm)
        summary, overlaps = review(run, self.case.warnings)
        self.record.attributes["summary"] = json.dumps(summary)
        if self.comm.rank == 0 and _LOG.isEnabledFor(logging.INFO):
            _LOG.info("\n".join(summary_lines(run, summary)))
        _warn(summary["warnings"][len(self.case.warnings) :], self.comm)  # those came at the start
        return overlaps

    def datasets(self, complete: Completion) -> dict[str, NDArray[Any] | CyclicArray]:
        """The datasets of the finished run, with the probes inside the bodies filled in."""
        datasets = self.record.datasets()
        with event("Output"):
            datasets |= self._review(datasets)
        if all(probe.element is not None for probe in self.case.probes):
            return datasets
        result = complete(self.result(datasets), self.comm)
        return datasets | {"probes/displacement": result["probes/displacement"]}

    def result(self, datasets: dict[str, NDArray[Any] | CyclicArray]) -> Result:
        whole = {k: v.gathered() if isinstance(v, CyclicArray) else v for k, v in datasets.items()}
        return Result(whole, self.record.attributes, self.comm)


def _require_memory(case: Case, dofs: DofMap, comm: Comm) -> None:
    """Collective. Refuse a run that cannot fit, before it allocates."""
    if case.steps * (dofs.size + 100) ** 2 < _NEGLIGIBLE:
        return
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    here = node.size
    node.Free()
    with shared_errors(comm):
        if problem := memory_shortage(case, dofs, estimate_memory(case, dofs), comm.size, here):
            raise CaseError(f"{case.source}: {problem}")


def _solve_alone(case: Case) -> None:
    with ExitStack() as cleanup:
        run = Simulation(case, make_dof_map(case), MPI.COMM_SELF, cleanup)
        run.advance()
        shapes = run.record.motion.balance.shapes
        review(FinishedRun(case, run.record.datasets(), shapes, MPI.COMM_SELF), ())


@contextmanager
def simulation(case: Case, comm: Comm) -> Iterator[Simulation]:
    """Assemble a case; free its PETSc objects afterwards, on all ranks together."""
    with _one_thread(), np.errstate(over="ignore", invalid="ignore"), ExitStack() as cleanup:
        try:
            check_ranks_agree(case, comm)
            _warn(case.warnings, comm)
            with shared_errors(comm):
                dofs = make_dof_map(case)
            _require_memory(case, dofs, comm)
            if compile_once(case, comm, _solve_alone):  # the kernels have taken memory too
                _require_memory(case, dofs, comm)
            yield Simulation(case, dofs, comm, cleanup)
        except SolverError as error:
            raise SolverError(f"{case.source}: {error}") from None
        except TdbemError:
            raise
        except BaseException:
            if comm.size > 1:  # perhaps on this rank alone, where a collective call would hang
                _ABANDONED.append(cleanup.pop_all())
            raise

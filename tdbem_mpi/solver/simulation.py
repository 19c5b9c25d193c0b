"""One run, from a case to its datasets.

`simulation` checks that the run can start, compiles the kernels, and assembles a `Simulation`.
That marches block after block of steps, records each, and reviews the finished run. Several
simulations may share their `Operators`, and march as a `Batch`.
"""

import json
import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from tdbem_mpi.arrays import Floats
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.history.store import StorePlan
from tdbem_mpi.bem.loads import Loads
from tdbem_mpi.casefile.load import load_case
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.diagnostics.energy_guard import EnergyGuard
from tdbem_mpi.diagnostics.finished_run import FinishedRun
from tdbem_mpi.diagnostics.penetration import PenetrationCheck
from tdbem_mpi.diagnostics.process_zone import steep_weakening
from tdbem_mpi.diagnostics.summary import summarise, summary_lines
from tdbem_mpi.errors import CaseError, SolverError, TdbemError
from tdbem_mpi.io.hdf5 import opened
from tdbem_mpi.io.result import Result
from tdbem_mpi.model.case import Case, OtherBody
from tdbem_mpi.runtime.parallel import Comm, CyclicArray, root_first, shared_errors
from tdbem_mpi.runtime.petsc import event
from tdbem_mpi.runtime.simd import link_products
from tdbem_mpi.solver.memory import estimate_memory, memory_shortage, steps_per_block
from tdbem_mpi.solver.operators import Operators
from tdbem_mpi.solver.recorder import Datasets, Recorder
from tdbem_mpi.solver.spacetime_contact import replaying_loop
from tdbem_mpi.solver.static_start import find_initial_state
from tdbem_mpi.solver.system import PoincareSteklov
from tdbem_mpi.solver.time_loop import (
    Forcing,
    StepBlock,
    StepError,
    make_forcing,
    make_time_loop,
)
from tdbem_mpi.solver.warm_up import warm_up_cases

# From the datasets and attributes of a run to the displacement of all its probes, with those inside
# the bodies filled in. That takes post-processing, which lies above this layer.
InteriorProbes = Callable[[Datasets, dict[str, Any], Comm], Floats]
# Called before the assembly if there has been a warning, with the record of the initial state.
OnWarning = Callable[[Recorder], None]

_LOG = logging.getLogger("tdbem_mpi")
_FEW_ENTRIES = 5e6  # of all Toeplitz blocks; so few (40 MB) are not worth an estimate of the memory
_NEVER_FREED: list[ExitStack] = []  # the PETSc objects of runs that may have failed on one rank
_WARMED_UP: set[str] = set()  # the names of the `warm_up_cases` that this process has run


class Simulation:
    """An assembled case that is marched and recorded. Every method is collective."""

    def __init__(
        self,
        case: Case,
        operators: Operators,
        cleanup: ExitStack,
        on_warning: OnWarning | None = None,
        system: PoincareSteklov | None = None,
    ) -> None:
        """Find the initial state, and assemble the `operators` unless an earlier case has.

        A case that marches together with others gets a `system` of its own. The PETSc objects of
        this case alone live until `cleanup` closes.
        """
        comm = operators.comm
        dofs = operators.dofs
        case, initial = find_initial_state(case, dofs, comm)
        log_warnings(initial.warnings, comm)
        self.case = case
        self.comm = comm
        self.dofs = dofs
        self.steps = case.steps
        self._initial = initial
        obstacles = Obstacles(case, comm)
        self.recorder = Recorder(case, dofs, obstacles, initial, comm)
        if on_warning and (case.warnings or initial.warnings):
            on_warning(self.recorder)
        self.system = system or operators.system_at_rest()
        with shared_errors(comm):
            self._loads = Loads(case, dofs, self.system.own)
        # Contact works with total forces, so the static forces are subtracted from the loads.
        self._preload = initial.right_side(dofs, self.system.own)
        self.loop = make_time_loop(case, dofs, self.system, obstacles, cleanup, operators.responses)
        if self.loop.contact:
            self.loop.contact.start_from(initial.displacement, initial.contact_traction)
        self._energy = EnergyGuard(case, dofs, self.system.own, comm)
        self._penetration = PenetrationCheck(self._recorded(self.recorder.histories))
        self._penetrating: set[tuple[int, int]] = set()  # the pairs that have been warned of
        self.summary: dict[str, Any] = {}  # empty until the run has been reviewed

    @property
    def step(self) -> int:
        """The number of steps done."""
        return self.loop.step

    @property
    def finished(self) -> bool:
        return self.step == self.steps

    def _prepare(self, start: int, stop: int) -> Forcing:
        """Evaluate the loads and the obstacles' motion for the steps from `start` to `stop`."""
        time = self.case.step * np.arange(start, stop + 1, dtype=float)
        with shared_errors(self.comm):
            if self.loop.contact:
                self.loop.contact.prepare(start, time)
            return make_forcing(self._loads, self.dofs, self.system.own, time, self._preload)

    def solve_spacetime_contact(self, poll: Callable[[], None] = lambda: None) -> None:
        """For the solver "uzawa-spacetime", find the contact tractions of all steps at once.

        The time loop then replays them. `poll` is called often, and may raise to stop.
        """
        if self.case.method.solver == "uzawa-spacetime" and self.loop.contact:
            forcing = self._prepare(0, self.case.steps)
            self.loop = replaying_loop(self.case, self.loop, forcing, self._initial, poll)

    def resume(self, path: Path) -> None:
        """Bring this new simulation to the last step of the result or checkpoint at `path`."""

        def replay(x: Floats, total_steps: int) -> None:
            self.system.replay(x, total_steps)
            self._energy.replay(x)

        with opened(path) as file:
            self.recorder.restore(file, replay)
            self.loop.restore(file)
            self._energy.restore(file)

    def advance(self, vote: Callable[[], int] | None = None) -> int:
        """March and record one block of steps. Return the sum of the ranks' last votes.

        Every rank calls `vote` after each step. It returns 0 to go on, or a positive code to end
        the block early on all ranks, as for a checkpoint.
        """
        votes = 0
        for k in range(self.begin_block()):
            self.solve_step(k)
            if votes := count_votes(vote, self.comm):
                break
        self.end_block(k + 1)
        return votes

    def begin_block(self) -> int:
        """Evaluate the loads of the next block of steps, and return its length."""
        length = max(steps_per_block(self.dofs), self.comm.size)  # each rank records a row
        length = min(length, self.steps - self.step)
        self._forcing = self._prepare(self.step, self.step + length)
        self._block = self.loop.new_block(self._forcing)
        return length

    def solve_step(self, k: int) -> None:
        """Solve the next step, which is step k of the block."""
        try:
            self.loop.solve_step(k, self._forcing, self._block)
        except StepError as error:  # a solver may fail because the solution has blown up
            self._check_energy(error.solved, self._forcing)
            raise

    def end_block(self, steps: int) -> None:
        """Check and record the block, of which so many `steps` have been solved."""
        block = self.loop.finish_block(self._block, steps)
        with event("Output"):
            self._check_energy(block, self._forcing)
            self.recorder.add(block, self._forcing)
        del self._block, self._forcing

    def _check_energy(self, block: StepBlock, forcing: Forcing) -> None:
        """Raise SolverError if the solution has blown up in a `block` of steps."""
        steps = len(block.x)
        if steps:
            spurious_work = block.contact.spurious_work if block.contact else np.zeros(steps)
            self._energy.check(
                block.x, block.right, block.history_sum, forcing.right[:steps], spurious_work
            )

    def _recorded(self, datasets: Mapping[str, Any]) -> FinishedRun:
        """Return the run with these `datasets`, as the checks read it."""
        shapes = self.recorder.velocities.balance.shapes
        return FinishedRun(self.case, datasets, shapes, self.comm, self._initial.forces)

    def check_steps_so_far(self) -> list[str]:
        """Search an unfinished run for penetration. Log and return the warnings that are new."""
        with event("Output"):
            self._penetration.advance(self.loop.step)
            found = self._penetration.warnings()
        warnings = [warning for pair, warning in found.items() if pair not in self._penetrating]
        self._penetrating.update(found)
        log_warnings(warnings, self.comm)
        return warnings

    def checkpoint_datasets(self) -> Datasets:
        """Return the datasets of the steps so far, with the state that a resumed run needs."""
        return self.recorder.datasets() | self.loop.checkpoint() | self._energy.checkpoint()

    def final_datasets(self, interior_probes: InteriorProbes) -> Datasets:
        """Check and summarise the finished run, and return all datasets of its result.

        `interior_probes` is the function that computes the displacement of probes inside the
        bodies.
        """
        datasets = self.checkpoint_datasets()
        with event("Output"):
            datasets |= self._review(datasets)
        if all(probe.element is not None for probe in self.case.probes):
            return datasets
        displacement = interior_probes(datasets, self.recorder.attributes, self.comm)
        return datasets | {"probes/displacement": displacement}

    def _review(self, datasets: Datasets) -> dict[str, CyclicArray]:
        """Store and log the summary with its warnings, and return the datasets of penetration."""
        run = self._recorded(datasets)
        earlier = [*self.case.warnings, *steep_weakening(run, self.loop.max_weakening)]
        summary, penetration = summarise(run, earlier, self._penetration)
        self.summary = summary
        self.recorder.add_summary(json.dumps(summary))
        if self.comm.rank == 0 and _LOG.isEnabledFor(logging.INFO):
            _LOG.info("\n".join(summary_lines(run, summary)))
        new_warnings = summary["warnings"][len(self.case.warnings) :]
        log_warnings(new_warnings, self.comm)
        return penetration

    def result(self, datasets: Datasets) -> Result:
        """Gather the `datasets` into a `Result` on every rank."""
        gathered = {
            name: data.gathered() if isinstance(data, CyclicArray) else data
            for name, data in datasets.items()
        }
        return Result(gathered, self.recorder.attributes, self.comm)


def count_votes(vote: Callable[[], int] | None, comm: Comm) -> int:
    """Collective. Return the sum of all ranks' `vote()`, or 0 if there is no such function."""
    if vote is None:
        return 0
    votes = np.array([vote()], np.int64)
    comm.Allreduce(MPI.IN_PLACE, votes)
    return int(votes[0])


@contextmanager
def simulation(case: Case, comm: Comm, on_warning: OnWarning | None = None) -> Iterator[Simulation]:
    """Collective. Assemble a case; free its PETSc objects afterwards, on all ranks together."""
    with computing(), naming_case(case), collective_cleanup(comm) as cleanup:
        log_warnings(case.warnings, comm)
        yield Simulation(case, prepare_operators(case, comm, cleanup), cleanup, on_warning)


def prepare_operators(case: Case, comm: Comm, cleanup: ExitStack) -> Operators:
    """Collective. Return a case's operators, unassembled, once the kernels are loaded.

    Refuse a case that does not fit in memory.
    """
    operators = Operators(case, comm, cleanup)
    _require_memory(case, operators.dofs, operators.plans, comm)
    if compile_once(case, comm):  # the kernels have taken memory too
        _require_memory(case, operators.dofs, operators.plans, comm)
    return operators


@contextmanager
def collective_cleanup(comm: Comm) -> Iterator[ExitStack]:
    """Yield a stack for PETSc objects, which is closed only if all ranks leave the block alike."""
    with ExitStack() as cleanup:
        try:
            yield cleanup
        except TdbemError:
            raise
        except BaseException:
            if comm.size > 1:  # perhaps on this rank alone, where a collective call would hang
                _NEVER_FREED.append(cleanup.pop_all())
            raise


@contextmanager
def naming_case(case: Case) -> Iterator[None]:
    """Begin the message of a SolverError in the `with` block with the name of the case."""
    try:
        yield
    except SolverError as error:
        raise SolverError(f"{case.source}: {error}") from None


@contextmanager
def computing() -> Iterator[None]:
    """Use one BLAS thread, and leave overflows to the guard on energy, in the `with` block."""
    with _one_thread(), np.errstate(over="ignore", invalid="ignore"):
        yield


def log_warnings(messages: Sequence[str], comm: Comm) -> None:
    """Log the `messages` on rank 0."""
    if comm.rank == 0:
        for message in messages:
            _LOG.warning(message)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def _one_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread unless the user says otherwise, since the ranks fill the cores."""
    if os.environ.get("OPENBLAS_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS"):
        return nullcontext()
    return _blas().limit(limits=1, user_api="blas")  # type: ignore[no-any-return]


def ranks_on_node(comm: Comm) -> int:
    """Collective. Return the number of ranks that share this rank's memory."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    count = node.size
    node.Free()
    return count


def _require_memory(case: Case, dofs: DofMap, plans: Sequence[StorePlan], comm: Comm) -> None:
    """Collective. Refuse a run that cannot fit in memory, before it allocates."""
    if case.steps * (dofs.size + 100) ** 2 < _FEW_ENTRIES:
        return
    here = ranks_on_node(comm)
    with shared_errors(comm):
        estimate = estimate_memory(case, dofs, plans)
        problem = memory_shortage(case, dofs, estimate, comm.size, here)
        if problem:
            raise CaseError(f"{case.source}: {problem}")


def compile_once(case: Case, comm: Comm) -> bool:
    """Collective. Compile or load the kernels that a case needs, by solving tiny cases.

    Return whether any rank had yet to do so. Rank 0 goes first, so that the ranks do not race on
    numba's cache. Later runs load that cache.
    """
    dimension = f"{case.dimension}d"
    names = [dimension]
    if any(isinstance(contact.obstacle, OtherBody) for contact in case.contacts):
        names.append(f"{dimension} bodies")
    if any(body.mesh.is_uniform_sheet for body in case.bodies):
        names.append(f"{dimension} lattice")
    missing = [name for name in names if name not in _WARMED_UP]

    def warm_up() -> None:
        if not _WARMED_UP and link_products():
            _LOG.info("Compiling the kernels; later runs will load them")
        for name in missing:
            _solve_alone(load_case(warm_up_cases()[name]))
            _WARMED_UP.add(name)

    needed = bool(comm.allreduce(len(missing)))
    if needed:
        root_first(comm, warm_up)
    return needed


def _solve_alone(case: Case) -> None:
    """March and summarise a warm-up case on this rank alone, without any output."""
    with ExitStack() as cleanup:
        run = Simulation(case, Operators(case, MPI.COMM_SELF, cleanup), cleanup)
        run.advance()
        shapes = run.recorder.velocities.balance.shapes
        summarise(FinishedRun(case, run.checkpoint_datasets(), shapes, MPI.COMM_SELF), ())

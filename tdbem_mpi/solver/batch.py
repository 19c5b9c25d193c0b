"""A batch: cases that share their operators, and march in lock step. One may fail alone."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from mpi4py import MPI

from tdbem_mpi.errors import CaseError, SolverError, TdbemError
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.memory import available_memory
from tdbem_mpi.solver.joint_system import JointSystem, bytes_per_case, can_march_together
from tdbem_mpi.solver.memory import estimate_memory
from tdbem_mpi.solver.operators import Operators
from tdbem_mpi.solver.simulation import (
    Simulation,
    count_votes,
    log_warnings,
    naming_case,
    ranks_on_node,
)

T = TypeVar("T")
_LOG = logging.getLogger("tdbem_mpi")
_MAX_CASES = 16  # in a batch; with more, the history sum of each is no faster
_MEMORY_FRACTION = 0.5  # of what the assembly leaves free, which a batch may take


def split_into_batches(cases: Mapping[str, Case], operators: Operators) -> list[list[str]]:
    """Collective. Divide the names of cases that share the `operators` into batches of like size.

    Where marching together does not pay, each case is a batch of its own.
    """
    names = list(cases)
    if len(names) < 2 or not can_march_together(operators):
        return [[name] for name in names]
    comm = operators.comm
    here = ranks_on_node(comm)
    results = estimate_memory(cases[names[0]], operators.dofs, operators.plans).results
    per_case = results / comm.size + bytes_per_case(operators.system)
    fitting = _MEMORY_FRACTION * available_memory(here)[0] / here / per_case
    size = comm.allreduce(int(max(1, min(fitting, _MAX_CASES))), MPI.MIN)
    size = math.ceil(len(names) / math.ceil(len(names) / size))
    return [names[first : first + size] for first in range(0, len(names), size)]


@contextmanager
def labelled_log(label: str) -> Iterator[None]:
    """Begin every message that the package logs in the `with` block with a `label`."""

    def add_label(record: logging.LogRecord) -> bool:
        record.msg = f"{label}: {record.getMessage()}"
        record.args = ()
        return True

    _LOG.addFilter(add_label)
    try:
        yield
    finally:
        _LOG.removeFilter(add_label)


class Batch:
    """Some named `cases` that march like one `Simulation`. Every method is collective.

    A case that is refused, or whose solver fails, moves to `failures`, and the others go on.
    """

    def __init__(self, cases: Mapping[str, Case], operators: Operators) -> None:
        self.comm = operators.comm
        self.steps = operators.steps
        self.cases = dict(cases)  # those that have not failed
        self.runs: dict[str, Simulation] = {}
        self.failures: dict[str, TdbemError] = {}
        self._operators = operators

    def for_each(self, action: Callable[[str], T]) -> dict[str, T]:
        """Call `action` with the name of each case, and return its values where it did not fail."""
        values = {}
        for name, case in list(self.cases.items()):
            try:
                with labelled_log(name), naming_case(case):
                    values[name] = action(name)
            except (CaseError, SolverError) as error:
                self.failures[name] = type(error)(str(error))  # its traceback would keep the run
                del self.cases[name]
                self.runs.pop(name, None)
        return values

    def start(self, cleanup: ExitStack) -> None:
        """Make the `runs`. Their PETSc objects live until `cleanup` closes."""
        systems = {}
        if len(self.cases) > 1:
            joint = JointSystem(self._operators.system, len(self.cases), cleanup)
            systems = dict(zip(self.cases, joint.systems, strict=True))

        def start_run(name: str) -> Simulation:
            case = self.cases[name]
            log_warnings(case.warnings, self.comm)
            return Simulation(case, self._operators, cleanup, system=systems.get(name))

        self.runs = self.for_each(start_run)

    @property
    def step(self) -> int:
        """The number of steps done. If all cases have failed, none is left to do."""
        return min((run.step for run in self.runs.values()), default=self.steps)

    @property
    def finished(self) -> bool:
        return self.step == self.steps

    def advance(self, vote: Callable[[], int] | None = None) -> int:
        """March and record one block of steps of all cases, as `Simulation.advance` does."""
        lengths = self.for_each(lambda name: self.runs[name].begin_block())
        length = min(lengths.values(), default=0)
        done = votes = 0
        while done < length and self.runs and not votes:
            self.for_each(lambda name: self.runs[name].solve_step(done))  # noqa: B023
            done += 1
            votes = count_votes(vote, self.comm)
        self.for_each(lambda name: self.runs[name].end_block(done))
        return votes

    def check_steps_so_far(self) -> Sequence[str]:
        """Search all unfinished runs for penetration. Log and return the warnings that are new."""
        found = self.for_each(lambda name: self.runs[name].check_steps_so_far())
        return [warning for warnings in found.values() for warning in warnings]

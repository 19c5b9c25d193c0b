"""Uzawa's iteration. Each rank updates and projects the multipliers of its own points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, owned_range
from tdbem_mpi.contact.constraints import Csr
from tdbem_mpi.contact.laws import Law, rows_of, stiffness, uzawa_step
from tdbem_mpi.errors import SolverError
from tdbem_mpi.runtime.parallel import Comm, gather

MAX_ITERATIONS = 200_000
_PATIENCE = 5000  # iterations without a smaller change


@dataclass(frozen=True)
class Iteration:
    """The paper's stopping rule: the change, relative to the multipliers, in the 2-norm."""

    tolerance: float
    max_iterations: int
    comm: Comm

    def run(self, update: Callable[[Floats], Floats], start: Floats) -> tuple[Floats, int]:
        """`update` maps all the multipliers, points first, to this rank's new ones."""
        x = start
        mine = owned_range(len(start), self.comm.rank, self.comm.size)
        least = np.inf
        since = 0
        for count in range(1, self.max_iterations + 1):
            new = update(x)
            change = new - x[mine]
            squares = np.array([np.vdot(change, change), np.vdot(new, new)])
            self.comm.Allreduce(MPI.IN_PLACE, squares)
            x = gather(new, len(x), self.comm)
            if squares[0] <= self.tolerance**2 * squares[1] < np.inf:
                return x, count
            if squares[0] < least:
                least = squares[0]
                since = count
            if count > since + _PATIENCE or not squares[0] < 1e200:
                break
        ratio = np.sqrt(squares[0] / squares[1]) if squares[1] else np.inf
        raise SolverError(
            f"Uzawa's iteration did not converge: after {count} iterations the change is"
            f" {ratio:.1e}, and method.tolerance is {self.tolerance:g}. Lower method.rho or leave"
            ' it out, raise method.max_iterations, or use method.solver = "newton".'
        )


class StepUzawa:
    """Uzawa's iteration within one step."""

    def __init__(self, iteration: Iteration) -> None:
        self._iteration = iteration
        self.rates: Floats | None = None  # (points,): from a gap to a pressure; None estimates them

    def __call__(
        self, compliance: Csr, free: Floats, law: Law, start: Floats
    ) -> tuple[Floats, int]:
        comm = self._iteration.comm
        width = free.shape[1]
        mine = owned_range(len(free), comm.rank, comm.size)
        rows = np.arange(width * mine.start, width * mine.stop)
        own_law = law.at(mine)
        if self.rates is None:
            # Row sums bound the eigenvalues of the scaled compliance, so this rate is safe.
            scale = stiffness(compliance, width)[mine, None]
            sizes = compliance._replace(values=np.abs(compliance.values))
            sums = rows_of(sizes, rows, np.zeros(free.size), np.ones(free.size)).reshape(-1, width)
            rates = scale / comm.allreduce((scale * sums).max(initial=1), MPI.MAX)
        else:
            rates = self.rates[mine, None]

        rates = np.repeat(rates, width, axis=1)

        def update(x: Floats) -> Floats:
            y = rows_of(compliance, rows, free.ravel(), x.ravel()).reshape(-1, width)
            return uzawa_step(x[mine], y, rates, own_law)

        return self._iteration.run(update, start)

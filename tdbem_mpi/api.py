"""`solve`, which starts MPI and loads the solver only when it is called."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from tdbem_mpi.model.case import Case
from tdbem_mpi.model.load import load_case
from tdbem_mpi.results.result import Result

if TYPE_CHECKING:
    from tdbem_mpi.parallel import Comm


def solve(
    case: Case | str | os.PathLike[str] | Mapping[str, Any], comm: "Comm | None" = None
) -> Result:
    """Solve a case, or anything that `load_case` takes.

    Every rank of `comm` (default: MPI.COMM_WORLD) calls, and every rank gets the whole result.
    CaseError and SolverError are raised on all ranks. Warnings go to the logger "tdbem_mpi".
    """
    from mpi4py import MPI

    from tdbem_mpi.parallel import shared_errors
    from tdbem_mpi.simulation import simulation

    comm = MPI.COMM_WORLD if comm is None else comm
    with shared_errors(comm):
        loaded = case if isinstance(case, Case) else load_case(case)
    with simulation(loaded, comm) as run:
        run.sweep()
        while not run.finished:
            run.advance()
        return run.result(run.datasets())

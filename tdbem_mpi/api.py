"""The ways to run a case. They start MPI and load the solver only when they are called."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tdbem_mpi.casefile.load import load_case
from tdbem_mpi.io.result import Result
from tdbem_mpi.model.case import Case

if TYPE_CHECKING:
    from tdbem_mpi.bem.toeplitz import ToeplitzBlocks
    from tdbem_mpi.runtime.parallel import Comm

Source = Case | str | os.PathLike[str] | Mapping[str, Any]


def _with_interior_probes(result: Result, comm: "Comm") -> Result:
    from tdbem_mpi.post.interior.probes import with_interior_probes

    return with_interior_probes(result, comm)


def _collectively_loaded(case: Source, comm: "Comm | None") -> tuple[Case, "Comm"]:
    from mpi4py import MPI

    from tdbem_mpi.runtime.parallel import shared_errors

    comm = MPI.COMM_WORLD if comm is None else comm
    with shared_errors(comm):
        return case if isinstance(case, Case) else load_case(case), comm


def solve(case: Source, comm: "Comm | None" = None) -> Result:
    """Solve a case, or anything that `load_case` takes.

    Every rank of `comm` (default: MPI.COMM_WORLD) calls, and every rank gets the whole result.
    CaseError and SolverError are raised on all ranks. Warnings go to the logger "tdbem_mpi".
    """
    loaded, comm = _collectively_loaded(case, comm)
    from tdbem_mpi.solver.simulation import simulation

    with simulation(loaded, comm) as run:
        run.sweep()
        while not run.finished:
            run.advance()
        return run.result(run.datasets(_with_interior_probes))


def toeplitz_blocks(case: Source, comm: "Comm | None" = None) -> "ToeplitzBlocks":
    """The blocks S(l) of a case's space-time system. Every rank of `comm` calls.

    `.block(l)` is a distributed PETSc.Mat. `.traction` and `.displacement` are the index sets that
    cut V, -K, K^T and -W from it.
    """
    loaded, comm = _collectively_loaded(case, comm)
    from tdbem_mpi.bem.toeplitz import ToeplitzBlocks

    return ToeplitzBlocks(loaded, comm)


def run_to_file(
    case: Case, path: Path, comm: "Comm", resume: bool = False, every: float | None = None
) -> None:
    """Collective, and private. Solve with checkpoints, `every` so many seconds, into a file."""
    from tdbem_mpi.solver.run_to_file import solve_to_file

    solve_to_file(case, path, comm, resume, every, _with_interior_probes)

"""The entry points that run a case. Only a call starts MPI and loads the solver."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tdbem_mpi.arrays import Floats
from tdbem_mpi.io.result import Result
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.parallel import CyclicArray
from tdbem_mpi.solver.collective_load import load_collectively

if TYPE_CHECKING:
    from tdbem_mpi.bem.toeplitz import ToeplitzBlocks
    from tdbem_mpi.runtime.parallel import Comm
    from tdbem_mpi.solver.recorder import Datasets

Source = Case | str | os.PathLike[str] | Mapping[str, Any]


def probe_displacement(datasets: "Datasets", attributes: dict[str, Any], comm: "Comm") -> Floats:
    """Collective, and private. Return the displacement of a run's probes, interior ones too."""
    from tdbem_mpi.post.interior.probes import with_interior_probes

    # The probes' own history is small. The others stay distributed.
    probes = datasets["probes/displacement"]
    assert isinstance(probes, CyclicArray)
    distributed: dict[str, Any] = datasets | {"probes/displacement": probes.gathered()}
    return with_interior_probes(Result(distributed, attributes, comm), comm)["probes/displacement"]


def _collectively_loaded(case: Source, comm: "Comm | None") -> tuple[Case, "Comm"]:
    """Collective. Start MPI, and return the loaded case with the communicator to solve it on."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD if comm is None else comm
    return load_collectively(case, comm), comm


def solve(case: Source, comm: "Comm | None" = None) -> Result:
    """Solve a case, or anything that `load_case` takes.

    Every rank of `comm` (default: MPI.COMM_WORLD) calls, and every rank gets the whole result.
    Unless it is a `Case` already, rank 0 alone reads and meshes it. CaseError and SolverError are
    raised on all ranks. Warnings go to the logger "tdbem_mpi".
    """
    loaded, comm = _collectively_loaded(case, comm)
    from tdbem_mpi.solver.simulation import simulation

    with simulation(loaded, comm) as run:
        run.solve_spacetime_contact()
        while not run.finished:
            run.advance()
        return run.result(run.final_datasets(probe_displacement))


def toeplitz_blocks(case: Source, comm: "Comm | None" = None) -> "ToeplitzBlocks":
    """Assemble the blocks S(l) of a case's space-time system. Every rank of `comm` calls.

    `.block(l)` is a distributed PETSc.Mat. `.traction` and `.displacement` are the index sets that
    cut V, -K, K^T and -W from it.
    """
    loaded, comm = _collectively_loaded(case, comm)
    from tdbem_mpi.bem.toeplitz import ToeplitzBlocks

    return ToeplitzBlocks(loaded, comm)


def run_to_file(
    case: Case,
    path: Path,
    comm: "Comm",
    resume: bool = False,
    every: float | None = None,
    strict: bool = False,
) -> None:
    """Collective, and private. Solve a case into the file `path`, with checkpoints on the way.

    `every` is the time between them in seconds, and `resume` continues from the last one.
    With `strict`, the first warning raises StrictError, after a checkpoint.
    """
    from tdbem_mpi.solver.run_to_file import solve_to_file

    solve_to_file(case, path, comm, resume, every, strict, probe_displacement)

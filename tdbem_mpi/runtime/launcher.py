"""The environment that an MPI launcher (mpirun, srun) gives a process. Nothing here starts MPI.

It tells a process its rank before MPI is started, and must be hidden from child processes.
"""

import os
import subprocess
import sys

# Each launcher's variables for the number of processes and for this one's rank. SLURM's come
# last, since an mpirun inside a job inherits them. A batch script is no job step, and has none.
_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
LAUNCHER_REMEDY = (
    "Use the mpirun of the MPI that mpi4py was built with, or another `srun --mpi=` type."
)
_LAUNCHER_PREFIXES = "OMPI_", "PMI_", "PMIX_", "PRTE_", "ORTE_", "SLURM_"
GMSH_REMEDY = (
    "On Debian, run scripts/setup.sh; elsewhere, pip install gmsh, and see docs/guides/install.md"
    " for the libraries that it needs."
)
# Whether every rank of the job will start PETSc. The commands set this before they do; a script may
# solve on only some of its ranks.
all_ranks_solve = False


def launched() -> tuple[int, int]:
    """Return how many copies of this process the launcher started, and this one's index."""
    for size, rank in _VARIABLES:
        if size.startswith("SLURM") and "SLURM_PTY_PORT" in os.environ:
            continue  # the shell of `srun --pty`, in which a command is typed once
        if os.environ.get(size, "").isdecimal():
            index = os.environ.get(rank, "")
            return int(os.environ[size]), int(index) if index.isdecimal() else 0
    return 1, 0


def launcher_mismatch(ranks: int) -> str | None:
    """Describe the mismatch if MPI sees one rank but the launcher started several, else None.

    `ranks` is the number that MPI sees. The mismatch arises when the launcher belongs to a
    different MPI library from the one that mpi4py uses.
    """
    copies, _ = launched()
    if ranks == 1 and copies > 1:
        return f"1 rank, but the launcher started {copies} processes"
    return None


def run_python(
    arguments: list[str], seconds: float, folder: str | None = None
) -> subprocess.CompletedProcess[str]:
    """Run Python in a child process outside the MPI job, and capture its output.

    Raises subprocess.TimeoutExpired after `seconds`. The child's standard input is a pipe that
    brings nothing, and closes when this process ends in any way. So the child can tell when to end.
    """
    # A library that is linked with MPI would otherwise try to join the job as this rank.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_PREFIXES)}
    read_end, write_end = os.pipe()
    try:
        return subprocess.run(
            [sys.executable, "-P", *arguments],
            cwd=folder,
            env=environment | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            stdin=read_end,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=seconds,
        )
    finally:
        os.close(read_end)
        os.close(write_end)

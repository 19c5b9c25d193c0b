"""What the launcher tells a process through its environment. Nothing here starts MPI."""

import os

# Each launcher's variables for the number of processes and for this one's rank. SLURM's come
# last, since an mpirun inside a job inherits them. A batch script itself is no step, and has none.
_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
LAUNCHER_REMEDY = (
    "Use the mpirun of the MPI that mpi4py was built with, or another `srun --mpi=` type."
)
all_ranks_solve = False  # the commands set this; a script may solve on some of its ranks only


def launched() -> tuple[int, int]:
    """How many copies of this process were started, and which one this is."""
    for size, rank in _VARIABLES:
        if size.startswith("SLURM") and "SLURM_PTY_PORT" in os.environ:
            continue  # the shell of `srun --pty`, in which a command is typed once
        if os.environ.get(size, "").isdecimal():
            index = os.environ.get(rank, "")
            return int(os.environ[size]), int(index) if index.isdecimal() else 0
    return 1, 0


def launcher_mismatch(ranks: int) -> str | None:
    """What is wrong if the launcher belongs to another MPI: each copy then believes it is alone."""
    copies, _ = launched()
    if ranks == 1 and copies > 1:
        return f"1 rank, but the launcher started {copies} processes"
    return None

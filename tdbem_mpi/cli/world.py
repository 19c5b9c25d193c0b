"""The ranks that a command solves on."""

from mpi4py import MPI

from tdbem_mpi.errors import CaseError
from tdbem_mpi.runtime import launcher
from tdbem_mpi.runtime.launcher import LAUNCHER_REMEDY, launched, launcher_mismatch
from tdbem_mpi.runtime.parallel import Comm


def checked_world() -> Comm:
    """All ranks. Refuses a launcher of another MPI, whose copies would each do the whole work."""
    mismatch = launcher_mismatch(MPI.COMM_WORLD.size)
    if mismatch is None:
        launcher.all_ranks_solve = True
        return MPI.COMM_WORLD
    _, copy = launched()
    if copy > 0:
        raise SystemExit(0)  # on a failure here, the launcher would kill the copy that speaks
    raise CaseError(f"MPI sees {mismatch}. {LAUNCHER_REMEDY}")

"""The refusal of a PETSc whose scalars are not real, in double precision. It starts no MPI."""

import subprocess
import sys
from contextlib import suppress

import numpy as np

from tdbem_mpi.errors import CaseError
from tdbem_mpi.runtime.launcher import run_python

# petsc4py's own loader gives the compiled module without initialising PETSc or MPI.
_PRINT_SCALAR_TYPE = (
    "import petsc4py.lib; print('\\n' + petsc4py.lib.ImportPETSc().ScalarType.__name__)"
)
_TIME_LIMIT = 30  # seconds; loading takes under one, unless the file system is slow


def require_real_scalars(scalar_type: str) -> None:
    """Raise CaseError unless PETSc's scalar type, as NumPy names it, is real and double."""
    if np.dtype(scalar_type) != np.float64:
        raise CaseError(
            f"petsc4py: its PETSc has {np.dtype(scalar_type)} scalars, and the solver needs real"
            " ones in double precision. Install or load such a build (Debian:"
            " python3-petsc4py-real), and check that PETSC_DIR and PETSC_ARCH name no other."
        )


def check_installed_petsc() -> None:
    """Refuse an installed PETSc with the wrong scalars, without loading it into this process.

    One that does not load is let pass, since it may load on the compute nodes.
    """
    if loaded := sys.modules.get("petsc4py.PETSc"):
        require_real_scalars(loaded.ScalarType.__name__)
        return
    with suppress(OSError, subprocess.TimeoutExpired):
        done = run_python(["-c", _PRINT_SCALAR_TYPE], _TIME_LIMIT)
        if done.returncode == 0:
            require_real_scalars(done.stdout.split()[-1])

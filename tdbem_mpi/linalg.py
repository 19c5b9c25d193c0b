"""PETSc, started without the command line. Its options come from PETSC_OPTIONS."""

import petsc4py
from mpi4py import MPI  # noqa: F401  (mpi4py starts and ends MPI, not PETSc)

petsc4py.init([])

from petsc4py import PETSc  # noqa: E402

# PETSc's handler would abort on SIGTERM, which must lead to a checkpoint.
if hasattr(PETSc.Sys, "popSignalHandler"):
    PETSc.Sys.popSignalHandler()

__all__ = ["PETSc"]

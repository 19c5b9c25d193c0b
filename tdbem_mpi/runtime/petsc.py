"""PETSc, started without the command line. Its options come from PETSC_OPTIONS."""

import petsc4py
from mpi4py import MPI

# A start on the world would wait for ranks that never solve. Every object names its communicator.
petsc4py.init([], comm=MPI.COMM_SELF)

from petsc4py import PETSc  # noqa: E402

# PETSc's handler would abort on SIGTERM, which must lead to a checkpoint.
if hasattr(PETSc.Sys, "popSignalHandler"):
    PETSc.Sys.popSignalHandler()

__all__ = ["PETSc"]

"""Services that know nothing of mechanics: MPI, PETSc, compilation, memory and messages."""

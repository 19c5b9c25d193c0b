"""MPI, PETSc, compilation, memory, progress and messages: nothing of the method. Private."""

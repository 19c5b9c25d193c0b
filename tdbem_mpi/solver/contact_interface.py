from tdbem_mpi.solver.time_loop import _MANY_CONTACT_POINTS as _MANY  # noqa: F401  # ALIAS

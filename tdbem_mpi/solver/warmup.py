from tdbem_mpi.solver.simulation import compile_once  # noqa: F401  # ALIAS

from tdbem_mpi.bem.loads import GravityField as GravityField  # ALIAS

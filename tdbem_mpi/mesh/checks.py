from tdbem_mpi.mesh.surface_3d import find_crossing as find_crossing  # ALIAS

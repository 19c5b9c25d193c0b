from tdbem_mpi.mesh.proximity import ClosestPoints as ClosestPoints  # ALIAS
from tdbem_mpi.mesh.proximity import closest_barycentric as closest_barycentric  # ALIAS
from tdbem_mpi.mesh.proximity import from_barycentric as from_barycentric  # ALIAS

from tdbem_mpi.casefile.crack_shapes import crack_mesh as crack_mesh  # ALIAS
from tdbem_mpi.casefile.crack_shapes import read_crack as read_crack  # ALIAS

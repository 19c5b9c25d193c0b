from tdbem_mpi.post.convergence import Convergence as Convergence  # ALIAS
from tdbem_mpi.post.convergence import changes as changes  # ALIAS
from tdbem_mpi.post.convergence import orders as orders  # ALIAS
from tdbem_mpi.post.convergence import richardson as richardson  # ALIAS

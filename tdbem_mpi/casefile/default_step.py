from tdbem_mpi.casefile.unmeshed_body import UnmeshedBody as UnmeshedBody  # ALIAS
from tdbem_mpi.casefile.unmeshed_body import bodies_of as bodies_of  # ALIAS

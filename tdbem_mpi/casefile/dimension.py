from tdbem_mpi.casefile.validation import FULL_SPACES as FULL_SPACES  # ALIAS
from tdbem_mpi.casefile.validation import HALF_SPACES as HALF_SPACES  # ALIAS
from tdbem_mpi.casefile.validation import fit_dimension as fit_dimension  # ALIAS
from tdbem_mpi.casefile.validation import read_dimension as read_dimension  # ALIAS
from tdbem_mpi.runtime.messages import body_key as body_key  # ALIAS

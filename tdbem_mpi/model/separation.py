from tdbem_mpi.model.fields import SeparatedField as Separated  # noqa: F401  # ALIAS
from tdbem_mpi.model.fields import is_space_plus_time as keeps_its_shape  # noqa: F401  # ALIAS
from tdbem_mpi.model.fields import separate as separate  # ALIAS

from tdbem_mpi.io.migration import derived_velocities as derived_velocities  # ALIAS
from tdbem_mpi.model.momentum_balance import MomentumBalance as Balance  # noqa: F401  # ALIAS
from tdbem_mpi.model.momentum_balance import Support as Support  # ALIAS
from tdbem_mpi.model.momentum_balance import stored_velocities as stored_velocities  # ALIAS
from tdbem_mpi.model.momentum_balance import supported_sides as supported_sides  # ALIAS
from tdbem_mpi.model.momentum_balance import traction_resultants as reactions  # noqa: F401  # ALIAS

from tdbem_mpi.casefile.series import read_series as read_series  # ALIAS
from tdbem_mpi.casefile.series import run_times as run_times  # ALIAS

from tdbem_mpi.post.study_report import mark_levels as mark_levels  # ALIAS
from tdbem_mpi.post.study_report import measure_files as measure_files  # ALIAS

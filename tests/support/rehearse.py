"""`rehearse.py plane|space` compiles that dimension's kernels into numba's cache."""

import logging
import sys

import tdbem_mpi
from tdbem_mpi.solver.warmup import _REHEARSALS

if __name__ == "__main__":
    logging.getLogger("tdbem_mpi").setLevel(logging.ERROR)  # these cases are coarse on purpose
    for name, case in _REHEARSALS.items():
        if name.startswith(sys.argv[1]):
            tdbem_mpi.solve(case)

"""`rehearse.py 2d|3d` compiles that dimension's kernels into numba's cache."""

import logging
import sys

import tdbem_mpi
from tdbem_mpi.solver.warm_up import warm_up_cases

if __name__ == "__main__":
    logging.getLogger("tdbem_mpi").setLevel(logging.ERROR)  # these cases are coarse on purpose
    for name, case in warm_up_cases().items():
        if name.startswith(sys.argv[1]):
            tdbem_mpi.solve(case)

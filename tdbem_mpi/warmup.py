"""Compile on rank 0 first, so that the ranks do not race on numba's cache."""

from functools import cache

import numpy as np
from mpi4py import MPI

from tdbem_mpi.contact.newton import compile_kernels
from tdbem_mpi.marching.history import History
from tdbem_mpi.model.mesh import Mesh
from tdbem_mpi.operators.blocks import assemble
from tdbem_mpi.operators.spaces import make_space
from tdbem_mpi.parallel import Comm, root_first


@cache
def _call_every_kernel() -> None:
    mesh = Mesh(np.array([[0.0, 0.0], [1.0, 0.0]]), np.array([[0, 1]]), {})
    space = make_space(mesh, 1.0, 0.5, 0, np.zeros((2, 2), dtype=bool))
    blocks = assemble(space, 2, "default", 0.0, MPI.COMM_SELF)
    History(blocks, True).advance(1, 1, np.zeros(space.size), np.zeros(space.size))
    blocks.destroy()
    compile_kernels()


def compile_once(comm: Comm) -> None:
    """Collective. Later runs load the cached machine code and compile nothing."""
    root_first(comm, _call_every_kernel)

"""Compile on rank 0 first, so that the ranks do not race on numba's cache."""

import logging
from functools import cache

import numpy as np
from mpi4py import MPI

from tdbem_mpi.contact.newton import compile_kernels
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.marching.history import History
from tdbem_mpi.operators.circulant import assemble_modes
from tdbem_mpi.operators.plane.distances import run_distances
from tdbem_mpi.operators.spaces import make_space
from tdbem_mpi.operators.symmetry import find_sectors
from tdbem_mpi.runtime.parallel import Comm, root_first


@cache
def _call_every_kernel() -> None:
    if run_distances.stats.cache_misses:  # type: ignore[attr-defined]  # the memory check's kernel
        logging.getLogger("tdbem_mpi").info("Compiling the kernels; later runs will load them")
    nodes = np.arange(16)
    ring = np.exp(2j * np.pi * nodes / 16).view(float).reshape(-1, 2)
    mesh = Mesh(ring, np.column_stack([nodes, np.roll(nodes, -1)]), {})
    space = make_space(mesh, 1.0, 0.5, 0, np.zeros(ring.shape, dtype=bool))
    sectors = find_sectors(space)
    assert sectors is not None
    blocks = assemble_modes(space, sectors, 2, "default", 0.0, MPI.COMM_SELF)
    History(blocks, True).advance(1, 1, np.zeros(space.size), np.zeros(space.size))
    blocks.destroy()
    compile_kernels()


def compile_once(comm: Comm) -> None:
    """Collective. Later runs load the cached machine code and compile nothing."""
    root_first(comm, _call_every_kernel)

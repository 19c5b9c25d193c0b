"""Compile on rank 0 first, so that the ranks do not race on numba's cache."""

import logging
from collections.abc import Callable
from typing import Any

from tdbem_mpi.case.load import load_case
from tdbem_mpi.case.problem import Case
from tdbem_mpi.runtime.parallel import Comm, root_first
from tdbem_mpi.runtime.simd import link

_PIN = {"center": [0, "-2 + 1e-5 * t"], "radius": 1}
# A tiny case that calls every kernel of a plane run.
_PLANE: dict[str, Any] = {
    "material": {"density": 1, "cp": 2, "cs": 1},
    "geometry": {"shape": "disk", "radius": 1, "elements": 16},
    "time": {"end": 24, "step": 2},
    "contact": [{"on": "boundary", "circle": _PIN, "friction": {"coulomb": 0.3}}],
}
_done = False


def compile_once(comm: Comm, solve_alone: Callable[[Case], None]) -> bool:
    """Collective. Later runs load the cached machine code and compile nothing.

    Return whether any rank had yet to load it.
    """

    def rehearse() -> None:
        global _done
        if not _done:
            if link():
                logging.getLogger("tdbem_mpi").info(
                    "Compiling the kernels; later runs will load them"
                )
            solve_alone(load_case(_PLANE))
            _done = True

    if comm.allreduce(not _done):
        root_first(comm, rehearse)
        return True
    return False

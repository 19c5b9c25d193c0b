"""The check during a run that its solution has not blown up."""

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, owned_range
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.errors import SolverError
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.rigid_body import mass_properties
from tdbem_mpi.runtime.parallel import Comm

_GROWTH = 50  # times the scaled sum of the loads so far; a pulse that focuses reaches about 2


def _amplification(mesh: Mesh) -> float:
    """Estimate the largest ratio of a displacement increment to the scaled load that causes it.

    The mesh's lengths are in units of cP dt. Long time steps turn a small force into a large
    increment, most of all on a thin or free body.
    """
    d = mesh.dimension
    narrowest = (mesh.measures / mesh.diameters ** (d - 2)).min()
    lightness = len(mesh.points) / mass_properties(mesh).volume if mesh.bounded and d == 3 else 1
    return float(max(1, 1 / narrowest, 1 / mesh.diameters.max() ** d, lightness))


class DivergenceCheck:
    """Stops a run if a displacement increment exceeds 50 times a scaled sum of the loads so far."""

    def __init__(self, dofs: DofMap, comm: Comm) -> None:
        self._comm = comm
        self._is_displacement = dofs.is_displacement[owned_range(dofs.size, comm.rank, comm.size)]
        self._amplification = max(_amplification(space.mesh) for space in dofs.spaces)
        self._load_sum = 0.0

    def resume(self, *state: Floats) -> None:
        """Collective. On resuming a run, start the sum of the loads at the size of the solution.

        That size is the sum of the largest magnitudes in the `state` arrays, which hold restored
        dofs.
        """
        local = sum(np.abs(x).max(initial=0) for x in state)
        self._load_sum = self._comm.allreduce(local, MPI.MAX)

    def check(
        self,
        x: Floats,
        right: Floats,
        rigid_body_increments: Floats,
        obstacle_travel: float,
        end_time: float,
    ) -> None:
        """Collective. Raise SolverError if the dofs x of a block of steps have blown up.

        The arrays are (steps, this rank's dofs); `right` is the right-hand side of the loads.
        `obstacle_travel` is how far the obstacles have pushed the bodies during the block.
        """
        increments = np.where(np.isnan(x), np.inf, x * self._is_displacement)
        arrays = right, rigid_body_increments, increments
        largest = np.array([np.abs(values).max(axis=1, initial=0) for values in arrays])
        self._comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        self._load_sum += largest[:2].sum() + obstacle_travel
        if not largest[2].max() <= _GROWTH * self._amplification * self._load_sum:
            raise SolverError(
                f"The solution blew up before t = {end_time:g}. Use"
                ' method.formulation = "symmetric", method.constraint = "end" and a time.step'
                " between 0.25 and 2 times h/cp. In three dimensions, try method.quadrature ="
                ' "fine", and a lower grading on cracks.'
            )

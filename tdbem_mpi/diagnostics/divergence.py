"""Watches a run for a blow-up. What can wait for the end is in review/."""

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, owned_range
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.errors import SolverError
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.rigid_body import mass_properties
from tdbem_mpi.runtime.parallel import Comm
from tdbem_mpi.solver.time_loop import Forcing, StepBlock

_GROWTH = 50  # times all that has driven the bodies so far; a pulse that focuses reaches about 2


def _leverage(mesh: Mesh) -> float:
    """Long steps turn a small force into a large increment, most of all on a thin or free body."""
    d = mesh.dimension
    narrowest = (mesh.measures / mesh.diameters ** (d - 2)).min()
    lightness = len(mesh.points) / mass_properties(mesh).volume if mesh.bounded and d == 3 else 1
    return float(max(1, 1 / narrowest, 1 / mesh.diameters.max() ** d, lightness))


class DivergenceCheck:
    """Each rank looks at its own unknowns."""

    def __init__(self, dofs: DofMap, comm: Comm) -> None:
        self._comm = comm
        self._nodal = dofs.row_scale[owned_range(dofs.size, comm.rank, comm.size)] != 0
        self._leverage = max(_leverage(space.mesh) for space in dofs.spaces)
        self._driven = 0.0

    def resume(self, *state: Floats) -> None:
        """Collective. Count this rank's parts of a restored state as what has driven the bodies."""
        self._driven = self._comm.allreduce(sum(np.abs(x).max(initial=0) for x in state), MPI.MAX)

    def check(self, stretch: StepBlock, forcing: Forcing) -> None:
        """Collective. A step's increment cannot far outgrow all those that the data cause."""
        increments = np.where(np.isnan(stretch.x), np.inf, stretch.x * self._nodal)
        data = (
            forcing.right[: len(stretch.x)],
            forcing.rigid_body_motion[: len(stretch.x)],
            increments,
        )
        largest = np.array([np.abs(values).max(axis=1, initial=0) for values in data])
        self._comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        self._driven += largest[:2].sum() + (stretch.contact.pushed.sum() if stretch.contact else 0)
        if not largest[2].max() <= _GROWTH * self._leverage * self._driven:
            raise SolverError(
                f"The solution blew up before t = {forcing.time[len(stretch.x)]:g}. Use"
                ' method.formulation = "symmetric", method.constraint = "end" and a time.step'
                " between 0.25 and 2 times h/cp. In three dimensions, try method.quadrature ="
                ' "fine", and a lower grading on cracks.'
            )

"""The time loop's contact, taken up where the static state leaves it."""

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.problem import Case
from tdbem_mpi.contact.constraints import measure
from tdbem_mpi.contact.coupling import Coupling, Structure
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.points import Points
from tdbem_mpi.marching.equilibrium.start import Start
from tdbem_mpi.runtime.parallel import Comm


class _ShiftedObstacles(Obstacles):
    """For displacements that count from the static ones, as the space-time iteration needs."""

    def __init__(self, case: Case, points: Points, origin: Floats) -> None:
        super().__init__(case, points)
        self.origin = origin

    def place(self, k: int, before: Floats, increment: Floats) -> bool:
        origin, constraints = self.origin[self.nodes], self.constraints
        changed = super().place(k, before + origin, increment)
        still = constraints._replace(motion=np.zeros(constraints.motion.shape))
        measure(still, origin, 0 * origin, False, still.motion.copy(), constraints.offset)
        return changed


class _ShiftedCoupling(Coupling):
    obstacles: _ShiftedObstacles

    def restore(self, displacement: Floats, traction: Floats) -> None:
        super().restore(displacement - self.obstacles.origin, traction)


def coupling_from(
    start: Start, case: Case, points: Points, obstacles: Obstacles, surface: Structure, comm: Comm
) -> Coupling:
    """It works with total tractions; the right-hand side has the static forces taken off."""
    if start.pressed is None:
        return Coupling(case, obstacles, surface, comm)
    kind = Coupling
    if case.method.solver == "uzawa-spacetime":
        kind, obstacles = _ShiftedCoupling, _ShiftedObstacles(case, points, start.displacement)
    coupling = kind(case, obstacles, surface, comm)
    coupling.restore(start.displacement, start.pressed.traction[0].copy())
    return coupling

"""The present step's equations, for contact that iterates on them; see contact/joint.py."""

from contextlib import ExitStack

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Case, Faces, OtherBody
from tdbem_mpi.contact.joint import Joint
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.marching.surface import Surface
from tdbem_mpi.marching.system import PoincareSteklov
from tdbem_mpi.operators.lattice.grid import find_lattice
from tdbem_mpi.operators.unknowns import Unknowns

# Contact points, by dimension. With fewer, Newton's method on their compliance is as quick.
_MANY = {2: 1000, 3: 300}


def is_joint(case: Case, unknowns: Unknowns) -> bool:
    """Whether contact does without a compliance: where a lattice or a crack has many points, all
    of which may close, and on any lattice in space, where each solve is an iteration itself.
    """
    if case.method.solver == "uzawa-spacetime" or case.method.formulation != "symmetric":
        return False
    points, lattices = 0, [find_lattice(space) for space in unknowns.spaces]
    for contact in case.contacts:
        other = contact.obstacle
        for side in (contact, other) if isinstance(other, OtherBody) else (contact,):
            if lattices[side.body] or isinstance(other, Faces):
                points += side.elements.size // (case.dimension - 1)
    return points > _MANY[case.dimension] or (case.dimension == 3 and any(lattices))


class StepEquations:
    def __init__(
        self, system: PoincareSteklov, surface: Surface, unknowns: Unknowns, nodes: Ints
    ) -> None:
        self._system, self._surface = system, surface
        self.own, self.size, self.numbers = system.own, unknowns.size, unknowns.displacement[nodes]
        self.softness = (unknowns.softness * ~unknowns.prescribed)[system.own]
        self.give = np.abs(self.softness / system.first.diagonal)

    def guess(self) -> Floats:
        return np.array(self._system.x.array_r)

    def improved(self, x: Floats, right: Floats) -> Floats:
        return self._system.improved(x, self._surface.loads + right)

    def rough_response(self, right: Floats) -> Floats:
        return self._system.rough_response(right)

    def accept(self, x: Floats, forces: Floats) -> Floats:
        return self._surface.accept(x, forces)


def joint_solver(
    case: Case,
    unknowns: Unknowns,
    obstacles: Obstacles,
    system: PoincareSteklov,
    surface: Surface,
    cleanup: ExitStack,
) -> Joint | None:
    if not is_joint(case, unknowns):
        return None
    equations, method = StepEquations(system, surface, unknowns, obstacles.nodes), case.method
    joint = Joint(equations, method.tolerance, method.max_iterations, system.comm)
    cleanup.callback(joint.destroy)
    return joint

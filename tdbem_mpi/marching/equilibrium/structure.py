"""The static bodies as contact sees them.

A body that only contact holds has no compliance. So in each step a weak spring ties its rigid
motions to where the last step left them: a proximal step. In balance the springs bear nothing.
"""

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Case
from tdbem_mpi.marching.equilibrium.preloads import Preloads
from tdbem_mpi.operators.static import StaticBody, StaticField
from tdbem_mpi.operators.unknowns import Unknowns
from tdbem_mpi.operators.weight import WeightField
from tdbem_mpi.runtime.parallel import Comm

# A spring's stiffness, over that of the softest body. A weaker one would need fewer steps, but
# make each step's contact problem ill-conditioned.
_SPRING = 3e-3
_LONGEST_STEP = 0.1  # of a body's size, under its loads alone


@dataclass(eq=False)
class Member:
    """One body."""

    system: StaticBody
    nodes: slice
    boundary: slice  # without those of cracks, whose forces have no resultant
    size: float
    spring: float  # force for each displacement, summed over the nodes
    weight: WeightField


class StaticStructure:
    """The `Structure` of contact/coupling.py. Its methods are collective."""

    def __init__(
        self,
        case: Case,
        unknowns: Unknowns,
        preloads: Preloads,
        nodes: Ints,
        comm: Comm,
        cleanup: ExitStack,
    ) -> None:
        """`nodes` are those that may touch."""
        self._case, self.preloads, self._nodes = case, preloads, nodes
        self.free = ~preloads.held[nodes]
        self.displacement = np.zeros(preloads.forces.shape)  # of all nodes, before the step
        self.pushes = np.zeros(preloads.forces.shape)  # the contact forces that were last applied
        shear = min(body.material.density * body.material.cs**2 for body in case.bodies)
        self.members: list[Member] = []
        for index, (body, space) in enumerate(zip(case.bodies, unknowns.spaces, strict=True)):
            own = slice(*case.node_starts[index : index + 2])
            boundary = slice(own.start, own.start + len(body.mesh.boundary.points))
            loaded = space.traction[:, 0, 0] >= 0
            system = StaticBody(body, case.method, preloads.held[own], loaded, comm, cleanup)
            size = float(np.ptp(body.mesh.points, axis=0).max())
            weight = WeightField(body, np.array(body.gravity))
            total = np.abs(preloads.forces[own] - weight.nodal_forces()).sum()
            stiffness = shear * size ** (case.dimension - 2)
            spring = max(_SPRING * stiffness, total / (_LONGEST_STEP * size))
            self.members.append(Member(system, own, boundary, size, spring, weight))

    def begin(self, gravity: Floats) -> None:
        """Go back to the undeformed bodies, which are to bear this `gravity` (bodies, d)."""
        self.displacement = np.zeros(self.displacement.shape)
        self.pushes = np.zeros(self.pushes.shape)
        for member, body, borne in zip(self.members, self._case.bodies, gravity, strict=True):
            member.weight = WeightField(body, borne)
        # (nodes, d): the loads and the weight, as far as rigid motions feel them
        self.applied = self.preloads.forces - np.vstack(
            [member.weight.nodal_forces() for member in self.members]
        )
        self._loaded = np.vstack([field.displacement for field in self.fields()])

    def fields(self) -> list[StaticField]:
        """Each body's, under the preloads and the last contact forces."""
        forces, supports = self.preloads.forces + self.pushes, self.preloads.supports
        return [m.system.field(forces[m.nodes], supports[m.nodes], m.weight) for m in self.members]

    def _spread(self, forces: Floats | None) -> Floats:
        everywhere = np.zeros(self.displacement.shape)
        if forces is not None:
            everywhere[self._nodes] = forces * self.free
        return everywhere

    def _deformation(self, forces: Floats) -> Floats:
        parts = [(member.system, forces[member.nodes]) for member in self.members]
        return np.vstack([system.response(own) if own.any() else own for system, own in parts])

    def _rigid(self, start: Floats, forces: Floats) -> Floats:
        """The rigid part of the displacement `start`, and what the springs yield to `forces`."""
        parts = []
        for member in self.members:
            moved = start[member.nodes]
            moved = moved + forces[member.nodes] * len(moved) / member.spring
            parts.append(member.system.motions @ member.system.along_motions(moved))
        return np.vstack(parts)

    def increments(self, forces: Floats | None) -> Floats:
        self.pushes = self._spread(forces)
        rigid = self._rigid(self.displacement, self.applied + self.pushes)
        self.step = self._loaded + self._deformation(self.pushes) + rigid - self.displacement
        return np.asarray(self.step[self._nodes])

    def response(self, forces: Floats) -> Floats:
        forces = self._spread(forces)
        moved = self._deformation(forces) + self._rigid(np.zeros(forces.shape), forces)
        return np.asarray(moved[self._nodes])

    def imbalance(self, before: Floats) -> Floats:
        """(bodies,): the force on each spring, or else the change of the contact forces from
        those `before`, relative to the forces that the body bears.
        """
        errors = np.zeros(len(self.members))
        for index, member in enumerate(self.members):
            applied, pushes = self.applied[member.nodes], self.pushes[member.nodes]
            along = member.system.along_motions(applied + pushes)
            resultant = np.linalg.norm(along) * np.sqrt(len(applied))
            change = np.abs(pushes - before[member.nodes]).sum()
            rounding = 1e-5 * member.spring * np.abs(self.displacement).max() + 1e-300
            loads, contact = np.abs(self.applied[member.boundary]).sum(), np.abs(pushes).sum()
            # A tight fit must not hide a small load that nothing bears.
            scale = loads + 1e-6 * contact if loads else contact
            errors[index] = max(resultant / (scale + rounding), change / (contact + rounding))
        return errors

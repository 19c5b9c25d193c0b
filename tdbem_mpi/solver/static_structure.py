"""The preloads of a static start, and the bodies' static response to them and to contact forces."""

import dataclasses
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.loads import GravityField, Loads
from tdbem_mpi.bem.static import StaticBody, StaticField
from tdbem_mpi.errors import CaseError
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import Case
from tdbem_mpi.model.fields import Arguments, FormulaRule, Rule, Varying
from tdbem_mpi.runtime.parallel import Comm

_JUST_BEFORE = -1e-200  # the time at which the preloads are evaluated
# A spring's stiffness, over that of the softest body. A weaker one would need fewer steps, but
# make each step's contact problem ill-conditioned. This and the next were chosen by trial.
_SPRING = 3e-3
_LONGEST_STEP = 0.1  # of a body's size: how far its loads alone may move it in a proximal step


@dataclass(frozen=True, eq=False)
class Preloads:
    """The loads and Dirichlet conditions that act before t = 0, as arrays (all nodes, d)."""

    forces: Floats
    held: Bools  # where the displacement is prescribed
    prescribed: Floats  # the displacement there


def _value_just_before(rule: Rule, arguments: Arguments) -> Any:
    """Evaluate a field's `rule` just before t = 0, or at t = 0 if it is undefined, like sqrt(t).

    With the Heaviside function H, a load H(t) is then no preload, and H(-t) is a preload that is
    removed at t = 0.
    """
    try:
        value = rule({**arguments, "t": _JUST_BEFORE})
    except CaseError:
        value = np.nan
    return value if np.isfinite(value).all() else rule({**arguments, "t": 0.0})


def _frozen_in_time(item: Any) -> Any:
    """Return a copy of a part of a case, with every field fixed at its value just before t = 0."""
    if isinstance(item, Varying):
        if isinstance(item.rule, FormulaRule):  # it stays a formula, so that a narrow load is found
            return replace(item, rule=item.rule.frozen_at(_JUST_BEFORE, 0.0))
        return replace(item, rule=partial(_value_just_before, item.rule))
    if type(item) is tuple:
        return tuple(map(_frozen_in_time, item))
    if dataclasses.is_dataclass(item) and not isinstance(item, Mesh | type):
        names = [field.name for field in dataclasses.fields(item)]
        return replace(item, **{name: _frozen_in_time(getattr(item, name)) for name in names})
    return item


def find_preloads(case: Case, dofs: DofMap) -> Preloads:
    all_dofs = slice(0, dofs.size)
    node_dofs = dofs.displacement
    forces = Loads(_frozen_in_time(case), dofs, all_dofs).forces(np.array([0.0, case.step]))
    prescribed = Loads(case, dofs, all_dofs).prescribed(np.zeros(1))
    return Preloads(  # the dof -1 reads the value that is appended
        forces=np.append(forces, 0.0)[node_dofs],
        held=np.append(dofs.prescribed, True)[node_dofs],
        prescribed=np.append(prescribed, 0.0)[node_dofs],
    )


@dataclass(frozen=True, eq=False)
class _SprungBody:
    """One body of the static problem, with the weak spring that holds its rigid-body motion."""

    system: StaticBody
    nodes: slice  # among those of all bodies
    boundary: slice  # the same without the nodes of cracks, whose forces have no resultant
    size: float  # the longest side of its bounding box
    spring: float  # the stiffness against a translation, summed over the nodes

    def rigid_body_motion(self, start: Floats | float, forces: Floats) -> Floats:
        """Return the rigid part of the displacement `start`, plus the spring's extension.

        The spring bears the nodal `forces`. All are (the body's nodes, d).
        """
        moved = start + forces * len(forces) / self.spring
        return np.asarray(self.system.motions @ self.system.along_motions(moved))


def make_sprung_bodies(
    case: Case, dofs: DofMap, preloads: Preloads, comm: Comm, cleanup: ExitStack
) -> list[_SprungBody]:
    """Collective. Assemble and factor each body's static system, and choose its spring."""
    shear_modulus = min(body.material.density * body.material.cs**2 for body in case.bodies)
    bodies = []
    for index, (body, space) in enumerate(zip(case.bodies, dofs.spaces, strict=True)):
        nodes = slice(*case.node_starts[index : index + 2])
        boundary = slice(nodes.start, nodes.start + len(body.mesh.boundary.points))
        has_traction = space.traction[:, 0, 0] >= 0
        system = StaticBody(body, case.method, preloads.held[nodes], has_traction, comm, cleanup)
        size = float(np.ptp(body.mesh.points, axis=0).max())
        weight = GravityField(body, np.array(body.gravity))
        load = np.abs(preloads.forces[nodes] - weight.nodal_forces()).sum()
        stiffness = shear_modulus * size ** (case.dimension - 2)
        spring = max(_SPRING * stiffness, load / (_LONGEST_STEP * size))
        bodies.append(_SprungBody(system, nodes, boundary, size, spring))
    return bodies


class StaticStructure:
    """The static response of all bodies to contact forces, with a weak spring holding each body.

    It implements the `Structure` of contact/step.py, and is collective.

    Attributes, all (all nodes, d):
        applied: the nodal forces of the preloads and of the weight.
        contact_forces: those of the last proximal step.
        last_increment: the displacement increment of that step.
    """

    def __init__(
        self, case: Case, bodies: list[_SprungBody], preloads: Preloads, contact_nodes: Ints
    ) -> None:
        self._case = case
        self.bodies = bodies
        self.preloads = preloads
        self._contact_nodes = contact_nodes
        self.free = ~preloads.held[contact_nodes]
        self.contact_forces = np.zeros(preloads.forces.shape)

    def reset(self, gravity: Floats) -> None:
        """Remove the contact forces, and load the bodies with this `gravity` (bodies, d)."""
        self.contact_forces = np.zeros(self.contact_forces.shape)
        self._weights = [
            GravityField(body, own) for body, own in zip(self._case.bodies, gravity, strict=True)
        ]
        weight_tractions = np.vstack([weight.nodal_forces() for weight in self._weights])
        self.applied = self.preloads.forces - weight_tractions
        self._preload_deformation = np.vstack([field.displacement for field in self.fields()])

    def fields(self) -> list[StaticField]:
        """Return each body's static solution under the preloads and the last contact forces."""
        forces = self.preloads.forces + self.contact_forces
        prescribed = self.preloads.prescribed
        return [
            body.system.field(forces[body.nodes], prescribed[body.nodes], weight)
            for body, weight in zip(self.bodies, self._weights, strict=True)
        ]

    def increments(self, loads: Floats, forces: Floats | None) -> Floats:
        """Take a proximal step under the contact `forces`; return the contact nodes' increments.

        Despite its name, which `Structure` sets, `loads` is the displacement (all nodes, d) before
        the step. The springs are unstretched at that displacement.
        """
        displacement = loads
        self.contact_forces = self._at_all_nodes(forces)
        rigid = self._rigid_body_motion(displacement, self.applied + self.contact_forces)
        deformation = self._preload_deformation + self._deformation(self.contact_forces)
        self.last_increment = deformation + rigid - displacement
        return np.asarray(self.last_increment[self._contact_nodes])

    def response(self, forces: Floats) -> Floats:
        """Return the displacement of the contact nodes that contact `forces` alone cause."""
        forces = self._at_all_nodes(forces)
        moved = self._deformation(forces)
        for body in self._loaded_bodies(forces):
            moved[body.nodes] += body.rigid_body_motion(0.0, forces[body.nodes])
        return np.asarray(moved[self._contact_nodes])

    def imbalance(self, displacement: Floats, previous_contact_forces: Floats) -> Floats:
        """Return how far each body is from equilibrium (bodies,), relative to the forces on it.

        That is the larger of its spring's force and the last step's change of its contact forces.
        """
        errors = np.zeros(len(self.bodies))
        farthest = np.abs(displacement).max()
        for index, body in enumerate(self.bodies):
            applied = self.applied[body.nodes]
            contact_forces = self.contact_forces[body.nodes]
            along = body.system.along_motions(applied + contact_forces)
            resultant = np.linalg.norm(along) * np.sqrt(len(applied))
            change = np.abs(contact_forces - previous_contact_forces[body.nodes]).sum()
            rounding = 1e-5 * body.spring * farthest + 1e-300
            loads = np.abs(self.applied[body.boundary]).sum()
            contact = np.abs(contact_forces).sum()
            # The large forces of a press fit must not hide a small load that nothing balances.
            scale = loads + 1e-6 * contact if loads else contact
            errors[index] = max(resultant / (scale + rounding), change / (contact + rounding))
        return errors

    def _at_all_nodes(self, forces: Floats | None) -> Floats:
        """Extend forces at the contact nodes by zeros, and drop those that a support takes."""
        extended = np.zeros(self.contact_forces.shape)
        if forces is not None:
            extended[self._contact_nodes] = forces * self.free
        return extended

    def _loaded_bodies(self, forces: Floats) -> list[_SprungBody]:
        """Return the bodies on which any of the nodal `forces` act."""
        loaded = np.logical_or.reduceat(forces.any(axis=1), self._case.node_starts[:-1])
        return [self.bodies[index] for index in np.flatnonzero(loaded)]

    def _deformation(self, forces: Floats) -> Floats:
        """Return the displacement, without its rigid part, that nodal `forces` cause."""
        deformation = np.zeros(forces.shape)
        for body in self._loaded_bodies(forces):
            deformation[body.nodes] = body.system.response(forces[body.nodes])
        return deformation

    def _rigid_body_motion(self, displacement: Floats, forces: Floats) -> Floats:
        """Return the rigid part of `displacement`, plus the springs' extension under `forces`."""
        return np.vstack(
            [b.rigid_body_motion(displacement[b.nodes], forces[b.nodes]) for b in self.bodies]
        )

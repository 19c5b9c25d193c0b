"""The preloads of a static start, and the bodies' static response to them and to contact forces."""

import dataclasses
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints, owned_range
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.loads import Loads, bodies_in_range
from tdbem_mpi.bem.static import StaticField
from tdbem_mpi.errors import CaseError
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.rigid_body import motion_count
from tdbem_mpi.model.case import Case
from tdbem_mpi.model.fields import Arguments, FormulaRule, Rule, Varying
from tdbem_mpi.runtime.parallel import Comm, gather, shared_errors
from tdbem_mpi.solver.static_bodies import ContactResponses, StaticBodies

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


def _find_preloads(case: Case, dofs: DofMap, comm: Comm) -> Preloads:
    """Collective. Evaluate the preloads, each rank on its own dofs, and give all ranks all."""
    owned = owned_range(dofs.size, comm.rank, comm.size)
    with shared_errors(comm):
        bodies = list(case.bodies)
        for index in bodies_in_range(dofs, owned):
            bodies[index] = _frozen_in_time(bodies[index])
        frozen = replace(case, bodies=tuple(bodies))
        forces = Loads(frozen, dofs, owned).forces(np.array([0.0, case.step]))
        prescribed = Loads(case, dofs, owned).prescribed(np.zeros(1))
    node_dofs = dofs.displacement
    return Preloads(  # the dof -1 reads the value that is appended
        forces=np.append(gather(forces[0], dofs.size, comm), 0.0)[node_dofs],
        held=np.append(dofs.prescribed, True)[node_dofs],
        prescribed=np.append(gather(prescribed[0], dofs.size, comm), 0.0)[node_dofs],
    )


class BodyExtent(NamedTuple):
    """Where one body's nodes are among those of all bodies, and how large it is."""

    nodes: slice
    boundary: slice  # the same without the nodes of cracks, whose forces have no resultant
    size: float  # the longest side of its bounding box


def _extents(case: Case) -> list[BodyExtent]:
    starts = case.node_starts
    points = case.all_points
    sides = np.maximum.reduceat(points, starts[:-1]) - np.minimum.reduceat(points, starts[:-1])
    ends = starts[1:] - np.add.reduceat(case.crack_nodes, starts[:-1])
    return [
        BodyExtent(slice(start, stop), slice(start, end), size)
        for start, stop, end, size in zip(starts, starts[1:], ends, sides.max(axis=1), strict=False)
    ]


class StaticStructure:
    """The static response of all bodies to contact forces, with a weak spring holding each body.

    Its methods are those of the `Structure` of contact/step.py, but on the contact nodes of all
    ranks. All except `imbalance` are collective, and every rank passes and gets complete arrays.

    Attributes:
        applied: (all nodes, d), the nodal forces of the preloads and of the weight.
        contact_forces: (all nodes, d), those of the last proximal step.
        last_increment: (all nodes, d), the displacement increment of that step.
    """

    def __init__(
        self, case: Case, systems: StaticBodies, preloads: Preloads, contact_nodes: Ints
    ) -> None:
        self.bodies = _extents(case)
        self.preloads = preloads
        self.free = ~preloads.held[contact_nodes]
        self.contact_forces = np.zeros(preloads.forces.shape)
        self._contact_nodes = contact_nodes
        self._systems = systems
        self._responses = ContactResponses(self._systems, preloads.held, contact_nodes)
        self._along_motions = self._systems.motions.T.tocsr()
        self._node_starts = case.node_starts
        self._node_counts = np.diff(self._node_starts)
        self._on_boundary = ~case.crack_nodes[:, None]
        self._springs = self._choose_springs(case)  # each summed over its body's nodes
        # From the forces' components along the motions to those of the springs' extension.
        compliance = self._node_counts / self._springs
        self._spring_compliance = compliance.repeat(motion_count(case.dimension))
        components = np.arange(preloads.held.size).reshape(preloads.held.shape)
        self._contact_motions = self._systems.motions[components[contact_nodes].ravel()]
        self._along_contact_motions = self._contact_motions.T.tocsr()

    def _choose_springs(self, case: Case) -> Floats:
        """Return the stiffness of each body's spring against a translation, (bodies,)."""
        shear_modulus = min(body.material.density * body.material.cs**2 for body in case.bodies)
        sizes = np.array([body.size for body in self.bodies])
        gravity = np.array([body.gravity for body in case.bodies])
        loads = self._magnitudes(self.preloads.forces - self._systems.weight_forces(gravity))
        stiffness = shear_modulus * sizes ** (case.dimension - 2)
        return np.asarray(np.maximum(_SPRING * stiffness, loads / (_LONGEST_STEP * sizes)))

    def reset(self, gravity: Floats) -> None:
        """Remove the contact forces, and load the bodies with this `gravity` (bodies, d).

        Each of its components is that of the body's own gravity, or zero.
        """
        self.contact_forces = np.zeros(self.contact_forces.shape)
        self._gravity = gravity
        self.applied = self.preloads.forces - self._systems.weight_forces(gravity)
        self._preload_field = self._systems.field(self.preloads.forces, gravity)

    def field(self) -> StaticField:
        """Return the solution of all bodies under the preloads and the last contact forces."""
        if not self.contact_forces.any():
            return self._preload_field
        return self._systems.field(self.preloads.forces + self.contact_forces, self._gravity)

    def increments(self, loads: Floats, forces: Floats | None) -> Floats:
        """Take a proximal step under the contact `forces`; return the contact nodes' increments.

        Despite its name, which `Structure` sets, `loads` is the displacement (all nodes, d) before
        the step. The springs are unstretched at that displacement.
        """
        displacement = loads
        self.contact_forces = np.zeros(displacement.shape)
        deformation = self._preload_field.displacement
        if forces is not None:
            self.contact_forces[self._contact_nodes] = forces * self.free  # supports take the rest
            deformation = deformation + self._responses.at_all_nodes(forces)
        resultants = self._along_motions @ (self.applied + self.contact_forces).ravel()
        along = self._along_motions @ displacement.ravel() + self._spring_compliance * resultants
        rigid = (self._systems.motions @ along).reshape(displacement.shape)
        self.last_increment = deformation + rigid - displacement
        return np.asarray(self.last_increment[self._contact_nodes])

    def response(self, forces: Floats) -> Floats:
        """Return the displacement of the contact nodes that contact `forces` alone cause."""
        resultants = self._along_contact_motions @ forces.ravel()
        rigid = self._contact_motions @ (self._spring_compliance * resultants)
        return np.asarray(self._responses.at_contact_nodes(forces) + rigid.reshape(forces.shape))

    def imbalance(self, displacement: Floats, previous_contact_forces: Floats) -> Floats:
        """Return how far each body is from equilibrium (bodies,), relative to the forces on it.

        That is the larger of its spring's force and the last step's change of its contact forces.
        """
        along = self._along_motions @ (self.applied + self.contact_forces).ravel()
        along = along.reshape(len(self.bodies), -1)
        resultant = np.linalg.norm(along, axis=1) * np.sqrt(self._node_counts)
        change = self._magnitudes(self.contact_forces - previous_contact_forces)
        rounding = 1e-5 * self._springs * np.abs(displacement).max() + 1e-300
        loads = self._magnitudes(self.applied * self._on_boundary)
        contact = self._magnitudes(self.contact_forces)
        # The large forces of a press fit must not hide a small load that nothing balances.
        scale = np.where(loads > 0, loads + 1e-6 * contact, contact)
        return np.asarray(np.maximum(resultant / (scale + rounding), change / (contact + rounding)))

    def _magnitudes(self, forces: Floats) -> Floats:
        """Return the sum of the absolute nodal `forces` (all nodes, d) on each body, (bodies,)."""
        return np.asarray(np.add.reduceat(np.abs(forces), self._node_starts[:-1]).sum(axis=1))


def make_static_structure(
    case: Case, dofs: DofMap, contact_nodes: Ints, comm: Comm, cleanup: ExitStack
) -> StaticStructure:
    """Collective. Find the preloads, and factorise the bodies' systems until `cleanup` closes."""
    preloads = _find_preloads(case, dofs, comm)
    systems = StaticBodies(case, dofs, preloads.held, preloads.prescribed, comm, cleanup)
    return StaticStructure(case, systems, preloads, contact_nodes)

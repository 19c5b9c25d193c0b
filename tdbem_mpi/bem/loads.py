"""Loads, waves and prescribed displacements at one rank's unknowns, for a range of steps.

The force and moment of the applied tractions, for a stored run that did not keep them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dofs import DofMap, prescribed_fields
from tdbem_mpi.bem.element_loads import ElementLoads
from tdbem_mpi.bem.incident_waves import Incident
from tdbem_mpi.bem.load_quadrature import history_means
from tdbem_mpi.mesh.rigid_body import RigidShape, motion_count
from tdbem_mpi.model.case import Body, Case, Field, field_at
from tdbem_mpi.model.fields import scalar_loads

# The quadrature adapts to all the elements that it is given. So they come in fixed groups, and a
# rank evaluates the whole of each group that it needs.
_GROUP = 256


@dataclass(frozen=True, eq=False)
class _Load:
    integrals: ElementLoads
    direction: Floats  # (elements, d): the traction for a field of 1
    places: Ints  # (elements, nodes of one, d): among the rank's unknowns, or else their count


class Loads:
    def __init__(self, case: Case, dofs: DofMap, own: slice) -> None:
        self._case = case
        self._size = own.stop - own.start
        self._dofs = dofs
        self._own = own
        numbers = dofs.displacement
        mine = (numbers >= own.start) & (numbers < own.stop)
        places = np.where(mine, numbers - own.start, self._size)
        self._nodes = np.flatnonzero(mine.any(axis=1))
        self._nodal_places = places[self._nodes]
        self._loads: list[_Load] = []
        self._forces: list[tuple[Field, Ints, Floats]] = []
        self._supports: list[tuple[Floats, Field, Ints]] = []
        for index, body in enumerate(case.bodies):
            mesh = body.mesh
            nodes = slice(*case.node_starts[index : index + 2])
            for traction in body.tractions:
                order = numbers[nodes][mesh.elements[traction.elements]].max(axis=(1, 2)).argsort()
                for first in range(0, order.size, _GROUP):
                    group = traction.elements[order[first : first + _GROUP]]
                    at = places[nodes][mesh.elements[group]]
                    if (at < self._size).any():
                        self._loads += [
                            _Load(ElementLoads(mesh, group, field), direction, at)
                            for field, direction in scalar_loads(traction, mesh.normals[group])
                        ]
            for force in body.forces:
                for axis, field in enumerate(force.components):
                    at = places[nodes][list(force.nodes), axis]
                    self._forces.append((field, at, np.array(force.barycentric)))
            for held, axis, field in prescribed_fields(body):
                held = held[mine[nodes][held, axis]]
                if held.size:
                    self._supports.append((mesh.points[held], field, places[nodes][held, axis]))

    def forces(self, time: Floats) -> Floats:
        """The load vector, averaged over each step between the `time`s: (steps, unknowns)."""
        forces = np.zeros((time.size - 1, self._size + 1))
        for load in self._loads:
            values = load.integrals.forces(time).transpose(1, 2, 0)
            for axis in np.flatnonzero(load.direction.any(axis=0)):
                scaled = values * load.direction[:, axis, None, None]
                np.add.at(forces.T, load.places[..., axis], scaled)
        for field, places, shares in self._forces:
            forces[:, places] += history_means(field, time)[:, None] * shares
        return forces[:, :-1]

    @cached_property
    def _waves(self) -> list[Incident]:
        """A static start needs none of them."""
        return [
            Incident(self._case, index, wave, self._dofs, self._own)
            for index, body in enumerate(self._case.bodies)
            for wave in body.waves
        ]

    def incident(self, time: Floats) -> Floats:
        """The waves' part of the right-hand side, which broadcasts to (steps, unknowns)."""
        return sum((wave.right(time) for wave in self._waves), np.zeros((time.size - 1, 1)))

    def prescribed(self, time: Floats) -> Floats:
        """(times, unknowns), zero where nothing is prescribed."""
        values = np.zeros((time.size, self._size))
        for points, field, places in self._supports:
            values[:, places] = field_at(field, points, time[:, None])
        if self._case.start == "rest":  # the bodies start undeformed
            values[time == 0] = 0
        return values

    def rigid_body_motion(self, time: Floats) -> Floats:
        """The displacement of free flight, (times, unknowns)."""
        values = np.zeros((time.size, self._size + 1))
        values[:, self._nodal_places] = self._case.rigid_body_motion(time, self._nodes)
        return values[:, :-1]


_STEPS = 128  # evaluated at a time


def load_resultants(bodies: Sequence[Body], time: Floats) -> Floats:
    """Their means over the steps between the `time`s, (steps, bodies, motions)."""
    found = np.zeros((time.size - 1, len(bodies), motion_count(bodies[0].mesh.dimension)))
    for index, body in enumerate(bodies):
        mesh = body.mesh
        for load in body.tractions if mesh.bounded else ():
            modes = RigidShape(mesh).modes[mesh.elements[load.elements]]
            for field, direction in scalar_loads(load, mesh.normals[load.elements]):
                integrals = ElementLoads(mesh, load.elements, field)
                weights = np.einsum("endm,ed->enm", modes, direction)
                for start in range(0, time.size - 1, _STEPS):
                    forces = integrals.forces(time[start : start + _STEPS + 1])
                    found[start : start + _STEPS, index] += np.tensordot(forces, weights)
    return found

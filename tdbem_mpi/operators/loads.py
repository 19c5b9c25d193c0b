"""Loads, waves and prescribed displacements at one rank's unknowns, for a range of steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.fields import scalar_loads
from tdbem_mpi.case.problem import Case, Field, field_at
from tdbem_mpi.operators.element_loads import ElementLoads
from tdbem_mpi.operators.incident import Incident
from tdbem_mpi.operators.step_means import history_means
from tdbem_mpi.operators.unknowns import Unknowns, prescribed_fields

# The quadrature adapts to all the elements that it is given. So they come in fixed groups, and a
# rank evaluates the whole of each group that it needs.
_GROUP = 256


@dataclass(frozen=True, eq=False)
class _Load:
    integrals: ElementLoads
    direction: Floats  # (elements, d): the traction for a field of 1
    places: Ints  # (elements, nodes of one, d): among the rank's unknowns, or else their count


class Loads:
    def __init__(self, case: Case, unknowns: Unknowns, own: slice) -> None:
        self._case, self._size = case, own.stop - own.start
        self._unknowns, self._own = unknowns, own
        numbers = unknowns.displacement
        mine = (numbers >= own.start) & (numbers < own.stop)
        places = np.where(mine, numbers - own.start, self._size)
        self._nodes = np.flatnonzero(mine.any(axis=1))
        self._nodal_places = places[self._nodes]
        self._loads: list[_Load] = []
        self._forces: list[tuple[Field, Ints, Floats]] = []
        self._supports: list[tuple[Floats, Field, Ints]] = []
        for index, body in enumerate(case.bodies):
            mesh, nodes = body.mesh, slice(*case.node_starts[index : index + 2])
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
                    self._forces.append((field, at, np.array(force.shares)))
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
            Incident(self._case, index, wave, self._unknowns, self._own)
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

    def flight(self, time: Floats) -> Floats:
        """The displacement of free flight, (times, unknowns)."""
        values = np.zeros((time.size, self._size + 1))
        values[:, self._nodal_places] = self._case.flight(time, self._nodes)
        return values[:, :-1]

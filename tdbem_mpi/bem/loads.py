"""The loads: applied tractions and forces, incident waves, Dirichlet values, and gravity.

`Loads` evaluates the data of the right-hand side at the dofs that one rank owns, for a block of
steps. The integrals themselves are in load_quadrature.py and incident_waves.py.

Gravity is a body force, which boundary integrals do not include. In dynamics it only accelerates a
body rigidly. In statics the particular solution `GravityField` is subtracted to remove it.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dofs import DofMap, prescribed_fields
from tdbem_mpi.bem.incident_waves import IncidentWave
from tdbem_mpi.bem.load_quadrature import ElementLoads, history_means
from tdbem_mpi.mesh.elements import LagrangeElement
from tdbem_mpi.mesh.rigid_body import RigidShape, motion_count
from tdbem_mpi.model.case import Body, Case, Field, field_at
from tdbem_mpi.model.fields import scalar_loads

# The adaptive quadrature measures errors against all the elements that it is given. So that the
# result does not depend on the number of ranks, the elements come in fixed groups of this size, and
# a rank integrates every element of each group that it needs.
_ELEMENTS_PER_GROUP = 256
_STEPS_PER_BATCH = 128  # of `load_resultants`, to bound the memory


class _SurfaceLoad(NamedTuple):
    """One scalar part of an applied traction, on one group of elements."""

    integrals: ElementLoads
    direction: Floats  # (elements, d): the traction where the scalar is 1
    rows: Ints  # (elements, basis functions, d)


class _PointForce(NamedTuple):
    """One component of a point force, which is split among the nodes of its element."""

    history: Field
    rows: Ints  # (nodes,)
    weights: Floats  # (nodes,): the point's barycentric coordinates: the linear basis there


class _DirichletValues(NamedTuple):
    """One component of a prescribed displacement, at the nodes that this rank owns."""

    points: Floats  # (nodes, d)
    field: Field
    rows: Ints  # (nodes,)


class Loads:
    """The loads, waves and Dirichlet values of a case, at the dofs in one rank's owned range.

    A "row" is an index into that range. Components that have no dof, or belong to another rank,
    get one spare row past its end, which is dropped from every result.
    """

    def __init__(self, case: Case, dofs: DofMap, own: slice) -> None:
        self._case = case
        self._dofs = dofs
        self._own = own
        self._size = own.stop - own.start
        owned = (dofs.displacement >= own.start) & (dofs.displacement < own.stop)
        self._rows = np.where(owned, dofs.displacement - own.start, self._size)  # (nodes, d)
        self._owned_nodes = np.flatnonzero(owned.any(axis=1))
        self._surface_loads: list[_SurfaceLoad] = []
        self._point_forces: list[_PointForce] = []
        self._dirichlet: list[_DirichletValues] = []
        for index, body in enumerate(case.bodies):
            nodes = slice(*case.node_starts[index : index + 2])
            element = dofs.spaces[index].displacement_element
            self._add_tractions(body, element, dofs.displacement[nodes], self._rows[nodes])
            self._add_point_forces(body, self._rows[nodes])
            self._add_dirichlet_values(body, self._rows[nodes])

    def _add_tractions(
        self, body: Body, element: LagrangeElement, numbers: Ints, rows: Ints
    ) -> None:
        """Set up the tractions of a body, whose nodes have these dof `numbers` and `rows`."""
        mesh = body.mesh
        for traction in body.tractions:
            last_dofs = numbers[mesh.elements[traction.elements]].max(axis=(1, 2))
            ordered = traction.elements[last_dofs.argsort()]
            for first in range(0, ordered.size, _ELEMENTS_PER_GROUP):
                group = ordered[first : first + _ELEMENTS_PER_GROUP]
                group_rows = rows[mesh.elements[group]]
                if (group_rows == self._size).all():
                    continue
                for field, direction in scalar_loads(traction, mesh.normals[group]):
                    integrals = ElementLoads(mesh, group, field, element)
                    self._surface_loads.append(_SurfaceLoad(integrals, direction, group_rows))

    def _add_point_forces(self, body: Body, rows: Ints) -> None:
        """Set up the point forces of a body, whose nodes have these `rows`."""
        for force in body.forces:
            weights = np.array(force.barycentric)
            for axis, history in enumerate(force.components):
                force_rows = rows[list(force.nodes), axis]
                self._point_forces.append(_PointForce(history, force_rows, weights))

    def _add_dirichlet_values(self, body: Body, rows: Ints) -> None:
        """Set up the prescribed displacements of a body, whose nodes have these `rows`."""
        for nodes, axis, field in prescribed_fields(body):
            owned = nodes[rows[nodes, axis] < self._size]
            if owned.size:
                points = body.mesh.points[owned]
                self._dirichlet.append(_DirichletValues(points, field, rows[owned, axis]))

    def forces(self, time: Floats) -> Floats:
        """Return the nodal forces (steps, owned dofs), as means over the steps between `time`s."""
        forces = np.zeros((time.size - 1, self._size + 1))
        for load in self._surface_loads:
            values = load.integrals.forces(time).transpose(1, 2, 0)
            for axis in np.flatnonzero(load.direction.any(axis=0)):
                scaled = values * load.direction[:, axis, None, None]
                np.add.at(forces.T, load.rows[..., axis], scaled)
        for history, rows, weights in self._point_forces:
            forces[:, rows] += history_means(history, time)[:, None] * weights
        return forces[:, :-1]

    @cached_property
    def _waves(self) -> list[IncidentWave]:
        """The incident waves. They are set up on first use, since a static start needs none."""
        return [
            IncidentWave(self._case, index, wave, self._dofs, self._own)
            for index, body in enumerate(self._case.bodies)
            for wave in body.waves
        ]

    def incident(self, time: Floats) -> Floats:
        """Return the incident waves' right-hand side, which broadcasts to (steps, owned dofs)."""
        terms = (wave.right_hand_side(time) for wave in self._waves)
        return sum(terms, np.zeros((time.size - 1, 1)))

    def prescribed(self, time: Floats) -> Floats:
        """Return the Dirichlet values (times, owned dofs), with zero at all other dofs."""
        values = np.zeros((time.size, self._size))
        for points, field, rows in self._dirichlet:
            values[:, rows] = field_at(field, points, time[:, None])
        if self._case.start == "rest":  # the bodies start undeformed
            values[time == 0] = 0
        return values

    def rigid_body_motion(self, time: Floats) -> Floats:
        """Return the displacement (times, owned dofs) by initial velocity and gravity alone."""
        values = np.zeros((time.size, self._size + 1))
        nodes = self._owned_nodes
        values[:, self._rows[nodes]] = self._case.rigid_body_motion(time, nodes)
        return values[:, :-1]


def load_resultants(bodies: Sequence[Body], time: Floats) -> Floats:
    """Return the force and moment of the tractions applied to each bounded body.

    They are means over the steps between the `time`s, (steps, bodies, rigid-body motions). Only a
    result file that does not store the bodies' velocities needs them.
    """
    d = bodies[0].mesh.dimension
    element = LagrangeElement(d, 1)
    resultants = np.zeros((time.size - 1, len(bodies), motion_count(d)))
    for index, body in enumerate(bodies):
        mesh = body.mesh
        if not mesh.bounded:
            continue
        for load in body.tractions:
            modes = RigidShape(mesh).modes[mesh.elements[load.elements]]
            for field, direction in scalar_loads(load, mesh.normals[load.elements]):
                integrals = ElementLoads(mesh, load.elements, field, element)
                weights = np.einsum("endm,ed->enm", modes, direction)
                for start in range(0, time.size - 1, _STEPS_PER_BATCH):
                    stop = start + _STEPS_PER_BATCH
                    forces = integrals.forces(time[start : stop + 1])
                    resultants[start:stop, index] += np.tensordot(forces, weights)
    return resultants


class GravityField:
    """A particular solution of the static equations of a body under its own weight.

    With s the depth along the gravity g, it is the uniaxial strain u = -g s^2 / (2 cP^2). A static
    field minus this solution has no body force, so boundary integrals can represent it.
    """

    def __init__(self, body: Body, gravity: Floats) -> None:
        """`gravity` (d,) is the acceleration against which the body is held in equilibrium."""
        self._mesh = body.mesh
        self._material = body.material
        self._magnitude = float(np.linalg.norm(gravity))
        self._down = gravity / (self._magnitude or 1.0)

    def _depth(self, points: Floats) -> Floats:
        """Return the depth s (..., 1) of `points` (..., d) below the mean of the mesh's nodes."""
        return np.asarray((points - self._mesh.points.mean(axis=0)) @ self._down)[..., None]

    def displacement(self, points: Floats) -> Floats:
        """Return the displacement (..., d) at `points` (..., d)."""
        depth = self._depth(points)
        return -self._magnitude * self._down * depth**2 / (2 * self._material.cp**2)

    def stress(self, points: Floats) -> Floats:
        """Return the stress tensor (..., d, d) at `points` (..., d)."""
        shear = 2 * (self._material.cs / self._material.cp) ** 2
        tensor = (1 - shear) * np.eye(self._down.size) + shear * np.outer(self._down, self._down)
        pressure = self._material.density * self._magnitude * self._depth(points)
        return np.asarray(-pressure[..., None] * tensor)

    def _corner_tractions(self) -> Floats:
        """Return the traction (elements, corners, d), which is linear on each element."""
        mesh = self._mesh
        stress = self.stress(mesh.points[mesh.elements])
        return np.asarray(np.einsum("ecij,ej->eci", stress, mesh.normals))

    def traction(self, functions: int) -> Floats:
        """Return the traction (elements, functions, d), in a basis of `functions` per element."""
        element = LagrangeElement.with_size(self._mesh.dimension, functions)
        return element.nodes @ self._corner_tractions()

    def nodal_forces(self) -> Floats:
        """Return the traction's consistent nodal forces (nodes, d), which balance the weight."""
        mesh = self._mesh
        means = LagrangeElement(mesh.dimension, 1).load_vector(self._corner_tractions())
        forces = np.zeros(mesh.points.shape)
        np.add.at(forces, mesh.elements, mesh.measures[:, None, None] * means)
        return forces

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
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dofs import DofMap, prescribed_fields
from tdbem_mpi.bem.incident_waves import IncidentWave
from tdbem_mpi.bem.load_quadrature import ElementLoads, history_means
from tdbem_mpi.mesh.elements import LagrangeElement
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.rigid_body import RigidShape, motion_count
from tdbem_mpi.model.case import Body, Case, Field, Traction, field_at
from tdbem_mpi.model.fields import scalar_loads

# The adaptive quadrature measures errors against all the elements that it is given. So that the
# result does not depend on the number of ranks, the elements come in fixed groups of this size, and
# a rank integrates every element of each group that it needs.
_ELEMENTS_PER_GROUP = 256
_STEPS_PER_BATCH = 128  # of `load_resultants`, to bound the memory


class _SeparableLoad(NamedTuple):
    """Fixed nodal forces times a history: a component of a point force, or a term of a traction."""

    history: Field
    rows: Ints
    forces: Floats  # (rows,): where the history is 1


class _InseparableLoad(NamedTuple):
    """The rest of one scalar part of an applied traction, on one group of elements."""

    integrals: ElementLoads
    rows: Ints
    to_rows: sp.csr_matrix  # (rows, elements * basis functions): turns the integrals into forces


class _DirichletValues(NamedTuple):
    """One component of a prescribed displacement, at the nodes that this rank owns."""

    points: Floats  # (nodes, d)
    field: Field
    rows: Ints  # (nodes,)


def bodies_in_range(dofs: DofMap, owned: slice) -> range:
    """Return the indices of the bodies that have dofs in the range `owned`."""
    if owned.start == owned.stop:
        return range(0)
    first, last = np.searchsorted(dofs.offsets, [owned.start, owned.stop - 1], side="right") - 1
    return range(first, last + 1)


def _assembly_matrix(rows: Ints, direction: Floats) -> tuple[Ints, sp.csr_matrix]:
    """Return the distinct `rows`, and the matrix that sums a scalar load's integrals into them.

    `rows` is (elements, basis functions, d). The matrix has a column for each basis function of
    each element. `direction` (elements, d) is the traction where the scalar is 1.
    """
    distinct, positions = np.unique(rows.ravel(), return_inverse=True)
    values = np.broadcast_to(direction[:, None], rows.shape).ravel()
    columns = np.arange(rows.size) // rows.shape[2]
    return distinct, sp.csr_matrix((values, (positions, columns)))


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
        self._bodies = bodies_in_range(dofs, own)
        starts = case.node_starts
        first_node = starts[self._bodies.start]
        rows = self._rows(dofs.displacement[first_node : starts[self._bodies.stop]])
        has_row = (rows < self._size).any(axis=1)
        self._owned_nodes = first_node + np.flatnonzero(has_row)
        self._node_rows = rows[has_row]
        self._separable: list[_SeparableLoad] = []
        self._inseparable: list[_InseparableLoad] = []
        self._dirichlet: list[_DirichletValues] = []
        for index in self._bodies:
            body = case.bodies[index]
            numbers = dofs.displacement[starts[index] : starts[index + 1]]
            for traction in body.tractions:
                element = dofs.spaces[index].displacement_element
                self._add_traction(body.mesh, traction, element, numbers)
            rows = self._rows(numbers)
            self._add_point_forces(body, rows)
            self._add_dirichlet_values(body, rows)

    def _rows(self, numbers: Ints) -> Ints:
        """Return the rows of the dofs with these `numbers`."""
        is_owned = (numbers >= self._own.start) & (numbers < self._own.stop)
        return np.where(is_owned, numbers - self._own.start, self._size)

    def _add_traction(
        self, mesh: Mesh, traction: Traction, element: LagrangeElement, numbers: Ints
    ) -> None:
        """Set up a traction on a body whose nodes have these dof `numbers`."""
        last_dofs = numbers[mesh.elements[traction.elements]].max(axis=(1, 2))
        ordered = traction.elements[last_dofs.argsort()]
        # The history and the forces of each separable term, which all groups share.
        terms: dict[tuple[int, int], tuple[Field, Floats]] = {}
        for first in range(0, ordered.size, _ELEMENTS_PER_GROUP):
            group = ordered[first : first + _ELEMENTS_PER_GROUP]
            group_rows = self._rows(numbers[mesh.elements[group]])
            if (group_rows == self._size).all():
                continue
            for part, (field, direction) in enumerate(scalar_loads(traction, mesh.normals[group])):
                integrals = ElementLoads(mesh, group, field, element)
                rows, to_rows = _assembly_matrix(group_rows, direction)
                if integrals.rest is not None:
                    self._inseparable.append(_InseparableLoad(integrals, rows, to_rows))
                for term, (shape, history) in enumerate(integrals.products):
                    _, forces = terms.setdefault((part, term), (history, np.zeros(self._size + 1)))
                    forces[rows] += to_rows @ shape.ravel()
        for history, forces in terms.values():
            rows = np.flatnonzero(forces)
            self._separable.append(_SeparableLoad(history, rows, forces[rows]))

    def _add_point_forces(self, body: Body, rows: Ints) -> None:
        """Set up the point forces of a body, whose nodes have these `rows`."""
        for force in body.forces:
            weights = np.array(force.barycentric)  # the linear basis functions at its point
            for axis, history in enumerate(force.components):
                force_rows = rows[list(force.nodes), axis]
                self._separable.append(_SeparableLoad(history, force_rows, weights))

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
        for history, rows, shape in self._separable:
            forces[:, rows] += history_means(history, time)[:, None] * shape
        for integrals, rows, to_rows in self._inseparable:
            values = integrals.forces_of_rest(time).reshape(len(forces), -1)
            forces[:, rows] += (to_rows @ values.T).T
        return forces[:, :-1]

    @cached_property
    def _waves(self) -> list[IncidentWave]:
        """The incident waves. They are set up on first use, since a static start needs none."""
        return [
            IncidentWave(self._case, index, wave, self._dofs, self._own)
            for index in self._bodies
            for wave in self._case.bodies[index].waves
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
        values[:, self._node_rows] = self._case.rigid_body_motion(time, self._owned_nodes)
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

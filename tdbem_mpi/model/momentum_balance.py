"""The bodies' rigid-body velocities from the balance of momentum, and the reactions of supports.

Supports do no work on a rigid-body motion that they allow, so its momentum follows exactly from the
loads, the contact forces and gravity. The reactions are known less accurately, and their sum over
time would drift. So for a motion that the supports restrain, the velocity is the least-squares fit
to the boundary's velocity in the step. An unbounded body has infinite mass, and stays at rest.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.elements import LagrangeElement
from tdbem_mpi.mesh.outline import WHOLE_BOUNDARY
from tdbem_mpi.mesh.rigid_body import RigidShape, motion_count
from tdbem_mpi.model.case import Body


def _projection_on_free_motions(body: Body, shape: RigidShape) -> Floats:
    """Return the projection (motions, motions) onto the rigid-body motions that supports allow.

    It is orthogonal in the inner product of the kinetic energy.
    """
    if not body.displacements:
        return np.eye(len(shape.mass))
    dirichlet = np.zeros(body.mesh.points.shape, dtype=bool)
    for condition in body.displacements:
        nodes = body.mesh.elements[condition.elements]
        dirichlet[nodes] |= [component is not None for component in condition.components]
    scale = 1 / np.abs(shape.modes).max(axis=(0, 1))
    restraints = shape.modes[dirichlet] * scale
    free = scale[:, None] * scipy.linalg.null_space(restraints.T @ restraints, rcond=1e-14)
    momenta = free.T @ shape.mass
    return np.asarray(free @ np.linalg.solve(momenta @ free, momenta))


class MomentumBalance:
    """Integrates the rigid-body equations of motion of all bodies over time steps.

    A rigid-body velocity holds the velocity of the centre of mass and then the angular velocity.
    A resultant holds the force and then the moment. Their histories are (times, bodies, motions),
    where motions is the number of rigid-body modes: 3 in 2D, and 6 in 3D.
    """

    def __init__(self, bodies: Sequence[Body]) -> None:
        d = bodies[0].mesh.dimension
        count = motion_count(d)
        self._d = d
        self.shapes = [RigidShape(body.mesh) if body.mesh.bounded else None for body in bodies]
        self.initial = np.zeros((len(bodies), count))  # the rigid-body velocities at t = 0
        self.mass = np.zeros((len(bodies), count, count))
        self._gravity = np.zeros_like(self.initial)
        self._inverse_mass = np.zeros_like(self.mass)
        self._projection = np.zeros_like(self.mass)
        for i, (body, shape) in enumerate(zip(bodies, self.shapes, strict=True)):
            if shape is None:
                continue
            self.initial[i, :d] = body.velocity
            self.initial[i, d:] = body.spin
            self._gravity[i, :d] = body.gravity
            self.mass[i] = body.material.density * shape.mass
            self._inverse_mass[i] = np.linalg.inv(self.mass[i])
            self._projection[i] = _projection_on_free_motions(body, shape)

    def advance(self, last: Floats, step: float, resultants: Floats, fitted: Floats) -> Floats:
        """Return the rigid-body velocities (steps, bodies, motions) after each of some time steps.

        `last` (bodies, motions) is the velocity before them, and `step` is their length. For each
        step, `resultants` has the force and moment of the loads and contacts, and `fitted` has the
        least-squares fit of a rigid-body motion to the boundary's displacement increment.
        """
        accelerations = self._gravity + np.einsum("bij,sbj->sbi", self._inverse_mass, resultants)
        from_momentum = last + step * np.cumsum(accelerations, axis=0)
        from_boundary = fitted / step
        free = np.einsum("bij,sbj->sbi", self._projection, from_momentum)
        restrained = from_boundary - np.einsum("bij,sbj->sbi", self._projection, from_boundary)
        return np.asarray(free + restrained)

    def datasets(self, velocities: Floats) -> dict[str, Floats]:
        """Return the datasets under /bodies of a result, for a history of rigid-body velocities."""
        spin = velocities[..., self._d :]
        energy = np.einsum("sbi,bij,sbj->sb", velocities, self.mass, velocities) / 2
        return {
            "bodies/velocity": velocities[..., : self._d].copy(),
            "bodies/spin": (spin[..., 0] if self._d == 2 else spin).copy(),
            "bodies/rigid_energy": energy,
        }


def stored_velocities(datasets: Mapping[str, Any]) -> Floats:
    """Return the rigid-body velocities (rows, bodies, motions) that a result stores in /bodies."""
    return np.dstack([datasets["bodies/velocity"][()], datasets["bodies/spin"][()]])


class Support(NamedTuple):
    """A side with a Dirichlet condition, whose reaction force is reported."""

    name: str  # of the side, as a case file writes it
    elements: Ints  # numbered over all bodies
    weights: Floats  # (elements, d): an element's length or area, or 0 in a free component


def supported_sides(bodies: Sequence[Body]) -> list[Support]:
    """Return every side that has a Dirichlet condition on all of its elements.

    If a body has Dirichlet elements outside these sides, its entire boundary is listed too.
    """
    supports = []
    first = 0
    for body in bodies:
        mesh = body.mesh
        dirichlet = np.zeros((len(mesh.elements), mesh.dimension), dtype=bool)
        for condition in body.displacements:
            dirichlet[condition.elements] |= [value is not None for value in condition.components]
        supported = dirichlet.any(axis=1)
        sides = {name: e for name, e in mesh.sides.items() if e.size and supported[e].all()}
        missed = supported.copy()
        for elements in sides.values():
            missed[elements] = False
        if missed.any():
            sides[WHOLE_BOUNDARY] = np.arange(len(mesh.elements))
        for name, elements in sides.items():
            label = f"{body.name}.{name}" if body.name else name
            weights = dirichlet[elements] * mesh.measures[elements, None]
            supports.append(Support(label, first + elements, weights))
        first += len(mesh.elements)
    return supports


def traction_resultants(supports: Sequence[Support], traction: Floats) -> Floats:
    """Integrate the traction over each support, to give forces (times, supports, d).

    `traction` is (times, elements, basis functions of an element, d), as in a result.
    On a coarse mesh this is less accurate than the nodal reactions of solver/reactions.py.
    """
    element = LagrangeElement.with_size(traction.shape[-1], traction.shape[2])
    forces = np.zeros((len(traction), len(supports), traction.shape[-1]))
    for index, (_, elements, weights) in enumerate(supports):
        integrals = element.lumped_mass()[:, None] * weights[:, None]
        forces[:, index] = np.einsum("sefd,efd->sd", traction[:, elements], integrals)
    return forces

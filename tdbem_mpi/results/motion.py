"""Each body's rigid velocity, from the balance of momentum.

Supports do no work on a motion that they allow, so its momentum follows exactly from the loads,
contact and gravity. Their reactions are known less well, and a sum of them would drift. A motion
that they restrain is therefore the one that fits the boundary's velocity in the step best.
An unbounded body has infinite mass, and stays at rest.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.problem import Body
from tdbem_mpi.geometry.rigid import RigidShape, motion_count


def _allowed_part(body: Body, shape: RigidShape) -> Floats:
    """The projection onto the motions that the supports allow, orthogonal in kinetic energy."""
    if not body.displacements:
        return np.eye(len(shape.mass))
    held = np.zeros(body.mesh.points.shape, dtype=bool)
    for support in body.displacements:
        held[body.mesh.elements[support.elements]] |= [c is not None for c in support.components]
    scale = 1 / np.abs(shape.modes).max(axis=(0, 1))
    restraints = shape.modes[held] * scale
    allowed = scale[:, None] * scipy.linalg.null_space(restraints.T @ restraints, rcond=1e-14)
    momenta = allowed.T @ shape.mass
    return np.asarray(allowed @ np.linalg.solve(momenta @ allowed, momenta))


class Balance:
    """Rigid velocities and resultants are (rows, bodies, motions), as in geometry/rigid.py."""

    def __init__(self, bodies: Sequence[Body]) -> None:
        self._d = d = bodies[0].mesh.dimension
        count = motion_count(d)
        self.shapes = [RigidShape(body.mesh) if body.mesh.bounded else None for body in bodies]
        self.initial, self._gravity = np.zeros((2, len(bodies), count))
        self.mass, self._inverse, self._allowed = np.zeros((3, len(bodies), count, count))
        for i, (body, shape) in enumerate(zip(bodies, self.shapes, strict=True)):
            if shape is None:
                continue
            self.initial[i, :d], self.initial[i, d:] = body.velocity, body.spin
            self._gravity[i, :d] = body.gravity
            self.mass[i] = body.material.density * shape.mass
            self._inverse[i] = np.linalg.inv(self.mass[i])
            self._allowed[i] = _allowed_part(body, shape)

    def advance(self, last: Floats, step: float, resultants: Floats, fitted: Floats) -> Floats:
        """The velocities at the ends of the steps after the row `last`.

        `resultants` are those of the loads and contact. `fitted` is the rigid motion nearest to
        the boundary's increment in each step.
        """
        accelerations = self._gravity + np.einsum("bij,sbj->sbi", self._inverse, resultants)
        balanced, boundary = last + step * np.cumsum(accelerations, axis=0), fitted / step
        restrained = boundary - np.einsum("bij,sbj->sbi", self._allowed, boundary)
        return np.asarray(np.einsum("bij,sbj->sbi", self._allowed, balanced) + restrained)

    def datasets(self, velocities: Floats) -> dict[str, Floats]:
        spin = velocities[..., self._d :]
        energy = np.einsum("sbi,bij,sbj->sb", velocities, self.mass, velocities) / 2
        return {
            "bodies/velocity": velocities[..., : self._d].copy(),
            "bodies/spin": (spin[..., 0] if self._d == 2 else spin).copy(),
            "bodies/rigid_energy": energy,
        }


def stored_velocities(datasets: Mapping[str, Any]) -> Floats:
    """The inverse of `Balance.datasets`."""
    return np.dstack([datasets["bodies/velocity"][()], datasets["bodies/spin"][()]])

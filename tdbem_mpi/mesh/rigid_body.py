"""The volume, centre and inertia of a bounded body, from its boundary.

The velocity of a rigid rotation.

The rigid motions of a bounded body: translations along the axes, then turns about its centre.

A rigid velocity has one number for each of these motions: 3 in the plane, and 6 in space.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tdbem_mpi.arrays import Floats
from tdbem_mpi.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class MassProperties:
    """For a density of 1."""

    volume: float
    centre: Floats  # (d,)


def mass_properties(mesh: Mesh) -> MassProperties:
    """Sums over the signed simplices between each element and one point."""
    mesh = mesh.boundary
    d = mesh.dimension
    apex = mesh.points.mean(axis=0)
    corners = mesh.points[mesh.elements] - apex
    volumes = np.linalg.det(corners) / math.factorial(d)
    volume = float(volumes.sum())
    return MassProperties(volume, apex + volumes @ corners.sum(axis=1) / ((d + 1) * volume))


def rotation_velocity(spin: ArrayLike, arms: Floats) -> Floats:
    """spin x arms, for `arms` (points, d). In the plane a spin is one number, anticlockwise."""
    if arms.shape[1] == 2:
        return np.asarray(np.asarray(spin) * arms[:, ::-1] * np.array([-1.0, 1.0]))
    return np.asarray(np.cross(np.asarray(spin), arms))


def motion_count(d: int) -> int:
    return d * (d + 1) // 2


def rigid_modes(arms: Floats) -> Floats:
    """The velocity (points, d, motions) that each motion gives at `arms` from the centre."""
    count, d = arms.shape
    modes = np.empty((count, d, motion_count(d)))
    modes[..., :d] = np.eye(d)
    for turn, spin in enumerate(np.eye(motion_count(d) - d)):
        modes[..., d + turn] = rotation_velocity(spin, arms)
    return modes


class RigidShape:
    """A body of density 1."""

    def __init__(self, mesh: Mesh) -> None:
        properties = mass_properties(mesh)
        d = mesh.dimension
        self.centre = properties.centre
        self.arms = mesh.points - self.centre
        self.modes = rigid_modes(self.arms)  # (nodes, d, motions)
        self.modes[mesh.crack_nodes] = 0  # a rigid motion has no jump

        # The integral of x x^T over the signed simplices between the elements and the centre.
        corners = self.arms[mesh.boundary.elements]
        vectors = np.concatenate([corners, corners.sum(axis=1, keepdims=True)], axis=1)
        weights = np.linalg.det(corners) / math.factorial(d + 2)
        self.second_moments = second = np.einsum("e,eka,ekb->ab", weights, vectors, vectors)
        inertia = np.trace(second) if d == 2 else np.trace(second) * np.eye(d) - second
        self.mass = properties.volume * np.eye(motion_count(d))  # (motions, motions)
        self.mass[d:, d:] = inertia

        # (nodes, d, motions): gives the rigid motion nearest to one of the boundary.
        shares = np.bincount(mesh.elements.ravel(), np.repeat(mesh.measures, d))
        weighted: Floats = self.modes * shares[:, None, None].astype(float)
        gram = np.einsum("nda,ndb->ab", weighted, self.modes)
        self.fit: Floats = weighted @ np.linalg.inv(gram)

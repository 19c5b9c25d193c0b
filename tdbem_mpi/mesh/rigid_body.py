"""The mass properties and the rigid-body motions of a bounded body, from its boundary mesh.

The rigid-body motions are the translations along the axes, and then the rotations about the centre
of mass: 3 in 2D, and 6 in 3D. Volume integrals are sums over the signed triangles or tetrahedra
that join each boundary element to one point.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tdbem_mpi.arrays import Floats
from tdbem_mpi.mesh.elements import LagrangeElement
from tdbem_mpi.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class MassProperties:
    """The volume of a body, which is its area in 2D, and its centroid."""

    volume: float
    centre: Floats  # (d,)


def mass_properties(mesh: Mesh) -> MassProperties:
    """Return the volume and the centroid of the body that `mesh` bounds."""
    mesh = mesh.boundary
    d = mesh.dimension
    apex = mesh.points.mean(axis=0)
    corners = mesh.points[mesh.elements] - apex
    volumes = np.linalg.det(corners) / math.factorial(d)
    volume = float(volumes.sum())
    return MassProperties(volume, apex + volumes @ corners.sum(axis=1) / ((d + 1) * volume))


def rotation_velocity(spin: ArrayLike, arms: Floats) -> Floats:
    """Return the velocities (points, d) of a rotation with the angular velocity `spin`.

    `arms` (points, d) are the positions relative to the centre. In 2D, `spin` is a scalar,
    positive anticlockwise.
    """
    if arms.shape[1] == 2:
        return np.asarray(np.asarray(spin) * arms[:, ::-1] * np.array([-1.0, 1.0]))
    return np.asarray(np.cross(np.asarray(spin), arms))


def motion_count(d: int) -> int:
    """Return the number of rigid-body motions in `d` dimensions."""
    return d * (d + 1) // 2


def rigid_modes(arms: Floats) -> Floats:
    """Return the velocity (points, d, motions) of each unit translation, then each unit rotation.

    `arms` (points, d) are the positions relative to the centre of rotation.
    """
    count, d = arms.shape
    modes = np.empty((count, d, motion_count(d)))
    modes[..., :d] = np.eye(d)
    for axis, spin in enumerate(np.eye(motion_count(d) - d)):
        modes[..., d + axis] = rotation_velocity(spin, arms)
    return modes


class RigidShape:
    """The rigid-body modes and the mass matrix of a body of density 1.

    Attributes:
        centre: (d,), the centre of mass.
        arms: (nodes, d), from the centre to each node.
        modes: (nodes, d, motions), the nodal velocity of each unit rigid-body motion.
        second_moments: (d, d), the volume integral of x x^T about the centre.
        mass: (motions, motions), with the volume and the inertia tensor on its block diagonal.
        fit: (nodes, d, motions). Contracted with nodal displacements, it gives the rigid-body
            motion that fits them best, by least squares over the boundary.
    """

    def __init__(self, mesh: Mesh) -> None:
        properties = mass_properties(mesh)
        d = mesh.dimension
        self.centre = properties.centre
        self.arms = mesh.points - self.centre
        self.modes = rigid_modes(self.arms)
        self.modes[mesh.crack_nodes] = 0  # a rigid-body motion has no displacement jump

        corners = self.arms[mesh.boundary.elements]
        vectors = np.concatenate([corners, corners.sum(axis=1, keepdims=True)], axis=1)
        weights = np.linalg.det(corners) / math.factorial(d + 2)
        second = np.einsum("e,eka,ekb->ab", weights, vectors, vectors)
        self.second_moments = second
        inertia = np.trace(second) if d == 2 else np.trace(second) * np.eye(d) - second
        self.mass = properties.volume * np.eye(motion_count(d))
        self.mass[d:, d:] = inertia

        lumped = LagrangeElement(d, 1).lumped_mass(mesh.measures)
        nodal_areas = np.bincount(mesh.elements.ravel(), lumped.ravel())
        weighted: Floats = self.modes * nodal_areas[:, None, None].astype(float)
        gram = np.einsum("nda,ndb->ab", weighted, self.modes)
        self.fit: Floats = weighted @ np.linalg.inv(gram)

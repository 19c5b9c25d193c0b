"""A particular solution of the static equations under gravity.

With s the depth along g, it is the uniaxial strain u = -g s^2 / (2 cP^2). What remains of a static
field has no body force, so the boundary integrals represent it.
"""

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.model.case import Body


class GravityField:
    """For the `gravity` (d,) that a body bears. Points are arrays (..., d)."""

    def __init__(self, body: Body, gravity: Floats) -> None:
        self._mesh = body.mesh
        self._material = body.material
        self._size = float(np.linalg.norm(gravity))
        self._down = gravity / (self._size or 1.0)

    def _depth(self, points: Floats) -> Floats:
        return np.asarray((points - self._mesh.points.mean(axis=0)) @ self._down)[..., None]

    def displacement(self, points: Floats) -> Floats:
        return -self._size * self._down * self._depth(points) ** 2 / (2 * self._material.cp**2)

    def stress(self, points: Floats) -> Floats:
        """(..., d, d)"""
        shear = 2 * (self._material.cs / self._material.cp) ** 2
        shape = (1 - shear) * np.eye(self._down.size) + shear * np.outer(self._down, self._down)
        pressure = self._material.density * self._size * self._depth(points)
        return np.asarray(-pressure[..., None] * shape)

    def traction(self, functions: int) -> Floats:
        """(elements, functions, d): its mean on each element, or its value at each corner."""
        mesh = self._mesh
        corners = np.einsum("ecij,ej->eci", self.stress(mesh.points[mesh.elements]), mesh.normals)
        return np.asarray(corners if functions > 1 else corners.mean(axis=1, keepdims=True))

    def nodal_forces(self) -> Floats:
        """(nodes, d). They are exact, so that they balance the weight and its moment."""
        mesh = self._mesh
        d = self._mesh.dimension
        corners = self.traction(d)
        shares = (corners + corners.sum(axis=1, keepdims=True)) / (d * (d + 1))
        forces = np.zeros(mesh.points.shape)
        np.add.at(forces, mesh.elements, mesh.measures[:, None, None] * shares)
        return forces

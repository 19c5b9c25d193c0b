"""The representation formula for one body of triangles, summed over some of them."""

from collections.abc import Sequence

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Body, Material
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.rigid import RigidShape, rigid_modes
from tdbem_mpi.post.interior.space.kernels import OUTPUTS
from tdbem_mpi.post.interior.space.quadrature import DENSITIES, integrate_triangle


def _density_maps(mesh: Mesh, unit: float) -> Floats:
    """(elements, 9, 12): from u at the corners to -2 D u and to u itself, in scaled units.

    The Guenter derivative is D u = grad (n . u) - n div u, within the triangle.
    """
    corners, normals = mesh.points[mesh.elements], mesh.normals
    opposite = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
    gradients = np.cross(normals[:, None], opposite) / (2 * mesh.measures[:, None, None])
    dyads = np.einsum("ej,eci->ecji", normals, gradients)
    guenter = (dyads - dyads.swapaxes(2, 3)).reshape(-1, 9, 3)
    return np.dstack([-2 * guenter, np.broadcast_to(np.eye(9) / unit, (len(corners), 9, 9))])


class Potential:
    """A body's boundary data about some points, in units of its density, cS and the `step`.

    `u` (N + 2, nodes, 3) and `psi` (N + 2, elements, 1, 3) are those at the times 0 to N + 1.
    """

    def __init__(self, body: Body, step: float, u: Floats, psi: Floats, points: Floats) -> None:
        self._mesh, self._step, self._points = body.mesh, step, points
        self._unit = body.material.cs * step
        self._mu = body.material.density * body.material.cs**2
        self._cp = body.material.cp / body.material.cs
        self._u, self._psi = u, psi[:, :, 0]
        self._maps = _density_maps(body.mesh, self._unit)
        # A body that has been crossed by a wave may have moved far more than it is strained.
        crossed = self._cp * self._unit * len(u) > np.ptp(body.mesh.points, axis=0).max()
        self._shape = RigidShape(body.mesh) if body.mesh.bounded and crossed else None

    def _sum(self, elements: range, steps: Ints, name: str) -> Floats:
        """(points, components, steps and then the rigid motions), in scaled units."""
        mesh, output, points = self._mesh, OUTPUTS[name], self._points / self._unit
        modes = self._shape.modes if self._shape else np.zeros((len(mesh.points), 3, 0))
        modes = modes[mesh.elements].reshape(len(mesh.elements), 9, -1).swapaxes(1, 2)
        steady = np.zeros((*modes.shape[:2], DENSITIES))
        steady[..., 3:] = modes @ self._maps
        totals = np.zeros((len(points), output.components, len(steps) + steady.shape[1]))
        horizon = np.inf if self._shape else self._cp * (steps.max() + 2)
        for element in elements:
            nodes, normal = mesh.elements[element], mesh.normals[element]
            corners, size = mesh.points[nodes] / self._unit, mesh.diameters[element] / self._unit
            distances = np.linalg.norm(points - corners[0], axis=1)
            chosen = np.flatnonzero(distances - size < horizon)
            if not len(chosen):
                continue
            moved = self._u[:, nodes].reshape(-1, 9) @ self._maps[element]
            history = np.hstack([self._psi[:, element] / self._mu, moved])
            if name == "velocity":
                history = np.diff(history, axis=0, prepend=0)
            integrate_triangle(
                points,
                chosen,
                corners,
                normal,
                mesh.measures[element] / self._unit**2,
                1 / self._cp,
                distances[chosen].max() + size,
                output,
                history[::-1].ravel(),
                steps,
                steady[element],
                totals,
            )
        return totals

    def _field(self, elements: range, steps: Ints, name: str) -> Floats:
        """(steps, points, components). The rules' error on the body's rigid motion is taken off."""
        sums, errors = np.split(self._sum(elements, steps, name), [len(steps)], axis=2)
        if shape := self._shape:
            if name != "stress" and 0 in elements:
                errors -= rigid_modes(self._points - shape.centre) / self._unit
            motion = np.tensordot(self._u, shape.fit)
            if name == "velocity":
                motion = np.gradient(motion, axis=0)
            sums -= errors @ motion[steps].T
        values = sums.transpose(2, 0, 1)
        if name != "stress":
            return np.asarray(values * self._unit / (self._step if name == "velocity" else 1.0))
        swelling = values[..., :3].sum(axis=2, keepdims=True) * [1, 1, 1, 0, 0, 0]
        return np.asarray(self._mu * (2 * values + (self._cp**2 - 2) * swelling))

    def evaluate(self, elements: range, steps: Ints, names: Sequence[str]) -> dict[str, Floats]:
        """The elements' share of the named fields, each (steps, points, components)."""
        return {name: self._field(elements, steps, name) for name in names}


def static_values(body: Body, u: Floats, psi: Floats, points: Floats) -> Floats:
    """(points, 9): the displacement and the stress, from `u` (nodes, 3) and `psi` (elements, 1, 3).

    They are those of constant data, with a step in which the waves cross everything.
    """
    size = np.ptp(np.vstack([body.mesh.points, points]), axis=0).max()
    step = 10 * size / body.material.cs
    potential = Potential(body, step, np.stack([u] * 4), np.stack([psi] * 4), points)
    fields = potential.evaluate(range(len(psi)), np.array([2]), ("displacement", "stress"))
    return np.asarray(np.dstack(list(fields.values()))[0])


def compile_kernels() -> None:
    """Compile the numba functions, or load them from the cache."""
    triangle = Mesh(np.eye(3), np.array([[0, 1, 2]]), {}, bounded=False)
    body = Body("", Material(1.0, 2.0, 1.0), triangle)
    static_values(body, np.zeros((3, 3)), np.zeros((1, 1, 3)), np.zeros((1, 3)))

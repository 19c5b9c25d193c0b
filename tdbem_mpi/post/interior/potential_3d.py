"""The representation formula u = V psi - K u in 3D, for the retarded and the static field.

Each triangle is integrated for each field point by `kernels_3d`, and its lags are summed there.
"""

from collections.abc import Sequence

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.rigid_body import RigidShape, rigid_modes
from tdbem_mpi.model.case import Body, Material
from tdbem_mpi.post.interior.boundary_history import BoundaryHistory
from tdbem_mpi.post.interior.kernels_3d import DENSITIES, OUTPUTS, integrate_triangle


def _density_maps(mesh: Mesh, unit: float) -> Floats:
    """Return each triangle's matrix (9, 12) from u at its corners to the densities -2 D u and u.

    The densities have scaled units, with `unit` as the length. The Guenter derivative is
    D u = grad (n . u) - n div u, within the triangle.
    """
    corners = mesh.points[mesh.elements]
    normals = mesh.normals
    opposite = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
    gradients = np.cross(normals[:, None], opposite) / (2 * mesh.measures[:, None, None])
    dyads = np.einsum("ej,eci->ecji", normals, gradients)
    guenter = (dyads - dyads.swapaxes(2, 3)).reshape(-1, 9, 3)
    return np.dstack([-2 * guenter, np.broadcast_to(np.eye(9) / unit, (len(corners), 9, 9))])


class Potential:
    """The retarded potentials V psi - K u of a 3D body's boundary data, at fixed `points` inside.

    They are those of the elements of `boundary`, which may be a part of the body's. Arguments and
    fields have the case's units. Internally, the mass density, cS and the time `step` are 1.
    """

    def __init__(self, body: Body, step: float, boundary: BoundaryHistory, points: Floats) -> None:
        self._mesh = boundary.mesh
        self._nodes = boundary.nodes
        self._fraction = len(boundary.mesh.elements) / len(body.mesh.elements)
        self._step = step
        self._points = points
        self._length_unit = body.material.cs * step
        self._mu = body.material.density * body.material.cs**2
        self._cp = body.material.cp / body.material.cs
        self._u = boundary.u
        self._psi = boundary.psi[:, :, 0]
        self._rigid_motion = boundary.rigid_motion
        self._density_maps = _density_maps(boundary.mesh, self._length_unit)
        # A body that has been crossed by a wave may have moved far more than it is strained.
        travelled = self._cp * self._length_unit * len(boundary.u)
        crossed = travelled > np.ptp(body.mesh.points, axis=0).max()
        self._rigid_shape = RigidShape(body.mesh) if body.mesh.bounded and crossed else None

    def _integrate(self, steps: Ints, name: str) -> Floats:
        """Return the integrals over the elements, in scaled units: (points, components, columns).

        There is a column for each step, and then one for each rigid-body mode held for all time.
        """
        mesh = self._mesh
        output = OUTPUTS[name]
        points = self._points / self._length_unit
        shape = self._rigid_shape
        modes = shape.modes[self._nodes] if shape else np.zeros((len(mesh.points), 3, 0))
        modes = modes[mesh.elements].reshape(len(mesh.elements), 9, -1).swapaxes(1, 2)
        steady = np.zeros((*modes.shape[:2], DENSITIES))
        steady[..., 3:] = modes @ self._density_maps
        totals = np.zeros((len(points), output.components, len(steps) + steady.shape[1]))
        horizon = np.inf if shape else self._cp * (steps.max() + 2)
        for element, nodes in enumerate(mesh.elements):
            normal = mesh.normals[element]
            corners = mesh.points[nodes] / self._length_unit
            size = mesh.diameters[element] / self._length_unit
            distances = np.linalg.norm(points - corners[0], axis=1)
            selected = np.flatnonzero(distances - size < horizon)
            if not len(selected):
                continue
            from_displacement = self._u[:, nodes].reshape(-1, 9) @ self._density_maps[element]
            history = np.hstack([self._psi[:, element] / self._mu, from_displacement])
            if name == "velocity":
                history = np.diff(history, axis=0, prepend=0)
            integrate_triangle(
                points=points,
                selected=selected,
                corners=corners,
                normal=normal,
                area=mesh.measures[element] / self._length_unit**2,
                slowness=1 / self._cp,
                reach=distances[selected].max() + size,
                output=output,
                past=history[::-1].ravel(),
                steps=steps,
                steady=steady[element],
                totals=totals,
            )
        return totals

    def _field(self, steps: Ints, name: str) -> Floats:
        """Return one field (steps, points, components).

        The quadrature's error on the rigid-body motion, whose exact field is known, is subtracted.
        """
        sums, errors = np.split(self._integrate(steps, name), [len(steps)], axis=2)
        if shape := self._rigid_shape:
            if name != "stress":  # each part of the boundary subtracts its fraction of that field
                exact = rigid_modes(self._points - shape.centre) / self._length_unit
                errors -= self._fraction * exact
            motion = np.asarray(self._rigid_motion)
            if name == "velocity":
                motion = np.gradient(motion, axis=0)
            sums -= errors @ motion[steps].T
        values = sums.transpose(2, 0, 1)
        if name != "stress":
            return np.asarray(
                values * self._length_unit / (self._step if name == "velocity" else 1.0)
            )
        dilatation = values[..., :3].sum(axis=2, keepdims=True) * [1, 1, 1, 0, 0, 0]
        return np.asarray(self._mu * (2 * values + (self._cp**2 - 2) * dilatation))

    def evaluate(self, steps: Ints, names: Sequence[str]) -> dict[str, Floats]:
        """Return the named fields (steps, points, components)."""
        return {name: self._field(steps, name) for name in names}


def static_values(body: Body, u: Floats, psi: Floats, points: Floats) -> Floats:
    """Return the static displacement and stress, side by side (points, 9), inside a 3D body.

    The boundary data are the displacement `u` (nodes, 3) and the traction `psi` (elements, 1, 3).
    The static field is the retarded field of constant data, with a step so long that the waves
    cross everything within it.
    """
    size = np.ptp(np.vstack([body.mesh.points, points]), axis=0).max()
    step = 10 * size / body.material.cs
    u = np.stack([u] * 4)
    motion = np.tensordot(u, RigidShape(body.mesh).fit) if body.mesh.bounded else None
    constant = BoundaryHistory(body.mesh, np.arange(u.shape[1]), u, np.stack([psi] * 4), motion)
    potential = Potential(body, step, constant, points)
    fields = potential.evaluate(np.array([2]), ("displacement", "stress"))
    return np.asarray(np.dstack(list(fields.values()))[0])


def compile_kernels() -> None:
    """Compile the numba functions, or load them from the cache."""
    triangle = Mesh(np.eye(3), np.array([[0, 1, 2]]), {}, bounded=False)
    body = Body("", Material(1.0, 2.0, 1.0), triangle)
    static_values(body, np.zeros((3, 3)), np.zeros((1, 1, 3)), np.zeros((1, 3)))

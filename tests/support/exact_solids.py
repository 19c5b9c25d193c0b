"""Exact fields in 3D, and results that hold them on a boundary of triangles."""

from dataclasses import dataclass

import numpy as np
from exact_results import MATERIAL, make_result

from tdbem_mpi import load_case
from tdbem_mpi.post.stress import as_components, as_tensors

MU = MATERIAL.density * MATERIAL.cs**2
LAME = MATERIAL.density * MATERIAL.cp**2 - 2 * MU


def meshed(**geometry):
    material = {"density": 1, "cp": 2, "cs": 1}
    return (
        load_case({"material": material, "geometry": geometry, "time": {"end": 1}}).bodies[0].mesh
    )


def block(h, to=(1, 1, 1)):
    return meshed(shape="box", to=list(to), h=h, **{"from": [0, 0, 0]})


def hooke(gradient):
    dilatation = np.trace(gradient, axis1=-2, axis2=-1)[..., None, None]
    return as_components(
        MU * (gradient + gradient.swapaxes(-1, -2)) + LAME * dilatation * np.eye(3)
    )


@dataclass(frozen=True)
class Wave:
    """A plane wave that leaves the origin at t = 0. Its velocity rises to 1 within `rise`."""

    kind: str = "P"
    rise: float = 1.0

    def fields(self, points, time):
        """Displacement, velocity and stress, each (times, points, components)."""
        along = np.array([2, 3, 6]) / 7
        c, p = (MATERIAL.cp, along) if self.kind == "P" else (MATERIAL.cs, np.r_[3, -6, 2] / 7)
        s = (np.asarray(time)[:, None] - np.asarray(points) @ along / c)[..., None] / self.rise
        early = np.clip(s, 0, 1)
        u = self.rise * (early / 2 - np.sin(np.pi * early) / (2 * np.pi) + np.maximum(s - 1, 0))
        v = np.sin(np.pi * early / 2) ** 2
        return u * p, v * p, v * hooke(-np.outer(p, along) / c)


class Cavity:
    """A cavity of radius 1, whose pressure rises evenly to 1 at t = 1.2."""

    def fields(self, points, time):
        now, earlier = (self._ramp(points, np.asarray(time) - delay) for delay in (0, 1.2))
        return [(a - b) / 1.2 for a, b in zip(now, earlier, strict=True)]

    def _ramp(self, points, time):
        """For the pressure t: u = grad (f(t - (r - 1)/cP) / r)."""
        cp = MATERIAL.cp
        cs = MATERIAL.cs
        r = np.linalg.norm(points, axis=1)[:, None]
        e = points / r
        late = (time[:, None, None] - (r - 1) / cp).clip(0)
        root = 2 * cs**2 / cp * (-1 + 1j * np.sqrt(cp**2 / cs**2 - 1))
        size = (1 + 1j * root.real / root.imag) / (4 * MU)
        ringing = np.exp(root * late) - 1
        f = (size * ringing / root).real - late / (4 * MU)
        f1 = (size * ringing).real
        f2 = (size * root * ringing).real
        u = -f / r**2 - f1 / (cp * r)
        slope = 2 * f / r**3 + 2 * f1 / (cp * r**2) + f2 / (cp**2 * r)
        radial = e[:, :, None] * e[:, None]
        gradient = slope[..., None] * radial + (u / r)[..., None] * (np.eye(3) - radial)
        return u * e, (-f1 / r**2 - f2 / (cp * r)) * e, hooke(gradient)


def solid_result(time, mesh, u, traction, **body):
    """`traction` is (times, elements, 3)."""
    body = {"velocity": [0, 0, 0], "gravity": [0, 0, 0]} | body
    return make_result(time, (mesh, MATERIAL, u, traction[:, :, None], body))


def exact_result(mesh, solution, step, steps):
    """Nodal displacements, and the tractions at the middle of each element and step."""
    time = step * np.arange(steps + 1)
    stress = solution.fields(mesh.points[mesh.elements].mean(axis=1), time - step / 2)[2]
    traction = np.einsum("seij,ej->sei", as_tensors(stress), mesh.normals)
    return solid_result(time, mesh, solution.fields(mesh.points, time)[0], traction)

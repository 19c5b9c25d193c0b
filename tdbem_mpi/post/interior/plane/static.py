"""u = V psi - K u with Kelvin's kernels.

In complex numbers, with x - y = zeta, b = psi - 2i mu u' and w = conj(n) u, the integrand is

    alpha log(R / |zeta|) b + delta (zeta / conj(zeta)) conj(b) - w / (2 pi conj(zeta)).

The densities are linear on an element, so the integrals are exact.
"""

import numpy as np

from tdbem_mpi.arrays import Complexes, Floats
from tdbem_mpi.case.problem import Body
from tdbem_mpi.operators.plane.static import datum_distance

_PAIRS = 2**16  # of a point and an element, at a time
_COMPLEX = np.array([1, 1j])
Linear = tuple[Complexes, Complexes]  # on each element: the value at its start, and the slope


class _Integrals:
    """Of linear densities over the elements. Arrays are (points, elements)."""

    def __init__(self, z: Complexes, length: Floats) -> None:
        """`z` are the points, seen from an element's start with the element along the real axis."""
        self._z, self._length = z, length
        # The integrals of 1, s and s^2 over zeta.
        self._constant = np.log(z / (z - length))
        self._linear = z * self._constant - length
        self._square = z * self._linear - length**2 / 2

    def plain(self, f: Linear) -> Complexes:
        return f[0] * self._length + f[1] * self._length**2 / 2

    def logarithm(self, f: Linear, datum: float) -> Complexes:
        """Of f log(datum / |zeta|), by parts."""
        at_end = self.plain(f) * np.log(datum / np.abs(self._z - self._length))
        return np.asarray(at_end - f[0] * self._linear.real - f[1] * self._square.real / 2)

    def cauchy(self, f: Linear) -> Complexes:
        """Of f / conj(zeta)."""
        return np.asarray(f[0] * self._constant.conj() + f[1] * self._linear.conj())

    def cauchy_squared(self, f: Linear) -> Complexes:
        """Of f / conj(zeta)^2."""
        z, length = self._z.conj(), self._length
        pole = (f[0] + f[1] * z) * length / (z * (z - length))
        return np.asarray(pole - f[1] * self._constant.conj())


def _represent(body: Body, u: Complexes, psi: Complexes, points: Complexes) -> Floats:
    """(points, 5): ux, uy, and the stresses xx, yy, xy. `u` and `psi` are at the elements' ends."""
    mesh, material = body.mesh, body.material
    mu, modulus = material.density * material.cs**2, material.density * material.cp**2
    alpha, delta = (1 / mu + 1 / modulus) / (4 * np.pi), (1 / mu - 1 / modulus) / (8 * np.pi)
    tangent, length = mesh.tangents @ _COMPLEX, mesh.measures
    u, psi = u.T * tangent.conj(), psi.T * tangent.conj()
    slope = (u[1] - u[0]) / length
    b = psi[0] - 2j * mu * slope, (psi[-1] - psi[0]) / length
    mirrored = b[0].conj(), b[1].conj()
    w = 1j * u[0] / (2 * np.pi), 1j * slope / (2 * np.pi)
    z = (points[:, None] - mesh.points[mesh.elements[:, 0]] @ _COMPLEX) * tangent.conj()
    of, across = _Integrals(z, length), z - z.conj()  # zeta = conj(zeta) + across

    pull = of.cauchy(mirrored)
    moved = alpha * of.logarithm(b, datum_distance(mesh)) - of.cauchy(w)
    moved += delta * (of.plain(mirrored) + across * pull)
    dz = delta * pull - alpha / 2 * pull.conj()
    dzbar = of.cauchy_squared(w) - alpha / 2 * of.cauchy(b)
    dzbar -= delta * (pull + across * of.cauchy_squared(mirrored))
    total = moved @ tangent
    mean, deviator = 2 * (modulus - mu) * dz.real.sum(axis=1), 2 * mu * dzbar @ tangent**2
    stress = mean + deviator.real, mean - deviator.real, deviator.imag
    return np.column_stack([total.real, total.imag, *stress])


def static_values(body: Body, u: Floats, psi: Floats, points: Floats) -> Floats:
    """(points, 5), from `u` (nodes, 2) and `psi` (elements, 1 or 2, 2)."""
    ends, traction = u[body.mesh.elements] @ _COMPLEX, psi @ _COMPLEX
    some = np.array_split(points @ _COMPLEX, 1 + len(points) * len(ends) // _PAIRS)
    return np.vstack([_represent(body, ends, traction, at) for at in some])

"""The representation formula for one body, summed over some of its elements.

Each kernel is a function of r and time, times a power of the direction. So it is convolved with
an element's densities once for each shell in r, and all points share the outcome.

Two ways to convolve kernels with densities in time: for a few times, and for most of them.

A density is (rows, N + 2): times 0 to N + 1. A kernel runs from lag -1. Both ways give "columns",
which may be summed and scaled by real numbers before `finish` turns them into times.

u = V psi - K u with Kelvin's kernels.

In complex numbers, with x - y = zeta, b = psi - 2i mu u' and w = conj(n) u, the integrand is

    alpha log(R / |zeta|) b + delta (zeta / conj(zeta)) conj(b) - w / (2 pi conj(zeta)).

The densities are linear on an element, so the integrals are exact.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from tdbem_mpi.arrays import Bools, Complexes, Floats, Ints
from tdbem_mpi.bem.dim2.kernels import datum_distance
from tdbem_mpi.model.case import Body
from tdbem_mpi.post.interior.kernels_2d import (
    CHANNELS,
    POWERS,
    Channel,
    integrate_element,
    shell_edges,
    shell_kernels,
)


class Direct:
    """One matrix product with the densities' past; a column for each time."""

    def __init__(self, steps: Ints) -> None:
        self.steps = steps
        self.lags = int(steps.max()) + 2
        self.columns = len(steps)

    def kernel(self, values: Floats) -> np.ndarray:
        return values

    def density(self, values: Floats) -> np.ndarray:
        backward = np.zeros((len(values), 2 * self.lags))
        backward[:, : self.lags] = values[:, self.lags - 1 :: -1]
        windows = sliding_window_view(backward, self.lags, axis=1)
        return np.ascontiguousarray(windows[:, self.lags - 2 - self.steps]).reshape(-1, self.lags)

    def convolve(self, kernels: np.ndarray, density: np.ndarray) -> Floats:
        """(shells, powers, rows, columns) from prepared kernels (shells, powers, ...)."""
        product = kernels.reshape(-1, self.lags) @ density.T
        return product.reshape(*kernels.shape[:2], -1, self.columns)

    def finish(self, columns: Floats) -> Floats:
        return columns


class Spectral(Direct):
    """Products of Fourier transforms; two columns for each frequency."""

    def __init__(self, steps: Ints) -> None:
        super().__init__(steps)
        self.size = fft.next_fast_len(2 * self.lags, real=True)
        self.columns = 2 * (self.size // 2 + 1)

    def kernel(self, values: Floats) -> np.ndarray:
        return fft.rfft(values, self.size)

    def density(self, values: Floats) -> np.ndarray:
        return np.ascontiguousarray(fft.rfft(values[:, : self.lags], self.size))

    def convolve(self, kernels: np.ndarray, density: np.ndarray) -> Floats:
        return (kernels[:, :, None] * density).view(np.float64)

    def finish(self, columns: Floats) -> Floats:
        return fft.irfft(columns.view(np.complex128), self.size)[..., self.steps + 1]


def plan(steps: Ints) -> list[Direct]:
    """Convolutions that give the `steps` in order, each in bounded memory."""
    lags = int(steps.max()) + 2
    if len(steps) > max(64, lags // 3):
        return [Spectral(steps)]
    most = min(max(2**19 // lags, 8), 128)
    return [Direct(part) for part in np.array_split(steps, -(-len(steps) // most))]


_PAIRS = 2**16  # of a point and an element, at a time
_COMPLEX = np.array([1, 1j])
Linear = tuple[Complexes, Complexes]  # on each element: the value at its start, and the slope


class _Integrals:
    """Of linear densities over the elements. Arrays are (points, elements)."""

    def __init__(self, z: Complexes, length: Floats) -> None:
        """`z` are the points, seen from an element's start with the element along the real axis."""
        self._z = z
        self._length = length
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
        z = self._z.conj()
        length = self._length
        pole = (f[0] + f[1] * z) * length / (z * (z - length))
        return np.asarray(pole - f[1] * self._constant.conj())


def _represent(body: Body, u: Complexes, psi: Complexes, points: Complexes) -> Floats:
    """(points, 5): ux, uy, and the stresses xx, yy, xy. `u` and `psi` are at the elements' ends."""
    mesh = body.mesh
    material = body.material
    mu = material.density * material.cs**2
    modulus = material.density * material.cp**2
    alpha = (1 / mu + 1 / modulus) / (4 * np.pi)
    delta = (1 / mu - 1 / modulus) / (8 * np.pi)
    tangent = mesh.tangents @ _COMPLEX
    length = mesh.measures
    u = u.T * tangent.conj()
    psi = psi.T * tangent.conj()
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
    mean = 2 * (modulus - mu) * dz.real.sum(axis=1)
    deviator = 2 * mu * dzbar @ tangent**2
    stress = mean + deviator.real, mean - deviator.real, deviator.imag
    return np.column_stack([total.real, total.imag, *stress])


def static_values(body: Body, u: Floats, psi: Floats, points: Floats) -> Floats:
    """(points, 5), from `u` (nodes, 2) and `psi` (elements, 1 or 2, 2)."""
    ends = u[body.mesh.elements] @ _COMPLEX
    traction = psi @ _COMPLEX
    some = np.array_split(points @ _COMPLEX, 1 + len(points) * len(ends) // _PAIRS)
    return np.vstack([_represent(body, ends, traction, at) for at in some])


_BAND_VALUES = 2**23  # kernels and histories held at once: 64 MB
_PARTS = {"normal": slice(0, 1), "tangent": slice(1, 2)}  # the densities that are real or imaginary


def _complex(vectors: Floats) -> Complexes:
    return vectors[..., 0] + 1j * vectors[..., 1]


def _runs(cells: Ints) -> list[Ints]:
    return np.split(cells, np.flatnonzero(np.diff(cells) > 1) + 1) if len(cells) else []


def _history(
    kernels: np.ndarray, densities: dict[str, np.ndarray], channels: list[Channel], scheme: Direct
) -> Floats:
    """Convolve kernels (terms, shells, POWERS, ...) into what `integrate_element` reads."""
    shells = kernels.shape[1]
    tables = iter(kernels)
    history = np.zeros((shells, len(channels), POWERS, 2, 2, scheme.columns))
    for index, channel in enumerate(channels):
        for _, name in channel.terms:
            target = history[:, index, :, :, _PARTS.get(name, slice(None))]
            product = scheme.convolve(next(tables), densities[name])
            target += product.reshape(shells, POWERS, -1, *target.shape[-2:])
    return history.reshape(shells, len(channels), POWERS, 4, scheme.columns)


class Potential:
    """A body's boundary data about some points, in units of its density, cS and the `step`.

    `u` (N + 2, nodes, 2) and `psi` (N + 2, elements, 1 or 2, 2) are those at the times 0 to N + 1.
    """

    def __init__(self, body: Body, step: float, u: Floats, psi: Floats, points: Floats) -> None:
        self._step = step
        self._unit = body.material.cs * self._step
        self._mu = body.material.density * body.material.cs**2
        self._cp = body.material.cp / body.material.cs
        self._mesh = body.mesh
        self._points = _complex(points)
        self._displacement = u
        self._traction = psi

    def _geometry(self, element: int) -> tuple[Complexes, complex, float]:
        """The points from the element's start, its tangent and its length."""
        start = _complex(self._mesh.points[self._mesh.elements[element, 0]])
        tangent = complex(*self._mesh.tangents[element])
        length = float(self._mesh.lengths[element] / self._unit)
        return (self._points - start) / self._unit, tangent, length

    def _distances(self, element: int) -> tuple[Floats, Floats]:
        """From each point to the nearest and to the farthest point of the element."""
        points, tangent, length = self._geometry(element)
        local = points * tangent.conjugate()
        nearest = abs(local - np.clip(local.real, 0, length))
        return np.asarray(nearest, np.float64), np.maximum(abs(local), abs(local - length))

    def _shells(self, element: int, edges: Floats) -> Bools:
        """Which shells about the points the element enters."""
        nearest, farthest = self._distances(element)
        first = np.searchsorted(edges, nearest * (1 - 1e-12)) - 1
        stop = np.searchsorted(edges, farthest * (1 + 1e-12))
        opened = np.bincount(first, minlength=len(edges) + 1)
        return np.cumsum(opened - np.bincount(stop, minlength=len(edges) + 1))[:-2] > 0

    def _densities(self, element: int) -> dict[str, Floats]:
        """The densities that `radial` names, as rows (N + 2,): for each end, each part.

        One that is constant along the element has one end only.
        """
        _, tangent, length = self._geometry(element)
        ends = self._displacement[:, self._mesh.elements[element]]
        u = _complex(ends) / self._unit
        psi = _complex(self._traction[:, element]) / self._mu
        slope = -2j * np.diff(u) / length
        w = 1j * tangent.conjugate() * u
        densities = {"normal": w.real.T, "tangent": w.imag.T}
        for name, force in (("traction", psi), ("slope", slope)):
            densities[name] = np.ascontiguousarray(force).view(np.float64).T
            densities[name + "*"] = np.ascontiguousarray(force.conj()).view(np.float64).T
        return densities

    def _sum(self, elements: range, outputs: Sequence[str], scheme: Direct) -> Floats:
        """(points, outputs, 2, times), in scaled units."""
        channels = [c for c in CHANNELS if c.output in outputs]
        routes = np.array([(outputs.index(c.output), c.harmonic) for c in channels])
        terms = sum(len(c.terms) for c in channels)
        ranges = np.array([(a.min(), b.max()) for a, b in map(self._distances, elements)])
        edges = shell_edges(ranges.min(), min(ranges.max(), self._cp * scheme.lags))
        entered = [self._shells(element, edges) for element in elements]
        shells = np.flatnonzero(np.any(entered, axis=0))
        each = POWERS * (2 * terms * scheme.lags + 4 * len(channels) * scheme.columns)
        most = max(_BAND_VALUES // each, 1)
        totals = np.zeros((len(self._points), len(outputs), 2, scheme.columns))
        for band in (shells[i : i + most] for i in range(0, len(shells), most)):
            tables = (
                shell_kernels(edges[s], edges[s + 1], self._cp, scheme.lags, channels) for s in band
            )
            kernels = np.stack([scheme.kernel(table) for table in tables], axis=1)
            for element, mask in zip(elements, entered, strict=True):
                runs = _runs(band[mask[band]])
                if not runs:
                    continue
                points, tangent, length = self._geometry(element)
                nearest, farthest = self._distances(element)
                order = np.argsort(nearest)  # neighbours in this order read the same history
                densities = {k: scheme.density(v) for k, v in self._densities(element).items()}
                for run in runs:
                    first = int(np.searchsorted(band, run[0]))
                    history = _history(
                        kernels[:, first : first + len(run)], densities, channels, scheme
                    )
                    radii = edges[run[0] : run[-1] + 2]
                    chosen = order[((nearest < radii[-1]) & (farthest > radii[0]))[order]]
                    integrate_element(
                        points, chosen, tangent, length, radii, history, routes, totals
                    )
        return scheme.finish(totals)

    def evaluate(self, elements: range, steps: Ints, names: Sequence[str]) -> dict[str, Floats]:
        """The elements' share of the named fields, each (steps, points, components)."""
        outputs = [o for name in names for o in (("dz", "dzbar") if name == "stress" else (name,))]
        if len(elements):
            sums = np.concatenate([self._sum(elements, outputs, s) for s in plan(steps)], axis=-1)
        else:
            sums = np.zeros((len(self._points), len(outputs), 2, len(steps)))
        values = dict(zip(outputs, sums.transpose(1, 3, 0, 2), strict=True))
        units = {"displacement": self._unit, "velocity": self._unit / self._step}
        fields = {name: units[name] * values[name] for name in names if name in units}
        if "stress" in names:
            mean = (self._cp**2 - 1) * values["dz"][..., 0]
            half, shear = np.moveaxis(values["dzbar"], -1, 0)
            fields["stress"] = 2 * self._mu * np.stack([mean + half, mean - half, shear], axis=-1)
        return fields


def compile_kernels() -> None:
    """Compile the numba functions, or load them from the cache."""
    shell_kernels(1.0, 2.0, 2.0, 2, list(CHANNELS[:1]))
    none = np.zeros(0, dtype=np.int64)
    history = np.zeros((0, 0, 0, 0, 0))
    routes = np.zeros((0, 2), dtype=np.int64)
    totals = np.zeros((0, 0, 0, 0))
    integrate_element(np.zeros(0, complex), none, 1j, 1.0, np.ones(1), history, routes, totals)

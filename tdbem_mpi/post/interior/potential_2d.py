"""The representation formula u = V psi - K u in 2D, for the retarded and the static field.

`Potential` gives the retarded field. Each of its kernels is a function of r and time, times a power
of the direction: see `kernels_2d`. So a kernel is convolved in time with an element's densities
once for each shell in r, and all field points use the outcome.

`static_values` gives the field of Kelvin's kernels, in closed form.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from tdbem_mpi.arrays import Bools, Complexes, Floats, Ints
from tdbem_mpi.bem.dim2.late_lags import datum_distance
from tdbem_mpi.model.case import Body
from tdbem_mpi.post.interior.boundary_history import BoundaryHistory
from tdbem_mpi.post.interior.kernels_2d import (
    CHANNELS,
    POWERS,
    Channel,
    integrate_element,
    shell_edges,
    shell_kernels,
)

_SHELL_BATCH_VALUES = 2**23  # of kernels and histories that are held at once: 64 MB
_STATIC_PAIRS = 2**16  # of a point and an element that are held at once, for the static field
# The densities Re w and i Im w fill only the real or only the imaginary part of a history.
_ONE_PART = {"normal": slice(0, 1), "tangent": slice(1, 2)}
_COMPLEX = np.array([1, 1j])  # a product with this turns vectors into complex numbers

_Linear = tuple[Complexes, Complexes]  # on each element: the value at its start, and the slope


class _DirectConvolution:
    """The convolution of kernels with densities in time, as one matrix product. It suits few steps.

    Kernels and densities are first prepared by `kernel` and `density`. `convolve` then gives
    "columns", which may be summed and scaled by real numbers before `finish` turns them into values
    at the `steps`. Here a column is simply a step.
    """

    def __init__(self, steps: Ints) -> None:
        self.steps = steps
        self.lags = int(steps.max()) + 2
        self.columns = len(steps)

    def kernel(self, values: Floats) -> np.ndarray:
        """Prepare kernels (..., lags), whose lags start at -1, for `convolve`."""
        return values

    def density(self, values: Floats) -> np.ndarray:
        """Prepare densities (rows, N + 2), at the times 0 to N + 1, for `convolve`."""
        backward = np.zeros((len(values), 2 * self.lags))
        backward[:, : self.lags] = values[:, self.lags - 1 :: -1]
        windows = sliding_window_view(backward, self.lags, axis=1)
        return np.ascontiguousarray(windows[:, self.lags - 2 - self.steps]).reshape(-1, self.lags)

    def convolve(self, kernels: np.ndarray, density: np.ndarray) -> Floats:
        """Return the convolutions (shells, powers, rows, columns) of the prepared arguments."""
        product = kernels.reshape(-1, self.lags) @ density.T
        return product.reshape(*kernels.shape[:2], -1, self.columns)

    def finish(self, columns: Floats) -> Floats:
        """Convert sums (..., columns) of the results of `convolve` to values (..., steps)."""
        return columns


class _FourierConvolution(_DirectConvolution):
    """The convolution in time as a product of Fourier transforms. It suits many steps.

    There are two columns for each frequency: the real and the imaginary part.
    """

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


def _plan_convolutions(steps: Ints) -> list[_DirectConvolution]:
    """Return convolutions that together give the `steps` in order, each in bounded memory."""
    lags = int(steps.max()) + 2
    if len(steps) > max(64, lags // 3):
        return [_FourierConvolution(steps)]
    batch_size = min(max(2**19 // lags, 8), 128)
    return [
        _DirectConvolution(part) for part in np.array_split(steps, -(-len(steps) // batch_size))
    ]


def _complex(vectors: Floats) -> Complexes:
    return vectors[..., 0] + 1j * vectors[..., 1]


def _consecutive_runs(shells: Ints) -> list[Ints]:
    """Split sorted shell numbers into runs of consecutive ones."""
    return np.split(shells, np.flatnonzero(np.diff(shells) > 1) + 1) if len(shells) else []


def _convolved_history(
    kernels: np.ndarray,
    densities: dict[str, np.ndarray],
    channels: list[Channel],
    convolution: _DirectConvolution,
) -> Floats:
    """Convolve kernels (terms, shells, POWERS, ...) with one element's densities.

    Return the `history` of `integrate_element`, which sums the terms of each channel.
    """
    shells = kernels.shape[1]
    tables = iter(kernels)
    history = np.zeros((shells, len(channels), POWERS, 2, 2, convolution.columns))
    for index, channel in enumerate(channels):
        for _, name in channel.terms:
            target = history[:, index, :, :, _ONE_PART.get(name, slice(None))]
            product = convolution.convolve(next(tables), densities[name])
            target += product.reshape(shells, POWERS, -1, *target.shape[-2:])
    return history.reshape(shells, len(channels), POWERS, 4, convolution.columns)


class Potential:
    """The retarded potentials V psi - K u of a 2D body's boundary data, at fixed `points` inside.

    They are those of the elements of `boundary`, which may be a part of the body's. Arguments and
    fields have the case's units. Internally, the mass density, cS and the time `step` are 1.
    """

    def __init__(self, body: Body, step: float, boundary: BoundaryHistory, points: Floats) -> None:
        self._step = step
        self._length_unit = body.material.cs * self._step
        self._mu = body.material.density * body.material.cs**2
        self._cp = body.material.cp / body.material.cs
        self._mesh = boundary.mesh
        self._points = _complex(points)
        self._displacement = boundary.u
        self._traction = boundary.psi

    def _geometry(self, element: int) -> tuple[Complexes, complex, float]:
        """Return the points relative to an element's start, and its tangent and length, scaled."""
        start = _complex(self._mesh.points[self._mesh.elements[element, 0]])
        tangent = complex(*self._mesh.tangents[element])
        length = float(self._mesh.lengths[element] / self._length_unit)
        return (self._points - start) / self._length_unit, tangent, length

    def _distances(self, element: int) -> tuple[Floats, Floats]:
        """Return each point's scaled distance to the nearest and farthest point of an element."""
        points, tangent, length = self._geometry(element)
        local = points * tangent.conjugate()  # the element is [0, length] on the real axis
        nearest = abs(local - np.clip(local.real, 0, length))
        return np.asarray(nearest, np.float64), np.maximum(abs(local), abs(local - length))

    def _entered_shells(self, element: int, edges: Floats) -> Bools:
        """Return which shells, the annuli between the radii `edges`, an element enters.

        A shell counts if the element enters it when it is centred on any one of the field points.
        """
        nearest, farthest = self._distances(element)
        first = np.searchsorted(edges, nearest * (1 - 1e-12)) - 1
        stop = np.searchsorted(edges, farthest * (1 + 1e-12))
        opened = np.bincount(first, minlength=len(edges) + 1)
        return np.cumsum(opened - np.bincount(stop, minlength=len(edges) + 1))[:-2] > 0

    def _densities(self, element: int) -> dict[str, Floats]:
        """Return an element's densities (rows, N + 2), by the names of `kernels_2d.Term`.

        The rows are the element's ends, each with a real and an imaginary part if it is complex.
        A density that is constant along the element has one end only.
        """
        _, tangent, length = self._geometry(element)
        ends = self._displacement[:, self._mesh.elements[element]]
        u = _complex(ends) / self._length_unit
        psi = _complex(self._traction[:, element]) / self._mu
        slope = -2j * np.diff(u) / length
        w = 1j * tangent.conjugate() * u
        densities = {"normal": w.real.T, "tangent": w.imag.T}
        for name, force in (("traction", psi), ("slope", slope)):
            densities[name] = np.ascontiguousarray(force).view(np.float64).T
            densities[name + "*"] = np.ascontiguousarray(force.conj()).view(np.float64).T
        return densities

    def _integrate(self, outputs: Sequence[str], convolution: _DirectConvolution) -> Floats:
        """Return the integrals over the elements, in scaled units: (points, outputs, 2, steps).

        The 2 are the real and the imaginary part.
        """
        elements = range(len(self._mesh.elements))
        channels = [c for c in CHANNELS if c.output in outputs]
        routes = np.array([(outputs.index(c.output), c.harmonic) for c in channels])
        terms = sum(len(c.terms) for c in channels)
        ranges = np.array([(a.min(), b.max()) for a, b in map(self._distances, elements)])
        edges = shell_edges(ranges.min(), min(ranges.max(), self._cp * convolution.lags))
        entered = [self._entered_shells(element, edges) for element in elements]
        shells = np.flatnonzero(np.any(entered, axis=0))
        values_per_shell = POWERS * (
            2 * terms * convolution.lags + 4 * len(channels) * convolution.columns
        )
        batch_size = max(_SHELL_BATCH_VALUES // values_per_shell, 1)
        totals = np.zeros((len(self._points), len(outputs), 2, convolution.columns))
        for start in range(0, len(shells), batch_size):
            batch = shells[start : start + batch_size]
            tables = (
                shell_kernels(edges[s], edges[s + 1], self._cp, convolution.lags, channels)
                for s in batch
            )
            kernels = np.stack([convolution.kernel(table) for table in tables], axis=1)
            for element, mask in zip(elements, entered, strict=True):
                runs = _consecutive_runs(batch[mask[batch]])
                if not runs:
                    continue
                points, tangent, length = self._geometry(element)
                nearest, farthest = self._distances(element)
                order = np.argsort(nearest)  # neighbours in this order read the same history
                densities = {k: convolution.density(v) for k, v in self._densities(element).items()}
                for run in runs:
                    first = int(np.searchsorted(batch, run[0]))
                    run_kernels = kernels[:, first : first + len(run)]
                    history = _convolved_history(run_kernels, densities, channels, convolution)
                    radii = edges[run[0] : run[-1] + 2]
                    in_reach = (nearest < radii[-1]) & (farthest > radii[0])
                    selected = order[in_reach[order]]
                    integrate_element(
                        points, selected, tangent, length, radii, history, routes, totals
                    )
        return convolution.finish(totals)

    def evaluate(self, steps: Ints, names: Sequence[str]) -> dict[str, Floats]:
        """Return the named fields (steps, points, components)."""
        outputs: list[str] = []
        for name in names:
            outputs += ["dz", "dzbar"] if name == "stress" else [name]
        parts = [self._integrate(outputs, c) for c in _plan_convolutions(steps)]
        sums = np.concatenate(parts, axis=-1)
        values = dict(zip(outputs, sums.transpose(1, 3, 0, 2), strict=True))
        units = {"displacement": self._length_unit, "velocity": self._length_unit / self._step}
        fields = {name: units[name] * values[name] for name in names if name in units}
        if "stress" in names:
            mean = (self._cp**2 - 1) * values["dz"][..., 0]
            half_difference, shear = np.moveaxis(values["dzbar"], -1, 0)
            fields["stress"] = (
                2
                * self._mu
                * np.stack([mean + half_difference, mean - half_difference, shear], axis=-1)
            )
        return fields


def compile_kernels() -> None:
    """Compile the numba functions, or load them from the cache."""
    shell_kernels(1.0, 2.0, 2.0, 2, list(CHANNELS[:1]))
    none = np.zeros(0, dtype=np.int64)
    history = np.zeros((0, 0, 0, 0, 0))
    routes = np.zeros((0, 2), dtype=np.int64)
    totals = np.zeros((0, 0, 0, 0))
    integrate_element(np.zeros(0, complex), none, 1j, 1.0, np.ones(1), history, routes, totals)


class _ElementIntegrals:
    """Exact integrals of a linear density f over each element, times functions of zeta = x - y.

    x is the field point and y runs along the element, both as complex numbers. f is given by its
    value at the element's start and its slope. Every integral is an array (points, elements).
    """

    def __init__(self, z: Complexes, length: Floats) -> None:
        """`z` (points, elements) has each field point in the frame of each element.

        In that frame the element runs along the real axis, from 0 to its `length` (elements,).
        """
        self._z = z
        self._length = length
        # The integrals of 1 / zeta, s / zeta and s^2 / zeta, with s the arc length.
        self._constant = np.log(z / (z - length))
        self._linear = z * self._constant - length
        self._square = z * self._linear - length**2 / 2

    def plain(self, f: _Linear) -> Complexes:
        """Return the integral of f."""
        return f[0] * self._length + f[1] * self._length**2 / 2

    def logarithm(self, f: _Linear, datum: float) -> Complexes:
        """Return the integral of f log(datum / |zeta|), by parts. `datum` is a reference length."""
        at_end = self.plain(f) * np.log(datum / np.abs(self._z - self._length))
        return np.asarray(at_end - f[0] * self._linear.real - f[1] * self._square.real / 2)

    def cauchy(self, f: _Linear) -> Complexes:
        """Return the integral of f / conj(zeta)."""
        return np.asarray(f[0] * self._constant.conj() + f[1] * self._linear.conj())

    def cauchy_squared(self, f: _Linear) -> Complexes:
        """Return the integral of f / conj(zeta)^2."""
        z = self._z.conj()
        length = self._length
        pole = (f[0] + f[1] * z) * length / (z * (z - length))
        return np.asarray(pole - f[1] * self._constant.conj())


def _kelvin_fields(body: Body, u: Complexes, psi: Complexes, points: Complexes) -> Floats:
    """Return ux, uy and the stresses xx, yy, xy (points, 5) of V psi - K u with Kelvin's kernels.

    `u` and `psi` are given at the elements' ends. In complex numbers, with x - y = zeta,
    b = psi - 2i mu u' and w = conj(n) u, the integrand is

        alpha log(R / |zeta|) b + delta (zeta / conj(zeta)) conj(b) - w / (2 pi conj(zeta)).

    alpha and delta are elastic constants, and R is the reference length `datum_distance`.
    """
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
    b_conj = b[0].conj(), b[1].conj()
    w = 1j * u[0] / (2 * np.pi), 1j * slope / (2 * np.pi)
    z = (points[:, None] - mesh.points[mesh.elements[:, 0]] @ _COMPLEX) * tangent.conj()
    integral = _ElementIntegrals(z, length)
    across = z - z.conj()  # zeta = conj(zeta) + across

    cauchy_b_conj = integral.cauchy(b_conj)
    displacement = alpha * integral.logarithm(b, datum_distance(mesh)) - integral.cauchy(w)
    displacement += delta * (integral.plain(b_conj) + across * cauchy_b_conj)
    dz = delta * cauchy_b_conj - alpha / 2 * cauchy_b_conj.conj()
    dzbar = integral.cauchy_squared(w) - alpha / 2 * integral.cauchy(b)
    dzbar -= delta * (cauchy_b_conj + across * integral.cauchy_squared(b_conj))
    total = displacement @ tangent
    mean = 2 * (modulus - mu) * dz.real.sum(axis=1)
    deviator = 2 * mu * dzbar @ tangent**2
    stress = mean + deviator.real, mean - deviator.real, deviator.imag
    return np.column_stack([total.real, total.imag, *stress])


def static_values(body: Body, u: Floats, psi: Floats, points: Floats) -> Floats:
    """Return the static displacement and stress, side by side (points, 5), inside a 2D body.

    `u` (nodes, 2) and `psi` (elements, 1 or 2, 2) are the boundary displacement and traction.
    """
    ends = u[body.mesh.elements] @ _COMPLEX
    traction = psi @ _COMPLEX
    batches = np.array_split(points @ _COMPLEX, 1 + len(points) * len(ends) // _STATIC_PAIRS)
    return np.vstack([_kelvin_fields(body, ends, traction, batch) for batch in batches])

"""The representation formula for one body, summed over some of its elements.

Each kernel is a function of r and time, times a power of the direction. So it is convolved with
an element's densities once for each shell in r, and all points share the outcome.
"""

from collections.abc import Sequence

import numpy as np

from tdbem_mpi.arrays import Bools, Complexes, Floats, Ints
from tdbem_mpi.case.problem import Body
from tdbem_mpi.post.interior.plane.convolution import Direct, plan
from tdbem_mpi.post.interior.plane.quadrature import integrate_element
from tdbem_mpi.post.interior.plane.radial import (
    CHANNELS,
    POWERS,
    Channel,
    shell_edges,
    shell_kernels,
)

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
    shells, tables = kernels.shape[1], iter(kernels)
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
        self._mesh, self._points = body.mesh, _complex(points)
        self._displacement, self._traction = u, psi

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
    none, history = np.zeros(0, dtype=np.int64), np.zeros((0, 0, 0, 0, 0))
    routes, totals = np.zeros((0, 2), dtype=np.int64), np.zeros((0, 0, 0, 0))
    integrate_element(np.zeros(0, complex), none, 1j, 1.0, np.ones(1), history, routes, totals)

"""The integrals of a load against the shape functions of straight elements.

A product of a shape and a history is integrated once in space, and then in time alone. Any other
load gets a plain rule, and a nested adaptive one wherever it is rough or may hide a peak.
"""

from collections.abc import Callable

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.case.fields import program_of, unchecked
from tdbem_mpi.case.intervals import Interval, field_bounds
from tdbem_mpi.case.problem import Field
from tdbem_mpi.case.separation import Separated, separate
from tdbem_mpi.errors import CaseError
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.operators import adaptive
from tdbem_mpi.operators.adaptive import GAUSS, GAUSS_WEIGHTS, LOBATTO, PLACES, Accuracy, Samples
from tdbem_mpi.operators.step_means import history_means, step_means

_ONCE = Accuracy(1e-9, 1024)
_INNER, _OUTER = Accuracy(1e-7, 32), Accuracy(1e-4, 32)
_ROUGH = 1.3e-4  # of a step's largest value: beyond this, the plain rule is not trusted
_BATCH = 1024  # pairs of an element and a step that are integrated at a time, to bound the memory


class ElementLoads:
    """One field on some elements."""

    def __init__(self, mesh: Mesh, elements: Ints, field: Field) -> None:
        self._start, end = mesh.points[mesh.elements[elements].T]
        self._along, self._normals = end - self._start, mesh.normals[elements]
        self._measures = mesh.measures[elements, None]
        every, parts = np.arange(elements.size), separate(field)
        try:
            self._products = [
                (self._in_space(shape, every, 0.0 * every, 0 * every, _ONCE), history)
                for shape, history in parts.products
            ]
        except CaseError:  # a switch in time may turn the shape off wherever it is undefined
            self._products, parts = [], Separated(rest=field)
        self._rest = parts.rest

    def _points(self, elements: Ints, places: Floats) -> Floats:
        """(elements, places, 2)"""
        return self._start[elements, None] + places[..., None] * self._along[elements, None]

    def _bounds(self, field: Field, elements: Ints, places: Floats, t: Interval) -> Interval | None:
        """Between the outermost `places`, with the shape (elements, 1) against that of `t`."""
        program = program_of(field)
        if program is None:
            return None
        points = self._points(elements, places[..., [0, -1]])
        return field_bounds(program, points[:, :1], points[:, 1:], t, self._normals[elements, None])

    def _in_space(
        self, field: Field, elements: Ints, times: Floats, families: Ints, accuracy: Accuracy
    ) -> Floats:
        """The means (count, 2) against both shape functions, for each element at its own time."""

        def sample(owners: Ints, places: Floats, depth: int) -> Samples:
            own, t = elements[owners], times[owners, None]
            x, y = np.moveaxis(self._points(own, places), -1, 0)
            rule = unchecked(field) if depth else field
            values = np.broadcast_to(rule(x, y, t, *self._normals[own].T[..., None]), x.shape)
            weighted = np.stack([values * (1 - places), values * places], axis=-1)
            bounds = self._bounds(field, own, places, Interval(t, t))
            if bounds is None:
                return Samples(weighted)
            return Samples(
                weighted, adaptive.unseen(bounds, values[:, None], values[:, None])[:, 0]
            )

        return adaptive.integrate(sample, families, accuracy)

    def _nested(self, field: Field, elements: Ints, steps: Ints, time: Floats) -> Floats:
        """The means (count, 2) for each element over its own step."""

        def sample(owners: Ints, places: Floats, depth: int) -> Samples:
            own, step = elements[owners], steps[owners, None]
            t = time[step] + places * (time[1] - time[0])
            rule = unchecked(field) if depth else field
            instants = np.unique(t.ravel(), return_inverse=True)[1]
            means = self._in_space(rule, own.repeat(PLACES.size), t.ravel(), instants, _INNER)
            values = means.reshape(*t.shape, 2)
            during = self._bounds(field, own, PLACES, Interval(t[:, :1], t[:, -1:]))
            at = self._bounds(field, own, PLACES, Interval(t, t))
            if during is None or at is None:
                return Samples(values)
            low, high = (np.broadcast_to(end, t.shape)[:, None] for end in at)
            return Samples(values, adaptive.unseen(during, low, high)[:, 0])

        return adaptive.integrate(sample, steps, _OUTER)

    def _history(self, field: Field, places: Floats) -> Callable[[Floats], Floats]:
        """The field at the same `places` along each element, as a function of time."""
        x, y = self._points(np.arange(len(self._start)), places).reshape(-1, 2).T
        nx, ny = np.repeat(self._normals, places.size, axis=0).T
        return lambda t: field(x, y, t, nx, ny)

    def _doubtful(self, field: Field, time: Floats) -> Bools:
        """(steps, elements): where two rules disagree, or the formula allows more than they see."""
        count = len(self._start)
        t = time[:-1, None] + (time[1] - time[0]) * LOBATTO
        values = self._history(field, PLACES)(t.reshape(-1, 1))
        values = np.broadcast_to(values, (t.size, count * PLACES.size)).reshape(*t.shape, count, -1)
        error = np.abs(values @ adaptive.DISAGREEMENT).max(axis=1)
        seen = np.stack([values.min(axis=1).min(axis=2), values.max(axis=1).max(axis=2)], axis=-1)
        bounds = self._bounds(field, np.arange(count), PLACES, Interval(t[:, 0], t[:, -1]))
        if bounds is not None:
            hidden = adaptive.unseen(bounds, seen.swapaxes(0, 1), seen.swapaxes(0, 1))
            error = np.maximum(error, hidden.T / 100)
        return np.asarray(error > _ROUGH * np.abs(seen).max(axis=(1, 2))[:, None])

    def _general(self, field: Field, time: Floats) -> Floats:
        doubtful = self._doubtful(field, time)
        history, needed = self._history(field, GAUSS), np.repeat(~doubtful, GAUSS.size, axis=1)
        means = step_means(history, time[:-1], time[1] - time[0], 28, needed)
        means = np.broadcast_to(means, needed.shape).reshape(*doubtful.shape, GAUSS.size)
        loads = means @ (np.array([1 - GAUSS, GAUSS]) * GAUSS_WEIGHTS).T
        steps, elements = np.nonzero(doubtful)
        cuts = np.searchsorted(steps, steps[_BATCH::_BATCH])  # a step stays in one batch
        for part in np.split(np.arange(steps.size), cuts):
            if part.size:
                where = steps[part], elements[part]
                loads[where] = self._nested(field, elements[part], steps[part], time)
        return np.asarray(loads)

    def forces(self, time: Floats) -> Floats:
        """The nodal forces (steps, elements, 2), averaged over each step between the `time`s."""
        loads = np.zeros((time.size - 1, len(self._start), 2))
        for shape, history in self._products:
            loads += history_means(history, time)[:, None, None] * shape
        if self._rest is not None:
            loads += self._general(self._rest, time)
        return np.asarray(loads * self._measures)

"""The integrals of a load against the shape functions of segments or triangles.

A product of a shape and a history is integrated once in space, and then in time alone. Any other
load gets a plain rule, and a nested adaptive one wherever it is rough or may hide a peak.

How loads are integrated over a triangle.
"""

from collections.abc import Callable

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.bem import load_quadrature
from tdbem_mpi.bem.load_quadrature import (
    LOBATTO,
    SEGMENT,
    Accuracy,
    Rule,
    Samples,
    history_means,
    step_means,
)
from tdbem_mpi.errors import CaseError
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import Field, field_at
from tdbem_mpi.model.fields import program_of, unchecked
from tdbem_mpi.model.intervals import Interval, field_bounds
from tdbem_mpi.model.separation import Separated, separate


def _thrice(share: float) -> list[list[float]]:
    """The three places that have this share of two corners."""
    return [[share, share], [1 - 2 * share, share], [share, 1 - 2 * share]]


# The corners and the middles of the edges, drawn in, have degree 3 with the centre: they see any
# straight jump inside a piece, and none between pieces. Radon's seven inner places have degree 5.
_ROOT = 15**0.5
_OUTER = [*_thrice(1e-9), *_thrice(0.5 - 1e-9), [1 / 3, 1 / 3]]
_INNER = [*_thrice((6 - _ROOT) / 21), *_thrice((6 + _ROOT) / 21), [1 / 3, 1 / 3]]
_OUTER_WEIGHTS = np.repeat([1 / 20, 2 / 15, 9 / 20], [3, 3, 1])
_INNER_WEIGHTS = np.repeat([(155 - _ROOT) / 1200, (155 + _ROOT) / 1200, 9 / 40], [3, 3, 1])

RULE = Rule(
    np.array(_OUTER + _INNER),
    np.r_[_OUTER_WEIGHTS, -_INNER_WEIGHTS],
    np.r_[0 * _OUTER_WEIGHTS, _INNER_WEIGHTS],
    [0, 1, 2],
    np.array([[0, 0], [0.5, 0], [0, 0.5], [0.5, 0.5]]),
    np.array([0.5, 0.5, 0.5, -0.5]),
    28,
)
# The pieces along the edge of a load double with each depth, so these are looser than on a segment.
ONCE = Accuracy(1e-8, 16384)
AT_AN_INSTANT = Accuracy(2e-5, 256)


_IN_SPACE = {  # in each dimension: the rule, the accuracy for a shape, and that at one instant
    2: (SEGMENT, Accuracy(1e-9, 1024), Accuracy(1e-7, 32)),
    3: (RULE, ONCE, AT_AN_INSTANT),
}
_IN_TIME = Accuracy(1e-4, 32)
_ROUGH = 1.3e-4  # of a step's largest value: beyond this, the plain rule is not trusted
_BATCH = 1024  # pairs of an element and a step that are integrated at a time, to bound the memory


def _shares(places: Floats) -> Floats:
    """The shape functions (..., d) at `places` (..., d - 1)."""
    return np.concatenate([1 - places.sum(axis=-1, keepdims=True), places], axis=-1)


class ElementLoads:
    """One field on some elements."""

    def __init__(self, mesh: Mesh, elements: Ints, field: Field) -> None:
        corners = mesh.points[mesh.elements[elements]]
        self._start = corners[:, 0]
        self._along = corners[:, 1:] - corners[:, :1]
        self._normals = mesh.normals[elements]
        self._measures = mesh.measures[elements, None]
        self._rule, once, self._at_an_instant = _IN_SPACE[mesh.dimension]
        # Areas differ too widely on a graded mesh for their means to share a scale of errors.
        self._importance = (self._measures / self._measures.max()) ** (mesh.dimension - 2)
        every = np.arange(elements.size)
        parts = separate(field)
        try:
            self._products = [
                (self._in_space(shape, every, 0.0 * every, 0 * every, once), history)
                for shape, history in parts.products
            ]
        except CaseError:  # a switch in time may turn the shape off wherever it is undefined
            self._products = []
            parts = Separated(rest=field)
        self._rest = parts.rest

    def _points(self, elements: Ints, places: Floats) -> Floats:
        """(elements, places, d)"""
        return self._start[elements, None] + places @ self._along[elements]

    def _bounds(self, field: Field, elements: Ints, places: Floats, t: Interval) -> Interval | None:
        """Between the outermost `places`, with the shape (elements, 1) against that of `t`."""
        program = program_of(field)
        if program is None:
            return None
        points = self._points(elements, places[..., self._rule.corners, :])
        low = points.min(axis=1, keepdims=True)
        high = points.max(axis=1, keepdims=True)
        return field_bounds(program, low, high, t, self._normals[elements, None])

    def _in_space(
        self, field: Field, elements: Ints, times: Floats, families: Ints, accuracy: Accuracy
    ) -> Floats:
        """The means (count, d) against the shape functions, for each element at its own time."""

        def sample(owners: Ints, places: Floats, depth: int) -> Samples:
            own = elements[owners]
            t = times[owners, None]
            points = self._points(own, places)
            normals = self._normals[own, None]
            values = field_at(unchecked(field) if depth else field, points, t, normals)
            values = np.broadcast_to(values, places.shape[:2])
            weighted = (values * self._importance[own])[..., None] * _shares(places)
            bounds = self._bounds(field, own, places, Interval(t, t))
            if bounds is None:
                return Samples(weighted)
            hidden = load_quadrature.unseen(bounds, values[:, None], values[:, None])
            return Samples(weighted, (hidden * self._importance[own])[:, 0])

        means = load_quadrature.integrate(sample, families, accuracy, self._rule)
        return np.asarray(means / self._importance[elements])

    def _nested(self, field: Field, elements: Ints, steps: Ints, time: Floats) -> Floats:
        """The means (count, d) for each element over its own step."""

        def sample(owners: Ints, places: Floats, depth: int) -> Samples:
            own = elements[owners]
            step = steps[owners, None]
            t = time[step] + places[..., 0] * (time[1] - time[0])
            rule = unchecked(field) if depth else field
            instants = np.unique(t.ravel(), return_inverse=True)[1]
            each = own.repeat(t.shape[1])
            means = self._in_space(rule, each, t.ravel(), instants, self._at_an_instant)
            values = means.reshape(*t.shape, -1) * self._importance[own, None]
            during = self._bounds(field, own, self._rule.places, Interval(t[:, :1], t[:, -1:]))
            at = self._bounds(field, own, self._rule.places, Interval(t, t))
            if during is None or at is None:
                return Samples(values)
            low, high = (np.broadcast_to(end, t.shape)[:, None] for end in at)
            return Samples(
                values, (load_quadrature.unseen(during, low, high) * self._importance[own])[:, 0]
            )

        return np.asarray(
            load_quadrature.integrate(sample, steps, _IN_TIME) / self._importance[elements]
        )

    def _history(self, field: Field, places: Floats) -> Callable[[Floats], Floats]:
        """The field at the same `places` in each element, as a function of time."""
        normals = np.repeat(self._normals, len(places), axis=0)
        points = self._points(np.arange(len(self._start)), places).reshape(normals.shape)
        return lambda t: field_at(field, points, t, normals)

    def _doubtful(self, field: Field, time: Floats) -> Bools:
        """(steps, elements): where two rules disagree, or the formula allows more than they see."""
        count = len(self._start)
        places = self._rule.places
        t = time[:-1, None] + (time[1] - time[0]) * LOBATTO
        values = self._history(field, places)(t.reshape(-1, 1))
        values = np.broadcast_to(values, (t.size, count * len(places))).reshape(*t.shape, count, -1)
        error = np.abs(values @ self._rule.disagreement).max(axis=1)
        seen = np.stack([values.min(axis=1).min(axis=2), values.max(axis=1).max(axis=2)], axis=-1)
        bounds = self._bounds(field, np.arange(count), places, Interval(t[:, 0], t[:, -1]))
        if bounds is not None:
            hidden = load_quadrature.unseen(bounds, seen.swapaxes(0, 1), seen.swapaxes(0, 1))
            error = np.maximum(error, hidden.T / 100)
        return np.asarray(error > _ROUGH * np.abs(seen).max(axis=(1, 2))[:, None])

    def _general(self, field: Field, time: Floats) -> Floats:
        doubtful = self._doubtful(field, time)
        inner = self._rule.inner
        places = self._rule.places[inner]
        weights = -self._rule.disagreement[inner]
        history = self._history(field, places)
        needed = np.repeat(~doubtful, inner.size, axis=1)
        means = step_means(history, time[:-1], time[1] - time[0], 28, needed)
        means = np.broadcast_to(means, needed.shape).reshape(*doubtful.shape, inner.size)
        loads = means @ (_shares(places) * weights[:, None])
        steps, elements = np.nonzero(doubtful)
        cuts = np.searchsorted(steps, steps[_BATCH::_BATCH])  # a step stays in one batch
        for part in np.split(np.arange(steps.size), cuts):
            if part.size:
                where = steps[part], elements[part]
                loads[where] = self._nested(field, elements[part], steps[part], time)
        return np.asarray(loads)

    def forces(self, time: Floats) -> Floats:
        """The nodal forces (steps, elements, d), averaged over each step between the `time`s."""
        loads = np.zeros((time.size - 1, *self._start.shape))
        for shape, history in self._products:
            loads += history_means(history, time)[:, None, None] * shape
        if self._rest is not None:
            loads += self._general(self._rest, time)
        return np.asarray(loads * self._measures)

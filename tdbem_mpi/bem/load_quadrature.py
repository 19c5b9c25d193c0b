"""Adaptive quadrature of loads: over time steps, and against the basis functions of elements.

A load is any formula or callable, so it may jump, kink or have a narrow peak anywhere. `integrate`
computes many means over a segment or triangle at once, and splits a piece wherever two rules
disagree, or where interval arithmetic on the formula shows that a peak may lie between the samples.

`history_means` and `step_means` average over time steps. `ElementLoads` gives the consistent
nodal forces of a traction.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints, off_round
from tdbem_mpi.errors import CaseError
from tdbem_mpi.mesh.elements import AffineMap, LagrangeElement, barycentric_coordinates
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import Field, field_at, history_of
from tdbem_mpi.model.fields import (
    SeparatedField,
    TimeSeries,
    program_of,
    separate,
    zero_where_undefined,
)
from tdbem_mpi.model.intervals import Interval, enclose, field_bounds


class RulePair(NamedTuple):
    """Two quadrature rules on the unit simplex of k dimensions, and how that simplex is split.

    The closed rule has points on the border, and the open rule has none. Their difference
    estimates the error.
    """

    points: Floats  # (points, k): the reference coordinates of the points of both rules
    error_weights: Floats  # (points,): the closed rule's weights, and minus the open rule's
    weights: Floats  # (points,): the most accurate combination of both rules
    corners: list[int]  # the indices of the points at the corners
    child_origins: Floats  # (children, k): a child is the simplex, scaled and moved here
    child_scales: Floats  # (children,): negative for the inverted middle child of a triangle
    max_depth: int  # the number of levels of splitting

    @property
    def open_points(self) -> Ints:
        """The indices of the points of the open rule."""
        return np.flatnonzero(self.error_weights < 0)


class Samples(NamedTuple):
    """An integrand at the quadrature points of some pieces (subdivisions) of the unit simplex."""

    values: Floats  # (pieces, points, components)
    hidden_peak: Floats | float = 0.0  # (pieces,): by how much the integrand may exceed `values`


class Accuracy(NamedTuple):
    """When `integrate` stops splitting."""

    tolerance: float  # on one piece's error, relative to the integral of |f| over its group
    max_pieces: int  # of one integral, at one depth
    floor: float = 0.0  # a group's integral of |f| counts as at least this fraction of the largest


# A closed rule's points on the border are moved inward by this much. The rule then sees every jump
# inside a piece, and none that lies exactly between two pieces.
_INSET = 1e-9
_LOBATTO = 0.5 + 0.5 * np.array([-1 + _INSET, -(0.2**0.5), 0.2**0.5, 1 - _INSET])
_LOBATTO_WEIGHTS = np.array([1, 5, 5, 1]) / 12
_LOBATTO_AND_HALVES = np.r_[_LOBATTO, _LOBATTO / 2, 0.5 + _LOBATTO / 2]


def _segment_rules() -> RulePair:
    """Return Lobatto's rule of 4 points and Gauss's of 3, both of degree 5, on [0, 1]."""
    gauss = 0.5 + 0.5 * 0.6**0.5 * np.array([-1, 0, 1])
    gauss_weights = np.array([5, 8, 5]) / 18
    error_weights = np.r_[_LOBATTO_WEIGHTS[:-1], -gauss_weights, _LOBATTO_WEIGHTS[-1]]
    return RulePair(
        points=np.r_[_LOBATTO[:-1], gauss, _LOBATTO[-1]][:, None],
        error_weights=error_weights,
        weights=np.where(error_weights > 0, 3 / 7, -4 / 7) * error_weights,  # the errors cancel
        corners=[0, -1],
        child_origins=np.arange(4)[:, None] / 4,
        child_scales=np.full(4, 1 / 4),
        max_depth=17,
    )


def _triangle_rules() -> RulePair:
    """Return two rules of 7 points on the unit triangle.

    The closed one has the corners, the midpoints of the edges and the centroid, and degree 3. The
    open one is Radon's, of degree 5.
    """

    def orbit(a: float) -> list[list[float]]:
        """Return the three points that have two barycentric coordinates equal to `a`."""
        return [[a, a], [1 - 2 * a, a], [a, 1 - 2 * a]]

    root = 15**0.5
    closed = [*orbit(_INSET), *orbit(0.5 - _INSET), [1 / 3, 1 / 3]]
    closed_weights = np.repeat([1 / 20, 2 / 15, 9 / 20], [3, 3, 1])
    radon = [*orbit((6 - root) / 21), *orbit((6 + root) / 21), [1 / 3, 1 / 3]]
    radon_weights = np.repeat([(155 - root) / 1200, (155 + root) / 1200, 9 / 40], [3, 3, 1])
    return RulePair(
        points=np.array(closed + radon),
        error_weights=np.r_[closed_weights, -radon_weights],
        weights=np.r_[np.zeros(len(closed)), radon_weights],
        corners=[0, 1, 2],
        child_origins=np.array([[0, 0], [0.5, 0], [0, 0.5], [0.5, 0.5]]),
        child_scales=np.array([0.5, 0.5, 0.5, -0.5]),
        max_depth=28,
    )


_SEGMENT_RULES = _segment_rules()
_ELEMENT_RULES = {2: _SEGMENT_RULES, 3: _triangle_rules()}  # by the dimension of the body

# The tolerances trade accuracy for time, and were chosen by trial. Those of triangles are looser
# than those of segments, because the pieces along the edge of a load double with each depth.
_SHAPE_ACCURACY = {2: Accuracy(1e-9, 1024), 3: Accuracy(1e-8, 16384)}  # integrated only once
_INSTANT_ACCURACY = {2: Accuracy(1e-7, 32), 3: Accuracy(2e-5, 256)}  # inside a time integral
_NESTED_TIME_ACCURACY = Accuracy(1e-4, 32)
_HISTORY_ACCURACY = Accuracy(1e-9, 256, floor=1e-6)  # the floor spares the far flanks of a pulse
_PEAK_TOLERANCE = 1e-5  # of a group's integral: what a hidden peak may add to one piece
# Of the largest value in a step: a fixed rule with a larger error estimate is not trusted.
_FIXED_RULE_TOLERANCE = off_round(1e-4, 3e-5)
_MAX_BISECTIONS = 28  # of a time step, under the fixed rule in space
_MAX_STEP_PIECES = 32  # of one time step, at one depth of `step_means`
_BATCH = 1024  # pairs of an element and a step that are integrated at once, to bound the memory


def _hidden_peak(bounds: Interval, low: Floats, high: Floats) -> Floats:
    """Return how far a function's interval `bounds` on a piece reach beyond its sampled values.

    A narrow peak between the samples may be that high. `low` and `high` (..., points) enclose the
    samples. The result is 0 where the excess is smaller than the variation of the samples, since
    interval arithmetic overestimates by about that much.
    """
    with np.errstate(invalid="ignore"):
        excess = np.fmax(bounds.high - high.max(axis=-1), low.min(axis=-1) - bounds.low)
        variation = np.fmax(np.ptp(low, axis=-1), np.ptp(high, axis=-1))
        return np.where(excess > variation, excess, 0.0)


def integrate(
    sample: Callable[[Ints, Floats, int], Samples],
    groups: Ints,
    accuracy: Accuracy,
    rules: RulePair = _SEGMENT_RULES,
) -> Floats:
    """Return the means (integrals, components) of many functions over the unit simplex.

    `sample(integrals, points, depth)` evaluates the functions on some pieces: it gets the index of
    the integral that each piece belongs to, and the reference points (pieces, points, k).
    `groups` (integrals,) numbers the sets of integrals whose errors are measured on one scale.
    """
    count = groups.size
    k = rules.points.shape[1]
    children = rules.child_scales.size
    integrals = np.arange(count)
    origins = np.zeros((count, 1, k))
    scales = np.ones((count, 1, 1))
    totals = np.zeros(0)
    accepted_norms = np.zeros(groups.max() + 1)
    for depth in range(rules.max_depth):
        values, hidden_peak = sample(integrals, origins + scales * rules.points, depth)
        measure = abs(scales.flat[0]) ** k
        if depth == 0:
            totals = np.zeros((count, values.shape[2]))
        group = groups[integrals]
        parts = measure * (rules.weights @ values)
        norms = measure * (np.abs(values).sum(axis=2) @ rules.weights)
        group_norms = accepted_norms + np.bincount(group, norms, accepted_norms.size)
        error_scale = np.maximum(group_norms[group], accuracy.floor * group_norms.max())
        errors = measure * np.abs(rules.error_weights @ values).max(axis=1)
        split = errors > accuracy.tolerance * error_scale
        split |= measure * hidden_peak > _PEAK_TOLERANCE * error_scale
        split &= np.bincount(integrals, split)[integrals] * children <= accuracy.max_pieces
        if depth == rules.max_depth - 1:
            # A piece that has not converged may be singular on its border: use the open rule.
            parts[split] = measure * (np.maximum(-rules.error_weights, 0) @ values[split])
            split[:] = False
        np.add.at(totals, integrals[~split], parts[~split])
        accepted_norms += np.bincount(group, norms * ~split, accepted_norms.size)
        if not split.any():
            break
        origins = (origins[split] + scales[split] * rules.child_origins).reshape(-1, 1, k)
        scales = (scales[split] * rules.child_scales).reshape(-1, 1, 1)
        integrals = integrals[split].repeat(children)
    return totals


def history_means(field: Field, time: Floats) -> Floats:
    """Return the means (steps,) of a function of time alone over the steps between the `time`s."""
    program = program_of(field)
    step = time[1] - time[0]
    if program is not None and len(program) == 1 and isinstance(program[0], float):
        return np.full(time.size - 1, program[0])
    match program:  # a recorded time series, or a multiple of one, knows its exact means
        case ("t", (TimeSeries() as record, 1)):
            return record.means(time)
        case ("t", (TimeSeries() as record, 1), float() as scale, (np.multiply, 2)):
            return scale * record.means(time)

    def sample(steps: Ints, reference: Floats, depth: int) -> Samples:
        t = time[steps, None] + step * reference[..., 0]
        values = history_of(zero_where_undefined(field) if depth else field, t)
        if program is None:
            return Samples(values[..., None])
        bounds = enclose(program, {"t": Interval(t[:, 0], t[:, -1])})
        return Samples(values[..., None], _hidden_peak(bounds, values, values))

    return integrate(sample, np.arange(time.size - 1), _HISTORY_ACCURACY)[:, 0]


def step_means(
    function: Callable[[Floats], Floats],
    starts: Floats,
    step: float,
    depths: int,
    needed: Bools | None = None,
) -> Floats:
    """Return the means (steps, points) of the histories at many points over [start, start + step].

    `function` maps times (count, 1) to values that broadcast to (count, points). A step is
    bisected, to at most `depths` levels, wherever a history jumps or kinks. Only the means that
    `needed` (steps, points) marks have to be accurate. Constant histories give a single row.
    """
    steps: Ints = np.arange(starts.size)  # the step that each piece belongs to
    width = step
    means = np.zeros(0)
    scale = np.zeros(0)
    for depth in range(depths):
        times = (starts[:, None] + width * _LOBATTO_AND_HALVES).reshape(-1, 1)
        values = np.atleast_2d(function(times))
        if values.shape[0] == 1:
            return values
        values = values.reshape(starts.size, 3, _LOBATTO.size, -1)
        coarse, first_half, second_half = (_LOBATTO_WEIGHTS @ values).swapaxes(0, 1)
        fine = (first_half + second_half) / 2
        if depth == 0:
            means = np.zeros(fine.shape)
            scale = np.abs(values).max(axis=(1, 2, 3))
        error = np.abs(fine - coarse)
        if needed is not None:
            error = error * needed[steps]
        split = error.max(axis=1) * width > 1e-8 * step * scale[steps]
        split &= np.bincount(steps)[steps] <= _MAX_STEP_PIECES
        if depth == depths - 1:
            split[:] = False
        np.add.at(means, steps[~split], fine[~split] * (width / step))
        if not split.any():
            break
        width /= 2
        starts = np.r_[starts[split], starts[split] + width]
        steps = np.tile(steps[split], 2)
    return means


class ElementLoads:
    """The consistent nodal forces of one scalar load on some elements, as means over time steps.

    A term that is a shape in space times a history is integrated once in space, and then in time
    alone. The rest of the load gets a fixed rule in space. Where that is not to be trusted, an
    adaptive rule in space is nested inside an adaptive rule in time.

    Attributes:
        products: for each such term, its forces (elements, basis functions), and their history.
        rest: the rest of the load, or None.
    """

    def __init__(self, mesh: Mesh, elements: Ints, field: Field, element: LagrangeElement) -> None:
        """Prepare to integrate `field` over some `elements` against the basis of `element`."""
        d = mesh.dimension
        self._element = element
        self._all = np.arange(elements.size)
        self._map = AffineMap(mesh.points[mesh.elements[elements]])
        self._normals = mesh.normals[elements]
        self._measures = mesh.measures[elements, None]
        self._rules = _ELEMENT_RULES[d]
        self._instant_accuracy = _INSTANT_ACCURACY[d]
        # The areas of a graded 3D mesh differ too widely for the means to share one scale of
        # errors, so errors are weighted by area. In 2D the weights are 1.
        self._error_weights = (self._measures / self._measures.max()) ** (d - 2)
        terms = separate(field)
        times = np.zeros(elements.size)
        groups = np.zeros(elements.size, dtype=np.int64)
        self.products: list[tuple[Floats, Field]] = []
        try:
            for shape, history in terms.products:
                means = self._spatial_means(shape, self._all, times, groups, _SHAPE_ACCURACY[d])
                self.products.append((means * self._measures, history))
        except CaseError:  # a switch in time may turn the shape off wherever it is undefined
            self.products = []
            terms = SeparatedField(rest=field)
        self.rest = terms.rest

    def forces(self, time: Floats) -> Floats:
        """Return the forces (steps, elements, basis functions) of the steps between the `time`s."""
        forces = self.forces_of_rest(time)
        for shape, history in self.products:
            forces += history_means(history, time)[:, None, None] * shape
        return forces

    def forces_of_rest(self, time: Floats) -> Floats:
        """Return the part of `forces` that is due to `rest`."""
        if self.rest is None:
            return np.zeros((time.size - 1, self._all.size, self._element.size))
        return np.asarray(self._inseparable_means(self.rest, time) * self._measures)

    def _basis(self, reference: Floats) -> Floats:
        """Return the basis functions (..., functions) at `reference` points (..., d - 1)."""
        return self._element.basis(barycentric_coordinates(reference))

    def _bounds(
        self, field: Field, elements: Ints, reference: Floats, t: Interval
    ) -> Interval | None:
        """Bound `field` during `t` on the pieces whose quadrature points are `reference`.

        The bounds have the shape (elements, 1), broadcast against that of `t`. A callable has no
        formula to bound, and gives None.
        """
        program = program_of(field)
        if program is None:
            return None
        corners = self._map.points(elements, reference[..., self._rules.corners, :])
        low = corners.min(axis=1, keepdims=True)
        high = corners.max(axis=1, keepdims=True)
        return field_bounds(program, low, high, t, self._normals[elements, None])

    def _spatial_means(
        self, field: Field, elements: Ints, times: Floats, groups: Ints, accuracy: Accuracy
    ) -> Floats:
        """Return the means (count, functions) of `field` times each basis function, in space.

        Mean i is over the element `elements[i]`, at the time `times[i]`. `groups` is as in
        `integrate`.
        """

        def sample(integrals: Ints, reference: Floats, depth: int) -> Samples:
            own = elements[integrals]
            weights = self._error_weights[own]
            t = times[integrals, None]
            points = self._map.points(own, reference)
            normals = self._normals[own, None]
            values = field_at(zero_where_undefined(field) if depth else field, points, t, normals)
            values = np.broadcast_to(values, reference.shape[:2])
            weighted = (values * weights)[..., None] * self._basis(reference)
            bounds = self._bounds(field, own, reference, Interval(t, t))
            if bounds is None:
                return Samples(weighted)
            peak = _hidden_peak(bounds, values[:, None], values[:, None])
            return Samples(weighted, (peak * weights)[:, 0])

        means = integrate(sample, groups, accuracy, self._rules)
        return np.asarray(means / self._error_weights[elements])

    def _nested_means(self, field: Field, elements: Ints, steps: Ints, time: Floats) -> Floats:
        """Return the means (count, functions) of `field` times each basis function, in x and t.

        Mean i is over the element `elements[i]` and the time step `steps[i]`.
        """

        def sample(integrals: Ints, reference: Floats, depth: int) -> Samples:
            own = elements[integrals]
            weights = self._error_weights[own]
            t = time[steps[integrals, None]] + reference[..., 0] * (time[1] - time[0])
            means = self._spatial_means(
                field=zero_where_undefined(field) if depth else field,
                elements=own.repeat(t.shape[1]),
                times=t.ravel(),
                groups=np.unique(t.ravel(), return_inverse=True)[1],
                accuracy=self._instant_accuracy,
            )
            values = means.reshape(*t.shape, -1) * weights[:, None]
            during = self._bounds(field, own, self._rules.points, Interval(t[:, :1], t[:, -1:]))
            at_samples = self._bounds(field, own, self._rules.points, Interval(t, t))
            if during is None or at_samples is None:
                return Samples(values)
            low, high = (np.broadcast_to(end, t.shape)[:, None] for end in at_samples)
            return Samples(values, (_hidden_peak(during, low, high) * weights)[:, 0])

        means = integrate(sample, steps, _NESTED_TIME_ACCURACY)
        return np.asarray(means / self._error_weights[elements])

    def _histories(self, field: Field, reference: Floats) -> Callable[[Floats], Floats]:
        """Return `field` at the same `reference` points of every element, as a function of time."""
        normals = np.repeat(self._normals, len(reference), axis=0)
        points = self._map.points(self._all, reference).reshape(normals.shape)
        return lambda t: field_at(field, points, t, normals)

    def _needs_adaptive_rule(self, field: Field, time: Floats) -> Bools:
        """Return the mask (steps, elements) where a fixed rule in space is not accurate enough.

        There the closed and the open rule disagree, or a peak may lie between their points.
        """
        count = self._all.size
        reference = self._rules.points
        t = time[:-1, None] + (time[1] - time[0]) * _LOBATTO
        values = self._histories(field, reference)(t.reshape(-1, 1))
        values = np.broadcast_to(values, (t.size, count * len(reference)))
        values = values.reshape(*t.shape, count, -1)
        error = np.abs(values @ self._rules.error_weights).max(axis=1)
        lowest = values.min(axis=1).min(axis=2)
        highest = values.max(axis=1).max(axis=2)
        extremes = np.stack([lowest, highest], axis=-1)
        bounds = self._bounds(field, self._all, reference, Interval(t[:, 0], t[:, -1]))
        if bounds is not None:
            by_element = extremes.swapaxes(0, 1)
            # A hidden peak must be 100 times as high as an error that the samples show.
            error = np.maximum(error, _hidden_peak(bounds, by_element, by_element).T / 100)
        largest = np.abs(extremes).max(axis=(1, 2))
        return np.asarray(error > _FIXED_RULE_TOLERANCE * largest[:, None])

    def _inseparable_means(self, field: Field, time: Floats) -> Floats:
        """Return the means (steps, elements, functions) of `field` times each basis function.

        This serves any field of x and t, also one that is not a shape times a history.
        """
        adaptive = self._needs_adaptive_rule(field, time)
        open_points = self._rules.open_points
        reference = self._rules.points[open_points]
        weights = -self._rules.error_weights[open_points]
        histories = self._histories(field, reference)
        needed = np.repeat(~adaptive, weights.size, axis=1)
        values = step_means(histories, time[:-1], time[1] - time[0], _MAX_BISECTIONS, needed)
        values = np.broadcast_to(values, needed.shape).reshape(*adaptive.shape, weights.size)
        means = values @ (self._basis(reference) * weights[:, None])

        steps, elements = np.nonzero(adaptive)
        cuts = np.searchsorted(steps, steps[_BATCH::_BATCH])  # a step stays in one batch
        for batch in np.split(np.arange(steps.size), cuts):
            if batch.size:
                nested = self._nested_means(field, elements[batch], steps[batch], time)
                means[steps[batch], elements[batch]] = nested
        return np.asarray(means)

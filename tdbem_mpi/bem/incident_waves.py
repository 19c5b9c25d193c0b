"""Incident plane waves: their terms of the right-hand side, and their datasets in a result.

The dofs remain the total displacement and traction. With the incident wave's displacement increment
dU and its traction t over a step, the equations of the step become

    V psi - (K + M/2) U = -<phi, dU>,        -(K + M/2)^T psi + W U = -F + <N, t>.

Here psi is the traction, phi and N are the test functions of the traction and the displacement, and
F the nodal forces. The second equation of the non-symmetric formulation is not an integral
equation, and does not change.

Both terms are surface integrals of the pulse's mean over the step. The pulse is taken as constant
over short sub-intervals of a step. That keeps its impulse and leaves an exact plane wave, for which
the integrals are exact too. The wave's delay s, counted in sub-intervals, is linear on an element,
and the mean g(s) of the pulse is linear between integer s. So g is a sum of hat functions, and

    mean(N g(s)) = sum_k g(k) mean(N hat_k(s)),

however sharp the pulse is. The means of N hat_k are computed once, as a sparse matrix.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.load_quadrature import history_means
from tdbem_mpi.errors import CaseError
from tdbem_mpi.mesh.elements import LagrangeElement
from tdbem_mpi.model.case import Body, Case, Field, Wave
from tdbem_mpi.model.fields import zero_where_undefined

_GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5  # two points on [0, 1], exact for cubics
_MIN_DELAY_SPAN = 1e-6  # given to a strip that is parallel to the wave front, not to divide by 0
_ELEMENTS_PER_BATCH = 4096  # to bound the memory
_INTERVALS_PER_BATCH = 2**13  # likewise
# A step has enough sub-intervals for this many to pass while the wave crosses the body, since the
# change of the pulse across a cavity is what moves it. The three counts were chosen by trial.
_INTERVALS_PER_CROSSING = 16
_MIN_INTERVALS_PER_STEP = 8
_MAX_INTERVALS_PER_STEP = 64
# For interior fields upstream of the mesh, a result stores the pulse this many crossing times
# beyond the end of the run, but no more than so many sub-intervals.
_EXTRA_CROSSINGS = 20
_MAX_EXTRA_INTERVALS = 2**18


class _Strips(NamedTuple):
    """The parts of elements that a wave front sweeps from one end to the other.

    A segment is one strip. A triangle is two, each from an apex to a base parallel to the front.
    """

    delays: Floats  # (elements, strips, 2): at the apex and at the base
    # (elements, strips, 2, d): the mean barycentric coordinates of the apex and of the base, times
    # the strip's fraction of the element
    barycentric: Floats


def _strips(delays: Floats) -> _Strips:
    """Cut elements into strips, given the wave's `delays` (elements, d) at their corners."""
    count, d = delays.shape
    if d == 2:
        return _Strips(delays[:, None], np.broadcast_to(np.eye(2), (count, 1, 2, 2)))
    order = delays.argsort(axis=1)
    ordered = np.take_along_axis(delays, order, axis=1)
    early, middle, late = np.eye(3)[order.T]
    span = ordered[:, 2:] - ordered[:, :1]
    fraction = (ordered[:, 1:2] - ordered[:, :1]) / np.where(span > 0, span, 1)
    base = (middle + (1 - fraction) * early + fraction * late) / 2
    barycentric = np.array([fraction * [early, base], (1 - fraction) * [late, base]])
    return _Strips(ordered[:, [[0, 1], [2, 1]]], barycentric.transpose(2, 0, 1, 3))


def _hat_means_of_batch(delays: Floats, count: int) -> sp.csr_matrix:
    """Return `hat_means` for one batch of elements."""
    d = delays.shape[1]
    strips = _strips(delays)
    start, end = strips.delays.reshape(-1, 2).T
    span = np.where(abs(end - start) < _MIN_DELAY_SPAN, _MIN_DELAY_SPAN, end - start)

    # The integer delays cut each strip into pieces, on each of which two hats are linear.
    first = np.minimum(start, start + span).astype(np.int64)
    last = np.minimum(np.maximum(start, start + span).astype(np.int64), count - 2)
    pieces = np.maximum(last - first + 1, 0)
    strip = np.repeat(np.arange(start.size), pieces)
    left_hat = np.arange(strip.size) + np.repeat(first + pieces - pieces.cumsum(), pieces)
    offset = start[strip] - left_hat
    span = span[strip]
    low, high = (np.clip((edge - offset) / span, 0, 1) for edge in (0, 1))

    # Integrate those two hats against the strip's two linear functions, of the apex and the base.
    along = low + (high - low) * _GAUSS[:, None]  # (2, pieces): 0 at the apex, and 1 at the base
    weights = abs(high - low) / 2 * (2 * along) ** (d - 2)
    rise = offset + span * along
    values = np.array(
        [(weights * a * b).sum(axis=0) for a in (1 - along, along) for b in (1 - rise, rise)]
    )
    rows = 2 * strip + np.array([[0], [0], [1], [1]])
    columns = left_hat + np.array([[0], [1], [0], [1]])
    shape = (2 * start.size, count)
    of_strips = sp.csr_matrix((values.ravel(), (rows.ravel(), columns.ravel())), shape)
    blocks = strips.barycentric.reshape(len(delays), -1, d).swapaxes(1, 2)
    diagonal = np.arange(len(delays) + 1)
    return sp.bsr_matrix((blocks, diagonal[:-1], diagonal)).tocsr() @ of_strips


def hat_means(delays: Floats, count: int) -> sp.csr_matrix:
    """Return each element's means of barycentric coordinate a times hat_k, (elements * d, count).

    hat_k is the hat function of the wave's delay that peaks at the delay k, for k < `count`.
    `delays` (elements, d) are the delays at the corners, in sub-intervals of a step, and must not
    be negative. The parts of elements with a delay beyond the peak of the last hat are left out.
    """
    delays = np.minimum(delays, 1e9)  # the wave's origin may lie any distance away
    batches = np.array_split(delays, 1 + len(delays) // _ELEMENTS_PER_BATCH)
    return sp.vstack([_hat_means_of_batch(batch, count) for batch in batches], format="csr")


def _crossing_time(wave: Wave, body: Body) -> float:
    """Return the time that the wave takes along the diagonal of the mesh's bounding box."""
    return float(np.linalg.norm(np.ptp(body.mesh.points, axis=0)) / wave.speed)


def _intervals_per_step(wave: Wave, body: Body, step: float) -> int:
    """Return the number of sub-intervals of a time step, on which the pulse is constant."""
    wanted = math.ceil(_INTERVALS_PER_CROSSING * step / _crossing_time(wave, body))
    return min(max(wanted, _MIN_INTERVALS_PER_STEP), _MAX_INTERVALS_PER_STEP)


def _interval_means(pulse: Field, interval: float, start: int, stop: int) -> Floats:
    """Return the means of the pulse over the sub-intervals start:stop, each `interval` long."""
    means = [np.zeros(0)]
    for first in range(start, stop, _INTERVALS_PER_BATCH):
        last = min(first + _INTERVALS_PER_BATCH, stop)
        means.append(history_means(pulse, interval * np.arange(first, last + 1)))
    return np.concatenate(means)


def _corners_to_rows(
    element: LagrangeElement, numbers: Ints, values: Floats, own: slice
) -> sp.csr_matrix:
    """Return the matrix (owned dofs, elements * d) that assembles element means into owned rows.

    It acts on the means of a function times each barycentric coordinate of each element. `numbers`
    (elements, basis functions, d) are the dofs of `element`, whose rows are scaled by `values` of
    the same shape. A basis function of degree 0 or 1 is the sum of the barycentric coordinates,
    each times the function's value at that corner.
    """
    d = element.dimension
    owned = (numbers >= own.start) & (numbers < own.stop)
    at_corners = element.basis(np.eye(d))
    entries = np.where(owned, values, 0)[:, None] * at_corners[:, :, None]
    elements, corners, functions, axes = np.nonzero(entries)
    rows = numbers[elements, functions, axes] - own.start
    shape = (own.stop - own.start, len(numbers) * d)
    data = entries[elements, corners, functions, axes]
    return sp.csr_matrix((data, (rows, elements * d + corners)), shape)


class IncidentWave:
    """The right-hand side of one plane wave in body `index`, at one rank's owned dofs."""

    def __init__(self, case: Case, index: int, wave: Wave, dofs: DofMap, own: slice) -> None:
        body = case.bodies[index]
        d = case.dimension
        mesh = body.mesh
        material = body.material
        self._wave = wave
        self._step = case.step
        self._intervals = _intervals_per_step(wave, body, case.step)
        delays = wave.delay(mesh.points) * self._intervals / case.step
        end_of_run = case.steps * self._intervals
        self._first_delay = math.floor(min(delays.min(), end_of_run))  # that of the first hat
        hats = math.floor(min(delays.max(), end_of_run)) - self._first_delay + 3

        # What a mean stress of 1 on an element adds to its rows of each equation.
        space = dofs.spaces[index]
        measures = mesh.measures[:, None, None]
        first = sum(len(other.mesh.elements) for other in case.bodies[:index])
        numbers = dofs.traction[first : first + len(mesh.elements)]
        increment = -wave.velocity(material) * case.step / (material.cp * case.step) ** (d - 1)
        to_rows = _corners_to_rows(space.traction_element, numbers, increment * measures, own)
        if case.method.formulation == "symmetric":
            numbers = dofs.displacement[mesh.elements + case.node_starts[index]]
            traction = mesh.normals @ wave.tensor(material)
            values = -traction[:, None] * dofs.row_scale[numbers] * measures
            to_rows += _corners_to_rows(space.displacement_element, numbers, values, own)

        # (owned dofs, hats). Only the elements that add to this rank's rows are integrated.
        self._matrix = sp.csr_matrix((own.stop - own.start, hats))
        elements = np.unique(to_rows.indices // d)
        if elements.size:
            columns = (elements[:, None] * d + np.arange(d)).ravel()
            means = hat_means(delays[mesh.elements[elements]] - self._first_delay, hats)
            self._matrix = to_rows[:, columns] @ means

    def _cumulative_pulse(self, intervals: Ints) -> Floats:
        """Return the running sum of the pulse's means, up to each sub-interval in `intervals`.

        All sums omit the same constant, so only their differences have a meaning.
        """
        start = max(intervals.min(), 0)
        stop = intervals.max()
        means = _interval_means(self._wave.stress, self._step / self._intervals, start, stop)
        return np.asarray(np.r_[0, means.cumsum()][np.maximum(intervals - start, 0)])

    def right_hand_side(self, time: Floats) -> Floats:
        """Return the wave's terms (steps, owned dofs) in the steps between the `time`s."""
        ends = np.rint(time / self._step).astype(np.int64) * self._intervals
        retarded = ends - self._first_delay - np.arange(self._matrix.shape[1])[:, None]
        if time[0] == 0:  # the little that may have arrived before t = 0 acts in the first step
            retarded[:, 0] = 0
        step_means = np.diff(self._cumulative_pulse(retarded)) / self._intervals
        return np.asarray(self._matrix @ step_means).T


def _stored_pulse(case: Case, index: int, wave: Wave, interval: float) -> Floats:
    """Return the means of the pulse over sub-intervals, for a result to store.

    They go on past the end of the run, because points upstream of the origin see the pulse early.
    """
    body = case.bodies[index]
    probes = np.reshape([p.at for p in case.probes if p.body == index], (-1, case.dimension))
    lead = max(-wave.delay(np.vstack([body.mesh.points, probes])).min(), 0)
    needed = math.ceil(((case.steps + 0.5) * case.step + lead) / interval) + 1
    extra_time = _EXTRA_CROSSINGS * _crossing_time(wave, body)
    extra = math.ceil(min(extra_time / interval, _MAX_EXTRA_INTERVALS))
    try:
        return _interval_means(zero_where_undefined(wave.stress), interval, 0, needed + extra)
    except CaseError:  # a callable may have no values that late
        return _interval_means(zero_where_undefined(wave.stress), interval, 0, needed)


def wave_datasets(case: Case) -> dict[str, NDArray[Any]]:
    """Return the datasets under /waves of a result: the geometry and the pulse of each wave."""
    datasets: dict[str, NDArray[Any]] = {}
    for index, body in enumerate(case.bodies):
        for number, wave in enumerate(body.waves):
            interval = case.step / _intervals_per_step(wave, body, case.step)
            values = {name: getattr(wave, name) for name in Wave.GEOMETRY}
            values |= {"body": index, "interval": interval}
            values["stress"] = _stored_pulse(case, index, wave, interval)
            for name, value in values.items():
                datasets[f"waves/{number}/{name}"] = np.array(value)
    return datasets

"""What plane waves add to the right-hand side, and what a result keeps of them.

The unknowns stay the total displacement and traction. With the incident wave's increment dU and its
traction t over a step, the equations of solver/system.py become

    V psi - (K + M/2) U = -<phi, dU>,        -(K + M/2)^T psi + W U = -F + <N, t>.

The non-symmetric form's second equation is no integral equation, and stays as it is. Both terms
are integrals of the pulse's mean over a step. The pulse is taken as constant over short intervals,
which keeps its impulse and leaves an exact plane wave; for that wave the integrals are exact.

The integrals over segments or triangles of any function of a plane wave's delay.

The delay s is linear on an element. A function g that is linear between whole s is a sum of hats,
so its mean against a shape function is exactly sum_k g(k) mean(N hat_k(s)), however sharp it is.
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
from tdbem_mpi.model.case import Body, Case, Field, Wave
from tdbem_mpi.model.fields import unchecked

_GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5
_FLAT = 1e-6  # the span of the delay over a strip that lies along the front
_DELAY_BATCH = 4096  # elements, to bound the memory


class _Strips(NamedTuple):
    """Parts of elements that a front sweeps from one end to the other: a whole segment, or a
    triangle from its apex to a base along the front.
    """

    delays: Floats  # (elements, strips, 2): at the ends
    shapes: Floats  # (elements, strips, 2, d): the means of N there, times the strip's share


def _strips(delays: Floats) -> _Strips:
    count, d = delays.shape
    if d == 2:
        return _Strips(delays[:, None], np.broadcast_to(np.eye(2), (count, 1, 2, 2)))
    order = delays.argsort(axis=1)
    ordered = np.take_along_axis(delays, order, axis=1)
    early, middle, late = np.eye(3)[order.T]
    span = ordered[:, 2:] - ordered[:, :1]
    share = (ordered[:, 1:2] - ordered[:, :1]) / np.where(span > 0, span, 1)
    base = (middle + (1 - share) * early + share * late) / 2
    shapes = np.array([share * [early, base], (1 - share) * [late, base]])
    return _Strips(ordered[:, [[0, 1], [2, 1]]], shapes.transpose(2, 0, 1, 3))


def _batch(delays: Floats, count: int) -> sp.csr_matrix:
    d = delays.shape[1]
    strips = _strips(delays)
    start, end = strips.delays.reshape(-1, 2).T
    span = np.where(abs(end - start) < _FLAT, _FLAT, end - start)
    # Whole delays cut each strip into pieces.
    first = np.minimum(start, start + span).astype(np.int64)
    last = np.minimum(np.maximum(start, start + span).astype(np.int64), count - 2)
    pieces = np.maximum(last - first + 1, 0)
    strip = np.repeat(np.arange(start.size), pieces)
    cell = np.arange(strip.size) + np.repeat(first + pieces - pieces.cumsum(), pieces)
    offset = start[strip] - cell
    span = span[strip]
    low, high = (np.clip((edge - offset) / span, 0, 1) for edge in (0, 1))
    along = low + (high - low) * _GAUSS[:, None]  # (2, pieces): from the apex to the base
    weights = abs(high - low) / 2 * (2 * along) ** (d - 2)
    rise = offset + span * along
    values = np.array(
        [(weights * a * b).sum(axis=0) for a in (1 - along, along) for b in (1 - rise, rise)]
    )
    rows = 2 * strip + np.array([[0], [0], [1], [1]])
    columns = cell + np.array([[0], [1], [0], [1]])
    ends = sp.csr_matrix((values.ravel(), (rows.ravel(), columns.ravel())), (2 * start.size, count))
    blocks = strips.shapes.reshape(len(delays), -1, d).swapaxes(1, 2)
    own = np.arange(len(delays) + 1)
    return sp.bsr_matrix((blocks, own[:-1], own)).tocsr() @ ends


def hat_means(delays: Floats, count: int) -> sp.csr_matrix:
    """(elements * d, count): the mean of N_a hat_k over each element, for `delays` (elements, d)
    at its nodes. None may be negative, and what lies beyond the last hat's top is left out.
    """
    delays = np.minimum(delays, 1e9)  # an origin may lie any distance away
    parts = np.array_split(delays, 1 + len(delays) // _DELAY_BATCH)
    return sp.vstack([_batch(part, count) for part in parts], format="csr")


_BATCH = 2**13  # intervals that are integrated at a time
_UPSTREAM = 20, 2**18  # a result keeps the pulse this many sizes of the mesh ahead, or intervals


def _crossing(wave: Wave, body: Body) -> float:
    return float(np.linalg.norm(np.ptp(body.mesh.points, axis=0)) / wave.speed)


def _intervals(wave: Wave, body: Body, step: float) -> int:
    """Of one step. A long step takes more: the pulse's change across a cavity is what moves it."""
    return min(max(math.ceil(16 * step / _crossing(wave, body)), 8), 64)


def _means(pulse: Field, interval: float, start: int, stop: int) -> Floats:
    """Over the intervals with these numbers."""
    edges = (np.arange(at, min(at + _BATCH, stop) + 1) for at in range(start, stop, _BATCH))
    return np.concatenate([np.zeros(0), *(history_means(pulse, interval * e) for e in edges)])


class Incident:
    """One wave on one rank's unknowns."""

    def __init__(self, case: Case, index: int, wave: Wave, dofs: DofMap, own: slice) -> None:
        body = case.bodies[index]
        d = case.dimension
        mesh = body.mesh
        material = body.material
        self._wave = wave
        self._step = case.step
        self._intervals = _intervals(wave, body, case.step)
        delays = wave.delay(mesh.points) * self._intervals / case.step
        horizon = case.steps * self._intervals
        self._first = math.floor(min(delays.min(), horizon))  # the delay of the first hat
        hats = math.floor(min(delays.max(), horizon)) - self._first + 3

        # For both equations, (elements, d nodes, d): the rows, and what a mean stress of 1 adds.
        first = sum(len(other.mesh.elements) for other in case.bodies[:index])
        tractions = dofs.traction[first : first + len(mesh.elements)]
        nodal = dofs.displacement[mesh.elements + case.node_starts[index]]
        rows = np.array(np.broadcast_arrays(tractions, nodal))
        values = np.zeros(rows.shape)
        values[0] = -wave.velocity(material) * case.step / (material.cp * case.step) ** (d - 1)
        if case.method.formulation == "symmetric":
            values[1] = -(mesh.normals @ wave.tensor(material))[:, None] * dofs.row_scale[nodal]
        values *= mesh.measures[:, None, None] * ((rows >= own.start) & (rows < own.stop))

        elements = np.flatnonzero(values.any(axis=(0, 2, 3)))
        self._matrix = sp.csr_matrix((own.stop - own.start, hats))
        if elements.size:
            rows = rows[:, elements] - own.start
            values = values[:, elements]
            at = _, element, corner, _ = np.nonzero(values)
            shape = own.stop - own.start, elements.size * d
            spread = sp.csr_matrix((values[at], (rows[at], element * d + corner)), shape)
            self._matrix = spread @ hat_means(delays[mesh.elements[elements]] - self._first, hats)

    def _impulses(self, numbers: Ints) -> Floats:
        """The pulse's integral up to the intervals with these `numbers`, less a constant."""
        start = max(numbers.min(), 0)
        stop = numbers.max()
        means = _means(self._wave.stress, self._step / self._intervals, start, stop)
        return np.asarray(np.r_[0, means.cumsum()][np.maximum(numbers - start, 0)])

    def right(self, time: Floats) -> Floats:
        """(steps, rows), for the steps between the `time`s."""
        ends = np.rint(time / self._step).astype(np.int64) * self._intervals
        numbers = ends - self._first - np.arange(self._matrix.shape[1])[:, None]
        if time[0] == 0:  # the little that may have arrived before the start acts in the first step
            numbers[:, 0] = 0
        return np.asarray(self._matrix @ (np.diff(self._impulses(numbers)) / self._intervals)).T


def _stored_pulse(case: Case, index: int, wave: Wave, interval: float) -> Floats:
    """Upstream the wave is ahead of the run, so the pulse is kept beyond the end."""
    body = case.bodies[index]
    probes = np.reshape([p.at for p in case.probes if p.body == index], (-1, case.dimension))
    ahead = max(-wave.delay(np.vstack([body.mesh.points, probes])).min(), 0)
    needed = math.ceil(((case.steps + 0.5) * case.step + ahead) / interval) + 1
    more = math.ceil(min(_UPSTREAM[0] * _crossing(wave, body) / interval, _UPSTREAM[1]))
    try:
        return _means(unchecked(wave.stress), interval, 0, needed + more)
    except CaseError:  # a callable may have no values that late
        return _means(unchecked(wave.stress), interval, 0, needed)


def wave_datasets(case: Case) -> dict[str, NDArray[Any]]:
    found: dict[str, NDArray[Any]] = {}
    for index, body in enumerate(case.bodies):
        for number, wave in enumerate(body.waves):
            interval = case.step / _intervals(wave, body, case.step)
            values = {name: getattr(wave, name) for name in Wave.GEOMETRY}
            values |= {"body": index, "interval": interval}
            values["stress"] = _stored_pulse(case, index, wave, interval)
            found |= {f"waves/{number}/{name}": np.array(value) for name, value in values.items()}
    return found

"""Uzawa's iteration on all steps at once: Algorithm 2 of the paper.

A sweep needs the motion of the contact points under given multipliers. The system is linear and
Toeplitz, so that is the free motion plus a convolution with the response to unit multipliers. The
responses are marched once, and each rank keeps the rows of its own points.
"""

import logging
from collections.abc import Callable

import numpy as np
import scipy.fft

from tdbem_mpi.arrays import Complexes, Floats
from tdbem_mpi.contact.coupling import Coupling, as_complex, as_rows
from tdbem_mpi.contact.law import stiffness
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.uzawa import Iteration
from tdbem_mpi.marching.forcing import Forcing
from tdbem_mpi.marching.loop import Loop
from tdbem_mpi.marching.system import System
from tdbem_mpi.runtime.parallel import gather, share

_LOG = logging.getLogger("tdbem_mpi")


def _march(system: System, coupling: Coupling, right: Floats) -> Complexes:
    """The points' increments (steps, points) under loads that are zero after `right` ends."""
    increments = []
    x: Floats = np.zeros(system.size)
    for n in range(system.steps):
        past = system.past(n, x)[0]
        past[system.given] = 0
        x = system.first.solve(right[n] - past if n < len(right) else -past)
        increments.append(coupling.observe(x))
    system.reset()
    return np.array(increments)


class _Response:
    """The space-time compliance: tractions (steps, points, width) to own points' increments."""

    def __init__(self, system: System, coupling: Coupling, poll: Callable[[], None]) -> None:
        self.mine = share(coupling.points.count, system.comm.rank, system.comm.size)
        self._steps, self._width = system.steps, coupling.width
        self._length = scipy.fft.next_fast_len(2 * system.steps - 1, real=True)
        columns = coupling.width * coupling.points.count
        rows = coupling.width * (self.mine.stop - self.mine.start)
        self._spectrum = np.empty((self._length // 2 + 1, rows, columns), dtype=complex)
        for column in range(columns):
            poll()
            increments = _march(system, coupling, coupling.unit_load(column)[None])
            own = as_rows(increments[:, self.mine], coupling.width)
            self._spectrum[:, :, column] = self._forward(own)

    def _forward(self, history: Floats) -> Complexes:
        flat = history.reshape(self._steps, history[0].size)
        return np.asarray(scipy.fft.rfft(flat, self._length, axis=0))

    def _back(self, spectrum: Complexes) -> Floats:
        history = scipy.fft.irfft(spectrum, self._length, axis=0)[: self._steps]
        return np.reshape(history, (self._steps, history[0].size // self._width, self._width))

    def apply(self, traction: Floats) -> Floats:
        return self._back(self._spectrum @ self._forward(traction)[..., None])

    def apply_transpose(self, own: Floats) -> Floats:
        """This rank's part of the transposed product."""
        return self._back((self._forward(own).conj()[:, None] @ self._spectrum).conj()[:, 0])


def _estimate_rates(response: _Response, coupling: Coupling, system: System) -> Floats:
    """Scale each point by its own compliance, and all by the norm of the space-time compliance.

    A rate below 2 over that norm is safe. Power iteration finds the norm from below.
    """
    scale = stiffness(coupling.compliance, coupling.width)
    x, norm = np.ones((system.steps, coupling.points.count, coupling.width)), 1.0
    x[:, ::2] = 0.5
    for _ in range(20):
        x /= np.linalg.norm(x)
        moved = np.cumsum(response.apply(x), axis=0) * scale[response.mine] ** 2
        x = system.comm.allreduce(response.apply_transpose(np.cumsum(moved[::-1], axis=0)[::-1]))
        norm = float(np.sqrt(np.linalg.norm(x)))
        if norm == 0:
            return scale
    return np.asarray(1.6 * scale / (norm * (1 + coupling.mean)), np.float64)


def solve_spacetime(
    system: System,
    coupling: Coupling,
    data: tuple[Forcing, Obstacles],
    iteration: Iteration,
    poll: Callable[[], None],
) -> tuple[Floats, int]:
    """Multipliers (steps, points, width) and the number of sweeps. `poll` may raise to stop."""
    (forcing, obstacles), comm, width = data, system.comm, coupling.width
    _LOG.info(f"Marching {width * coupling.points.count} responses for the space-time iteration")
    flight = coupling.flight_increments(forcing.flight)
    free = _march(system, coupling, forcing.right) + flight
    law = coupling.law
    if law.tresca.any():  # where Tresca's bound acts is decided step by step, as `settle` does
        law = law.only(
            Loop(system, coupling).run(forcing, obstacles, lambda: 0)[0].multipliers[..., 1] != 0
        )
        system.reset()
    response = _Response(system, coupling, poll)
    mine, everything = response.mine, slice(None)
    rates = (
        _estimate_rates(response, coupling, system) if coupling.rates is None else coupling.rates
    )
    law, free, guess = law[mine], free[:, mine], flight[:, mine]
    obstacles = Obstacles(
        obstacles.offset[:, mine], obstacles.radius[:, mine], obstacles.curved[mine]
    )
    curved = comm.allreduce(obstacles.curved.any())
    turn = obstacles.turn(everything, np.cumsum(free, axis=0) - free + guess)

    def update(points_first: Floats) -> Floats:
        nonlocal turn
        poll()
        traction = points_first.transpose(1, 0, 2)
        own = traction[:, mine]
        if curved:  # multipliers follow the turning normals; the responses do not
            turned = as_rows(as_complex(own) * (1 if turn is None else turn), width)
            traction = gather(turned.transpose(1, 0, 2), len(points_first), comm).transpose(1, 0, 2)
        increments = free + as_complex(response.apply(traction))
        after = np.cumsum(increments, axis=0)
        turn = obstacles.turn(everything, after - increments + guess)
        y = coupling.violation(obstacles, everything, (after - increments, after), turn)
        return law.project(own - rates[mine] * y).transpose(1, 0, 2)

    start = np.zeros((coupling.points.count, system.steps, width))
    multipliers, sweeps = iteration.run(update, start)
    return np.ascontiguousarray(multipliers.transpose(1, 0, 2)), sweeps

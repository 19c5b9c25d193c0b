"""Uzawa's iteration on all steps at once: Algorithm 2 of the paper.

A sweep needs the motion of the contact points under given multipliers. The system is linear and
Toeplitz, so that is the free motion plus a convolution with the response to unit forces. The
responses are marched once, and each rank keeps some of their rows.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse as sp

from tdbem_mpi.arrays import Bools, Complexes, Floats, owned_range
from tdbem_mpi.contact.constraints import add_candidates, constraint_rows
from tdbem_mpi.contact.laws import stiffness
from tdbem_mpi.contact.solvers.uzawa import MAX_ITERATIONS, Iteration
from tdbem_mpi.contact.step import ContactStep
from tdbem_mpi.runtime.parallel import Comm, gather

_LOG = logging.getLogger("tdbem_mpi")


@dataclass(frozen=True, eq=False)
class _Conditions:
    """The constraints of all steps. Their components are `seen` times the steps' `basis` @ u."""

    basis: sp.csr_matrix  # (functionals, nodal entries)
    seen: sp.csr_matrix  # (steps * points * width, steps * functionals)
    offset: Floats  # (steps, points)
    motion: Floats  # (steps, points, width)
    weight: Floats  # (steps, points)
    movable: Bools  # (steps, points)
    rough: Bools  # (steps, points): where Tresca's bound acts
    scale: Floats  # (points,): each one's stiffness


def _conditions(coupling: ContactStep, steps: int, rehearse: Callable[[], None]) -> _Conditions:
    """Where frames turn, or where Tresca's bound acts, is decided by a run with Newton's method."""
    constraints = coupling.obstacles.constraints
    width = coupling.width
    free = coupling.structure.free
    taken: list[tuple[Any, ...]] = []
    maps: list[sp.csr_matrix] = []
    scale = np.zeros(constraints.weight.size)
    every = np.arange(constraints.weight.size)

    def take() -> None:
        movable = np.zeros(scale.size, dtype=bool)
        add_candidates(constraints, constraints.offset[:, None], np.inf, free, movable)
        if (new := np.flatnonzero(movable & (scale == 0))).size:
            scale[new] = stiffness(coupling.compliance.of(constraints, new, width), width)
        offset = np.where(movable, constraints.offset, 0)
        motion = constraints.motion[:, :width]
        rough = coupling.traction[:, 1:].any(axis=1)
        taken.append((offset, motion.copy(), constraints.weight.copy(), movable, rough))
        if not coupling.obstacles.fixed:
            maps.append(constraint_rows(constraints, every, width, len(free)))

    if coupling.obstacles.fixed and not coupling.law.tresca.any():
        for k in range(steps):
            coupling.obstacles.place(k, coupling.displacement, 0.0 * free)
            take()
    else:
        start = (coupling.displacement, coupling.traction.copy())
        coupling.watcher = take
        rehearse()
        coupling.displacement, coupling.traction = start
        coupling.watcher = None
        coupling.pressed = coupling.obstacles.unpressed(steps)
    if maps:
        basis = sp.identity(free.size, format="csr")
        seen = sp.block_diag(maps, format="csr")
    else:
        basis = constraint_rows(constraints, every, width, len(free))
        seen = sp.identity(steps * basis.shape[0], format="csr")
    offset, motion, weight, movable, rough = map(np.array, zip(*taken, strict=True))
    return _Conditions(basis, seen, offset, motion, weight, movable, rough, scale)


class _Response:
    """The space-time compliance, from the forces (steps, functionals) to their increments."""

    def __init__(
        self, basis: sp.csr_matrix, steps: int, march: Callable[[Floats], Floats], comm: Comm
    ) -> None:
        self._steps = steps
        self._count = basis.shape[0]
        self._comm = comm
        self._mine = owned_range(self._count, comm.rank, comm.size)
        self._length = scipy.fft.next_fast_len(2 * steps - 1, real=True)
        own = basis[self._mine]
        self._spectrum = np.empty((self._length // 2 + 1, own.shape[0], self._count), complex)
        for column in range(self._count):
            increments = march(basis[column].toarray()).reshape(steps, -1)
            self._spectrum[:, :, column] = self._forward((own @ increments.T).T)

    def _forward(self, history: Floats) -> Complexes:
        return np.asarray(scipy.fft.rfft(history, self._length, axis=0))

    def _back(self, spectrum: Complexes) -> Floats:
        return np.asarray(scipy.fft.irfft(spectrum, self._length, axis=0)[: self._steps])

    def apply(self, forces: Floats) -> Floats:
        own = self._back((self._spectrum @ self._forward(forces)[..., None])[..., 0])
        return gather(own.T, self._count, self._comm).T

    def apply_transpose(self, values: Floats) -> Floats:
        own = self._forward(values[:, self._mine]).conj()[:, None]
        return np.asarray(self._comm.allreduce(self._back((own @ self._spectrum).conj()[:, 0])))


def _estimate_rates(response: _Response, given: _Conditions) -> Floats:
    """Scale each point by its own compliance, and all by the norm of the space-time compliance.

    A rate below 2 over that norm is safe. Power iteration finds the norm from below.
    """
    shape = given.motion.shape
    steps = len(given.motion)
    weight = given.weight[..., None]
    scale = (given.scale * given.movable)[..., None]
    x = np.ones(shape)
    norm = 1.0
    x[:, ::2] = 0.5
    for _ in range(20):
        forces = given.seen.T @ (weight * x / np.linalg.norm(x)).ravel()
        moved = np.cumsum(response.apply(forces.reshape(steps, -1)), axis=0)
        forces = given.seen.T @ (scale**2 * (given.seen @ moved.ravel()).reshape(shape)).ravel()
        moved = response.apply_transpose(np.cumsum(forces.reshape(steps, -1)[::-1], axis=0)[::-1])
        x = weight * (given.seen @ moved.ravel()).reshape(shape)
        norm = float(np.sqrt(np.linalg.norm(x)))
        if norm == 0:
            return given.scale
    return 1.6 * given.scale / norm


def solve_spacetime(
    coupling: ContactStep,
    free: Floats,
    march: Callable[[Floats], Floats],
    rehearse: Callable[[], None],
    poll: Callable[[], None],
) -> None:
    """Collective. Leave the tractions of all steps in a `coupling` that is prepared for them.

    `free` are the increments (steps, nodes, d) without contact, and `march` gives those under
    forces in the first step alone. `rehearse` runs all steps, and `poll` may raise to stop.
    """
    comm = coupling.comm
    method = coupling.case.method
    steps = len(free)
    given = _conditions(coupling, steps, rehearse)
    _LOG.info(f"Marching {given.basis.shape[0]} responses for the space-time iteration")

    def polled_march(forces: Floats) -> Floats:
        poll()
        return march(forces)

    response = _Response(given.basis, steps, polled_march, comm)
    free = (given.basis @ (free + coupling.rigid_body_motion).reshape(steps, -1).T).T
    origin = given.basis @ coupling.displacement.ravel()
    points, width = given.motion.shape[1:]
    mine = owned_range(points, comm.rank, comm.size)
    rates = coupling.rates(slice(None))
    if rates is None:
        rates = _estimate_rates(response, given) / (1 + coupling.mean)
    rates = (rates * given.movable)[:, mine, None]
    rows = np.arange(given.motion.size).reshape(given.motion.shape)[:, mine]
    seen = given.seen[rows.ravel()]
    normal = given.seen[rows[..., 0].ravel()]
    spread = given.seen.T.tocsr()
    local_compliance = coupling.obstacles.constraints.local_compliance[mine, None]
    law = coupling.law.only(given.rough).at(mine)

    def update(points_first: Floats) -> Floats:
        poll()
        traction = points_first.transpose(1, 0, 2)
        forces = spread @ (traction * given.weight[..., None]).ravel()
        increments = free + response.apply(forces.reshape(steps, -1))
        before = origin + np.cumsum(increments, axis=0) - increments
        y = (seen @ increments.ravel()).reshape(rows.shape) - given.motion[:, mine]
        gaps = given.offset[:, mine] + (normal @ before.ravel()).reshape(rows.shape[:2])
        y[..., 0] += (1 + coupling.mean) * gaps
        y += local_compliance * traction[:, mine]
        return law.project(traction[:, mine] - rates * y).transpose(1, 0, 2)

    iteration = Iteration(method.tolerance or 1e-5, method.max_iterations or MAX_ITERATIONS, comm)
    multipliers, sweeps = iteration.run(update, np.zeros((points, steps, width)))
    traction = np.zeros((steps, points, coupling.case.dimension))
    traction[..., :width] = multipliers.transpose(1, 0, 2)
    coupling.known = traction, sweeps

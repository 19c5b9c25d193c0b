"""The contact problem of one step, which all three solvers share.

Multipliers are tractions, (points, width): the pressure, and with friction the shear along each
tangent. With y = free + compliance @ multipliers, which holds the gap and then the slip, a solution
is a fixed point of multipliers -> project(multipliers - r y), for any r > 0.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.contact.compliance import Csr
from tdbem_mpi.runtime.compiled import kernel

_FREE_ROUNDS = 6


class Law(NamedTuple):
    """Arrays (points,). The shear is at most coulomb * pressure + tresca."""

    coulomb: Floats
    tresca: Floats

    def at(self, points: Any) -> "Law":
        return Law(self.coulomb[points], self.tresca[..., points])

    def bound(self, pressure: Floats) -> Floats:
        return self.coulomb * pressure + self.tresca

    def project(self, trial: Floats) -> Floats:
        """Onto the admissible tractions; `trial` is (..., points, width)."""
        result = np.empty_like(trial)
        pressure = result[..., 0] = np.maximum(trial[..., 0], 0)
        if trial.shape[-1] > 1:
            shear, bound = trial[..., 1:], self.bound(pressure)[..., None]
            size = np.sqrt((shear * shear).sum(axis=-1, keepdims=True))
            result[..., 1:] = np.where(
                size > bound, shear / np.maximum(size, 1e-300) * bound, shear
            )
        return result

    def only(self, closed: Bools) -> "Law":
        """With Tresca's friction at the `closed` points alone."""
        return Law(self.coulomb, self.tresca * closed)


class StepSolver(Protocol):
    def __call__(
        self, compliance: Csr, free: Floats, law: Law, start: Floats
    ) -> tuple[Floats, int]:
        """The multipliers, and the number of iterations."""


@kernel
def rows_of(compliance: Csr, rows: Ints, free: Floats, x: Floats) -> Floats:
    """Some rows of free + compliance @ x, for flat vectors."""
    y = np.empty(rows.size)
    for i, row in enumerate(rows):
        total = free[row]
        for k in range(compliance.starts[row], compliance.starts[row + 1]):
            total += compliance.values[k] * x[compliance.columns[k]]
        y[i] = total
    return y


@kernel
def stiffness(compliance: Csr, width: int) -> Floats:
    """One over the compliance of each point on its own, (points,)."""
    own = np.zeros((compliance.starts.size - 1) // width)
    for row in range(width * own.size):
        for k in range(compliance.starts[row], compliance.starts[row + 1]):
            if compliance.columns[k] == row:
                own[row // width] = max(own[row // width], compliance.values[k])
    for point in range(own.size):
        own[point] = 1 / own[point]
    return own


def settle(
    solver: StepSolver,
    compliance: Csr,
    free: Floats,
    law: Law,
    corners: Ints,
    start: Floats,
) -> tuple[Floats, int]:
    """Solve a step. Tresca's bound ignores the pressure, but must not act across an open gap.

    So it acts on a set of points, which is corrected until it is the pressed set. Where friction
    itself opens a point there is no such set; in the end the set only shrinks.
    `corners` (count, 2) are points that share a node. A node that touches both walls is left out:
    it is held without friction, and each wall's shear could glue it to the other wall.
    """
    if not np.count_nonzero(law.tresca):
        return solver(compliance, free, law, start)
    rough, total = law.tresca > 0, 0
    scale, faint = stiffness(compliance, free.shape[1]), 1e-8 * law.tresca.max()  # above rounding
    closed = rough & (scale * free[:, 0] < -faint)
    for attempt in range(closed.size + _FREE_ROUNDS + 1):
        start, iterations = solver(compliance, free, law.only(closed), start)
        total += iterations
        normal_rows = np.arange(0, free.size, free.shape[1])
        touching = scale * rows_of(compliance, normal_rows, free.ravel(), start.ravel()) < faint
        pressed = start[:, 0] > faint
        # At a corner the gaps are unique; the pressures are too, unless the other wall is rough.
        other = corners[:, ::-1]
        pressed[corners] = (pressed[corners] | closed[other]) & touching[corners] & ~touching[other]
        pressed &= rough if attempt < _FREE_ROUNDS else closed
        if np.array_equal(pressed, closed):
            break
        closed = pressed
    return start, total

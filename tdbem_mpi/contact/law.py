"""The contact problem of one step, which all three solvers share.

Multipliers are tractions, (points, width): the pressure, and with width 2 the shear. With
y = free + compliance @ multipliers, which holds the gap and then the slip, a solution is a fixed
point of multipliers -> project(multipliers - r y), for any r > 0.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Bools, Floats, Ints

_FREE_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Law:
    """Arrays (points,). The shear is at most coulomb * pressure + tresca."""

    coulomb: Floats
    tresca: Floats
    movable: Bools  # False where supports hold the point, so that no pressure can move it

    def __getitem__(self, points: slice) -> "Law":
        return Law(self.coulomb[points], self.tresca[..., points], self.movable[points])

    def bound(self, pressure: Floats) -> Floats:
        return self.coulomb * pressure + self.tresca

    def project(self, trial: Floats) -> Floats:
        """Onto the admissible tractions; `trial` is (..., points, width)."""
        result = np.empty_like(trial)
        pressure = result[..., 0] = np.maximum(trial[..., 0], 0) * self.movable
        if trial.shape[-1] == 2:
            bound = self.bound(pressure)
            result[..., 1] = np.minimum(np.maximum(trial[..., 1], -bound), bound)
        return result

    def only(self, closed: Bools) -> "Law":
        """With Tresca's friction at the `closed` points alone."""
        return Law(self.coulomb, self.tresca * closed, self.movable)


class StepSolver(Protocol):
    def __call__(
        self, compliance: sp.csr_matrix, free: Floats, law: Law, start: Floats
    ) -> tuple[Floats, int]:
        """The multipliers, and the number of iterations."""


def stiffness(compliance: sp.csr_matrix, width: int) -> Floats:
    """One over the compliance of each point on its own, (points, 1)."""
    own = compliance.diagonal().reshape(-1, width).max(axis=1, keepdims=True)
    return 1 / np.where(own > 0, own, own.max(initial=0) or 1.0)


def settle(
    solver: StepSolver,
    compliance: sp.csr_matrix,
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
    if not law.tresca.any():
        return solver(compliance, free, law, start)
    rough, total = law.tresca > 0, 0
    scale, faint = stiffness(compliance, 2)[:, 0], 1e-8 * law.tresca.max()  # above rounding
    closed = rough & (scale * free[:, 0] < -faint)
    for attempt in range(closed.size + _FREE_ROUNDS + 1):
        start, iterations = solver(compliance, free, law.only(closed), start)
        total += iterations
        touching = scale * (free[:, 0] + (compliance @ start.ravel())[::2]) < faint
        pressed = start[:, 0] > faint
        # At a corner the gaps are unique; the pressures are too, unless the other wall is rough.
        other = corners[:, ::-1]
        pressed[corners] = (pressed[corners] | closed[other]) & touching[corners] & ~touching[other]
        pressed &= rough if attempt < _FREE_ROUNDS else closed
        if np.array_equal(pressed, closed):
            break
        closed = pressed
    return start, total

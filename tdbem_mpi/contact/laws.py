"""The contact problem of one step, which all the solvers share.

Multipliers are tractions, (points, width): the pressure, and with friction the shear along each
tangent. With y = free + compliance @ multipliers, which holds the gap and then the slip, a solution
is a fixed point of multipliers -> project(multipliers - r y), for any r > 0.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.contact.constraints import Csr
from tdbem_mpi.runtime.compiled import inlined, inner, kernel

_FREE_ROUNDS = 6


class Law(NamedTuple):
    """Arrays (points,). The shear is at most coulomb * pressure + tresca.

    With slip weakening the coefficient is max(coulomb - drop |slip|, floor), for the step's slip.
    """

    coulomb: Floats
    tresca: Floats
    drop: Floats = np.zeros(0)  # both are empty without weakening
    floor: Floats = np.zeros(0)

    def at(self, points: Any) -> "Law":
        return Law(*(values[..., points] if values.size else values for values in self))

    def project(self, trial: Floats) -> Floats:
        """Onto the tractions that are admissible without slip; `trial` is (..., points, width)."""
        result = np.empty_like(trial)
        pressure = result[..., 0] = np.maximum(trial[..., 0], 0)
        if trial.shape[-1] > 1:
            shear = trial[..., 1:]
            bound = (self.coulomb * pressure + self.tresca)[..., None]
            size = np.sqrt((shear * shear).sum(axis=-1, keepdims=True))
            result[..., 1:] = np.where(
                size > bound, shear / np.maximum(size, 1e-300) * bound, shear
            )
        return result

    def only(self, closed: Bools) -> "Law":
        """With Tresca's friction at the `closed` points alone."""
        return self._replace(tresca=self.tresca * closed)


@inlined
def shear_of(traction: Floats) -> float:
    square = 0.0
    for a in range(1, traction.size):
        square += traction[a] ** 2
    return math.sqrt(square)


@inlined
def limit_shear(traction: Floats, bound: float) -> None:
    shear = shear_of(traction)
    for a in range(1, traction.size if shear > bound else 0):
        traction[a] = traction[a] / shear * bound


@inlined
def coefficient(law: Law, i: int, y: Floats) -> float:
    """Coulomb's at point i, whose gap and slip are `y`."""
    if not law.drop.size:
        return float(law.coulomb[i])
    return float(max(law.coulomb[i] - law.drop[i] * shear_of(y), law.floor[i]))


@inner
def _uzawa_step(x: Floats, y: Floats, rates: Floats, law: Law, found: Floats) -> None:
    for i in range(len(x)):
        for a in range(x.shape[1]):
            found[i, a] = x[i, a] - rates[i, a] * y[i, a]
        found[i, 0] = max(found[i, 0], 0.0)
        limit_shear(found[i], coefficient(law, i, y[i]) * found[i, 0] + law.tresca[i])


@kernel
def uzawa_step(x: Floats, y: Floats, rates: Floats, law: Law) -> Floats:
    """project(x - rates y), with the friction of the slips in y. All are (points, width)."""
    found = np.empty(x.shape)
    _uzawa_step(x, y, rates, law, found)
    return found


class StepSolver(Protocol):
    def __call__(
        self, compliance: Csr, free: Floats, law: Law, start: Floats
    ) -> tuple[Floats, int]:
        """The multipliers, and the number of iterations."""


class Posed(Protocol):
    """A step's problem, but for its law."""

    def solve(self, law: Law, start: Floats) -> tuple[Floats, int]:
        """As `StepSolver`."""

    def scaled_gaps(self, traction: Floats) -> Floats:
        """Those of the last solution, which has this `traction`, in units of a pressure."""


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


class WithCompliance(NamedTuple):
    """A `Posed` problem."""

    solver: StepSolver
    compliance: Csr
    free: Floats

    def solve(self, law: Law, start: Floats) -> tuple[Floats, int]:
        return self.solver(self.compliance, self.free, law, start)

    def scaled_gaps(self, traction: Floats) -> Floats:
        width = self.free.shape[1]
        normal_rows = np.arange(0, self.free.size, width)
        gaps = rows_of(self.compliance, normal_rows, self.free.ravel(), traction.ravel())
        return np.asarray(stiffness(self.compliance, width) * gaps)


def settle(problem: Posed, law: Law, corners: Ints, start: Floats) -> tuple[Floats, int]:
    """Solve a step. Tresca's bound ignores the pressure, but must not act across an open gap.

    So it acts on a set of points, which is corrected until it is the pressed set. Where friction
    itself opens a point there is no such set; in the end the set only shrinks.
    `corners` (count, 2) are points that share a node. A node that touches both walls is left out:
    it is held without friction, and each wall's shear could glue it to the other wall.
    """
    if not np.count_nonzero(law.tresca):
        return problem.solve(law, start)
    rough = law.tresca > 0
    total = 0
    faint = 1e-8 * law.tresca.max()  # above rounding
    closed = rough & (problem.scaled_gaps(0 * start) < -faint)
    for attempt in range(closed.size + _FREE_ROUNDS + 1):
        start, iterations = problem.solve(law.only(closed), start)
        total += iterations
        touching = problem.scaled_gaps(start) < faint
        pressed = start[:, 0] > faint
        # At a corner the gaps are unique; the pressures are too, unless the other wall is rough.
        other = corners[:, ::-1]
        pressed[corners] = (pressed[corners] | closed[other]) & touching[corners] & ~touching[other]
        pressed &= rough if attempt < _FREE_ROUNDS else closed
        if np.array_equal(pressed, closed):
            break
        closed = pressed
    return start, total

"""Proximal steps toward static balance, each with its contact problem."""

from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.case.problem import Case
from tdbem_mpi.contact.coupling import Coupling
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.pressed import Pressed
from tdbem_mpi.marching.equilibrium.structure import StaticStructure
from tdbem_mpi.runtime.parallel import Comm

_TOLERANCE = 1e-11
_NEGLIGIBLE = 1e-4  # an imbalance that no step reduces passes up to this part of the loads
_PATIENCE, _MOST_STEPS = 4, 400
_STEADY = 0.9999  # a step this long, against the last, meets no resistance
_FARTHEST = 0.1  # of its size: how far a body may move without resistance


def _ratio(step: Floats, last: Floats | None) -> float:
    """The factor from the `last` step to this one if they are parallel, and otherwise 0."""
    if last is None or not last.any():
        return 0.0
    ratio = float(np.vdot(step, last) / np.vdot(last, last))
    return ratio if np.linalg.norm(step - ratio * last) < 1e-5 * np.linalg.norm(step) else 0.0


class Relaxation:
    """Every method is collective, and every rank takes the same decisions."""

    def __init__(
        self, case: Case, obstacles: Obstacles, structure: StaticStructure, comm: Comm
    ) -> None:
        self._obstacles, self._structure = obstacles, structure
        self.pressed: Pressed | None = None  # one row: the last step, with all steps' iterations
        self.traction: Floats | None = None  # the last step's `Coupling.traction`
        self._coupling, self._lenient = None, obstacles.lenient
        if obstacles.nodes.size:  # the choices of the time loop do not suit a dense compliance
            method = replace(
                case.method, solver="newton", constraint="end", tolerance=None, max_iterations=None
            )
            self._coupling = Coupling(replace(case, method=method), obstacles, structure, comm)

    def _step(self) -> None:
        structure, coupling, last = self._structure, self._coupling, self.pressed
        if coupling:
            # The time loop forgives an overlap that a step starts with. Here the first is a fit.
            self._obstacles.lenient = self._lenient if last else self._lenient[:0]
            coupling.prepare(1, np.zeros(2))
            coupling.restore(
                structure.displacement, self.traction if last else 0 * coupling.traction
            )
            coupling.correct(0)
            coupling.pressed.iterations[0] += last.iterations[0] if last else 0
            self.pressed, self.traction = coupling.pressed, coupling.traction
        else:
            structure.increments(None)
        structure.displacement = structure.displacement + structure.step

    def _steps_to_touch(self) -> float:
        """How many more steps like the last close the next gap."""
        if not self._coupling:
            return np.inf
        now, step = self._structure.displacement, self._structure.step
        gaps = self._obstacles.gaps(now)
        closing = gaps - self._obstacles.gaps(now + step)
        coming = (closing > 1e-6 * np.abs(step).max()) & (gaps > 1e-3 * closing)
        return float((gaps[coming] / closing[coming]).min(initial=np.inf))

    def run(self, gravity: Floats) -> Bools:
        """Bring the structure into balance under `gravity` (bodies, d), from the undeformed state.

        Return which bodies have no balance. Where the steps form a geometric series, its sum is
        taken at once, as far as the next contact.
        """
        structure, members = self._structure, self._structure.members
        structure.begin(gravity)
        self.pressed, last = None, None
        least, stalled, travel = np.inf, 0, np.zeros(len(members))
        for _ in range(_MOST_STEPS):
            before = structure.pushes
            self._step()
            errors, step = structure.imbalance(before), structure.step
            stalled = stalled + 1 if errors.max() > _STEADY * least else 0
            least = min(least, errors.max())
            placed = last is not None  # so the obstacles have seen the deformed bodies
            if placed and errors.max() < (_NEGLIGIBLE if stalled >= _PATIENCE else _TOLERANCE):
                break
            ratio, last = _ratio(step, last), step
            if ratio < 0.5 or (ratio > _STEADY and errors.max() < _NEGLIGIBLE):
                continue
            remaining = ratio / (1 - ratio) if ratio < 1 else np.inf
            ahead = min(remaining, self._steps_to_touch(), 1e30)
            if ratio > _STEADY:
                lengths = np.array([np.abs(step[m.nodes]).max() / m.size for m in members])
                travel += ahead * lengths * (errors > _NEGLIGIBLE)
                if travel.max() > _FARTHEST:
                    return travel > _FARTHEST
            structure.displacement = structure.displacement + ahead * step
            last, least = None, np.inf
        return errors > _NEGLIGIBLE

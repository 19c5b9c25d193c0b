"""The time loop. It sees matrices and vectors only, and works in stretches of steps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Complexes, Floats, Ints
from tdbem_mpi.contact.coupling import Coupling, as_complex
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.errors import SolverError
from tdbem_mpi.marching.forcing import Forcing
from tdbem_mpi.marching.system import System
from tdbem_mpi.operators.tiling import LONGEST_BURST


@dataclass(frozen=True, eq=False)
class Stretch:
    """What some consecutive steps produced, one row for each."""

    x: Floats  # the unknowns
    reactions: Floats  # the left side of the equations that prescribed increments replace
    multipliers: Floats  # (steps, points, width)
    traction: Complexes  # the same in the points' fixed frames
    gap: Floats
    slip: Floats
    drift: Floats  # along the tangent, from the obstacle or the point opposite
    iterations: Ints

    def __getitem__(self, rows: slice) -> "Stretch":
        return Stretch(*(values[rows] for values in vars(self).values()))


class Loop:
    def __init__(self, system: System, coupling: Coupling | None) -> None:
        self.system, self.coupling = system, coupling
        self.step = 0
        self.x: Floats = np.zeros(system.size)
        shape = (coupling.points.count, coupling.width) if coupling else (0, 1)
        self.multipliers: Floats = np.zeros(shape)
        self.moved = np.zeros(shape[0], dtype=complex)  # the contact points' displacement
        self.known: tuple[Floats, int] | None = None  # multipliers of all steps, and their sweeps

    def replay(self, x: Floats, total: int) -> None:
        """Take in the next stored steps, of `total` that a resumed run starts from."""
        for row in x:
            if self.step >= total - total % LONGEST_BURST:
                self.system.past(self.step, self.x)
            elif self.step:
                self.system.remember(self.step, self.x)
            self.x, self.step = row, self.step + 1

    def _press(
        self, k: int, right: Floats, flight: Complexes, obstacles: Obstacles, out: Stretch
    ) -> None:
        """Correct the free solution of the stretch's step k for contact."""
        coupling, before = self.coupling, self.moved
        assert coupling is not None
        guess = before + flight
        turn, self.moved = obstacles.turn(k, guess), guess + coupling.observe(self.x)
        if self.known is None:
            free = coupling.violation(obstacles, k, (before, self.moved), turn)
            try:
                self.multipliers, out.iterations[k] = coupling.respond(free, turn, self.multipliers)
            except SolverError as error:
                raise SolverError(f"Step {self.step + 1}: {error}") from None
        else:
            self.multipliers, out.iterations[k] = self.known[0][self.step], self.known[1]
        if np.count_nonzero(self.multipliers):
            out.multipliers[k] = self.multipliers
            out.traction[k] = as_complex(self.multipliers) * (1 if turn is None else turn)
            self.x = self.system.first.solve(right + coupling.load(out.traction[k]))
            self.moved = guess + coupling.observe(self.x)

    def run(
        self, forcing: Forcing, obstacles: Obstacles, vote: Callable[[], int]
    ) -> tuple[Stretch, int]:
        """March through `forcing`, or until a rank votes. Return the steps and the votes' sum."""
        system, given, steps = self.system, self.system.given, len(forcing.right)
        points = (steps, len(self.multipliers))
        out = Stretch(
            np.zeros((steps, system.size)),
            np.zeros((steps, given.size)),
            np.zeros((steps, *self.multipliers.shape)),
            np.zeros(points, dtype=complex),
            np.zeros(points),
            np.zeros(points),
            np.zeros(points),
            np.zeros(steps, dtype=np.int64),
        )
        if self.coupling:
            flight = self.coupling.flight_increments(forcing.flight)
        path = np.tile(self.moved, (steps + 1, 1))
        for k in range(steps):
            past, votes = system.past(self.step, self.x, vote())
            if given.size:
                out.reactions[k], past[given] = past[given], 0
            right = forcing.right[k] - past
            self.x = system.first.solve(right)
            if self.coupling:
                self._press(k, right, flight[k], obstacles, out)
                path[k + 1] = self.moved
            out.x[k], self.step = self.x, self.step + 1
            if votes:
                break
        if self.coupling:
            turn = obstacles.turn(slice(None), path[:-1] + flight)
            _, out.gap[:], out.slip[:] = obstacles.measure(slice(None), path[:-1], path[1:], turn)
            out.drift[:] = (obstacles.offset + path)[1:].imag
        out = out[: k + 1]
        if given.size:
            out.reactions[:] += (system.reaction_rows @ out.x.T).T
        return out, votes

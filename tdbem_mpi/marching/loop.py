"""The time loop. It sees matrices and vectors only, and works in stretches of steps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.contact.coupling import Coupling
from tdbem_mpi.contact.pressed import Pressed
from tdbem_mpi.errors import SolverError
from tdbem_mpi.marching.forcing import Forcing
from tdbem_mpi.marching.surface import Surface
from tdbem_mpi.marching.system import PoincareSteklov
from tdbem_mpi.operators.tiling import LONGEST_BURST
from tdbem_mpi.runtime.petsc import event


@dataclass(frozen=True, eq=False)
class Stretch:
    """What some consecutive steps produced, one row for each."""

    x: Floats  # this rank's unknowns
    right: Floats  # their right-hand side with contact; where an increment is given, the reaction
    contact: Pressed | None
    traction: Floats  # of the contact constraints, in the last of the steps
    path: Floats | None = None  # with slip weakening, `Weakening.path` after that step


class Loop:
    def __init__(self, system: PoincareSteklov, contact: tuple[Coupling, Surface] | None) -> None:
        self.system, self.contact = system, contact

    @property
    def step(self) -> int:
        """The number of steps done."""
        return self.system.step

    def replay(self, x: Floats, total: int) -> None:
        """Take in the next stored steps, of `total` that a resumed run starts from."""
        self.system.history.idle_until = (total - 1) // LONGEST_BURST * LONGEST_BURST
        for row in x:
            self.system.next_step()
            self.system.x.array_w[:] = row

    def _solve_with_contact(self, k: int, loads: Floats) -> Floats:
        assert self.contact is not None
        coupling, surface = self.contact
        surface.loads = loads
        try:
            with event("Contact"):
                coupling.correct(k)
        except SolverError as error:
            raise SolverError(f"Step {self.step}: {error}") from None
        return surface.right

    def run(self, forcing: Forcing, interrupted: Callable[[], bool]) -> Stretch:
        """March through `forcing`, or until the collective call `interrupted` says so."""
        system = self.system
        x, right = np.empty(forcing.right.shape), forcing.right.copy()
        for k, loads in enumerate(forcing.right):
            system.next_step()
            if self.contact:
                right[k] = self._solve_with_contact(k, loads)
            else:
                system.solve(loads)
            x[k] = system.x.array_r
            if system.supported:
                right[k, system.given] = system.reactions(right[k])
            if interrupted():
                break
        done = slice(k + 1)
        if not self.contact:
            return Stretch(x[done], right[done], None, np.zeros((0, 0)))
        coupling = self.contact[0]
        pressed = coupling.pressed.rows(done)
        path = coupling.weakening.path if coupling.weakening else None
        return Stretch(x[done], right[done], pressed, coupling.traction.copy(), path)

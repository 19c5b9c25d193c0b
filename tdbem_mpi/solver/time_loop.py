"""The time loop. It sees matrices and vectors only, and works in stretches of steps.

All that drives the bodies during a stretch of steps, at this rank's unknowns.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.history.tiling import MAX_STEPS_PER_PRODUCT
from tdbem_mpi.bem.loads import Loads
from tdbem_mpi.contact.history import ContactHistory
from tdbem_mpi.contact.step import ContactStep
from tdbem_mpi.errors import SolverError
from tdbem_mpi.runtime.petsc import event
from tdbem_mpi.solver.contact_interface import Surface
from tdbem_mpi.solver.system import PoincareSteklov


@dataclass(frozen=True, eq=False)
class Forcing:
    time: Floats  # (steps + 1,)
    rigid_body_motion: Floats  # (steps, rows): the increments of free flight
    right: Floats  # (steps, rows): the right-hand side, without history and contact
    incident: Floats  # broadcasts to it: the waves' part of it and of a reaction, which is no force
    replaced: Floats  # (steps, given rows): what it would hold where an increment is given


def make_forcing(loads: Loads, dofs: DofMap, own: slice, time: Floats, preload: Floats) -> Forcing:
    """`preload` (rows,) is the right-hand side that the static start holds in balance."""
    rigid_body_motion = np.diff(loads.rigid_body_motion(time), axis=0)
    right = loads.forces(time) * dofs.row_scale[own] - preload
    given = dofs.prescribed[own]
    incident = loads.incident(time)
    right += incident
    replaced = right[:, given]
    if given.any():
        right[:, given] = (np.diff(loads.prescribed(time), axis=0) - rigid_body_motion)[:, given]
    return Forcing(time, rigid_body_motion, right, incident, replaced)


@dataclass(frozen=True, eq=False)
class StepBlock:
    """What some consecutive steps produced, one row for each."""

    x: Floats  # this rank's unknowns
    right: Floats  # their right-hand side with contact; where an increment is given, the reaction
    contact: ContactHistory | None
    traction: Floats  # of the contact constraints, in the last of the steps
    path: Floats | None = None  # with slip weakening, `Weakening.path` after that step


class TimeLoop:
    def __init__(
        self, system: PoincareSteklov, contact: tuple[ContactStep, Surface] | None
    ) -> None:
        self.system = system
        self.contact = contact

    @property
    def step(self) -> int:
        """The number of steps done."""
        return self.system.step

    def replay(self, x: Floats, total: int) -> None:
        """Take in the next stored steps, of `total` that a resumed run starts from."""
        self.system.history.idle_until = (
            (total - 1) // MAX_STEPS_PER_PRODUCT * MAX_STEPS_PER_PRODUCT
        )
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

    def run(self, forcing: Forcing, interrupted: Callable[[], bool]) -> StepBlock:
        """March through `forcing`, or until the collective call `interrupted` says so."""
        system = self.system
        x = np.empty(forcing.right.shape)
        right = forcing.right.copy()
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
            return StepBlock(x[done], right[done], None, np.zeros((0, 0)))
        coupling = self.contact[0]
        pressed = coupling.pressed.rows(done)
        path = coupling.weakening.path if coupling.weakening else None
        return StepBlock(x[done], right[done], pressed, coupling.traction.copy(), path)

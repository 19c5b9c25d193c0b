"""Joins the space-time Uzawa iteration, which solves all steps at once, to the time loop."""

from collections.abc import Callable
from functools import partial

from tdbem_mpi.contact.solvers.uzawa import spacetime_uzawa
from tdbem_mpi.contact.step import ComplianceStep, ReplayStep
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.petsc import event
from tdbem_mpi.solver.static_start import InitialState
from tdbem_mpi.solver.time_loop import Forcing, TimeLoop


def replaying_loop(
    case: Case, loop: TimeLoop, forcing: Forcing, initial: InitialState, poll: Callable[[], None]
) -> TimeLoop:
    """Collective. Find the contact tractions of all steps, and return a loop that applies them.

    `loop` solves step by step, and is prepared for the `forcing` of the whole run. `poll` is called
    often, and may raise to stop.
    """
    system = loop.system
    contact = loop.contact
    surface = loop.surface
    assert isinstance(contact, ComplianceStep) and surface is not None

    def trial_run(after_step: Callable[[], None]) -> None:
        loop.run(forcing, after_step)
        system.reset()

    free_increments = surface.march(forcing.right, None)
    impulse_response = partial(surface.march, None)
    start = initial.displacement[contact.obstacles.all_nodes]
    with event("Contact"):
        tractions, sweeps = spacetime_uzawa(
            case, contact, start, free_increments, impulse_response, trial_run, poll, system.comm
        )
    replay = ReplayStep(case, contact.obstacles, surface, tractions, sweeps)
    replay.start_from(initial.displacement, initial.contact_traction)
    return TimeLoop(system, replay, surface)

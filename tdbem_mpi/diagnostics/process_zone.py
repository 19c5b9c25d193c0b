"""The warnings for a loss of strength that the mesh or the time step does not resolve.

Where a contact loses strength as it slides, it does so within some length behind the front of slip:
the process zone. The contact law gives that length. If the strength falls too steeply, a long step
also has several solutions; see contact/step_stiffness.py.
"""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Floats
from tdbem_mpi.contact.laws import law_of
from tdbem_mpi.diagnostics.finished_run import FinishedRun, contact_label
from tdbem_mpi.io.result import SLIP
from tdbem_mpi.model.case import Case, Contact, CrackFaces, sides_of

# Elements in the process zone. The slip of TPV3 is within 3% with 2.5, and 10% off with 1.7.
_FEWEST_ELEMENTS = 2.0
_ADVISED_ELEMENTS = 3.0
_ADVISED_WEAKENING = 0.7  # of the limit; it leaves room for a higher pressure in the next run


def _peak_slipping_pressure(run: FinishedRun) -> Floats:
    """Collective. Return the greatest pressure under which each contact point has slipped."""
    peak = np.zeros(run.gathered("contact/weight").size)
    for chunk in run.chunks():
        slipping = run.owned_rows("contact/state")[chunk] == SLIP
        pressure = np.where(slipping, run.owned_rows("contact/pressure")[chunk], 0.0)
        peak = np.maximum(peak, pressure.max(axis=0, initial=0))
    run.comm.Allreduce(MPI.IN_PLACE, peak, MPI.MAX)
    return peak


def unresolved_process_zones(run: FinishedRun) -> Iterator[str]:
    """Collective. Yield a warning for each contact whose process zone spans too few elements."""
    for index, contact in enumerate(run.case.contacts):
        law = law_of(contact)
        if law.softening is None:
            continue
        pressure = np.where(run.gathered("contact/group") == index, _peak_slipping_pressure(run), 0)
        if not pressure.any():
            continue
        weights = np.where(pressure > 0, run.gathered("contact/weight"), 0.0)
        size = np.average(weights ** (1 / (run.case.dimension - 1)), weights=weights * pressure)
        mean_pressure = float(np.average(pressure, weights=weights))  # the peak may be singular
        length = law.process_zone_length(run.case.bodies[contact.body].material, mean_pressure)
        if length < _FEWEST_ELEMENTS * size:
            yield (
                f"{contact_label(contact)}: {law.softening} within about {length:.2g} behind a"
                f" front of slip, and the elements there are {size:.2g} long. They do not resolve"
                " this process zone, so the front's speed depends on the mesh. Lower h to"
                f" {length / _ADVISED_ELEMENTS:.2g}."
            )


def _least_impedance(case: Case, contact: Contact) -> float:
    """Return a flat contact's least shear traction per slip speed, in a very short step.

    Smooth slip meets the impedance rho cS of each side, in series. Slip that alternates between the
    nodes meets up to d + 1 times less: that is the ratio of the lumped to the consistent mass.
    """
    materials = [case.bodies[side.body].material for side in sides_of(contact)]
    if isinstance(contact.obstacle, CrackFaces):
        materials *= 2
    smooth = 1 / sum(1 / (material.density * material.cs) for material in materials)
    return smooth / (case.dimension + 1)


def steep_weakening(run: FinishedRun, max_weakening: Floats) -> Iterator[str]:
    """Collective. Yield a warning for each contact that weakens too steeply for the time step.

    `max_weakening` (contacts,) is the most strength that a step may lose per length of slip.
    """
    case = run.case
    if np.isinf(max_weakening).all():
        return
    pressure = _peak_slipping_pressure(run)
    for index, contact in enumerate(case.contacts):
        law = law_of(contact)
        weakening = law.slope * pressure[run.gathered("contact/group") == index].max(initial=0)
        if weakening > max_weakening[index]:
            stiffness_by_step = min(
                max_weakening[index] * case.step, _least_impedance(case, contact)
            )
            yield (
                f"{contact_label(contact)}: {law.softening} so steeply that a time step can have"
                " several solutions. The run took one with little slip, by putting off part of the"
                " weakening to the next step, so slip may grow too late. Use time.step ="
                f" {_ADVISED_WEAKENING * stiffness_by_step / weakening:.2g}."
            )

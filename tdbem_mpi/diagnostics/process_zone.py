"""The warning for a process zone that the mesh does not resolve.

Where a contact loses strength as it slides, it does so within some length behind the front of slip:
the process zone. The contact law gives that length.
"""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Floats
from tdbem_mpi.contact.laws import law_of
from tdbem_mpi.diagnostics.finished_run import FinishedRun, contact_label
from tdbem_mpi.io.result import SLIP

# Elements in the process zone. The slip of TPV3 is within 3% with 2.5, and 10% off with 1.7.
_FEWEST_ELEMENTS = 2.0
_ADVISED_ELEMENTS = 3.0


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

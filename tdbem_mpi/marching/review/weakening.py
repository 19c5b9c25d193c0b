"""The warning for a rupture front that is narrower than the elements."""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Floats
from tdbem_mpi.marching.review.run import Run, contact_label
from tdbem_mpi.results.result import SLIP

# TPV3's slip is within 3% with 2.5 elements in this length, and 10% off with 1.7.
_LEAST, _ADVISED = 2.0, 3.0


def _slipping_pressure(run: Run) -> Floats:
    """Collective. The greatest under which each contact point has slipped."""
    greatest = np.zeros(run.whole("contact/weight").size)
    for chunk in run.chunks():
        pressure = run.own("contact/pressure")[chunk] * (run.own("contact/state")[chunk] == SLIP)
        greatest = np.maximum(greatest, pressure.max(axis=0, initial=0))
    run.comm.Allreduce(MPI.IN_PLACE, greatest, MPI.MAX)
    return greatest


def unresolved_weakening(run: Run) -> Iterator[str]:
    """Collective. Behind a slow front, friction weakens within 9 pi / 32 mu distance / its fall."""
    for index, contact in enumerate(run.case.contacts):
        law, material = contact.friction, run.case.bodies[contact.body].material
        if law is None or law.distance is None or law.value == law.dynamic:
            continue
        pressure = _slipping_pressure(run) * (run.whole("contact/group") == index)
        if not pressure.any():
            continue
        weights = run.whole("contact/weight") * (pressure > 0)
        size = np.average(weights ** (1 / (run.case.dimension - 1)), weights=weights * pressure)
        # A mean, since the pressure at an edge may be singular.
        fall = (law.value - law.dynamic) * np.average(pressure, weights=weights)
        length = 9 * np.pi / 32 * material.density * material.cs**2 * law.distance / fall
        if length < _LEAST * size:
            yield (
                f"{contact_label(contact)}: friction weakens within about {length:.2g} behind a"
                f" front of slip, and the elements there are {size:.2g} long. The front's speed"
                f" then depends on the mesh. Lower h to {length / _ADVISED:.2g}."
            )

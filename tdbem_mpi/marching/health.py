"""Watches a run for a blow-up. What can wait for the end is in review/."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.problem import Case, OtherBody
from tdbem_mpi.contact.points import Points
from tdbem_mpi.errors import SolverError
from tdbem_mpi.marching.forcing import Forcing
from tdbem_mpi.marching.loop import Stretch
from tdbem_mpi.operators.unknowns import Unknowns
from tdbem_mpi.runtime.parallel import Comm
from tdbem_mpi.runtime.shares import share

_GROWTH = 50  # times all that has driven the bodies so far; a pulse that focuses reaches about 2


class Health:
    """Each rank looks at its own unknowns, and at the steps that it records."""

    def __init__(self, case: Case, unknowns: Unknowns, points: Points, comm: Comm) -> None:
        self._case, self._points, self._comm = case, points, comm
        self._nodal = unknowns.softness[share(unknowns.size, comm.rank, comm.size)] != 0
        meshes = [body.mesh for body in case.bodies]
        # Long steps turn a small force into a large increment, most of all on a free body.
        lengths = [space.mesh.diameters for space in unknowns.spaces]
        self._leverage = 1 / min(1, *(min(h.min(), h.max() ** 2) for h in lengths))
        self._reach = np.full(len(case.contacts), np.inf)  # how far paired sides may slide
        for index, contact in enumerate(case.contacts):
            if isinstance(other := contact.obstacle, OtherBody):
                sides = (contact, other)
                self._reach[index] = max(meshes[s.body].diameters[s.elements].max() for s in sides)
        self._slid = np.zeros(points.count, dtype=bool)
        self._driven = 0.0

    def resume(self, *state: Floats) -> None:
        """Collective. Count this rank's parts of a restored state as what has driven the bodies."""
        self._driven = self._comm.allreduce(sum(np.abs(x).max(initial=0) for x in state), MPI.MAX)

    def _check_growth(self, stretch: Stretch, forcing: Forcing) -> None:
        """A step's increment cannot far outgrow the sum of the increments that the data cause."""
        increments = np.where(np.isnan(stretch.x), np.inf, stretch.x * self._nodal)
        data = forcing.right[: len(stretch.x)], forcing.flight[: len(stretch.x)], increments
        largest = np.array([np.abs(values).max(axis=1, initial=0) for values in data])
        self._comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        self._driven += largest[:2].sum() + (stretch.contact.pushed.sum() if stretch.contact else 0)
        if not largest[2].max() <= _GROWTH * self._leverage * self._driven:
            raise SolverError(
                f"The solution blew up before t = {forcing.time[len(stretch.x)]:g}. Use"
                ' method.formulation = "symmetric", method.constraint = "end" and a time.step'
                " between 0.25 and 2 times h/cp."
            )

    def check(self, stretch: Stretch, forcing: Forcing, rows: Mapping[str, Any]) -> None:
        """Collective. `rows` are this rank's of the result."""
        self._check_growth(stretch, forcing)
        u = rows["displacement"]
        pressed = rows["contact/pressure"] > 0
        if np.isfinite(self._reach).any():
            far = self._points.drift(u) > self._reach[self._points.group]
            self._slid |= (pressed & far).any(axis=0)

    def warnings(self) -> list[str]:
        """Collective."""
        found, contacts, comm = [], self._case.contacts, self._comm
        for index in np.unique(self._points.group[comm.allreduce(self._slid)]):
            found.append(
                f"{contacts[index].key}: the sides press on each other more than an element away"
                " from where they were paired, so the forces act in the wrong place. Start the"
                " bodies where they meet, and keep their sliding small."
            )
        return found

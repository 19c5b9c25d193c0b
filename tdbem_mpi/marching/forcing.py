"""All that drives the bodies during a stretch of steps."""

from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.problem import Case
from tdbem_mpi.marching.loads import nodal_forces, prescribed_displacements
from tdbem_mpi.marching.unknowns import Unknowns


@dataclass(frozen=True, eq=False)
class Forcing:
    time: Floats  # (steps + 1,)
    flight: Floats  # (steps + 1, nodal entries): the displacement of free flight
    right: Floats  # (steps, unknowns): the right-hand side, without history and contact
    forces: Floats  # (steps, nodal entries)


def free_flight(case: Case, time: Floats) -> Floats:
    return np.hstack([np.tile(b.rigid_motion(time), len(b.mesh.points)) for b in case.bodies])


def make_forcing(case: Case, unknowns: Unknowns, start: int, stop: int) -> Forcing:
    time, steps = case.step * np.arange(start, stop + 1, dtype=float), stop - start
    flight = free_flight(case, time)
    forces = np.hstack([nodal_forces(body, time).reshape(steps, -1) for body in case.bodies])
    right = np.zeros((steps, unknowns.size))
    right[:, unknowns.displacement] = forces[:, unknowns.nodal] * unknowns.softness
    if unknowns.prescribed.size:
        given = [prescribed_displacements(b, time).reshape(steps + 1, -1) for b in case.bodies]
        increments = np.diff(np.hstack(given) - flight, axis=0)
        places = unknowns.prescribed
        right[:, unknowns.displacement[places]] = increments[:, unknowns.nodal[places]]
    return Forcing(time, flight, right, forces)

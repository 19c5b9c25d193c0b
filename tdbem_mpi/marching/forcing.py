"""All that drives the bodies during a stretch of steps, at this rank's unknowns."""

from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.operators.loads import Loads
from tdbem_mpi.operators.unknowns import Unknowns


@dataclass(frozen=True, eq=False)
class Forcing:
    time: Floats  # (steps + 1,)
    flight: Floats  # (steps, rows): the increments of free flight
    right: Floats  # (steps, rows): the right-hand side, without history and contact
    incident: Floats  # broadcasts to it: the waves' part of it and of a reaction, which is no force
    replaced: Floats  # (steps, given rows): what it would hold where an increment is given


def make_forcing(
    loads: Loads, unknowns: Unknowns, own: slice, time: Floats, preload: Floats
) -> Forcing:
    """`preload` (rows,) is the right-hand side that the static start holds in balance."""
    flight = np.diff(loads.flight(time), axis=0)
    right, given = loads.forces(time) * unknowns.softness[own] - preload, unknowns.prescribed[own]
    incident = loads.incident(time)
    right += incident
    replaced = right[:, given]
    if given.any():
        right[:, given] = (np.diff(loads.prescribed(time), axis=0) - flight)[:, given]
    return Forcing(time, flight, right, incident, replaced)

"""Bringing the time loop to the last step of a stored run."""

from pathlib import Path

import numpy as np

from tdbem_mpi.case.problem import Case
from tdbem_mpi.marching.forcing import free_flight
from tdbem_mpi.marching.loop import Loop
from tdbem_mpi.marching.record import Record
from tdbem_mpi.marching.unknowns import Unknowns
from tdbem_mpi.results.hdf5 import opened

_ROWS = 256  # read at a time


def restore(path: Path, case: Case, unknowns: Unknowns, loop: Loop, record: Record) -> None:
    """Collective. Bring a new loop and record to the last step stored in `path`."""
    with opened(path) as file:
        steps = len(file["time"]) - 1
        for start in range(0, steps, _ROWS):
            rows = {name: file[name][start + 1 : start + 1 + _ROWS] for name in record.histories}
            rows["probes/displacement"][:, file["probes/inside"][()] == 1] = (
                0  # filled in at the end
            )
            count = len(rows["work"])
            total = np.r_[record.last["displacement"][None], rows["displacement"]]
            flight = free_flight(case, case.step * np.arange(start, start + count + 1.0))
            increments = np.diff(total.reshape(count + 1, -1) - flight, axis=0)
            x = np.zeros((count, unknowns.size))
            x[:, unknowns.traction] = rows["traction"] / unknowns.stress
            x[:, unknowns.displacement] = increments[:, unknowns.nodal]
            loop.replay(x, steps)
            record.append(rows)
    if loop.coupling:
        last = record.last
        loop.moved = (loop.coupling.from_nodes @ last["displacement"].ravel()).view(complex)
        both = np.column_stack([last["contact/pressure"], last["contact/shear"]])
        loop.multipliers = both[:, : loop.coupling.width].copy()

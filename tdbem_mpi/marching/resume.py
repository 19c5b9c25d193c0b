"""Bringing the time loop to the last step of a stored run."""

from pathlib import Path

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.problem import Case
from tdbem_mpi.marching.loop import Loop
from tdbem_mpi.marching.record import PATH, RESTART, Record
from tdbem_mpi.operators.unknowns import Unknowns
from tdbem_mpi.results.dealt import own_rows
from tdbem_mpi.results.hdf5 import opened
from tdbem_mpi.results.migration import at_present_points, missing_rows
from tdbem_mpi.results.supports import reactions

_ROWS = 256  # read at a time


def _own_values(unknowns: Unknowns, own: slice, traction: Floats, moved: Floats) -> Floats:
    """Stored tractions and displacements beyond free flight, as (rows, this rank's unknowns)."""
    values = np.empty((len(moved), own.stop - own.start))
    for numbers, stored in ((unknowns.traction, traction), (unknowns.displacement, moved)):
        mine = (numbers >= own.start) & (numbers < own.stop)
        values[:, numbers[mine] - own.start] = stored[:, mine]
    return values / unknowns.unit[own]


def restore(path: Path, case: Case, unknowns: Unknowns, loop: Loop, record: Record) -> None:
    """Collective. Bring a new loop and record to the last step stored in `path`."""
    own, comm = loop.system.own, loop.system.comm
    nodal, nodes = unknowns.softness[own] != 0, np.arange(len(unknowns.displacement))
    with opened(path) as file:
        steps = len(file["time"]) - 1
        inside = file["probes/inside"][()] == 1
        for start in range(1, steps + 1, _ROWS):
            some = slice(start, start + _ROWS)
            rows = {name: file[name][some] for name in record.histories if name in file}
            if missing := missing_rows(file, some):
                distances = record.obstacles.opposite(rows["displacement"])[0]
                rows = at_present_points(rows | missing, file, record.obstacles.datasets, distances)
            if "supports/force" not in rows:
                rows["supports/force"] = reactions(record.reactions.sides, rows["traction"])
            rows["probes/displacement"][:, inside] = 0  # filled in at the end
            count = len(rows["work"])
            moved = rows["displacement"] - case.flight(
                case.step * np.arange(start, start + count), nodes
            )
            traction = rows["traction"] - record.start.traction
            values = _own_values(unknowns, own, traction, moved - record.start.displacement)
            increments = np.diff(values, axis=0, prepend=record.moved[None])
            loop.replay(np.where(nodal, increments, values), steps)
            record.moved = values[-1] * nodal
            record.append({name: row[own_rows(start, comm)] for name, row in rows.items()}, count)
        record.motion.restore(file)
        record.work, record.dissipation = file["work"][steps], file["contact/dissipation"][steps]
        if loop.contact:
            traction = file[RESTART][()] if RESTART in file else None
            loop.contact[0].restore(file["displacement"][steps], traction)
            record.restart = loop.contact[0].traction.copy()
            if (weakening := loop.contact[0].weakening) and steps:
                record.path = weakening.path = file[PATH][()]

"""Turns stretches of steps into the datasets of a result.

The rows of a result's contact datasets.

Bringing the time loop to the last step of a stored run.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from tdbem_mpi._version import __version__
from tdbem_mpi.arrays import Floats, Ints, owned_range
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.incident_waves import wave_datasets
from tdbem_mpi.contact.history import ContactHistory
from tdbem_mpi.contact.obstacles import Obstacles, describe
from tdbem_mpi.fracture.intensity import IntensityFactors
from tdbem_mpi.io.balances import reactions
from tdbem_mpi.io.hdf5 import opened
from tdbem_mpi.io.migration import at_present_points, contact_totals, missing_rows
from tdbem_mpi.io.result import OPEN, SLIP, STICK, format_version
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.parallel import Comm, CyclicArray, distribute_rows, owned_rows
from tdbem_mpi.solver.reactions import Motion, Reactions
from tdbem_mpi.solver.static_start import Start
from tdbem_mpi.solver.time_loop import Forcing, StepBlock, TimeLoop


def contact_rows(
    obstacles: Obstacles, pressed: ContactHistory, displacement: Floats
) -> dict[str, Any]:
    """`displacement` (steps, nodes, d) is that at the end of the same steps."""
    ledger = obstacles.ledger
    recorded = slice(obstacles.count)
    pressure = pressed.traction[:, recorded, 0]
    gap = pressed.gap[:, recorded]
    shear = pressed.traction[:, recorded, 1:]
    slip = pressed.slip[:, recorded]
    if shear.shape[-1] == 1:  # a curve has one tangent
        shear = shear[..., 0]
        slip = slip[..., 0]
    state = np.where(pressure > 0, np.where(pressed.stuck[:, recorded], STICK, SLIP), OPEN)
    distance, partner = obstacles.opposite(displacement)
    resolved = ledger.own >= 0
    contacts = ledger.sense.size
    totals = contact_totals(
        pressed.traction[:, resolved, 0], ledger.group[resolved], ledger.weight[resolved], contacts
    )
    return totals | {
        "iterations": pressed.iterations,
        "contacts/force": pressed.force,
        "contact/force": pressed.force.sum(axis=1),
        "contact/normals": pressed.normal[:, recorded],
        "contact/pressure": pressure,
        "contact/shear": shear,
        "contact/gap": np.where(np.isfinite(gap), gap, distance),
        "contact/slip": slip,
        "contact/state": state.astype(np.int8),
        "contact/partner": np.where(pressure > 0, partner, -1).astype(np.int32),
    }


RESTART = "contact/restart"  # the last step's tractions at the solver's own constraints
PATH = "contact/path"  # with slip weakening, how far each point has slid by then


def _attributes(case: Case, ranks: int) -> dict[str, Any]:
    bodies = []
    node = 0
    element = 0
    for body in case.bodies:
        mesh = body.mesh
        gravity = np.add(body.gravity, body.borne_gravity).tolist()
        bodies.append(
            vars(body.material)
            | {"name": body.name, "velocity": body.velocity, "gravity": gravity}
            | {"spin": body.spin, "borne_gravity": body.borne_gravity}
            | {"nodes": [node, node := node + len(mesh.points)], "bounded": mesh.bounded}
            | {"elements": [element, element := element + len(mesh.elements)]}
            | {"sides": {name: side.tolist() for name, side in mesh.sides.items()}}
        )
        if mesh.cracks:
            bodies[-1]["cracks"] = {name: own.tolist() for name, own in mesh.cracks.items()}
            bodies[-1]["mouths"] = mesh.mouths.tolist()
    return {
        "format_version": format_version(case),
        "version": __version__,
        "case": json.dumps(case.document),
        "bodies": json.dumps(bodies),
        "probes": json.dumps([probe.name for probe in case.probes]),
        "contacts": json.dumps([contact.name for contact in case.contacts]),
        "ranks": ranks,
    }


def _fixed_datasets(case: Case) -> dict[str, NDArray[Any]]:
    starts = case.node_starts
    probes = case.probes
    elements = [body.mesh.elements + at for body, at in zip(case.bodies, starts, strict=False)]
    return {
        "mesh/points": np.vstack([body.mesh.points for body in case.bodies]),
        "mesh/elements": np.vstack(elements),
        "probes/at": np.array([probe.at for probe in probes], float).reshape(-1, case.dimension),
        "probes/body": np.array([probe.body for probe in probes], dtype=np.int64),
        "probes/inside": np.array([probe.element is None for probe in probes], dtype=np.int8),
    }


def _probe_terms(case: Case) -> tuple[Ints, Floats]:
    """The nodes (probes, d) that give each probe on the boundary, and their shares."""
    nodes = np.zeros((len(case.probes), case.dimension), np.int64)
    shares = np.zeros(nodes.shape)
    for i, probe in enumerate(case.probes):
        if probe.element is not None:
            mesh = case.bodies[probe.body].mesh
            nodes[i] = mesh.elements[probe.element] + case.node_starts[probe.body]
            shares[i] = probe.barycentric
    return nodes, shares


class Recorder:
    """Each rank keeps whole rows, of the steps that are dealt to it."""

    def __init__(
        self, case: Case, dofs: DofMap, obstacles: Obstacles, start: Start, comm: Comm
    ) -> None:
        self._case = case
        self._dofs = dofs
        self._comm = comm
        self._own = owned_range(dofs.size, comm.rank, comm.size)
        self.start = start
        self.preload = start.right(dofs, self._own)
        self.attributes = _attributes(case, comm.size)
        self.motion = Motion(case, dofs, self._own, comm)
        self.reactions = Reactions(case, dofs, self._own, comm)
        self.attributes["supports"] = json.dumps([side.name for side in self.reactions.sides])
        self.obstacles = obstacles
        self._probes = _probe_terms(case)
        self._fixed = _fixed_datasets(case) | obstacles.datasets | wave_datasets(case)
        self._tips = None
        if any(body.mesh.cracks for body in case.bodies):
            self._tips = IntensityFactors(case, self._fixed["contact/nodes"])
            self._fixed |= self._tips.fixed
            self.attributes["cracks"] = json.dumps([crack.name for crack in self._tips.cracks])
        # Running totals: this rank's displacement unknowns, the work and the dissipation.
        self.moved = np.zeros(self._own.stop - self._own.start)
        self.work = self.dissipation = 0.0
        self.restart = np.zeros((0, 0))  # the dataset RESTART
        self.path: Floats | None = None
        first = self._boundary_rows(np.zeros((1, dofs.size)), np.zeros(1))
        first |= contact_rows(
            obstacles, start.pressed or obstacles.at_rest(), first["displacement"]
        )
        first |= {"work": np.zeros(1), "contact/dissipation": np.zeros(1)}
        first["supports/force"] = self.reactions.at_start(start)
        self.histories = {
            name: CyclicArray.zeros((case.steps + 1, *row.shape[1:]), row.dtype, comm)
            for name, row in first.items()
        }
        self.rows = 0
        self.append({name: row[owned_rows(0, comm)] for name, row in first.items()}, 1)

    def append(self, mine: Mapping[str, NDArray[Any]], count: int) -> None:
        """Add `count` rows to every history. This rank gives those that are dealt to it."""
        for name, history in self.histories.items():
            history.put(self.rows, mine[name])
        self.rows += count

    def _boundary_rows(self, values: Floats, time: Floats) -> dict[str, Any]:
        """`values` (rows, all unknowns) hold the change since the start, beyond free flight."""
        dofs = self._dofs
        nodes, shares = self._probes
        values = np.column_stack([values, np.zeros(len(values))])  # read by the number -1
        rigid_body_motion = self._case.rigid_body_motion(time, np.arange(len(dofs.displacement)))
        displacement = values[:, dofs.displacement] + rigid_body_motion + self.start.displacement
        return {
            "displacement": displacement,
            "traction": values[:, dofs.traction] + self.start.traction,
            "probes/displacement": (displacement[:, nodes] * shares[..., None]).sum(axis=2),
        }

    def add(self, stretch: StepBlock, forcing: Forcing) -> None:
        """Collective. Record a stretch."""
        steps = len(stretch.x)
        comm = self._comm
        mine = owned_rows(self.rows, self._comm)
        row_scale = self._dofs.row_scale[self._own]
        nodal = row_scale != 0
        moved = self.moved + np.cumsum(stretch.x * nodal, axis=0)
        values = np.where(nodal, moved, stretch.x * self._dofs.unit[self._own])
        rows = self._boundary_rows(
            distribute_rows(values, self.rows, comm), forcing.time[1 : steps + 1][mine]
        )

        forces = stretch.right + self.preload - forcing.incident[:steps]
        power = (forces * (stretch.x + forcing.rigid_body_motion[:steps]))[:, nodal] @ (
            1 / row_scale[nodal]
        )
        comm.Allreduce(MPI.IN_PLACE, power)
        pressed = stretch.contact or self.obstacles.unpressed(steps)
        work = self.work + np.cumsum(power)
        lost = self.dissipation + np.cumsum(pressed.lost)
        rows |= contact_rows(self.obstacles, pressed.rows(mine), rows["displacement"])
        rows |= {
            "work": work[mine],
            "contact/dissipation": lost[mine],
            "supports/force": self.reactions.during(stretch, forcing, mine, rows["traction"]),
        }
        self.moved = moved[-1]
        self.work = work[-1]
        self.dissipation = lost[-1]
        self.motion.add(self.rows, stretch, forcing)
        self.restart = stretch.traction
        self.path = stretch.path
        self.append(rows, steps)

    def datasets(self) -> dict[str, NDArray[Any] | CyclicArray]:
        """All that has been recorded so far."""
        time = self._case.time[: self.rows]
        found: dict[str, NDArray[Any] | CyclicArray] = {
            "time": time,
            RESTART: self.restart,
            **self._fixed,
        }
        if self.path is not None:
            found[PATH] = self.path
        for index, contact in enumerate(self._case.contacts):
            for name, values in describe(contact, time).items():
                found[f"obstacles/{index}/{name}"] = np.array(values)
        if self._tips:
            own = (self.histories[name] for name in ("displacement", "contact/pressure"))
            factors = self._tips.of(*(history.head(self.rows).local for history in own))
            found["cracks/intensity"] = CyclicArray(factors, self.rows, self._comm)
        found |= self.motion.datasets(self.rows)
        return found | {name: history.head(self.rows) for name, history in self.histories.items()}


_ROWS = 256  # read at a time


def _own_values(dofs: DofMap, own: slice, traction: Floats, moved: Floats) -> Floats:
    """Stored tractions and displacements beyond free flight, as (rows, this rank's unknowns)."""
    values = np.empty((len(moved), own.stop - own.start))
    for numbers, stored in ((dofs.traction, traction), (dofs.displacement, moved)):
        mine = (numbers >= own.start) & (numbers < own.stop)
        values[:, numbers[mine] - own.start] = stored[:, mine]
    return values / dofs.unit[own]


def restore(path: Path, case: Case, dofs: DofMap, loop: TimeLoop, record: Recorder) -> None:
    """Collective. Bring a new loop and record to the last step stored in `path`."""
    own = loop.system.own
    comm = loop.system.comm
    nodal = dofs.row_scale[own] != 0
    nodes = np.arange(len(dofs.displacement))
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
            moved = rows["displacement"] - case.rigid_body_motion(
                case.step * np.arange(start, start + count), nodes
            )
            traction = rows["traction"] - record.start.traction
            values = _own_values(dofs, own, traction, moved - record.start.displacement)
            increments = np.diff(values, axis=0, prepend=record.moved[None])
            loop.replay(np.where(nodal, increments, values), steps)
            record.moved = values[-1] * nodal
            record.append({name: row[owned_rows(start, comm)] for name, row in rows.items()}, count)
        record.motion.restore(file)
        record.work = file["work"][steps]
        record.dissipation = file["contact/dissipation"][steps]
        if loop.contact:
            traction = file[RESTART][()] if RESTART in file else None
            loop.contact[0].restore(file["displacement"][steps], traction)
            record.restart = loop.contact[0].traction.copy()
            if (weakening := loop.contact[0].weakening) and steps:
                record.path = weakening.path = file[PATH][()]

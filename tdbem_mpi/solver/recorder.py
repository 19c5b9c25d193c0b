"""The recorder, which turns the solved blocks of steps into the datasets of a result.

The time loop distributes the dofs and the contact points over the ranks. The recorder transposes
that: each rank keeps complete rows, of the steps that are distributed to it cyclically. Row 0 is
the initial state.
"""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from tdbem_mpi._version import __version__
from tdbem_mpi.arrays import Floats, Ints, owned_range
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.incident_waves import wave_datasets
from tdbem_mpi.contact.obstacles import Obstacles, obstacle_datasets
from tdbem_mpi.contact.recording import ContactHistory
from tdbem_mpi.fracture.intensity import IntensityFactors
from tdbem_mpi.io.migration import at_present_points, contact_totals, missing_rows
from tdbem_mpi.io.result import OPEN, SLIP, STICK, format_version
from tdbem_mpi.model.case import Case
from tdbem_mpi.model.momentum_balance import traction_resultants
from tdbem_mpi.runtime.parallel import Comm, CyclicArray, distribute_rows, owned_rows
from tdbem_mpi.solver.reactions import Reactions, RigidVelocities
from tdbem_mpi.solver.static_start import InitialState
from tdbem_mpi.solver.time_loop import Forcing, StepBlock

Datasets = dict[str, NDArray[Any] | CyclicArray]  # by their names in a result

_ROWS_PER_READ = 256  # when a run is resumed; it bounds the memory


def _attributes(case: Case, ranks: int) -> dict[str, Any]:
    """Return the attributes of a result that are known before the run."""
    bodies = []
    first_element = 0
    for index, body in enumerate(case.bodies):
        mesh = body.mesh
        entry = vars(body.material) | {
            "name": body.name,
            "velocity": body.velocity,
            "gravity": np.add(body.gravity, body.borne_gravity).tolist(),
            "spin": body.spin,
            "borne_gravity": body.borne_gravity,
            "nodes": case.node_starts[index : index + 2].tolist(),
            "bounded": mesh.bounded,
            "elements": [first_element, first_element + len(mesh.elements)],
            "sides": {name: side.tolist() for name, side in mesh.sides.items()},
        }
        if mesh.cracks:
            entry["cracks"] = {name: crack.tolist() for name, crack in mesh.cracks.items()}
            entry["mouths"] = mesh.mouths.tolist()
        bodies.append(entry)
        first_element += len(mesh.elements)
    return {
        "format_version": format_version(case),
        "version": __version__,
        "case": json.dumps(case.document),
        "bodies": json.dumps(bodies),
        "probes": json.dumps([probe.name for probe in case.probes]),
        "contacts": json.dumps([contact.name for contact in case.contacts]),
        "ranks": ranks,
    }


def _mesh_and_probe_datasets(case: Case) -> dict[str, NDArray[Any]]:
    probes = case.probes
    return {
        "mesh/points": case.all_points,
        "mesh/elements": case.all_elements,
        "probes/at": np.array([probe.at for probe in probes], float).reshape(-1, case.dimension),
        "probes/body": np.array([probe.body for probe in probes], dtype=np.int64),
        "probes/inside": np.array([probe.element is None for probe in probes], dtype=np.int8),
    }


def _probe_interpolation(case: Case) -> tuple[Ints, Floats]:
    """Return the nodes and the barycentric coordinates, both (probes, d), of each probe.

    For a probe inside a body these coordinates are 0: its displacement is computed after the run.
    """
    nodes = np.zeros((len(case.probes), case.dimension), np.int64)
    barycentric = np.zeros(nodes.shape)
    for i, probe in enumerate(case.probes):
        if probe.element is not None:
            mesh = case.bodies[probe.body].mesh
            nodes[i] = mesh.elements[probe.element] + case.node_starts[probe.body]
            barycentric[i] = probe.barycentric
    return nodes, barycentric


def _contact_rows(
    obstacles: Obstacles, history: ContactHistory, displacement: Floats, start: int
) -> dict[str, Any]:
    """Collective. Return this rank's rows of contact's datasets, for a `history` from row `start`.

    `displacement` (this rank's rows, all nodes, d) is that at the end of the same steps.
    """
    points = obstacles.points
    by_steps = obstacles.point_owners.by_steps
    owned_steps = owned_rows(start, obstacles.comm)
    recorded = slice(obstacles.recorded_count)
    traction = by_steps(history.traction, start)
    pressure = traction[:, recorded, 0]
    shear = traction[:, recorded, 1:]
    gap = by_steps(history.gap, start)[:, recorded]
    slip = by_steps(history.slip, start)[:, recorded]
    stuck = by_steps(history.stuck, start)[:, recorded]
    if shear.shape[-1] == 1:  # in 2D there is one tangent
        shear = shear[..., 0]
        slip = slip[..., 0]
    state = np.where(pressure > 0, np.where(stuck, STICK, SLIP), OPEN)
    distance, partner = obstacles.distances_to_other_body(history.displacement, displacement, start)
    slave = points.constraint >= 0
    force = history.force[owned_steps]
    totals = contact_totals(
        traction[:, slave, 0], points.contact[slave], points.weight[slave], force.shape[1]
    )
    return totals | {
        "iterations": history.iterations[owned_steps],
        "contacts/force": force,
        "contact/force": force.sum(axis=1),
        "contact/normals": by_steps(history.normal, start)[:, recorded],
        "contact/pressure": pressure,
        "contact/shear": shear,
        "contact/gap": np.where(np.isfinite(gap), gap, distance),
        "contact/slip": slip,
        "contact/state": state.astype(np.int8),
        "contact/partner": np.where(pressure > 0, partner, -1).astype(np.int32),
    }


class Recorder:
    """Collects the datasets and attributes of a result, block by block.

    Attributes:
        attributes: those of the result, by name.
        histories: the datasets that have a row for each step, by name.
        velocities: the bodies' rigid velocities.
        summed_increments: this rank's displacement dofs, summed over the steps so far.
    """

    def __init__(
        self, case: Case, dofs: DofMap, obstacles: Obstacles, initial: InitialState, comm: Comm
    ) -> None:
        """Collective."""
        self._case = case
        self._dofs = dofs
        self._obstacles = obstacles
        self._initial = initial
        self._comm = comm
        self._owned = owned = owned_range(dofs.size, comm.rank, comm.size)
        self._is_displacement = dofs.is_displacement[owned]
        self._preload = initial.right_side(dofs, owned)
        self._probes = _probe_interpolation(case)
        self._reactions = Reactions(case, dofs, owned, comm)
        self.velocities = RigidVelocities(case, dofs, owned, comm)
        self.attributes = _attributes(case, comm.size)
        self.attributes["supports"] = json.dumps([side.name for side in self._reactions.sides])
        self._constant = _mesh_and_probe_datasets(case) | obstacles.datasets | wave_datasets(case)
        self._intensity = None
        if any(body.mesh.cracks for body in case.bodies):
            self._intensity = IntensityFactors(case, self._constant["contact/nodes"])
            self._constant |= self._intensity.fixed
            self.attributes["cracks"] = json.dumps([crack.name for crack in self._intensity.cracks])

        self.summed_increments = np.zeros(owned.stop - owned.start)
        self._work = 0.0
        self._dissipation = 0.0
        self._rows = 0  # recorded so far, on all ranks together
        first = self._initial_row()
        self.histories = {
            name: CyclicArray.zeros((case.steps + 1, *row.shape[1:]), row.dtype, comm)
            for name, row in first.items()
        }
        self._append(first, 1)

    def _initial_row(self) -> dict[str, Any]:
        """Collective. Return the row of every history at t = 0; no row on ranks other than 0."""
        owned = owned_rows(0, self._comm)
        time = np.zeros(1)[owned]
        row = self._boundary_rows(np.zeros((time.size, self._dofs.size)), time)
        contact = self._initial.contact or self._obstacles.place_undeformed()
        row |= _contact_rows(self._obstacles, contact, row["displacement"], 0)
        return row | {
            "work": np.zeros(time.size),
            "contact/dissipation": np.zeros(time.size),
            "supports/force": self._reactions.at_start(self._initial)[owned],
        }

    def _append(self, rows: Mapping[str, NDArray[Any]], count: int) -> None:
        """Add `count` rows to every history. `rows` holds those of them that this rank owns."""
        for name, history in self.histories.items():
            history.put(self._rows, rows[name])
        self._rows += count

    def _boundary_rows(self, values: Floats, time: Floats) -> dict[str, Any]:
        """Return the rows of the displacement, the traction and the probes at some `time`s.

        `values` (times, all dofs) hold the change since t = 0, in the user's units, and without
        the free rigid-body motion.
        """
        dofs = self._dofs
        initial = self._initial
        nodes, barycentric = self._probes
        values = np.column_stack([values, np.zeros(len(values))])  # the dof -1 reads this zero
        rigid_body_motion = self._case.rigid_body_motion(time, np.arange(len(dofs.displacement)))
        displacement = values[:, dofs.displacement] + rigid_body_motion + initial.displacement
        return {
            "displacement": displacement,
            "traction": values[:, dofs.traction] + initial.traction,
            "probes/displacement": (displacement[:, nodes] * barycentric[..., None]).sum(axis=2),
        }

    def _work_per_step(self, block: StepBlock, forcing: Forcing) -> Floats:
        """Collective. Return the work (steps,) of the loads, the supports and contact."""
        steps = len(block.x)
        nodal = self._is_displacement
        forces = block.right + self._preload - forcing.incident[:steps]
        increments = block.x + forcing.rigid_body_increments[:steps]
        work = (forces * increments)[:, nodal] @ (1 / self._dofs.row_scale[self._owned][nodal])
        self._comm.Allreduce(MPI.IN_PLACE, work)
        return np.asarray(work)

    def add(self, block: StepBlock, forcing: Forcing) -> None:
        """Collective. Record a `block` of steps that was solved under this `forcing`."""
        steps = len(block.x)
        comm = self._comm
        owned_steps = owned_rows(self._rows, comm)
        summed = self.summed_increments + np.cumsum(block.x * self._is_displacement, axis=0)
        values = np.where(self._is_displacement, summed, block.x * self._dofs.unit[self._owned])
        time = forcing.time[1 : steps + 1][owned_steps]
        rows = self._boundary_rows(distribute_rows(values, self._rows, comm), time)

        contact = block.contact or self._obstacles.empty_history(steps)
        work = self._work + np.cumsum(self._work_per_step(block, forcing))
        dissipation = self._dissipation + np.cumsum(contact.dissipation)
        rows |= _contact_rows(self._obstacles, contact, rows["displacement"], self._rows)
        rows |= {
            "work": work[owned_steps],
            "contact/dissipation": dissipation[owned_steps],
            "supports/force": self._reactions.during(block, forcing, owned_steps, rows["traction"]),
        }
        self.summed_increments = summed[-1]
        self._work = work[-1]
        self._dissipation = dissipation[-1]
        self.velocities.add(self._rows, block, forcing)
        self._append(rows, steps)

    def add_summary(self, summary: str) -> None:
        """Store the summary of the finished run, as JSON, among the attributes."""
        self.attributes["summary"] = summary

    def datasets(self) -> Datasets:
        """Return all that has been recorded so far."""
        rows = self._rows
        time = self._case.time[:rows]
        datasets: Datasets = {"time": time, **self._constant}
        for index, contact in enumerate(self._case.contacts):
            for name, values in obstacle_datasets(contact, time).items():
                datasets[f"obstacles/{index}/{name}"] = np.array(values)
        histories = {name: history.head(rows) for name, history in self.histories.items()}
        if self._intensity:
            displacement = histories["displacement"].local
            factors = self._intensity.of(displacement, histories["contact/pressure"].local)
            datasets["cracks/intensity"] = CyclicArray(factors, rows, self._comm)
        return datasets | self.velocities.datasets(rows) | histories

    def restore(self, file: Any, replay: Callable[[Floats, int], None]) -> None:
        """Collective. Read all steps of an open result or checkpoint into this new recorder.

        `replay(x, steps)` is called for each batch of stored steps, in order. It gets this rank's
        dofs x (batch, dofs), and the total number of stored steps.
        """
        steps = len(file["time"]) - 1
        nodal = self._is_displacement
        for start in range(1, steps + 1, _ROWS_PER_READ):
            rows = self._read_rows(file, slice(start, start + _ROWS_PER_READ))
            values = self._owned_values(rows, start)
            increments = np.diff(values, axis=0, prepend=self.summed_increments[None])
            replay(np.where(nodal, increments, values), steps)
            self.summed_increments = values[-1] * nodal
            owned_steps = owned_rows(start, self._comm)
            self._append({name: row[owned_steps] for name, row in rows.items()}, len(values))
        self.velocities.restore(file)
        self._work = file["work"][steps]
        self._dissipation = file["contact/dissipation"][steps]

    def _read_rows(self, file: Any, steps: slice) -> dict[str, Any]:
        """Return some stored rows of every history, and derive those that an older format lacks."""
        rows = {name: file[name][steps] for name in self.histories if name in file}
        missing = missing_rows(file, steps)
        if missing:
            alone = Obstacles(self._case, MPI.COMM_SELF)  # every rank has read all these rows
            u = rows["displacement"]
            distances = alone.distances_to_other_body(u[:, alone.nodes], u, 0)[0]
            rows = at_present_points(rows | missing, file, self._obstacles.datasets, distances)
        if "supports/force" not in rows:
            rows["supports/force"] = traction_resultants(self._reactions.sides, rows["traction"])
        inside = file["probes/inside"][()] == 1
        rows["probes/displacement"][:, inside] = 0  # they are filled in after the run
        return rows

    def _owned_values(self, rows: Mapping[str, Any], start: int) -> Floats:
        """Convert the histories' `rows`, from step `start` on, to (rows, this rank's dofs).

        This undoes `_boundary_rows`, and scales to the solver's units. The displacements are the
        sums of the increments so far, not the increments themselves.
        """
        dofs = self._dofs
        owned = self._owned
        count = len(rows["work"])
        time = self._case.step * np.arange(start, start + count)
        rigid_body_motion = self._case.rigid_body_motion(time, np.arange(len(dofs.displacement)))
        displacement = rows["displacement"] - rigid_body_motion - self._initial.displacement
        traction = rows["traction"] - self._initial.traction
        values = np.empty((count, owned.stop - owned.start))
        for numbers, stored in ((dofs.traction, traction), (dofs.displacement, displacement)):
            is_owned = (numbers >= owned.start) & (numbers < owned.stop)
            values[:, numbers[is_owned] - owned.start] = stored[:, is_owned]
        return values / dofs.unit[owned]

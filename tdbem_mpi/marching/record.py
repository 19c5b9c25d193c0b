"""Turns stretches of steps into the datasets of a result."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from tdbem_mpi._version import __version__
from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Case
from tdbem_mpi.contact.obstacles import Obstacles, describe
from tdbem_mpi.marching.contact_rows import contact_rows
from tdbem_mpi.marching.equilibrium.start import Start
from tdbem_mpi.marching.forcing import Forcing
from tdbem_mpi.marching.loop import Stretch
from tdbem_mpi.marching.motion import Motion
from tdbem_mpi.marching.reactions import Reactions
from tdbem_mpi.operators.incident import wave_datasets
from tdbem_mpi.operators.unknowns import Unknowns
from tdbem_mpi.results.dealt import Dealt, deal_rows, own_rows
from tdbem_mpi.results.intensity.factors import Intensities
from tdbem_mpi.results.result import format_version
from tdbem_mpi.runtime.parallel import Comm
from tdbem_mpi.runtime.shares import share

RESTART = "contact/restart"  # the last step's tractions at the solver's own constraints
PATH = "contact/path"  # with slip weakening, how far each point has slid by then


def _attributes(case: Case, ranks: int) -> dict[str, Any]:
    bodies, node, element = [], 0, 0
    for body in case.bodies:
        mesh, gravity = body.mesh, np.add(body.gravity, body.borne_gravity).tolist()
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
    starts, probes = case.node_starts, case.probes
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
            shares[i] = probe.shares
    return nodes, shares


class Record:
    """Each rank keeps whole rows, of the steps that are dealt to it."""

    def __init__(
        self, case: Case, unknowns: Unknowns, obstacles: Obstacles, start: Start, comm: Comm
    ) -> None:
        self._case, self._unknowns, self._comm = case, unknowns, comm
        self._own = share(unknowns.size, comm.rank, comm.size)
        self.start, self.preload = start, start.right(unknowns, self._own)
        self.attributes = _attributes(case, comm.size)
        self.motion = Motion(case, unknowns, self._own, comm)
        self.reactions = Reactions(case, unknowns, self._own, comm)
        self.attributes["supports"] = json.dumps([side.name for side in self.reactions.sides])
        self.obstacles, self._probes = obstacles, _probe_terms(case)
        self._fixed = _fixed_datasets(case) | obstacles.datasets | wave_datasets(case)
        self._tips = None
        if any(body.mesh.cracks for body in case.bodies):
            self._tips = Intensities(case, self._fixed["contact/nodes"])
            self._fixed |= self._tips.fixed
            self.attributes["cracks"] = json.dumps([crack.name for crack in self._tips.cracks])
        # Running totals: this rank's displacement unknowns, the work and the dissipation.
        self.moved = np.zeros(self._own.stop - self._own.start)
        self.work = self.dissipation = 0.0
        self.restart = np.zeros((0, 0))  # the dataset RESTART
        self.path: Floats | None = None
        first = self._boundary_rows(np.zeros((1, unknowns.size)), np.zeros(1))
        first |= contact_rows(
            obstacles, start.pressed or obstacles.at_rest(), first["displacement"]
        )
        first |= {"work": np.zeros(1), "contact/dissipation": np.zeros(1)}
        first["supports/force"] = self.reactions.at_start(start)
        self.histories = {
            name: Dealt.zeros((case.steps + 1, *row.shape[1:]), row.dtype, comm)
            for name, row in first.items()
        }
        self.rows = 0
        self.append({name: row[own_rows(0, comm)] for name, row in first.items()}, 1)

    def append(self, mine: Mapping[str, NDArray[Any]], count: int) -> None:
        """Add `count` rows to every history. This rank gives those that are dealt to it."""
        for name, history in self.histories.items():
            history.put(self.rows, mine[name])
        self.rows += count

    def _boundary_rows(self, values: Floats, time: Floats) -> dict[str, Any]:
        """`values` (rows, all unknowns) hold the change since the start, beyond free flight."""
        unknowns, (nodes, shares) = self._unknowns, self._probes
        values = np.column_stack([values, np.zeros(len(values))])  # read by the number -1
        flight = self._case.flight(time, np.arange(len(unknowns.displacement)))
        displacement = values[:, unknowns.displacement] + flight + self.start.displacement
        return {
            "displacement": displacement,
            "traction": values[:, unknowns.traction] + self.start.traction,
            "probes/displacement": (displacement[:, nodes] * shares[..., None]).sum(axis=2),
        }

    def add(self, stretch: Stretch, forcing: Forcing) -> None:
        """Collective. Record a stretch."""
        steps, comm, mine = len(stretch.x), self._comm, own_rows(self.rows, self._comm)
        softness = self._unknowns.softness[self._own]
        nodal = softness != 0
        moved = self.moved + np.cumsum(stretch.x * nodal, axis=0)
        values = np.where(nodal, moved, stretch.x * self._unknowns.unit[self._own])
        rows = self._boundary_rows(
            deal_rows(values, self.rows, comm), forcing.time[1 : steps + 1][mine]
        )

        forces = stretch.right + self.preload - forcing.incident[:steps]
        power = (forces * (stretch.x + forcing.flight[:steps]))[:, nodal] @ (1 / softness[nodal])
        comm.Allreduce(MPI.IN_PLACE, power)
        pressed = stretch.contact or self.obstacles.unpressed(steps)
        work, lost = self.work + np.cumsum(power), self.dissipation + np.cumsum(pressed.lost)
        rows |= contact_rows(self.obstacles, pressed.rows(mine), rows["displacement"])
        rows |= {
            "work": work[mine],
            "contact/dissipation": lost[mine],
            "supports/force": self.reactions.during(stretch, forcing, mine, rows["traction"]),
        }
        self.moved, self.work, self.dissipation = moved[-1], work[-1], lost[-1]
        self.motion.add(self.rows, stretch, forcing)
        self.restart, self.path = stretch.traction, stretch.path
        self.append(rows, steps)

    def datasets(self) -> dict[str, NDArray[Any] | Dealt]:
        """All that has been recorded so far."""
        time = self._case.time[: self.rows]
        found: dict[str, NDArray[Any] | Dealt] = {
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
            found["cracks/intensity"] = Dealt(factors, self.rows, self._comm)
        found |= self.motion.datasets(self.rows)
        return found | {name: history.head(self.rows) for name, history in self.histories.items()}

"""Turns stretches of steps into the datasets of a result."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdbem_mpi._version import __version__
from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.problem import Case
from tdbem_mpi.contact.coupling import Coupling
from tdbem_mpi.contact.obstacles import describe, make_obstacles
from tdbem_mpi.contact.points import Points
from tdbem_mpi.marching.forcing import Forcing
from tdbem_mpi.marching.loop import Stretch
from tdbem_mpi.marching.unknowns import Unknowns
from tdbem_mpi.results.dealt import Dealt
from tdbem_mpi.results.result import FORMAT_VERSION, OPEN, SLIP, STICK
from tdbem_mpi.runtime.parallel import Comm


def _attributes(case: Case, ranks: int) -> dict[str, Any]:
    bodies, node, element = [], 0, 0
    for body in case.bodies:
        mesh = body.mesh
        bodies.append(
            vars(body.material)
            | {"name": body.name, "velocity": body.velocity, "gravity": body.gravity}
            | {"nodes": [node, node := node + len(mesh.points)], "bounded": mesh.bounded}
            | {"elements": [element, element := element + len(mesh.elements)]}
            | {"sides": {name: side.tolist() for name, side in mesh.sides.items()}}
        )
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "case": json.dumps(case.document),
        "bodies": json.dumps(bodies),
        "probes": json.dumps([probe.name for probe in case.probes]),
        "ranks": ranks,
    }


class Record:
    def __init__(self, case: Case, unknowns: Unknowns, points: Points, comm: Comm) -> None:
        self._case, self._unknowns, self._points = case, unknowns, points
        self.attributes = _attributes(case, comm.size)
        starts = case.node_starts
        elements = [b.mesh.elements + at for b, at in zip(case.bodies, starts, strict=False)]
        probes = case.probes
        self._fixed = {
            "mesh/points": np.vstack([body.mesh.points for body in case.bodies]),
            "mesh/elements": np.vstack(elements),
            "probes/at": np.array([probe.at for probe in probes], dtype=float).reshape(-1, 2),
            "probes/body": np.array([probe.body for probe in probes], dtype=np.int64),
            "probes/inside": np.array([probe.element is None for probe in probes], dtype=np.int8),
        } | {f"contact/{k}": getattr(points, k) for k in ("group", "nodes", "weight", "normal")}
        ends = [elements[probe.body][probe.element or 0] for probe in probes]
        self._probe_nodes = np.array(ends, dtype=np.int64).reshape(-1, 2)
        shares = np.array([[1 - probe.fraction, probe.fraction] for probe in probes])
        self._probe_shares = shares.reshape(-1, 2) * (1 - self._fixed["probes/inside"][:, None])

        # The latest row of every history; at first, row 0.
        self.last: dict[str, NDArray[Any]] = {
            "displacement": np.zeros((starts[-1], 2)),
            "traction": np.zeros(unknowns.traction.shape),
            "work": np.zeros(()),
            "iterations": np.zeros((), np.int64),
            "probes/displacement": np.zeros((len(probes), 2)),
            "contact/force": np.zeros(2),
            "contact/dissipation": np.zeros(()),
            "contact/state": np.zeros(points.count, np.int8),
            **{f"contact/{name}": np.zeros(points.count) for name in ("pressure", "shear", "slip")},
        }
        start = make_obstacles(case, points, np.zeros(1))
        self.last["contact/gap"] = start.offset[0].real - start.radius[0]
        self.histories = {
            name: Dealt.zeros((case.steps + 1, *row.shape), row.dtype, comm)
            for name, row in self.last.items()
        }
        self.rows = 0
        self.append({name: row[None] for name, row in self.last.items()})

    def append(self, rows: Mapping[str, NDArray[Any]]) -> None:
        """Add the same number of rows to every history."""
        for name, history in self.histories.items():
            history.put(self.rows, rows[name])
            self.last[name] = rows[name][-1]
        self.rows += len(rows["work"])

    def _contact_rows(self, stretch: Stretch, coupling: Coupling | None) -> dict[str, Any]:
        pressure, points = stretch.multipliers[..., 0], self._points
        shear = stretch.multipliers[..., 1:].sum(axis=2)
        slip, stuck = stretch.slip * (pressure > 0), np.zeros(pressure.shape, dtype=bool)
        if coupling:  # at the edge of the contact, a pressed point may go without Tresca's friction
            sliding = np.abs(slip) > 1e-9 * np.abs(stretch.x).max(axis=1, keepdims=True)
            stuck = (abs(shear) < coupling.law.bound(pressure)) & ~(sliding & (shear == 0))
        state = np.where(pressure > 0, np.where(stuck, STICK, SLIP), OPEN)
        force = stretch.traction.conj() @ (points.weight * (points.normal @ np.array([1, 1j])))
        lost = np.cumsum(-(shear * slip) @ points.weight)
        return {
            "iterations": stretch.iterations,
            "contact/force": np.column_stack([force.real, force.imag]),
            "contact/dissipation": self.last["contact/dissipation"] + lost,
            "contact/pressure": pressure,
            "contact/shear": shear,
            "contact/gap": stretch.gap,
            "contact/slip": slip,
            "contact/state": state.astype(np.int8),
        }

    def add(self, stretch: Stretch, forcing: Forcing, coupling: Coupling | None) -> Floats:
        """Record a stretch, and return its displacements."""
        unknowns, steps = self._unknowns, len(stretch.x)
        increments = np.diff(forcing.flight[: steps + 1], axis=0)
        increments[:, unknowns.nodal] += stretch.x[:, unknowns.displacement]
        displacement = np.cumsum(increments, axis=0).reshape(steps, -1, 2)
        displacement += self.last["displacement"]

        forces = forcing.forces[:steps].copy()
        if coupling:
            weighted = (stretch.traction * self._points.weight).view(float)
            forces += (coupling.from_nodes.T @ weighted.T).T
        held = unknowns.prescribed
        forces[:, unknowns.nodal[held]] = stretch.reactions / unknowns.softness[held]
        at_probes = displacement[:, self._probe_nodes] * self._probe_shares[..., None]
        rows = {
            "displacement": displacement,
            "traction": stretch.x[:, unknowns.traction] * unknowns.stress,
            "work": self.last["work"] + np.cumsum(np.einsum("ij,ij->i", forces, increments)),
            "probes/displacement": at_probes.sum(axis=2),
        }
        self.append(rows | self._contact_rows(stretch, coupling))
        return displacement

    def datasets(self) -> dict[str, NDArray[Any] | Dealt]:
        """All that has been recorded so far."""
        time = self._case.time[: self.rows]
        found: dict[str, NDArray[Any] | Dealt] = {"time": time, **self._fixed}
        for index, contact in enumerate(self._case.contacts):
            for name, values in describe(contact, time).items():
                found[f"obstacles/{index}/{name}"] = np.array(values)
        return found | {name: history.head(self.rows) for name, history in self.histories.items()}

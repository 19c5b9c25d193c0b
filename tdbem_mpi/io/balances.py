"""Each body's rigid velocity, from the balance of momentum.

Supports do no work on a motion that they allow, so its momentum follows exactly from the loads,
contact and gravity. Their reactions are known less well, and a sum of them would drift. A motion
that they restrain is therefore the one that fits the boundary's velocity in the step best.
An unbounded body has infinite mass, and stays at rest.

The bodies' motion in a file of the first release, which did not store it.

The reaction of each supported side.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.io.migration import missing_rows
from tdbem_mpi.mesh.outline import WHOLE
from tdbem_mpi.mesh.rigid_body import RigidShape, motion_count, rigid_modes
from tdbem_mpi.model.case import Body


def _allowed_part(body: Body, shape: RigidShape) -> Floats:
    """The projection onto the motions that the supports allow, orthogonal in kinetic energy."""
    if not body.displacements:
        return np.eye(len(shape.mass))
    held = np.zeros(body.mesh.points.shape, dtype=bool)
    for support in body.displacements:
        held[body.mesh.elements[support.elements]] |= [c is not None for c in support.components]
    scale = 1 / np.abs(shape.modes).max(axis=(0, 1))
    restraints = shape.modes[held] * scale
    allowed = scale[:, None] * scipy.linalg.null_space(restraints.T @ restraints, rcond=1e-14)
    momenta = allowed.T @ shape.mass
    return np.asarray(allowed @ np.linalg.solve(momenta @ allowed, momenta))


class Balance:
    """Rigid velocities and resultants are (rows, bodies, motions), as in mesh/rigid_body.py."""

    def __init__(self, bodies: Sequence[Body]) -> None:
        self._d = d = bodies[0].mesh.dimension
        count = motion_count(d)
        self.shapes = [RigidShape(body.mesh) if body.mesh.bounded else None for body in bodies]
        self.initial, self._gravity = np.zeros((2, len(bodies), count))
        self.mass, self._inverse, self._allowed = np.zeros((3, len(bodies), count, count))
        for i, (body, shape) in enumerate(zip(bodies, self.shapes, strict=True)):
            if shape is None:
                continue
            self.initial[i, :d] = body.velocity
            self.initial[i, d:] = body.spin
            self._gravity[i, :d] = body.gravity
            self.mass[i] = body.material.density * shape.mass
            self._inverse[i] = np.linalg.inv(self.mass[i])
            self._allowed[i] = _allowed_part(body, shape)

    def advance(self, last: Floats, step: float, resultants: Floats, fitted: Floats) -> Floats:
        """The velocities at the ends of the steps after the row `last`.

        `resultants` are those of the loads and contact. `fitted` is the rigid motion nearest to
        the boundary's increment in each step.
        """
        accelerations = self._gravity + np.einsum("bij,sbj->sbi", self._inverse, resultants)
        balanced = last + step * np.cumsum(accelerations, axis=0)
        boundary = fitted / step
        restrained = boundary - np.einsum("bij,sbj->sbi", self._allowed, boundary)
        return np.asarray(np.einsum("bij,sbj->sbi", self._allowed, balanced) + restrained)

    def datasets(self, velocities: Floats) -> dict[str, Floats]:
        spin = velocities[..., self._d :]
        energy = np.einsum("sbi,bij,sbj->sb", velocities, self.mass, velocities) / 2
        return {
            "bodies/velocity": velocities[..., : self._d].copy(),
            "bodies/spin": (spin[..., 0] if self._d == 2 else spin).copy(),
            "bodies/rigid_energy": energy,
        }


def stored_velocities(datasets: Mapping[str, Any]) -> Floats:
    """The inverse of `Balance.datasets`."""
    return np.dstack([datasets["bodies/velocity"][()], datasets["bodies/spin"][()]])


class Support(NamedTuple):
    name: str  # of the side, as a case writes it
    elements: Ints  # numbered over all bodies
    weights: Floats  # (elements, d): an element's measure, or 0 in a component that is free


def supported_sides(bodies: Sequence[Body]) -> list[Support]:
    """Every side that is held throughout. If that leaves out a held element, `boundary` too."""
    found = []
    first = 0
    for body in bodies:
        mesh = body.mesh
        held = np.zeros((len(mesh.elements), mesh.dimension), dtype=bool)
        for support in body.displacements:
            held[support.elements] |= [component is not None for component in support.components]
        left_out = held.any(axis=1)
        sides = {name: e for name, e in mesh.sides.items() if e.size and left_out[e].all()}
        for elements in sides.values():
            left_out[elements] = False
        if left_out.any():
            sides[WHOLE] = np.arange(len(held))
        for name, elements in sides.items():
            weights = held[elements] * mesh.measures[elements, None]
            found.append(
                Support(f"{body.name}.{name}" if body.name else name, first + elements, weights)
            )
        first += len(held)
    return found


def reactions(supports: Sequence[Support], traction: Floats) -> Floats:
    """The sums (rows, supports, d) of some rows of /traction. solver/reactions.py does better."""
    forces = np.zeros((len(traction), len(supports), traction.shape[-1]))
    for index, (_, elements, weights) in enumerate(supports):
        forces[:, index] = np.einsum("sefd,ed->sd", traction[:, elements], weights)
    return np.asarray(forces / traction.shape[2])


_ROWS = 256  # read at a time


def _contact_resultants(file: Any, rows: slice, balance: Balance, starts: Any) -> Floats:
    """(rows, bodies, motions). Such a file is plane."""
    pressure, shear, gap = (file[f"contact/{name}"][rows] for name in ("pressure", "shear", "gap"))
    group, nodes, weight = (file[f"contact/{name}"][()] for name in ("group", "nodes", "weight"))
    normals = missing_rows(file, rows).get("contact/normals")
    normals = file["contact/normals"][rows] if normals is None else normals
    tangents = normals[..., ::-1] * [1, -1]
    forces = (pressure[..., None] * normals + shear[..., None] * tangents) * weight[:, None]
    places = file["mesh/points"][()][nodes].mean(axis=1)
    u = file["displacement"][rows]
    found = np.zeros((len(u), *balance.initial.shape))
    for index in np.unique(group):
        own = group == index
        body = np.searchsorted(starts, nodes[own][0, 0], side="right") - 1
        if shape := balance.shapes[body]:
            found[:, body] += np.tensordot(forces[:, own], rigid_modes(places[own] - shape.centre))
        key = f"obstacles/{index}/against"
        if key in file and (shape := balance.shapes[other := int(file[key][()])]):
            # The point opposite was not stored. It is where the bodies touch.
            touch = places[own] + u[:, nodes[own]].mean(axis=2)
            touch -= gap[:, own, None] * normals[:, own]
            moved = np.tensordot(u[:, starts[other] : starts[other + 1]], shape.fit)
            arms = touch - shape.centre - moved[:, None, :2]
            modes = rigid_modes(arms.reshape(-1, 2)).reshape(*arms.shape, -1)
            found[:, other] -= np.einsum("spd,spdm->sm", forces[:, own], modes)
    return found


def derived_velocities(
    file: Any, bodies: Sequence[Body], balance: Balance, loads: Floats
) -> Floats:
    """(N + 1, bodies, motions), given the resultants (N, bodies, motions) of the applied loads."""
    time = file["time"][()]
    starts = np.cumsum([0] + [len(body.mesh.points) for body in bodies])
    found = [balance.initial[None]]
    for start in range(1, len(time), _ROWS):
        resultants = _contact_resultants(file, slice(start, start + _ROWS), balance, starts)
        resultants += loads[start - 1 : start - 1 + _ROWS]
        increments = np.diff(file["displacement"][start - 1 : start + _ROWS], axis=0)
        fitted = np.zeros(resultants.shape)
        for i, shape in enumerate(balance.shapes):
            if shape:
                fitted[:, i] = np.tensordot(increments[:, starts[i] : starts[i + 1]], shape.fit)
        found.append(balance.advance(found[-1][-1], time[1], resultants, fitted))
    return np.concatenate(found)

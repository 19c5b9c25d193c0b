"""Read the results of earlier releases: derive what they do not store.

A file of the first release is always 2D. It lacks the totals of each contact, the current contact
normals and the bodies' rigid-body velocities.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.rigid_body import rigid_modes
from tdbem_mpi.model.case import Body
from tdbem_mpi.model.momentum_balance import MomentumBalance

_ROWS_PER_BATCH = 256  # read at once, to bound the memory


def contact_totals(pressure: Floats, group: Ints, weight: Floats, contacts: int) -> dict[str, Any]:
    """Return each contact's peak pressure, contact area and number of points in contact.

    Each is a dataset (steps, contacts). `pressure` is (steps, points). `group` (points,) is the
    index of each point's contact, and `weight` (points,) is the point's tributary length or area.
    """
    order = np.argsort(group, kind="stable")
    present, starts = np.unique(group[order], return_index=True)
    pressed = pressure[:, order] > 0

    def by_contact(reduction: np.ufunc, values: Any) -> Any:
        totals = np.zeros((len(values), contacts), values.dtype)
        totals[:, present] = reduction.reduceat(values, starts, axis=1)
        return totals

    return {
        "contacts/peak_pressure": by_contact(np.maximum, pressure[:, order]),
        "contacts/area": by_contact(np.add, pressed * weight[order]),
        "contacts/pressed": by_contact(np.add, pressed.astype(np.int64)),
    }


def stored_case(text: str) -> dict[str, Any]:
    """Parse a result's `case` attribute, and add the keys that older releases left implicit."""
    document = json.loads(text)
    if not isinstance(document, dict):
        raise json.JSONDecodeError("no table", text, 0)
    if isinstance(method := document.get("method"), dict):
        method.setdefault("free_traction", "solved")
    return document


def contact_names(attributes: Mapping[str, Any]) -> str:
    """Return the contacts' names as a JSON list. An older result has none, so indices stand in."""
    count = len(stored_case(attributes["case"]).get("contact", ()))
    return str(attributes.get("contacts", json.dumps([str(index) for index in range(count)])))


def _contact_forces(pressure: Floats, shear: Floats, normals: Floats, weight: Floats) -> Floats:
    """Return the force (rows, points, 2) on each contact point of a 2D result."""
    tangents = normals[..., ::-1] * np.array([1.0, -1.0])
    return (pressure[..., None] * normals + shear[..., None] * tangents) * weight[:, None]


def missing_rows(file: Any, rows: slice) -> dict[str, Any]:
    """Derive the contact datasets that a first-release `file` lacks, for the time steps `rows`.

    Return them by path. For a newer file, the dictionary is empty.
    """
    if "contacts/force" in file:
        return {}
    pressure, shear = (file[f"contact/{name}"][rows] for name in ("pressure", "shear"))
    group, nodes, fixed = (file[f"contact/{name}"][()] for name in ("group", "nodes", "normal"))
    normals = np.tile(fixed, (len(pressure), 1, 1))
    contacts = len(json.loads(contact_names(file.attrs)))
    for index in range(contacts):
        centre = f"obstacles/{index}/center"
        if centre in file:  # a circular obstacle, whose normals are radial
            positions = file["mesh/points"][()] + file["displacement"][rows]
            radii = positions[:, nodes[group == index]].mean(axis=2) - file[centre][rows][:, None]
            normals[:, group == index] = radii / np.linalg.norm(radii, axis=2, keepdims=True)
    weight = file["contact/weight"][()]
    forces = _contact_forces(pressure, shear, normals, weight)
    return contact_totals(pressure, group, weight, contacts) | {
        "contacts/force": np.einsum("spd,pc->scd", forces, group[:, None] == np.arange(contacts)),
        "contact/normals": normals,
        "contact/partner": np.full(pressure.shape, -1, np.int32),
    }


def at_present_points(
    rows: dict[str, Any], file: Any, points: Mapping[str, Any], distances: Floats
) -> dict[str, Any]:
    """Transfer the contact histories of a first-release `file` to the current contact points.

    `rows` holds some time steps of each history, by path. `points` holds the /contact datasets that
    describe the current points. Between two bodies, the file has only the slave points that face
    the master, each weighted by the length that faces it. The other points get zero traction, and
    their `distances` (steps, points) to the master as gaps.
    """
    old = {name: file[f"contact/{name}"][()] for name in ("group", "nodes", "normal", "weight")}
    indices = np.empty(old["group"].size, np.int64)
    for i, (group, nodes, normal) in enumerate(
        zip(old["group"], old["nodes"], old["normal"], strict=True)
    ):
        same = (points["contact/group"] == group) & (points["contact/nodes"] == nodes).all(axis=1)
        indices[i] = np.where(same, points["contact/normal"] @ normal, -np.inf).argmax()
    covered = old["weight"] / points["contact/weight"][indices]
    moved = dict(rows)
    defaults = {"gap": distances, "partner": -1, "normals": points["contact/normal"]}
    for name in ("pressure", "shear", "slip", "state", *defaults):
        values = rows[f"contact/{name}"]
        new = np.empty((*distances.shape, *values.shape[2:]), values.dtype)
        new[:] = defaults.get(name, 0)
        new[:, indices] = values * covered if name in ("pressure", "shear") else values
        moved[f"contact/{name}"] = new
    return moved


def _contact_resultants(file: Any, rows: slice, balance: MomentumBalance, starts: Ints) -> Floats:
    """Return the force and moment of contact on each body of a 2D result, (rows, bodies, 3).

    `starts` (bodies + 1,) holds the first node of each body.
    """
    pressure, shear, gap = (file[f"contact/{name}"][rows] for name in ("pressure", "shear", "gap"))
    group, nodes, weight = (file[f"contact/{name}"][()] for name in ("group", "nodes", "weight"))
    normals = missing_rows(file, rows).get("contact/normals")
    if normals is None:
        normals = file["contact/normals"][rows]
    forces = _contact_forces(pressure, shear, normals, weight)
    points = file["mesh/points"][()][nodes].mean(axis=1)
    u = file["displacement"][rows]
    resultants = np.zeros((len(u), *balance.initial.shape))
    for index in np.unique(group):
        own = group == index
        slave = np.searchsorted(starts, nodes[own][0, 0], side="right") - 1
        if shape := balance.shapes[slave]:
            modes = rigid_modes(points[own] - shape.centre)
            resultants[:, slave] += np.tensordot(forces[:, own], modes)
        against = f"obstacles/{index}/against"
        if against not in file:
            continue
        master = int(file[against][()])
        if shape := balance.shapes[master]:
            # The master point is not stored. It lies across the gap from the displaced slave point.
            on_master = points[own] + u[:, nodes[own]].mean(axis=2)
            on_master -= gap[:, own, None] * normals[:, own]
            motion = np.tensordot(u[:, starts[master] : starts[master + 1]], shape.fit)
            arms = on_master - shape.centre - motion[:, None, :2]
            modes = rigid_modes(arms.reshape(-1, 2)).reshape(*arms.shape, -1)
            resultants[:, master] -= np.einsum("spd,spdm->sm", forces[:, own], modes)
    return resultants


def derived_velocities(
    file: Any, bodies: Sequence[Body], balance: MomentumBalance, loads: Floats
) -> Floats:
    """Derive the rigid-body velocities (steps + 1, bodies, motions) of a result that lacks them.

    `loads` (steps, bodies, motions) holds the force and moment of the applied loads in each step.
    """
    time = file["time"][()]
    starts = np.cumsum([0] + [len(body.mesh.points) for body in bodies])
    velocities = [balance.initial[None]]
    for start in range(1, len(time), _ROWS_PER_BATCH):
        stop = start + _ROWS_PER_BATCH
        resultants = _contact_resultants(file, slice(start, stop), balance, starts)
        resultants += loads[start - 1 : stop - 1]
        increments = np.diff(file["displacement"][start - 1 : stop], axis=0)
        fitted = np.zeros(resultants.shape)
        for i, shape in enumerate(balance.shapes):
            if shape:
                fitted[:, i] = np.tensordot(increments[:, starts[i] : starts[i + 1]], shape.fit)
        velocities.append(balance.advance(velocities[-1][-1], time[1], resultants, fitted))
    return np.concatenate(velocities)

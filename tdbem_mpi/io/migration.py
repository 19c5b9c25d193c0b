"""Stored files of earlier releases, in today's terms.

Each contact's totals, from the values at its points.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, Ints


def contact_totals(pressure: Floats, group: Ints, weight: Floats, contacts: int) -> dict[str, Any]:
    """Rows of /contacts, but for the force, from the `pressure` (steps, points)."""
    member = group[:, None] == np.arange(contacts)
    peaks = [pressure[:, own].max(axis=1, initial=0) for own in member.T]
    return {
        "contacts/peak_pressure": np.array(peaks).T.reshape(len(pressure), contacts),
        "contacts/area": (pressure > 0) @ (member * weight[:, None]),
        "contacts/pressed": (pressure > 0) @ member.astype(np.int64),
    }


def stored_case(text: str) -> dict[str, Any]:
    """The `case` attribute of a result, with the keys that its release took for granted."""
    document = json.loads(text)
    if not isinstance(document, dict):
        raise json.JSONDecodeError("no table", text, 0)
    if isinstance(method := document.get("method"), dict):
        method.setdefault("free_traction", "solved")
    return document


def contact_names(attributes: Mapping[str, Any]) -> str:
    """The `contacts` attribute."""
    count = len(stored_case(attributes["case"]).get("contact", ()))
    return str(attributes.get("contacts", json.dumps([str(index) for index in range(count)])))


def missing_rows(file: Any, rows: slice) -> dict[str, Any]:
    """Some rows of the histories that a file of the first release lacks."""
    if "contacts/force" in file:
        return {}
    pressure, shear = (file[f"contact/{name}"][rows] for name in ("pressure", "shear"))
    group, nodes, fixed = (file[f"contact/{name}"][()] for name in ("group", "nodes", "normal"))
    normals = np.tile(fixed, (len(pressure), 1, 1))
    contacts = len(json.loads(contact_names(file.attrs)))
    for index in range(contacts):
        if (name := f"obstacles/{index}/center") in file:
            positions = file["mesh/points"][()] + file["displacement"][rows]
            spokes = positions[:, nodes[group == index]].mean(axis=2) - file[name][rows][:, None]
            normals[:, group == index] = spokes / np.linalg.norm(spokes, axis=2, keepdims=True)
    weight = file["contact/weight"][()]
    tangents = normals[..., ::-1] * [1, -1]
    forces = (pressure[..., None] * normals + shear[..., None] * tangents) * weight[:, None]
    return contact_totals(pressure, group, weight, contacts) | {
        "contacts/force": np.einsum("spd,pc->scd", forces, group[:, None] == np.arange(contacts)),
        "contact/normals": normals,
        "contact/partner": np.full(pressure.shape, -1, np.int32),
    }


def at_present_points(
    rows: dict[str, Any], file: Any, points: Mapping[str, Any], distances: Floats
) -> dict[str, Any]:
    """Move rows of the first release to today's contact `points`.

    Between two bodies it kept only the points that faced the other body, each with the length that
    was covered. The others get their `distances` (steps, points) as gaps.
    """
    old = {name: file[f"contact/{name}"][()] for name in ("group", "nodes", "normal", "weight")}
    places = np.empty(old["group"].size, np.int64)
    for i, (group, nodes, normal) in enumerate(
        zip(old["group"], old["nodes"], old["normal"], strict=True)
    ):
        same = (points["contact/group"] == group) & (points["contact/nodes"] == nodes).all(axis=1)
        places[i] = np.where(same, points["contact/normal"] @ normal, -np.inf).argmax()
    covered = old["weight"] / points["contact/weight"][places]
    moved = dict(rows)
    others = {"gap": distances, "partner": -1, "normals": points["contact/normal"]}
    for name in ("pressure", "shear", "slip", "state", *others):
        values = rows[f"contact/{name}"]
        moved[f"contact/{name}"] = new = np.empty(
            (*distances.shape, *values.shape[2:]), values.dtype
        )
        new[:] = others.get(name, 0)
        new[:, places] = values * covered if name in ("pressure", "shear") else values
    return moved

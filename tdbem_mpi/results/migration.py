"""Stored files of earlier releases, in today's terms."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from tdbem_mpi.results.totals import contact_totals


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
    found = {name: file[name][rows] for name in ("contact/pressure", "contact/shear")}
    group, nodes, fixed = (file[f"contact/{name}"][()] for name in ("group", "nodes", "normal"))
    normals = np.tile(fixed, (len(found["contact/pressure"]), 1, 1))
    contacts = len(json.loads(contact_names(file.attrs)))
    for index in range(contacts):
        if (name := f"obstacles/{index}/center") in file:
            positions = file["mesh/points"][()] + file["displacement"][rows]
            spokes = positions[:, nodes[group == index]].mean(axis=2) - file[name][rows][:, None]
            normals[:, group == index] = spokes / np.linalg.norm(spokes, axis=2, keepdims=True)
    found["contact/normals"] = normals
    totals = contact_totals(found, group, file["contact/weight"][()], contacts)
    return totals | {"contact/normals": normals}

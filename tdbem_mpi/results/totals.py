"""Each contact's totals, from the values at its points."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, Ints


def contact_totals(
    rows: Mapping[str, Any], group: Ints, weight: Floats, contacts: int
) -> dict[str, Any]:
    """The datasets of /contacts for some `rows` of a plane result's /contact."""
    pressure, normals = rows["contact/pressure"], rows["contact/normals"]
    member = group[:, None] == np.arange(contacts)
    tangents = normals[..., ::-1] * [1, -1]
    traction = pressure[..., None] * normals + rows["contact/shear"][..., None] * tangents
    peaks = [pressure[:, own].max(axis=1, initial=0) for own in member.T]
    return {
        "contacts/force": np.einsum("spd,pc->scd", traction, member * weight[:, None]),
        "contacts/peak_pressure": np.array(peaks).T.reshape(len(pressure), contacts),
        "contacts/area": (pressure > 0) @ (member * weight[:, None]),
        "contacts/pressed": (pressure > 0) @ member.astype(np.int64),
    }

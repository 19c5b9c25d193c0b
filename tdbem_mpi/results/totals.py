"""Each contact's totals, from the values at its points."""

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

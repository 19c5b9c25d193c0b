"""The rows of a result's contact datasets."""

from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.pressed import Pressed
from tdbem_mpi.results.result import OPEN, SLIP, STICK
from tdbem_mpi.results.totals import contact_totals


def contact_rows(obstacles: Obstacles, pressed: Pressed, displacement: Floats) -> dict[str, Any]:
    """`displacement` (steps, nodes, d) is that at the end of the same steps."""
    ledger, recorded = obstacles.ledger, slice(obstacles.count)
    pressure, gap = pressed.traction[:, recorded, 0], pressed.gap[:, recorded]
    shear, slip = pressed.traction[:, recorded, 1:], pressed.slip[:, recorded]
    if shear.shape[-1] == 1:  # a curve has one tangent
        shear, slip = shear[..., 0], slip[..., 0]
    state = np.where(pressure > 0, np.where(pressed.stuck[:, recorded], STICK, SLIP), OPEN)
    distance, partner = obstacles.opposite(displacement)
    resolved, contacts = ledger.own >= 0, ledger.sense.size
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

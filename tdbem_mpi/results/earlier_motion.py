"""The bodies' motion in a file of the first release, which did not store it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.problem import Body
from tdbem_mpi.geometry.rigid import rigid_modes
from tdbem_mpi.results.migration import missing_rows
from tdbem_mpi.results.motion import Balance

_ROWS = 256  # read at a time


def _contact_resultants(file: Any, rows: slice, balance: Balance, starts: Any) -> Floats:
    """(rows, bodies, motions). Such a file is plane."""
    pressure, shear, gap = (file[f"contact/{name}"][rows] for name in ("pressure", "shear", "gap"))
    group, nodes, weight = (file[f"contact/{name}"][()] for name in ("group", "nodes", "weight"))
    normals = missing_rows(file, rows).get("contact/normals")
    normals = file["contact/normals"][rows] if normals is None else normals
    tangents = normals[..., ::-1] * [1, -1]
    forces = (pressure[..., None] * normals + shear[..., None] * tangents) * weight[:, None]
    places, u = file["mesh/points"][()][nodes].mean(axis=1), file["displacement"][rows]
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

"""What exports and plots ask of a result's contacts."""

import json

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.io.result import Result, row_blocks
from tdbem_mpi.mesh.vectors import frames_of
from tdbem_mpi.post.cracks import crack_nodes


def contacts(result: Result) -> list[int]:
    """The indices of the contacts that have points."""
    return np.unique(result["contact/group"]).tolist() if "contact/group" in result else []


def contact_name(result: Result, contact: int) -> str:
    return str(json.loads(result._attributes["contacts"])[contact])


def outer_contacts(result: Result) -> list[int]:
    """Those that are not between the faces of a crack."""
    if not contacts(result):
        return []
    on_cracks = np.isin(result["contact/nodes"][:, 0], crack_nodes(result))
    return np.unique(result["contact/group"][~on_cracks]).tolist()


def pressure_peaks(result: Result, points: Ints) -> Floats:
    """(N + 1,): the largest pressure at some contact points."""
    pressure = result["contact/pressure"]
    return np.concatenate([pressure[rows, points].max(axis=1) for rows in row_blocks(pressure)])


def contact_traction(result: Result, steps: Ints, points: Ints | None = None) -> Floats:
    """Pressure and friction at the contact points, (steps, points, d), by each step's normals."""
    chosen = steps if points is None else np.ix_(steps, points)
    normals = result["contact/normals"][chosen]
    d = result._dimension
    frames = frames_of(normals.reshape(-1, d)).reshape(*normals.shape, d)
    in_frame = np.dstack([result["contact/pressure"][chosen], result["contact/shear"][chosen]])
    return np.asarray(np.einsum("spa,spad->spd", in_frame, frames))

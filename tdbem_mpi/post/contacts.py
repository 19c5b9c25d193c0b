"""What exports and plots ask of a result's contacts."""

import json

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.frames import frames_of
from tdbem_mpi.results.result import Result


def contacts(result: Result) -> list[int]:
    """The indices of the contacts that have points."""
    return np.unique(result["contact/group"]).tolist() if "contact/group" in result else []


def contact_name(result: Result, contact: int) -> str:
    return str(json.loads(result._attributes["contacts"])[contact])


def contact_traction(result: Result, steps: Ints) -> Floats:
    """Pressure and friction at the contact points, (steps, points, d), by each step's normals."""
    normals, d = result["contact/normals"][steps], result._dimension
    frames = frames_of(normals.reshape(-1, d)).reshape(*normals.shape, d)
    in_frame = np.dstack([result["contact/pressure"][steps], result["contact/shear"][steps]])
    return np.asarray(np.einsum("spa,spad->spd", in_frame, frames))

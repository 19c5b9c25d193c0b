"""What exports and plots ask of a result's contacts."""

import json

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.results.result import Result


def contacts(result: Result) -> list[int]:
    """The indices of the contacts that have points."""
    return np.unique(result["contact/group"]).tolist() if "contact/group" in result else []


def contact_name(result: Result, contact: int) -> str:
    return str(json.loads(result._attributes["contacts"])[contact])


def contact_traction(result: Result, steps: Ints) -> Floats:
    """Pressure and friction at the contact points, (steps, points, 2), by each step's normals."""
    normals = result["contact/normals"][steps]
    tangents = normals[..., ::-1] * [1, -1]
    pressure, shear = result["contact/pressure"][steps], result["contact/shear"][steps]
    return np.asarray(pressure[..., None] * normals + shear[..., None] * tangents)

"""A stress as its components: the normal ones, and then the shears.

The prestress of a result's case. It is part of every stress that is shown.
"""

import logging
from functools import lru_cache
from pathlib import Path

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.casefile.context import Context
from tdbem_mpi.casefile.validation import CALLABLE
from tdbem_mpi.io.result import Result
from tdbem_mpi.model.case import Field, Material, field_at

COMPONENTS = {2: ("xx", "yy", "xy"), 3: ("xx", "yy", "zz", "xy", "xz", "yz")}  # by dimension
_PLACES = {3: [[0, 2], [2, 1]], 6: [[0, 3, 4], [3, 1, 5], [4, 5, 2]]}  # by their number


def as_components(tensors: Floats) -> Floats:
    """From (..., d, d)."""
    rows, columns = np.triu_indices(tensors.shape[-1], 1)
    return np.concatenate([np.diagonal(tensors, 0, -2, -1), tensors[..., rows, columns]], axis=-1)


def as_tensors(stress: Floats) -> Floats:
    """To (..., d, d)."""
    return stress[..., _PLACES[stress.shape[-1]]]


def von_mises(stress: Floats, material: Material) -> Floats:
    """The equivalent stress. Plane strain adds zz = nu (xx + yy)."""
    if stress.shape[-1] == 6:
        xx, yy, zz, *shears = np.moveaxis(stress, -1, 0)
    else:
        xx, yy, *shears = np.moveaxis(stress, -1, 0)
        ratio = (material.cp / material.cs) ** 2
        zz = (xx + yy) * ((ratio - 2) / (2 * ratio - 2) if material.plane == "strain" else 0.0)
    normal = ((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2
    return np.asarray(np.sqrt(normal + 3 * sum(shear**2 for shear in shears)))


def strain_energy(stress: Floats, material: Material) -> Floats:
    """For a unit volume: (s : s - lambda tr(s)^2 / (d lambda + 2 mu)) / (4 mu)."""
    tensors = as_tensors(stress)
    mu = material.density * material.cs**2
    lame = material.density * material.cp**2 - 2 * mu
    swelling = np.trace(tensors, axis1=-2, axis2=-1) ** 2 / (tensors.shape[-1] * lame + 2 * mu)
    return np.asarray(((tensors**2).sum(axis=(-2, -1)) - lame * swelling) / (4 * mu))


_LOG = logging.getLogger("tdbem_mpi")


@lru_cache(maxsize=16)  # so that the warning comes once
def _field(name: str, value: float | str, dimension: int) -> Field:
    if value == CALLABLE:
        _LOG.warning(
            f"prestress.{name} was a Python function, which a result does not hold. The stresses"
            " leave it out; state it as a formula to have it added."
        )
        value = 0.0
    context = Context("the stored case", Path(), 0.0, dimension=dimension)
    return context.field(value, f"prestress.{name}", "xyz")


def prestress(result: Result, points: Floats) -> Floats:
    """(..., components) at `points` (..., d)."""
    d = result._dimension
    stress = np.zeros((*points.shape[:-1], len(COMPONENTS[d])))
    for name, value in result.case.get("prestress", {}).items():
        stress[..., COMPONENTS[d].index(name)] = field_at(_field(name, value, d), points, 0.0)
    return stress

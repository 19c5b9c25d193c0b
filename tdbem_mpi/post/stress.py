"""Stress as an array of components, the scalar measures of it, and the case's prestress.

The last axis of a stress array holds the normal components and then the shears: see `COMPONENTS`.
"""

import logging
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.casefile.context import Context
from tdbem_mpi.casefile.validation import CALLABLE
from tdbem_mpi.io.result import Result, stored_run
from tdbem_mpi.model.case import Field, Material, field_at

COMPONENTS = {2: ("xx", "yy", "xy"), 3: ("xx", "yy", "zz", "xy", "xz", "yz")}  # by dimension
# The component that stands at each entry of the tensor, by the number of components.
_TENSOR_ENTRIES = {3: [[0, 2], [2, 1]], 6: [[0, 3, 4], [3, 1, 5], [4, 5, 2]]}
_LOG = logging.getLogger("tdbem_mpi")


def as_components(tensors: Floats) -> Floats:
    """Return the components (..., 3 or 6) of symmetric tensors (..., d, d)."""
    rows, columns = np.triu_indices(tensors.shape[-1], 1)
    return np.concatenate([np.diagonal(tensors, 0, -2, -1), tensors[..., rows, columns]], axis=-1)


def as_tensors(stress: Floats) -> Floats:
    """Return the symmetric tensors (..., d, d) that have the components (..., 3 or 6)."""
    return stress[..., _TENSOR_ENTRIES[stress.shape[-1]]]


def von_mises(stress: Floats, material: Material) -> Floats:
    """Return the von Mises stress. In plane strain it includes zz = nu (xx + yy)."""
    if stress.shape[-1] == 6:
        xx, yy, zz, *shears = np.moveaxis(stress, -1, 0)
    else:
        xx, yy, *shears = np.moveaxis(stress, -1, 0)
        ratio = (material.cp / material.cs) ** 2
        zz = (xx + yy) * ((ratio - 2) / (2 * ratio - 2) if material.plane == "strain" else 0.0)
    normal = ((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2
    return np.asarray(np.sqrt(normal + 3 * sum(shear**2 for shear in shears)))


def strain_energy(stress: Floats, material: Material) -> Floats:
    """Return the strain energy density (s : s - lambda tr(s)^2 / (d lambda + 2 mu)) / (4 mu)."""
    tensors = as_tensors(stress)
    mu = material.density * material.cs**2
    lame = material.density * material.cp**2 - 2 * mu
    volumetric = np.trace(tensors, axis1=-2, axis2=-1) ** 2 / (tensors.shape[-1] * lame + 2 * mu)
    return np.asarray(((tensors**2).sum(axis=(-2, -1)) - lame * volumetric) / (4 * mu))


class StressMeasure(NamedTuple):
    """A scalar measure of the stress tensor that a plot can show, such as the von Mises stress."""

    label: str
    of: Callable[[Floats, Material], Floats]  # its values (...) for stresses (..., components)
    signed: bool = True  # whether it can be negative


def _largest_principal(stress: Floats, _: Material) -> Floats:
    return np.linalg.eigvalsh(as_tensors(stress))[..., -1]


def _component_measure(name: str) -> StressMeasure:
    row, column = map("xyz".index, name)
    return StressMeasure(f"stress {name}", lambda stress, _: as_tensors(stress)[..., row, column])


# By the names that `tdbem plot --component` takes.
STRESS_MEASURES = {
    "mises": StressMeasure("von Mises stress", von_mises, signed=False),
    **{name: _component_measure(name) for name in COMPONENTS[3]},
    "principal": StressMeasure("largest principal stress", _largest_principal),
}


@lru_cache(maxsize=16)  # so that the warning comes once
def _prestress_field(name: str, value: float | str, dimension: int) -> Field:
    """Return one component of the prestress as a field, from its value in the stored case."""
    if value == CALLABLE:
        _LOG.warning(
            f"prestress.{name} was a Python function, which a result does not hold. The stresses"
            " leave it out; state it as a formula to have it added."
        )
        value = 0.0
    context = Context("the stored case", Path(), 0.0, dimension=dimension)
    return context.field(value, f"prestress.{name}", "xyz")


def prestress(result: Result, points: Floats) -> Floats:
    """Return the case's prestress (..., components) at `points` (..., d).

    The solver finds only the change from it, so it is added to every stress that is shown.
    """
    d = stored_run(result).dimension
    stress = np.zeros((*points.shape[:-1], len(COMPONENTS[d])))
    for name, value in result.case.get("prestress", {}).items():
        field = _prestress_field(name, value, d)
        stress[..., COMPONENTS[d].index(name)] = field_at(field, points, 0.0)
    return stress

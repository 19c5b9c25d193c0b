"""The numbers that a plot can show of a stress, by the names that `--component` takes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.problem import Material
from tdbem_mpi.post.stress import COMPONENTS, as_tensors, von_mises


class Measure(NamedTuple):
    label: str
    of: Callable[[Floats, Material], Floats]  # from stresses (..., components)
    signed: bool = True


def _largest_principal(stress: Floats, _: Material) -> Floats:
    return np.linalg.eigvalsh(as_tensors(stress))[..., -1]


def _component(name: str) -> Measure:
    row, column = map("xyz".index, name)
    return Measure(f"stress {name}", lambda stress, _: as_tensors(stress)[..., row, column])


MEASURES = {
    "mises": Measure("von Mises stress", von_mises, signed=False),
    **{name: _component(name) for name in COMPONENTS[3]},
    "principal": Measure("largest principal stress", _largest_principal),
}

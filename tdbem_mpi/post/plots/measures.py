"""The numbers that a plot can show of a stress, by the names that `--component` takes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.problem import Material
from tdbem_mpi.post.interior.fields import von_mises


class Measure(NamedTuple):
    label: str
    of: Callable[[Floats, Material], Floats]  # from stresses (..., 3)
    signed: bool = True


def _largest_principal(stress: Floats, _: Material) -> Floats:
    xx, yy, xy = np.moveaxis(stress, -1, 0)
    return np.asarray((xx + yy) / 2 + np.hypot((xx - yy) / 2, xy))


MEASURES = {
    "mises": Measure("von Mises stress", von_mises, signed=False),
    "xx": Measure("stress xx", lambda stress, _: stress[..., 0]),
    "yy": Measure("stress yy", lambda stress, _: stress[..., 1]),
    "xy": Measure("stress xy", lambda stress, _: stress[..., 2]),
    "principal": Measure("largest principal stress", _largest_principal),
}

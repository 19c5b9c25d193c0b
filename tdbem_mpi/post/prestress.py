"""The prestress of a result's case. It is part of every stress that is shown."""

import logging
from functools import lru_cache
from pathlib import Path

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.context import Context
from tdbem_mpi.case.problem import Field, field_at
from tdbem_mpi.case.validation import CALLABLE
from tdbem_mpi.post.stress import COMPONENTS
from tdbem_mpi.results.result import Result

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

"""The loads and supports that act before the start, at all nodes."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.case.fields import Arguments, FormulaRule, Rule, Varying
from tdbem_mpi.case.problem import Case
from tdbem_mpi.errors import CaseError
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.operators.loads import Loads
from tdbem_mpi.operators.unknowns import Unknowns

_JUST_BEFORE = -1e-200


@dataclass(frozen=True, eq=False)
class Preloads:
    """Arrays (nodes, d)."""

    forces: Floats
    held: Bools
    supports: Floats  # the displacement where it is held


def _just_before(rule: Rule, arguments: Arguments) -> Any:
    """So H(t) is a blow at the start, and H(-t) a preload that is released there.

    A rule that has no value before the start, such as sqrt(t), gives the one at t = 0.
    """
    try:
        value = rule({**arguments, "t": _JUST_BEFORE})
    except CaseError:
        value = np.nan
    return value if np.isfinite(value).all() else rule({**arguments, "t": 0.0})


def _frozen(item: Any) -> Any:
    """Some part of a case, in which every field keeps the value it has just before the start."""
    if isinstance(item, Varying):
        if isinstance(item.rule, FormulaRule):  # it stays one, so that a narrow load is found
            return dataclasses.replace(item, rule=item.rule.at_first_of(_JUST_BEFORE, 0.0))
        return dataclasses.replace(item, rule=partial(_just_before, item.rule))
    if type(item) is tuple:
        return tuple(map(_frozen, item))
    if dataclasses.is_dataclass(item) and not isinstance(item, Mesh | type):
        parts = {part.name: _frozen(getattr(item, part.name)) for part in dataclasses.fields(item)}
        return dataclasses.replace(item, **parts)
    return item


def find_preloads(case: Case, unknowns: Unknowns) -> Preloads:
    everything, numbers = slice(0, unknowns.size), unknowns.displacement
    forces = Loads(_frozen(case), unknowns, everything).forces(np.array([0.0, case.step]))
    supports = Loads(case, unknowns, everything).prescribed(np.zeros(1))
    # The number -1 reads the value that is appended.
    return Preloads(
        np.append(forces, 0.0)[numbers],
        np.append(unknowns.prescribed, True)[numbers],
        np.append(supports, 0.0)[numbers],
    )

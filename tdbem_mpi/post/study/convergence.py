"""The errors and orders of a sequence of results, and how far to trust them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tdbem_mpi.case.problem import Field
from tdbem_mpi.geometry.outline import WHOLE
from tdbem_mpi.post.study import norms
from tdbem_mpi.post.study.orders import changes, doubt, orders, richardson
from tdbem_mpi.post.study.outcomes import outcomes_of
from tdbem_mpi.results.result import Result

_NOISE = 1e-10  # relative size of the changes that rounding and the solvers' tolerances explain
_SETTLED = 1e-6  # relative change of a force or a speed that is not worth extrapolating
_NO_WORK = "The work is 0 on every level, so it shows nothing. Go by the L2 error."


@dataclass(frozen=True)
class Convergence:
    """One entry for each level, NaN where a level has none."""

    h: list[float]  # the largest element
    dt: list[float]
    elements: list[int]
    steps: list[int]
    work: list[float]  # at the end time: the squared energy norm X^T S X
    energy_error: list[float]
    energy_order: list[float]
    l2_error: list[float]
    l2_order: list[float]
    notes: list[str]  # what the errors refer to, and whether they are asymptotic
    outcomes: dict[str, list[float]]  # peak forces, rebound speeds and peaks of K, by their column


def _largest_element(result: Result) -> float:
    """The absorbers of open ground do not count: its side "boundary" leaves them out."""
    sizes = []
    for mesh in (part.body.mesh for part in result._parts):
        sizes.append(mesh.diameters[mesh.sides.get(WHOLE, ...) if mesh.rim.size else ...])
        sizes.append(mesh.diameters[mesh.crack_elements])
    return float(np.concatenate(sizes).max())


def _verdict(name: str, errors: Sequence[float], floor: float) -> str:
    if abs(errors[-1]) <= floor:
        return f"The {name} has converged to rounding error, so it has no order."
    if reason := doubt(errors, floor):
        return f"The {name} is not yet in its asymptotic range: {reason}. Add a level."
    return f"The {name} is in its asymptotic range."


def _extrapolation(name: str, values: Sequence[float]) -> str:
    floor = _SETTLED * max(map(abs, values))
    if abs(values[-1] - values[-2]) <= floor:
        return f"{name}: settled at {values[-1]:.6g}."
    limit, reason = richardson(values, floor), doubt(changes(values), floor)
    if limit is None:
        last = f"{values[-1]:.6g} on the finest level, after a change of {changes(values)[-1]:.2g}"
        return f"{name}: {last}. It has no limit yet: {reason}."
    order = orders([abs(change) for change in changes(values)])[-1]
    found = f"{name}: extrapolates to {limit:.6g}, at order {order:.2f}."
    return f"{found} That is rough: {reason}." if reason else found


def measure(
    results: Sequence[Result], exact: Sequence[Sequence[Field]] | None = None
) -> Convergence:
    """Compare two or more levels, coarsest first. `exact` has a displacement for each body.

    Without an exact value, an order comes from the changes over three levels. Taken from the
    errors, it would be biased by the reference that those same levels supply.
    """
    finest = results[-1]
    work = [float(result.work[-1]) for result in results]
    work_floor = _NOISE * max(float(abs(result.work).max()) for result in results)
    limit = richardson(work, work_floor)
    if limit is None:
        energy_error = [abs(value - work[-1]) for value in work[:-1]] + [math.nan]
        energy_note = "the finest level, as there is no Richardson limit"
    else:
        energy_error = [abs(value - limit) for value in work]
        energy_note = f"the Richardson limit {limit:.8g}"

    size, outcomes = norms.norm(finest), outcomes_of(results)
    if exact is None:
        l2_error = [norms.distance(result, finest) for result in results[:-1]]
        l2_steps = [math.nan, *(norms.distance(*pair) for pair in pairwise(results[:-1]))]
        l2_steps.append(l2_error[-1])
        l2_error.append(math.nan)
    else:
        l2_error = l2_steps = [norms.exact_error(result, exact) for result in results]

    return Convergence(
        h=[_largest_element(result) for result in results],
        dt=[float(result.time[1] - result.time[0]) for result in results],
        elements=[len(result.elements) for result in results],
        steps=[len(result.time) - 1 for result in results],
        work=work,
        energy_error=energy_error,
        energy_order=orders([abs(change) for change in changes(work)], work_floor),
        l2_error=l2_error,
        l2_order=orders(l2_steps, _NOISE * size),
        notes=[
            f"Squared energy error: the work at t = {finest.time[-1]:g}, against {energy_note}.",
            f"L2 error: against the {'finest level' if exact is None else 'exact solution'}."
            f" The displacement's own norm is {size:.4g}.",
            _verdict("work", changes(work), work_floor) if work_floor else _NO_WORK,
            _verdict("L2 error", l2_steps, _NOISE * size),
            *(_extrapolation(name, values) for name, values in outcomes.items()),
        ],
        outcomes=outcomes,
    )

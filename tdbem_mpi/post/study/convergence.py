"""The errors and orders of a sequence of results, and how far to trust them.

Norms of displacements in L2 over time and the boundary of all bodies.

Observed orders and Richardson's limit, for a sequence whose mesh size halves.

What a case is computed for, on each level: peak forces, rebound speeds and peaks of K.
"""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.fracture.intensity import notable
from tdbem_mpi.io.result import Result
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import WHOLE
from tdbem_mpi.mesh.proximity import nearest
from tdbem_mpi.model.case import Field, field_at
from tdbem_mpi.post.contacts import outer_contacts

_VALUES_AT_ONCE = 200_000
# A wave front puts a kink along a cell's diagonal, where equal rules would place their points.
_EXACT_POINTS = 8, 9


def _gauss(points: int) -> tuple[Floats, Floats]:
    """The two linear shape functions (points, 2) and the weights, on the unit interval."""
    abscissas, weights = np.polynomial.legendre.leggauss(points)
    return np.stack([1 - abscissas, 1 + abscissas], axis=1) / 2, weights / 2


def _on_triangle(points: int) -> tuple[Floats, Floats]:
    """The three shape functions and the weights of a rule as good as so many `points` on a line."""
    from tdbem_mpi.bem.dim3.moments import LEVELS, make_rules

    rules = make_rules()
    level = min(points - 2, LEVELS - 1)
    rule = rules.points[2, level, : rules.sizes[2, level]]
    return rule[:, :3], rule[:, 3]


def _integrate(
    mesh: Mesh, time: Floats, nodal: Floats, points: tuple[int, int], square: Callable[..., Floats]
) -> float:
    """Integrate square(u, x, t) with Gauss `points` in space and in time. u is bilinear."""
    d = mesh.dimension
    in_time = _gauss(points[1])
    shapes, weights = (_gauss if d == 2 else _on_triangle)(points[0])
    x = (shapes @ mesh.points[mesh.elements]).reshape(-1, d)
    dx = np.outer(mesh.measures, weights).ravel()
    rows = max(1, _VALUES_AT_ONCE // len(x))
    total = 0.0
    for first in range(0, len(time) - 1, rows):
        t = time[first : first + rows + 1]
        u = (shapes @ nodal[first : first + rows + 1, mesh.elements]).reshape(len(t), -1, d)
        for (before, after), weight in zip(*in_time, strict=True):
            values = square(before * u[:-1] + after * u[1:], x, before * t[:-1] + after * t[1:])
            total += weight * float(np.diff(t) @ values @ dx)
    return total


def _squared_norm(mesh: Mesh, time: Floats, nodal: Floats) -> float:
    return _integrate(mesh, time, nodal, (2, 2), lambda u, x, t: (u**2).sum(axis=-1))


def norm(result: Result) -> float:
    parts = result._parts
    u = result.displacement
    return math.sqrt(sum(_squared_norm(p.body.mesh, result.time, u[:, p.nodes]) for p in parts))


def _told_apart(mesh: Mesh) -> Floats:
    """The nodes. Each of the three at a crack's mouth moves a little way along its element."""
    points = mesh.points.copy()
    elements, ends = np.nonzero(np.isin(mesh.elements, mesh.mouths))
    nodes = mesh.elements[elements, ends]
    others = mesh.elements[elements, 1 - ends]
    points[nodes] += 1e-3 * (points[others] - points[nodes])
    return points


def distance(coarse: Result, fine: Result) -> float:
    """The norm of the difference, on the fine mesh. It is exact where the meshes are nested."""
    position = np.interp(fine.time, coarse.time, np.arange(len(coarse.time)))
    step = np.minimum(position.astype(int), len(coarse.time) - 2)
    late = (position - step)[:, None, None]
    total = 0.0
    for part, fine_part in zip(coarse._parts, fine._parts, strict=True):
        mesh = part.body.mesh
        fine_mesh = fine_part.body.mesh
        element, shares, _ = nearest(mesh, _told_apart(fine_mesh))
        corners = zip(mesh.elements[element].T + part.nodes.start, shares.T, strict=True)
        u = np.sum([coarse.displacement[:, at] * own[:, None] for at, own in corners], axis=0)
        difference = (1 - late) * u[step] + late * u[step + 1]
        difference -= fine.displacement[:, fine_part.nodes]
        total += _squared_norm(fine_mesh, fine.time, difference)
    return math.sqrt(total)


def exact_error(result: Result, exact: Sequence[Sequence[Field]]) -> float:
    """The norm of the error against each body's exact displacement, or on a crack its jump."""
    total = 0.0
    for part, fields in zip(result._parts, exact, strict=True):

        def square(u: Floats, x: Floats, t: Floats, fields: Sequence[Field] = fields) -> Floats:
            errors = (u[..., k] - field_at(f, x, t[:, None]) for k, f in enumerate(fields))
            return np.asarray(sum(error**2 for error in errors))

        nodal = result.displacement[:, part.nodes]
        total += _integrate(part.body.mesh, result.time, nodal, _EXACT_POINTS, square)
    return math.sqrt(total)


ORDER_SPREAD = 0.2  # the last two orders of an asymptotic sequence differ by no more
SLOWEST_ORDER = 0.25  # below this, extrapolation would amplify the last change over fivefold


def orders(sizes: Sequence[float], floor: float = 0.0) -> list[float]:
    """log2(e[k-1] / e[k]) for each k. NaN where there is none: a size at or below `floor`."""
    return [math.nan] + [
        math.log2(coarse / fine) if coarse > floor and fine > floor else math.nan
        for coarse, fine in pairwise(sizes)
    ]


def changes(values: Sequence[float]) -> list[float]:
    """v[k] - v[k-1] for each k, with NaN first."""
    return [math.nan] + [fine - coarse for coarse, fine in pairwise(values)]


def richardson(values: Sequence[float], floor: float = 0.0) -> float | None:
    """The limit of v = limit + C h^p through the last three values, if they fit that law."""
    if len(values) < 3:
        return None
    first, last = changes(values)[-2:]
    if abs(last) <= floor or first / last < 2**SLOWEST_ORDER:
        return None
    return values[-1] + last / (first / last - 1)


def doubt(errors: Sequence[float], floor: float = 0.0) -> str | None:
    """Why these errors, or signed changes, do not show an asymptotic range. None if they do."""
    last = [error for error in errors if not math.isnan(error)][-3:]
    if last and abs(last[-1]) <= floor:
        return None
    if any(coarse * fine < 0 for coarse, fine in pairwise(last)):
        return "it does not change in one direction"
    observed = orders([abs(error) for error in last], floor)[1:]
    if not all(order >= SLOWEST_ORDER for order in observed):
        return "it does not settle"
    if len(observed) < 2:
        return "there are too few levels to compare two orders"
    if abs(observed[1] - observed[0]) > ORDER_SPREAD:
        return f"its last two orders are {observed[0]:.2f} and {observed[1]:.2f}"
    return None


def _of_impacts(result: Result) -> dict[str, float]:
    names = json.loads(result._attributes.get("contacts", "[]"))
    if not outer_contacts(result):
        return {}
    peaks = np.linalg.norm(result["contacts/force"], axis=2).max(axis=0)
    found = {f"peak_force_{names[i]}": float(peaks[i]) for i in outer_contacts(result)}
    for index, part in enumerate(result._parts):
        if part.body.mesh.bounded and "bodies/velocity" in result:
            speed = np.linalg.norm(result["bodies/velocity"][-1, index])
            found[f"rebound_speed_{part.body.name or 'body'}"] = float(speed)
    return found


def _of_cracks(result: Result) -> dict[str, float]:
    peaks = notable((result.summary or {}).get("cracks", {}))
    return {f"peak_{mode}_{name}": abs(found["peak"]) for name, mode, found in peaks}


def outcomes_of(results: Sequence[Result]) -> dict[str, list[float]]:
    """Each contact's largest force, and each bounded body's final speed, if there is contact.
    Then each crack's largest K.
    """
    levels = [_of_impacts(result) | _of_cracks(result) for result in results]
    shared = [name for name in levels[-1] if all(name in level for level in levels)]
    return {name: [level[name] for level in levels] for name in shared}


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
    limit = richardson(values, floor)
    reason = doubt(changes(values), floor)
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

    size = norm(finest)
    outcomes = outcomes_of(results)
    if exact is None:
        l2_error = [distance(result, finest) for result in results[:-1]]
        l2_steps = [math.nan, *(distance(*pair) for pair in pairwise(results[:-1]))]
        l2_steps.append(l2_error[-1])
        l2_error.append(math.nan)
    else:
        l2_error = l2_steps = [exact_error(result, exact) for result in results]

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

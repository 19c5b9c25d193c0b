"""The errors and orders of convergence of a refinement study, and how far to trust them.

A study solves one case on several levels, each with half the element size or step of the last.
Three things are compared between levels:

- the displacement, in the norm of L2 over time and over the boundary of all bodies;
- the work at the end time, which is the square of the paper's energy norm;
- the quantities of interest: peak contact forces, rebound speeds and peak stress intensity factors.

A study with a tolerance also compares the histories of the probes and of the contact forces.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.fracture.intensity import significant_peaks
from tdbem_mpi.io.result import Result, stored_run
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import WHOLE_BOUNDARY
from tdbem_mpi.mesh.proximity import closest_points
from tdbem_mpi.model.case import Field, field_at

_BATCH_SIZE = 200_000  # quadrature points times steps that are held at once, to bound the memory
# Gauss points in space and in time for the error against an exact solution. They differ, since a
# wave front puts a kink along the diagonal of a space-time cell, where equal rules have points.
_EXACT_ERROR_RULE = 8, 9
_ORDER_SPREAD = 0.2  # the last two orders of an asymptotic sequence differ by no more
_SLOWEST_ORDER = 0.25  # below this, extrapolation would amplify the last change over fivefold
_NOISE = 1e-10  # relative size of the changes that rounding and the solvers' tolerances explain
_SETTLED = 1e-6  # relative change of a force or a speed that is not worth extrapolating
# Fractions of the largest history of a kind. Below the first, a history is rounding error. Below
# the second, it vanishes if a level multiplies it by less than the third: an order of 1/3.
_NEGLIGIBLE_HISTORY = 1e-7
_SMALL_HISTORY = 0.1
_SHRINKING = 0.8
_NO_WORK = "The work is 0 on every level, so it shows nothing. Go by the L2 error."


def _segment_rule(points: int) -> tuple[Floats, Floats]:
    """Return the linear shape functions (points, 2) and weights of a Gauss rule on [0, 1].

    `points` is the number of Gauss points.
    """
    abscissas, weights = np.polynomial.legendre.leggauss(points)
    return np.stack([1 - abscissas, 1 + abscissas], axis=1) / 2, weights / 2


def _triangle_rule(points: int) -> tuple[Floats, Floats]:
    """Return the linear shape functions (count, 3) and weights of a rule on a triangle.

    It is about as accurate as a Gauss rule on a segment whose number of points is `points`.
    """
    from tdbem_mpi.bem.dim3.rules import LEVELS, make_rules  # a 2D study imports nothing of 3D

    rules = make_rules()
    level = min(points - 2, LEVELS - 1)
    rule = rules.points[2, level, : rules.sizes[2, level]]
    return rule[:, :3], rule[:, 3]


def _integrate(
    mesh: Mesh,
    time: Floats,
    nodal: Floats,
    gauss_points: tuple[int, int],
    integrand: Callable[[Floats, Floats, Floats], Floats],
) -> float:
    """Integrate integrand(u, x, t) over the mesh and over time.

    u interpolates `nodal` (times, nodes, d) linearly in space and time. `gauss_points` gives the
    size of the rule in space and in time.
    """
    d = mesh.dimension
    in_space, in_time = gauss_points
    time_shapes, time_weights = _segment_rule(in_time)
    shapes, weights = _segment_rule(in_space) if d == 2 else _triangle_rule(in_space)
    x = (shapes @ mesh.points[mesh.elements]).reshape(-1, d)
    dx = np.outer(mesh.measures, weights).ravel()
    rows = max(1, _BATCH_SIZE // len(x))
    total = 0.0
    for first in range(0, len(time) - 1, rows):
        t = time[first : first + rows + 1]
        u = (shapes @ nodal[first : first + rows + 1, mesh.elements]).reshape(len(t), -1, d)
        for (before, after), weight in zip(time_shapes, time_weights, strict=True):
            values = integrand(before * u[:-1] + after * u[1:], x, before * t[:-1] + after * t[1:])
            total += weight * float(np.diff(t) @ values @ dx)
    return total


def _squared_norm(mesh: Mesh, time: Floats, nodal: Floats) -> float:
    """Return the squared space-time L2 norm of a piecewise linear field (times, nodes, d)."""
    return _integrate(mesh, time, nodal, (2, 2), lambda u, x, t: (u**2).sum(axis=-1))


def l2_norm(result: Result) -> float:
    """Return the displacement's L2 norm, over time and the boundaries of all bodies."""
    squares = [
        _squared_norm(body.mesh, result.time, result.displacement[:, body.nodes])
        for body in stored_run(result).bodies
    ]
    return math.sqrt(sum(squares))


def _separated_nodes(mesh: Mesh) -> Floats:
    """Return the nodes, with the three that coincide at a crack mouth moved into their elements."""
    points = mesh.points.copy()
    elements, ends = np.nonzero(np.isin(mesh.elements, mesh.mouths))
    nodes = mesh.elements[elements, ends]
    neighbours = mesh.elements[elements, 1 - ends]
    points[nodes] += 1e-3 * (points[neighbours] - points[nodes])
    return points


def l2_distance(coarse: Result, fine: Result) -> float:
    """Return the L2 norm of the difference between the displacements on two meshes.

    The coarse displacement is interpolated onto the fine mesh, which is exact if the meshes are
    nested.
    """
    position = np.interp(fine.time, coarse.time, np.arange(len(coarse.time)))
    step = np.minimum(position.astype(int), len(coarse.time) - 2)
    fraction = (position - step)[:, None, None]
    total = 0.0
    for body, fine_body in zip(stored_run(coarse).bodies, stored_run(fine).bodies, strict=True):
        element, barycentric, _ = closest_points(body.mesh, _separated_nodes(fine_body.mesh))
        element_nodes = body.mesh.elements[element] + body.nodes.start
        terms = [
            coarse.displacement[:, nodes] * weights[:, None]
            for nodes, weights in zip(element_nodes.T, barycentric.T, strict=True)
        ]
        u = np.sum(terms, axis=0)
        difference = (1 - fraction) * u[step] + fraction * u[step + 1]
        difference -= fine.displacement[:, fine_body.nodes]
        total += _squared_norm(fine_body.mesh, fine.time, difference)
    return math.sqrt(total)


def _squared_error(exact: Sequence[Field], u: Floats, x: Floats, t: Floats) -> Floats:
    """Return |u - exact|^2 for `u` (times, points, d), at the points `x` and the times `t`."""
    errors = (u[..., k] - field_at(part, x, t[:, None]) for k, part in enumerate(exact))
    return np.asarray(sum(error**2 for error in errors))


def exact_error(result: Result, exact: Sequence[Sequence[Field]]) -> float:
    """Return the L2 error against each body's exact displacement (on a crack, its exact jump)."""
    total = 0.0
    for body, fields in zip(stored_run(result).bodies, exact, strict=True):
        nodal = result.displacement[:, body.nodes]
        integrand = partial(_squared_error, fields)
        total += _integrate(body.mesh, result.time, nodal, _EXACT_ERROR_RULE, integrand)
    return math.sqrt(total)


def orders(errors: Sequence[float], floor: float = 0.0) -> list[float]:
    """Return each level's observed order log2(e[k-1] / e[k]).

    It is NaN for the first level, and where an error is at or below `floor`.
    """
    return [math.nan] + [
        math.log2(coarse / fine) if coarse > floor and fine > floor else math.nan
        for coarse, fine in pairwise(errors)
    ]


def changes(values: Sequence[float]) -> list[float]:
    """Return each level's change v[k] - v[k-1] from the level before; NaN for the first."""
    return [math.nan] + [fine - coarse for coarse, fine in pairwise(values)]


def richardson(values: Sequence[float], floor: float = 0.0) -> float | None:
    """Return the limit of v = limit + C h^p through the last three levels' values.

    Return None if they do not fit that law, or if the last change is at or below `floor`.
    """
    if len(values) < 3:
        return None
    first, last = changes(values)[-2:]
    if abs(last) <= floor or first / last < 2**_SLOWEST_ORDER:
        return None
    return values[-1] + last / (first / last - 1)


def why_not_asymptotic(errors: Sequence[float], floor: float = 0.0) -> str | None:
    """Say why these errors, or signed changes, are not in the asymptotic range; else None.

    A last error at or below `floor` is rounding error, and gives None.
    """
    last = [error for error in errors if not math.isnan(error)][-3:]
    if last and abs(last[-1]) <= floor:
        return None
    if any(coarse * fine < 0 for coarse, fine in pairwise(last)):
        return "it does not change in one direction"
    observed = orders([abs(error) for error in last], floor)[1:]
    if not all(order >= _SLOWEST_ORDER for order in observed):
        return "it does not settle"
    if len(observed) < 2:
        return "there are too few levels to compare two orders"
    if abs(observed[1] - observed[0]) > _ORDER_SPREAD:
        return f"its last two orders are {observed[0]:.2f} and {observed[1]:.2f}"
    return None


def _impact_quantities(result: Result) -> dict[str, float]:
    """Return each contact's peak force and each bounded body's final speed, if there is contact."""
    run = stored_run(result)
    contacts = run.boundary_contacts
    if not contacts:
        return {}
    peaks = np.linalg.norm(result["contacts/force"], axis=2).max(axis=0)
    quantities = {f"peak_force_{run.contact_names[i]}": float(peaks[i]) for i in contacts}
    for body in run.bodies:
        if body.mesh.bounded and "bodies/velocity" in result:
            speed = np.linalg.norm(result["bodies/velocity"][-1, body.index])
            quantities[f"rebound_speed_{body.name or 'body'}"] = float(speed)
    return quantities


def _crack_quantities(result: Result) -> dict[str, float]:
    """Return each crack's peak stress intensity factors, for the modes that are not negligible."""
    peaks = significant_peaks((result.summary or {}).get("cracks", {}))
    return {f"peak_{mode}_{name}": abs(entry["peak"]) for name, mode, entry in peaks}


def _quantities_of_interest(results: Sequence[Result]) -> dict[str, list[float]]:
    """Return each level's peak forces, rebound speeds and peak stress intensity factors.

    A quantity is left out unless all levels have it.
    """
    levels = [_impact_quantities(result) | _crack_quantities(result) for result in results]
    names = [name for name in levels[-1] if all(name in level for level in levels)]
    return {name: [level[name] for level in levels] for name in names}


@dataclass(frozen=True)
class Convergence:
    """The table of a refinement study. A column has an entry for each level, or NaN for none."""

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
    quantities: dict[str, list[float]]  # peak forces, rebound speeds and peaks of K, by column
    history_changes: dict[str, list[float]] = field(default_factory=dict)  # by column


def _largest_element(result: Result) -> float:
    """Return the largest diameter of an element, leaving out absorbing layers."""
    diameters = []
    for body in stored_run(result).bodies:
        mesh = body.mesh
        if (
            mesh.rim.size and WHOLE_BOUNDARY in mesh.sides
        ):  # that side has no absorbing layer, and no cracks
            diameters.append(mesh.diameters[mesh.sides[WHOLE_BOUNDARY]])
            diameters.append(mesh.diameters[mesh.crack_elements])
        else:
            diameters.append(mesh.diameters)
    return float(np.concatenate(diameters).max())


def _asymptotic_note(name: str, errors: Sequence[float], floor: float) -> str:
    """Return the report's sentence on whether the named error is in its asymptotic range.

    An error at or below `floor` counts as rounding error.
    """
    if abs(errors[-1]) <= floor:
        return f"The {name} has converged to rounding error, so it has no order."
    if reason := why_not_asymptotic(errors, floor):
        return f"The {name} is not yet in its asymptotic range: {reason}. Add a level."
    return f"The {name} is in its asymptotic range."


def _extrapolation_note(name: str, values: Sequence[float]) -> str:
    """Return the report's sentence on the Richardson limit of a quantity of interest."""
    floor = _SETTLED * max(map(abs, values))
    if abs(values[-1] - values[-2]) <= floor:
        return f"{name}: settled at {values[-1]:.6g}."
    limit = richardson(values, floor)
    reason = why_not_asymptotic(changes(values), floor)
    if limit is None:
        last = f"{values[-1]:.6g} on the finest level, after a change of {changes(values)[-1]:.2g}"
        return f"{name}: {last}. It has no limit yet: {reason}."
    order = orders([abs(change) for change in changes(values)])[-1]
    note = f"{name}: extrapolates to {limit:.6g}, at order {order:.2f}."
    return f"{note} That is rough: {reason}." if reason else note


def measure_convergence(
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
        energy_reference = "the finest level, as there is no Richardson limit"
    else:
        energy_error = [abs(value - limit) for value in work]
        energy_reference = f"the Richardson limit {limit:.8g}"

    norm = l2_norm(finest)
    if exact is None:
        l2_error = [l2_distance(result, finest) for result in results[:-1]] + [math.nan]
        successive = [l2_distance(coarse, fine) for coarse, fine in pairwise(results[:-1])]
        l2_for_orders = [math.nan, *successive, l2_error[-2]]
    else:
        l2_error = [exact_error(result, exact) for result in results]
        l2_for_orders = l2_error

    quantities = _quantities_of_interest(results)
    notes = [
        f"Squared energy error: the work at t = {finest.time[-1]:g}, against {energy_reference}.",
        f"L2 error: against the {'finest level' if exact is None else 'exact solution'}."
        f" The displacement's own norm is {norm:.4g}.",
        _asymptotic_note("work", changes(work), work_floor) if work_floor else _NO_WORK,
        _asymptotic_note("L2 error", l2_for_orders, _NOISE * norm),
        *(_extrapolation_note(name, values) for name, values in quantities.items()),
    ]
    return Convergence(
        h=[_largest_element(result) for result in results],
        dt=[float(result.time[1] - result.time[0]) for result in results],
        elements=[len(result.elements) for result in results],
        steps=[len(result.time) - 1 for result in results],
        work=work,
        energy_error=energy_error,
        energy_order=orders([abs(change) for change in changes(work)], work_floor),
        l2_error=l2_error,
        l2_order=orders(l2_for_orders, _NOISE * norm),
        notes=notes,
        quantities=quantities,
    )


def _scale(coarse: float, fine: float, largest: float) -> float:
    """Return the size against which the change of a history is measured.

    That is its size on the `fine` level. But a history whose exact value is 0 shrinks from the
    `coarse` level on and never settles, so it is measured against the `largest` of its kind.
    """
    negligible = fine <= _NEGLIGIBLE_HISTORY * largest
    vanishing = fine < _SMALL_HISTORY * largest and fine < _SHRINKING * coarse
    return float((largest if negligible or vanishing else fine) or 1)


def _probe_changes(coarse: Result, fine: Result) -> dict[str, float]:
    """Return each probe's largest change between two levels, over its largest displacement."""
    largest = float(stored_run(fine).largest_displacement.max())
    relative = {}
    for name, history in fine.probes.items():
        before = [np.interp(fine.time, coarse.time, part) for part in coarse.probes[name].T]
        change = np.linalg.norm(history - np.transpose(before), axis=1).max()
        sizes = [np.linalg.norm(each, axis=1).max() for each in (coarse.probes[name], history)]
        relative[f"change_probe_{name}"] = float(change / _scale(sizes[0], sizes[1], largest))
    return relative


def _force_changes(coarse: Result, fine: Result) -> dict[str, float]:
    """Return the relative change of each contact's force between two levels.

    It is the larger of the changes of the peak and of the history. The history's is a mean over
    time, since the largest difference at a jump would never fall. Forces that cancel, as around a
    press fit, are measured against the peak pressure times the area.
    """
    before = coarse["contacts/force"][1:]
    after = fine["contacts/force"][1:]
    means = after.reshape(len(before), len(after) // len(before), *after.shape[1:]).mean(axis=1)
    differences = np.linalg.norm(means - before, axis=2).mean(axis=0)
    largest = float((fine["contacts/peak_pressure"] * fine["contacts/area"]).max(initial=0))
    relative = {}
    for index, name in enumerate(stored_run(fine).contact_names):
        old = np.linalg.norm(before[:, index], axis=1)
        new = np.linalg.norm(after[:, index], axis=1)
        scale = _scale(old.max(), new.max(), largest)
        mean = new.mean() if scale == new.max() else scale
        of_peak = abs(new.max() - old.max()) / scale
        relative[f"change_force_{name}"] = float(max(of_peak, differences[index] / mean))
    return relative


def history_changes(coarse: Result, fine: Result) -> dict[str, float]:
    """Return the relative change of each probe and contact force between two levels, by column."""
    return _probe_changes(coarse, fine) | _force_changes(coarse, fine)


def with_tolerance(
    study: Convergence, results: Sequence[Result], tolerance: float
) -> tuple[Convergence, bool]:
    """Add the changes of the histories to the `study` of these levels, and its verdict as a note.

    Also return whether the last level's changes are all below the `tolerance`.
    """
    levels = [history_changes(coarse, fine) for coarse, fine in pairwise(results)]
    last = levels[-1]
    columns = {name: [math.nan, *(level[name] for level in levels)] for name in last}
    worst = max(last, key=last.__getitem__)
    settled = last[worst] < tolerance
    verdict = (
        f"The tolerance of {tolerance:g} is {'met' if settled else 'not met'}: the largest change"
        f" from level {len(levels) - 1} to {len(levels)} is {last[worst]:.3g}, in {worst}."
    )
    return replace(study, notes=[*study.notes, verdict], history_changes=columns), settled

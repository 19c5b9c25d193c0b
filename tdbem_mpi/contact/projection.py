"""Uzawa's projection onto the Coulomb cone, and its derivative.

The multipliers of a step are tractions (constraints, components): the pressure, and with friction
the shear along each tangent. Their conjugates y, of the same shape, are the gap and then the slip:

    y = free + compliance @ traction.

The tractions obey the contact law if and only if, for any rate (step length) r > 0,

    traction = project(traction - r y).

Uzawa's iteration repeats this map, and Newton's method solves it with its derivative. The kernels
serve every law through the parameters of a `FrictionCone`; see laws.py.
"""

import math

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.laws import FrictionCone
from tdbem_mpi.runtime.compiled import inlined, inner, kernel


@inlined
def tangential_norm(vector: Floats) -> float:
    """Return the length of a vector without its first component: the shear, or the slip."""
    square = 0.0
    for a in range(1, vector.size):
        square += vector[a] ** 2
    return math.sqrt(square)


@inlined
def limit_shear(traction: Floats, bound: float) -> None:
    """Scale the shear of one traction down to the length `bound`, in place, if it is longer."""
    shear = tangential_norm(traction)
    if shear > bound:
        for a in range(1, traction.size):
            traction[a] = traction[a] / shear * bound


@inlined
def friction_coefficient(cone: FrictionCone, i: int, y: Floats, pressure: float) -> float:
    """Return Coulomb's coefficient at constraint i, whose gap and slip in the step are `y`."""
    if not cone.slope.size:
        return float(cone.coefficient[i])
    slope = cone.slope[i]
    if slope * pressure > cone.max_weakening[i]:
        slope = cone.max_weakening[i] / pressure
    return float(max(cone.coefficient[i] - slope * tangential_norm(y), cone.floor[i]))


@inner
def _uzawa_projection(
    traction: Floats, y: Floats, rates: Floats, cone: FrictionCone, out: Floats
) -> None:
    for i in range(len(traction)):
        for a in range(traction.shape[1]):
            out[i, a] = traction[i, a] - rates[i, a] * y[i, a]
        out[i, 0] = max(out[i, 0], 0.0)
        coefficient = friction_coefficient(cone, i, y[i], out[i, 0])
        limit_shear(out[i], coefficient * out[i, 0] + cone.tresca[i])


@kernel
def uzawa_projection(traction: Floats, y: Floats, rates: Floats, cone: FrictionCone) -> Floats:
    """Return Uzawa's update project(traction - rates y), with the friction for the slips in `y`.

    All arrays are (constraints, components).
    """
    projected = np.empty(traction.shape)
    _uzawa_projection(traction, y, rates, cone, projected)
    return projected


@inner
def shear_bound(
    cone: FrictionCone, i: int, trial: Floats, rate: float
) -> tuple[float, float, float]:
    """Return the bound on the shear at constraint i, and two derivatives of that bound.

    `trial` is traction - rate * y, before projection. The derivatives are with respect to its
    pressure and to the magnitude of its shear.

    At a solution a point slips by (trial shear - bound) / rate. So a coefficient that depends on
    the slip can be solved for from the trial alone.
    """
    pressure = max(trial[0], 0.0)
    shear = tangential_norm(trial)
    bound = cone.coefficient[i] * pressure + cone.tresca[i]
    if shear <= bound or not cone.slope.size or not cone.slope[i] * pressure:
        return bound, cone.coefficient[i], 0.0
    weakening = cone.slope[i] * pressure
    gain = min(weakening, cone.max_weakening[i]) / rate
    bound = (bound - gain * shear) / (1 - gain)
    if gain < 1 and bound > cone.floor[i] * pressure:
        by_pressure = cone.coefficient[i] if weakening > cone.max_weakening[i] else bound / pressure
        return bound, by_pressure / (1 - gain), -gain / (1 - gain)
    return cone.floor[i] * pressure, cone.floor[i], 0.0


@kernel
def linearise_projection(
    traction: Floats, y: Floats, rates: Floats, cone: FrictionCone
) -> tuple[Floats, Floats, Floats, Ints, float, float]:
    """Project the trial = traction - rates y onto the cone, and differentiate the projection P.

    `rates` is (constraints,). Return, in this order:
    P(trial), as (constraints, components);
    its derivative P', as (constraints, components, components);
    P(trial) - P' trial, the constant term of the linearisation;
    a code for each constraint's state: open or closed, sticking or slipping, and in which sense;
    the largest entry of the residual |traction - P(trial)|, and the largest of |P(trial)|.
    """
    count, components = traction.shape
    projected = np.empty(traction.shape)
    constant = np.empty(traction.shape)
    derivative = np.zeros((count, components, components))
    states = np.empty(count, np.int64)
    error = 0.0
    largest = 0.0
    for i in range(count):
        p = projected[i]
        for a in range(components):
            p[a] = traction[i, a] - rates[i] * y[i, a]
        if p[0] > 0:
            derivative[i, 0, 0] = 1.0
        shear = tangential_norm(p)
        bound, by_pressure, by_shear = shear_bound(cone, i, p, rates[i])
        p[0] = max(p[0], 0.0)
        limit_shear(p, bound)
        # Bit 0: closed. Bit 1: the bound falls with the slip. Then two bits for each tangent.
        states[i] = (p[0] > 0) + 2 * (by_shear < 0)
        if shear < bound:  # it sticks
            for a in range(1, components):
                derivative[i, a, a] = 1.0
        elif bound > 0:  # it slips: the shear may rotate, but grows only with its bound
            for a in range(1, components):
                states[i] += (1 if p[a] > 0 else 2) << (2 * a)
                derivative[i, a, 0] = derivative[i, 0, 0] * by_pressure * (p[a] / bound)
                for b in range(1, components):
                    along = (p[a] / bound) * (p[b] / bound)
                    derivative[i, a, b] = bound / shear * ((a == b) - along) + by_shear * along
        for a in range(components):
            constant[i, a] = p[a]
            for b in range(components):
                constant[i, a] -= derivative[i, a, b] * (traction[i, b] - rates[i] * y[i, b])
            difference = abs(traction[i, a] - p[a]) + 0 * y[i, a]  # NaN if y is not finite
            if not difference <= error:
                error = difference
            largest = max(largest, abs(p[a]))
    return projected, derivative, constant, states, error, largest

"""The shells against a plain quadrature of u = V psi - K u, on data as rough as data can be."""

import re

import numpy as np
import pytest
from exact_results import MATERIAL, make_result, polygon
from mpi4py import MPI
from numba.extending import is_jitted

from tdbem_mpi.io.result import stored_run
from tdbem_mpi.post.interior import kernels_2d
from tdbem_mpi.post.interior.fields import representation_fields

STEP = 0.1
STEPS = 12
MESH = polygon(0.3, [(0, 0), (0.6, 0), (0.1, 0.5)])
TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


def responses(order, time, r):
    """F_P + F_S, D_P - D_S, and e_k / c^(k-1) for both waves."""
    waves = []
    for c in (MATERIAL.cp, MATERIAL.cs):
        big = np.maximum(c * time, r)
        q = np.sqrt(big**2 - r**2)
        log = np.log((big + q) / r)
        if order == 1:
            f, d, e = log, big * q / r**2, 0  # this e is not used
        elif order == 2:
            f = big * log - q
            d = q**3 / (3 * r**2)
            e = q / r
        else:
            f = (big**2 / 2 + r**2 / 4) * log - 3 * big * q / 4
            d = big * q * (2 * big**2 - 5 * r**2) / (24 * r**2) + r**2 * log / 8
            e = (big * q - r**2 * log) / (2 * r)
        waves.append((f / c ** (order + 1), d / c ** (order + 1), e / c ** (order - 1)))
    (fp, dp, ep), (fs, ds, es) = waves
    return fp + fs, dp - ds, ep, es


def plain_displacement(x, time, u, psi, integrals=0):
    """At any time, or its time integral, by the midpoint rule on 4000 pieces of each element."""
    s = (np.arange(4000)[:, None] + 0.5) / 4000
    total = np.zeros(2)
    rho = MATERIAL.density
    jumps = np.diff(psi, axis=0)  # steps in traction and ramps in displacement start at each time
    ramps = np.diff(np.diff(u, axis=0), axis=0, prepend=0) / STEP
    for k, (a, b) in enumerate(MESH.elements):
        z = x - (1 - s) * MESH.points[a] - s * MESH.points[b]
        r = np.hypot(*z.T)[:, None]
        e = z / r
        length = MESH.lengths[k]
        for m in range(STEPS):
            traction = (1 - s) * jumps[m, k, 0] + s * jumps[m, k, 1]
            slope = -2 * rho * MATERIAL.cs**2 * TURN @ (ramps[m, b] - ramps[m, a]) / length
            for order, force in ((1, traction), (2, slope)):
                f, d, ep, es = responses(order + integrals, time - m * STEP, r)
                mirrored = 2 * e * (e * force).sum(axis=1, keepdims=True) - force
                total += length * (f * force + d * mirrored).mean(axis=0) / (4 * np.pi * rho)
            ramp = (1 - s) * ramps[m, a] + s * ramps[m, b]
            normal = ramp @ MESH.normals[k, :, None]
            tangent = ramp @ MESH.tangents[k, :, None]
            double = ep * normal * e + es * tangent * (e @ TURN.T)
            total -= length * double.mean(axis=0) / (2 * np.pi)
    return total


def plain_fields(point, u, psi):
    """Displacement, velocity and stress at step 10, the last two by differences."""
    times = STEP * np.array([9.5, 10, 10.5])
    before, now, after = (plain_displacement(point, t, u, psi) for t in times)
    shifts = 1e-4 * np.eye(2)
    gradient = [
        (step_mean(point + shift, u, psi) - step_mean(point - shift, u, psi)) / 2e-4
        for shift in shifts
    ]
    strain = (gradient + np.transpose(gradient)) / 2
    lame = MATERIAL.cp**2 - 2 * MATERIAL.cs**2
    stress = MATERIAL.density * (2 * MATERIAL.cs**2 * strain + lame * np.trace(strain) * np.eye(2))
    return now, (after - before) / STEP, stress[[0, 1, 0], [0, 1, 1]]


def step_mean(point, u, psi):
    before, after = (plain_displacement(point, n * STEP, u, psi, 1) for n in (9.5, 10.5))
    return (after - before) / STEP


@pytest.mark.parametrize("point", [(0.2, 0.2), (0.33, 0.02)])
def test_white_noise_on_the_boundary(point, monkeypatch):
    """Within 1% even of such data, and closer still with thinner shells."""
    random = np.random.default_rng(1)
    count = len(MESH.points)
    u = 0.05 * random.normal(size=(STEPS + 1, count, 2))
    psi = random.normal(size=(STEPS + 1, count, 2, 2))
    u[0] = psi[0] = 0
    result = make_result(STEP * np.arange(STEPS + 1), (MESH, MATERIAL, u, psi, {}))
    expected = plain_fields(np.array(point), u, psi)
    speed = np.diff(u, axis=0).std() / STEP
    scales = u.std(), speed, MATERIAL.density * MATERIAL.cp * speed
    for width, tolerance in ((kernels_2d.SHELL_WIDTH, 1e-2), (kernels_2d.SHELL_WIDTH / 16, 1e-3)):
        monkeypatch.setattr(kernels_2d, "SHELL_WIDTH", width)
        at = np.array([point])
        steps = np.array([10])
        found = representation_fields(
            result, stored_run(result).bodies[0], at, steps, MPI.COMM_SELF
        ).values()
        for values, exact, scale in zip(found, expected, scales, strict=True):
            np.testing.assert_allclose(values[0, 0], exact, atol=tolerance * scale)


def test_every_cached_kernel_is_named_after_the_digest_of_its_imports():
    """Otherwise numba would load stale code after a change in an imported file."""
    kernels = [value for value in vars(kernels_2d).values() if is_jitted(value)]
    cached = [each.py_func for each in kernels if each.stats.cache_path]
    assert kernels_2d.integrate_element.py_func in cached
    for function in cached:
        assert re.fullmatch(function.__name__ + "_[0-9a-f]+", function.__qualname__)

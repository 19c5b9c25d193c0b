"""Stress and velocity on the boundary and just under it."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from exact_results import HOLE, MATERIAL, SQUARE, PlaneWave, make_result, polygon, wave_result
from mpi4py import MPI
from small_runs import BAR, CASES, block, solved

from tdbem_mpi import interior_fields, load_case, solve
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.post.boundary_fields import surface_stress
from tdbem_mpi.post.interior.probes import probe_fields

DATA = Path(__file__).parents[2] / "data"


def run(case, overrides=None):
    return solve(load_case(case, overrides), comm=MPI.COMM_SELF)


def uneven_circle(count):
    s = 2 * np.pi * np.arange(count) / count
    angle = s + 0.3 * np.sin(s)
    nodes = np.arange(count)
    points = 0.5 + 0.5 * np.c_[np.cos(angle), np.sin(angle)]
    return Mesh(points, np.c_[nodes, np.roll(nodes, -1)], {})


def wave_errors(mesh, points, step):
    """The largest errors of velocity and stress, over their largest values."""
    wave = PlaneWave("S", rise=1.0)
    fields = interior_fields(wave_result(mesh, wave, step, round(3 / step)), points)
    pairs = zip((fields.velocity, fields.stress), wave.fields(points, fields.time)[1:], strict=True)
    return np.array([abs(found - exact).max() / abs(exact).max() for found, exact in pairs])


def test_second_order_on_a_curve_with_uneven_elements():
    meshes = {n: uneven_circle(n) for n in (48, 96)}
    coarse, fine = (wave_errors(mesh, mesh.points, 1 / n) for n, mesh in meshes.items())
    assert (np.log2(coarse / fine) > 1.8).all()
    assert fine.max() < 5e-3


def test_second_order_at_corners():
    corners = np.array([*SQUARE[1:], *HOLE])
    coarse, fine = (wave_errors(polygon(h, SQUARE, HOLE), corners, h / 2) for h in (0.05, 0.025))
    assert (np.log2(coarse / fine) > 1.8).all()


def test_no_depth_is_worse_than_the_boundary_under_a_node_or_in_a_corner():
    depths = 0.05 * np.array([0, 1e-8, 1e-4, 1e-2, 0.1, 0.3, 0.5, 1])
    points = [(0.5, d) for d in depths] + [(1 - d, 1 - d) for d in depths]
    points += [(0.6 + d, 0.6 + d) for d in depths]
    assert wave_errors(polygon(0.05, SQUARE, HOLE), points, 0.025).max() < 0.015


def test_a_rotating_body_has_no_stress():
    mesh = uneven_circle(12)
    time = 0.1 * np.arange(4)
    u = time[:, None, None] * mesh.points[:, ::-1] * [-1, 1]
    result = make_result(time, (mesh, MATERIAL, u, np.zeros((4, 12, 1, 2)), {}))
    assert abs(interior_fields(result, mesh.points).stress).max() < 1e-13


@pytest.mark.parametrize("d", [2, 3])
def test_hookes_law_is_recovered_in_any_dimension(d):
    random = np.random.default_rng(3)
    strain = random.normal(size=(d, d))
    normal = random.normal(size=d)
    strain = strain + strain.T
    normal = normal / np.linalg.norm(normal)
    mu, lam = MATERIAL.density * np.array([MATERIAL.cs**2, MATERIAL.cp**2 - 2 * MATERIAL.cs**2])
    stress = 2 * mu * strain + lam * np.trace(strain) * np.eye(d)
    within = np.eye(d) - np.outer(normal, normal)
    found = surface_stress(within @ strain @ within, stress @ normal, normal, MATERIAL)
    np.testing.assert_allclose(found, stress, atol=1e-12)


@pytest.mark.parametrize("round_hole", [False, True])
def test_kirsch_at_the_rim_and_just_inside(round_hole):
    case = tomllib.loads((DATA / "rim-stress.toml").read_text())
    if round_hole:
        case["geometry"]["holes"] = [{"center": [0, 0], "radius": 0.01}]
    result = run(case)
    hoop = probe_fields(result, np.array([len(result.time) - 1]), MPI.COMM_SELF).stress[0, :, 1]
    ratio = 0.01 / result["probes/at"][:, 0]
    kirsch = 1e8 * (1 + ratio**2 / 2 + 1.5 * ratio**4) * 3.03 / 3  # Heywood's finite width
    np.testing.assert_allclose(hoop, kirsch, rtol=0.01)


def test_hertz_on_and_under_both_surfaces():
    """The reference values are from `scripts/fem_baseline.py hertz 40`."""
    result = run("hertz-impact", {"time.end": 6.5e-6})
    step = result["contacts/force"][:, 0, 1].argmax()
    pressure = 696.3e6
    half_width = 2 * 66.0e3 / (np.pi * pressure)
    z = np.array([0, 0.02, 0.1, 0.7, 2])
    root = np.hypot(1, z)
    exact = -pressure * np.c_[(1 + 2 * z**2) / root - 2 * z, 1 / root, 0 * z]
    for body, sign in (("cylinder", 1), ("ground", -1)):
        points = np.c_[0 * z, sign * half_width * z]
        stress = interior_fields(result, points, body=body, steps=[step]).stress[0]
        np.testing.assert_allclose(stress, exact, atol=0.02 * pressure)


def test_the_stress_rotates_with_a_curve_between_its_nodes():
    result = solved("cavity")
    points = np.linspace(*result.points[:2], 5)
    equivalent = interior_fields(result, points, steps=[-1]).von_mises
    assert np.ptp(equivalent) < 1e-3 * equivalent.mean()


def test_the_true_curve_between_two_nodes_is_on_the_boundary():
    angle = np.array([0.1, 0.26, 2.0])
    result = wave_result(uneven_circle(48), PlaneWave(), 0.1, 20)
    on_circle = 0.5 + 0.5 * np.c_[np.cos(angle), np.sin(angle)]
    exact = PlaneWave().fields(on_circle, [2.0])[2]
    found = interior_fields(result, on_circle, steps=[-1]).stress
    np.testing.assert_allclose(found, exact, atol=0.01 * abs(exact).max())


@pytest.mark.parametrize("free", ["zero", "solved"])
def test_long_steps_give_the_applied_traction(free):
    case = {
        "material": BAR,
        "geometry": block(0, 1, 1, 0.25),
        "time": {"end": 20, "step": 5},
        "method": {"free_traction": free},
        "boundary": [{"on": "top", "pressure": "1e-3 * x"}, {"on": "top", "traction": [2e-3, 0]}],
    }
    top, side = interior_fields(run(case), [(0.4, 1), (0, 0.4)], steps=[2]).stress[0]
    np.testing.assert_allclose(top[1:], [-4e-4, 2e-3], rtol=1e-5)
    np.testing.assert_allclose(side[::2], 0, atol=1e-15)


def test_a_load_that_the_result_does_not_hold_comes_from_the_solved_traction():
    case = CASES["cavity"] | {"boundary": [{"on": "boundary", "pressure": lambda t: 1e-3 + 0 * t}]}
    found = interior_fields(
        run(case, {"geometry.elements": 32, "time.step": 0.1}), (1, 0), steps=[-1]
    ).stress
    assert found[0, 0, 0] == pytest.approx(-1e-3, rel=0.02)


def test_contact_presses_on_the_side_that_faces_it():
    result = run(CASES["impact"], {"contact.0.on": "boundary"})
    fields = interior_fields(result, [(0.25, 0), (0.01, 0), (0, 0.01), (0.25, 1)], steps=[0, 16])
    np.testing.assert_allclose(fields.stress[1, :3], [[0, -2e-3, 0]] * 3, atol=1e-4)
    np.testing.assert_allclose(fields.velocity[:, [0, 3], 1], [[-1e-3] * 2, [0, -1e-3]], atol=3e-5)


def test_a_side_is_free_until_another_body_presses_on_it():
    result = run(CASES["pair"], {"bodies.a.motion.velocity": [2e-4, 0]})
    stress = interior_fields(result, (1.0001, 0.25), body="b").stress[:, 0]
    assert not stress[:3, ::2].any()
    assert stress[-1, 0] < -1e-4


def test_a_start_from_equilibrium_has_its_stress_at_once():
    loads = [{"on": "bottom", "displacement": [0, 0]}, {"on": "top", "pressure": 1e-3}]
    time = {"end": 0.5, "start": "equilibrium"}
    case = {"material": BAR, "geometry": block(0, 1, 1, 0.25), "time": time, "boundary": loads}
    fields = interior_fields(run(case), [(0, 0.5), (1e-6, 0.5), (0.5, 1), (0.5, 1e-3), (1, 0)])
    assert abs(fields.stress - [0, -1e-3, 0]).max() < 1e-5
    assert abs(fields.velocity).max() < 1e-6


def test_both_sides_of_a_contact_between_bodies():
    result = solved("pair")
    a = interior_fields(result, (1, 0.25), body="a", steps=[4]).stress[0, 0, 0]
    b = interior_fields(result, (1.0001, 0.25), body="b", steps=[4]).stress[0, 0, 0]
    assert [a, b] == pytest.approx([-1e-3, -1e-3], rel=0.05)

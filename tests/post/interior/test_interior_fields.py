"""Interior fields from exact boundary data."""

from dataclasses import replace

import numpy as np
import pytest
from exact_results import (
    HOLE,
    MATERIAL,
    SQUARE,
    PlaneWave,
    boundary_data,
    make_result,
    polygon,
    wave_result,
)
from mpi4py import MPI

from tdbem_mpi.errors import CaseError
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import Material
from tdbem_mpi.post.interior import interior_fields
from tdbem_mpi.post.stress import von_mises

NAMES = ("displacement", "velocity", "stress")


def errors(fields, wave, points):
    """The largest error of each field, over its largest value."""
    exact = wave.fields(points, fields.time)
    pairs = zip(NAMES, exact, strict=True)
    return np.array([abs(getattr(fields, name) - e).max() / abs(e).max() for name, e in pairs])


def assert_same(fields, expected, tolerance=1e-11):
    for name in (*NAMES, "von_mises"):
        values = getattr(expected, name)
        assert abs(getattr(fields, name) - values).max() <= tolerance * abs(values).max()


@pytest.mark.parametrize("kind", ["P", "S"])
@pytest.mark.parametrize("degree", [0, 1])
def test_oblique_plane_wave_also_at_a_tenth_of_an_element(kind, degree):
    h = 0.025
    wave = PlaneWave(kind, rise=1.0)
    points = [(0.5, 0.5), (0.5, h / 10), (0.5125, h / 10), (1 - h / 10, 1 - h / 10)]
    fields = interior_fields(wave_result(polygon(h, SQUARE), wave, h / 2, 160, degree), points)
    assert (errors(fields, wave, points) < [1e-3, 5e-3, 2e-2]).all()


def test_second_order_away_from_the_boundary():
    wave = PlaneWave("S", rise=1.0)
    points = [(0.5, 0.5), (0.3, 0.7)]
    results = [wave_result(polygon(1 / n, SQUARE), wave, 0.5 / n, 4 * n, 1) for n in (10, 20)]
    coarse, fine = (errors(interior_fields(r, points), wave, points) for r in results)
    assert (np.log2(coarse / fine) > 1.8).all()


def test_uniform_stress_after_a_long_time_and_close_to_the_boundary():
    """By then the displacement is thousands of times the strain across the body."""
    wave = PlaneWave("S")
    points = [(0.5, 0.5), (0.5, 2.5e-2), (0.6, 2.5e-4)]
    result = wave_result(polygon(0.25, SQUARE), wave, 0.25, 20_000)
    fields = interior_fields(result, points, steps=[-1])
    assert (errors(fields, wave, points) < [1e-8, 1e-5, 1e-3]).all()


def test_body_with_a_hole():
    wave = PlaneWave(rise=1.0)
    points = [(0.2, 0.45), (0.605, 0.5), (0.8, 0.8)]
    fields = interior_fields(wave_result(polygon(0.05, SQUARE, HOLE), wave, 0.025, 80), points)
    assert (errors(fields, wave, points) < [1e-3, 5e-3, 2e-2]).all()


def test_a_wave_passing_through_a_hole_radiates_nothing():
    wave = PlaneWave(rise=1.0)
    result = wave_result(polygon(0.03, HOLE, bounded=False), wave, 0.015, 150)
    fields = interior_fields(result, [(0.45, 0.2), (0.61, 0.61), (2.0, -1.0)])
    for name, exact in zip(NAMES, wave.fields([(0.45, 0.45)], result.time), strict=True):
        assert abs(getattr(fields, name)).max() < 5e-3 * abs(exact).max()


def test_half_plane_before_waves_come_from_the_ends():
    x = np.linspace(-2, 2, 41)
    mesh = Mesh(np.c_[x, 0 * x], np.c_[:40, 1:41], {}, bounded=False)
    wave = PlaneWave("S", angle=np.pi / 2)
    points = [(0.0, 0.3), (0.13, 0.01)]
    result = wave_result(mesh, wave, 0.02, 40)
    fields = interior_fields(result, points, steps=range(40))
    assert (errors(fields, wave, points) < [2e-3, 5e-3, 5e-3]).all()
    with pytest.raises(CaseError, match="outside the body"):
        interior_fields(result, [(0.0, -0.3)])


@pytest.fixture(scope="module")
def two_bodies():
    time = 0.05 * np.arange(41)
    bodies = []
    waves = PlaneWave(rise=1.0), PlaneWave("S", 0.0, 1.0, Material(7, 3, 2, "stress"), (1, 0))
    for name, wave in zip("ab", waves, strict=True):
        mesh = polygon(0.1, np.add(SQUARE, wave.origin))
        bodies.append((mesh, wave.material, *boundary_data(mesh, wave, time), {"name": name}))
    return make_result(time, *bodies), waves


def test_each_point_finds_its_body(two_bodies):
    result, waves = two_bodies
    points = [(1.5, 0.5), (0.5, 0.5)]
    both = interior_fields(result, points)
    for i, (body, wave) in enumerate(zip(("b", 0), waves[::-1], strict=True)):
        one = interior_fields(result, points[i], body=body)
        assert errors(one, wave, [points[i]]).max() < 1e-2
        np.testing.assert_array_equal(both.von_mises[:, i], one.von_mises[:, 0])


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ([(0.5, 0.5), (3, 0.5)], {}, r"points\[1\]: \(3, 0.5\) lies outside every body"),
        ([(0.5, 0.5)], {"body": "b"}, "outside the body"),
        ([(0.5, 1.0001)], {}, "outside every body"),
        ([(0.5, np.nan)], {}, "finite"),
        ([0.5, 0.5, 0.5], {}, "finite"),
        ("middle", {}, "finite"),
        ([(0.5, 0.5)], {"body": "c"}, r"no body 'c'. Choose from 0 \(a\), 1 \(b\)"),
        ([(0.5, 0.5)], {"steps": [41]}, "from 0 to 40"),
        ([(0.5, 0.5)], {"steps": [0.5]}, "whole numbers"),
    ],
)
def test_refusals(two_bodies, points, options, message):
    with pytest.raises(CaseError, match=message):
        interior_fields(two_bodies[0], points, **options)


def test_nothing_asked_gives_empty_arrays(two_bodies):
    assert interior_fields(two_bodies[0], []).stress.shape == (41, 0, 3)
    assert interior_fields(two_bodies[0], [(0.5, 0.5)], steps=[]).velocity.shape == (0, 1, 2)


def test_selected_times_match_the_whole_history():
    result = wave_result(polygon(0.25, SQUARE), PlaneWave(), 0.1, 120)
    points = [(0.4, 0.02)]
    steps = [120, 3, 0, 17, 3]
    whole, few = (interior_fields(result, points, steps=s) for s in (None, steps))
    assert_same(few, replace(whole, **{k: v[steps] for k, v in vars(whole).items()}))


def test_rigid_body_motion_has_no_stress():
    mesh = polygon(0.25, SQUARE)
    time = 0.1 * np.arange(9)
    rigid_body_motion = time[:, None] * [3, 0] + time[:, None] ** 2 / 2 * [0, -10]
    u = np.repeat(rigid_body_motion[:, None], 16, axis=1)
    motion = {"velocity": [3, 0], "gravity": [0, -10]}
    result = make_result(time, (mesh, MATERIAL, u, np.zeros((9, 16, 1, 2)), motion))
    fields = interior_fields(result, [(0.3, 0.4)])
    np.testing.assert_allclose(fields.displacement[:, 0], rigid_body_motion, atol=1e-12)
    np.testing.assert_allclose(fields.velocity[:, 0], [3, 0] + time[:, None] * [0, -10], atol=1e-12)
    assert abs(fields.stress).max() < 1e-12


def test_units_and_position_do_not_matter():
    mesh = polygon(0.25, SQUARE)
    time = 0.1 * np.arange(16)
    points = np.array([(0.4, 0.03)])
    u, traction = boundary_data(mesh, PlaneWave(), time)
    plain = interior_fields(make_result(time, (mesh, MATERIAL, u, traction, {})), points)
    metre = 1e-3
    second = 4e-7
    density = 5000.0
    shift = np.array([40.0, -7.0])
    speed = metre / second
    pascal = density * speed**2
    steel = Material(density * MATERIAL.density, speed * MATERIAL.cp, speed * MATERIAL.cs)
    moved = replace(mesh, points=metre * mesh.points + shift)
    result = make_result(second * time, (moved, steel, metre * u, pascal * traction, {}))
    units = {"displacement": metre, "velocity": speed, "stress": pascal, "von_mises": pascal}
    expected = replace(plain, **{k: unit * getattr(plain, k) for k, unit in units.items()})
    assert_same(interior_fields(result, metre * points + shift), expected, 1e-8)


def test_von_mises_of_uniaxial_stress_and_shear():
    stress, quarter = np.array([[2.0, 0, 0], [0, 0, 1.0]]), Material(1, 3**0.5, 1)  # nu = 1/4
    np.testing.assert_allclose(von_mises(stress, quarter), [13**0.5 / 2, 3**0.5])
    np.testing.assert_allclose(von_mises(stress, replace(quarter, plane="stress")), [2, 3**0.5])


@pytest.mark.mpi
def test_ranks_agree(two_bodies):
    points = [(0.5, 0.01), (1.2, 0.7), (0.3, 0.3)]
    alone = interior_fields(two_bodies[0], points, comm=MPI.COMM_SELF)
    assert_same(interior_fields(two_bodies[0], points), alone)


@pytest.mark.mpi
def test_ranks_without_an_element():
    mesh = Mesh(np.array([(0.0, 0), (1, 0)]), np.array([(0, 1)]), {}, bounded=False)
    result = wave_result(mesh, PlaneWave(), 0.1, 10)
    alone = interior_fields(result, [(0.5, 0.2)], comm=MPI.COMM_SELF)
    assert_same(interior_fields(result, [(0.5, 0.2)]), alone)

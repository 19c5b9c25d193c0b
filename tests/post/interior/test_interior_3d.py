"""Fields in and on bodies of three dimensions, against exact solutions."""

from dataclasses import replace

import numpy as np
import pytest
from exact_results import MATERIAL
from exact_solids import Cavity, Wave, block, exact_result, hooke, meshed, solid_result
from mpi4py import MPI
from small_solids import CASES, STEEL, solved

from tdbem_mpi import CaseError, interior_fields, solve
from tdbem_mpi.post.interior.energy import energy_balance
from tdbem_mpi.post.interior.grids import Cut, cut_grid, tetrahedron_grid
from tdbem_mpi.post.stress import as_tensors

INSIDE = np.random.default_rng(0).uniform(0.25, 0.75, (6, 3))


def errors(result, solution, points, steps):
    """The largest error of the displacement, velocity and stress, over their largest values."""
    fields = interior_fields(result, points, steps=steps)
    found = fields.displacement, fields.velocity, fields.stress
    exact = solution.fields(points, fields.time)
    return np.array([abs(a - b).max() / abs(b).max() for a, b in zip(found, exact, strict=True)])


@pytest.mark.parametrize("kind", "PS")
def test_a_plane_wave_converges_at_second_order_right_up_to_the_boundary(kind):
    wave = Wave(kind)
    found = []
    for n in (4, 8):
        result = exact_result(block(1 / n), wave, 0.5 / n, 5 * n)
        steps = np.arange(10) * n // 2
        shallow = np.column_stack([INSIDE[:, :2], np.r_[0, 1e-8, 1e-3, 0.2, 0.4, 0.7] / n])
        found.append([errors(result, wave, points, steps) for points in (INSIDE, shallow)])
    coarse, fine = np.array(found)
    assert fine.max() < 0.012
    assert (coarse / fine).min() > 2.8


def test_around_a_spherical_cavity():
    points = np.array([[1.5, 0, 0], [0.7, 0.9, -0.8], [0, 0, -1.3]])
    found = []
    for h in (0.6, 0.3):
        mesh = meshed(shape="sphere", center=[0, 0, 0], radius=1, h=h, domain="exterior")
        result = exact_result(mesh, Cavity(), h / 3, round(12 / h))
        found.append(errors(result, Cavity(), points, np.arange(20) * round(0.6 / h)))
    assert (found[1] < [0.03, 0.04, 0.03]).all()
    assert (found[0] / found[1]).min() > 3


@pytest.mark.parametrize("rigid", [0.0, 1e3])
def test_a_uniform_static_stress_under_a_far_larger_rigid_motion(rigid):
    mesh = block(0.25)
    random = np.random.default_rng(1)
    strain, turn = random.normal(size=(2, 3, 3))
    gradient = strain + rigid * (turn - turn.T)
    u = mesh.points @ gradient.T + 1e3 * rigid
    traction = mesh.normals @ as_tensors(hooke(strain))
    result = solid_result(np.arange(2.0), mesh, np.stack([u, u]), np.stack([traction, traction]))
    points = np.vstack([random.uniform(0, 1, (40, 3)), mesh.points[:9], [[1e-7, 1e-4, 0.5]]])
    fields = interior_fields(result, points)
    assert abs(fields.stress - hooke(strain)).max() < 1e-4 * abs(hooke(strain)).max()
    assert abs(fields.displacement - points @ gradient.T - 1e3 * rigid).max() < 1e-4


def test_rigid_body_motion_with_spin_has_no_stress():
    mesh = block(0.5)
    time = np.linspace(0, 3, 7)
    velocity = [1, 2, 3]
    spin = [0.3, -0.2, 0.5]
    gravity = [0, 1, -2]
    t = time[:, None, None]
    points = np.vstack([INSIDE, mesh.points])
    start = velocity + np.cross(spin, points - 0.5)
    u = t * start + t**2 / 2 * gravity
    traction = np.zeros((7, len(mesh.elements), 3))
    motion = {"velocity": velocity, "spin": spin, "gravity": gravity}
    result = solid_result(time, mesh, u[:, len(INSIDE) :], traction, **motion)
    fields = interior_fields(result, points, steps=range(6))
    np.testing.assert_allclose(fields.displacement, u[:6], atol=1e-11)
    np.testing.assert_allclose(fields.velocity, (start + t * gravity)[:6], atol=1e-11)
    np.testing.assert_allclose(fields.stress, 0, atol=1e-11)


def test_a_block_that_starts_under_its_own_weight():
    case = CASES["bar"] | {"motion": {"gravity": [0, 0, -1e-3]}, "contact": []}
    case |= {"boundary": [{"on": "bottom", "displacement": [0, 0, 0]}]}
    case |= {"time": {"end": 0.5, "step": 0.125, "start": "equilibrium"}}
    points = np.vstack([INSIDE * [0.5, 0.5, 1], [[0, 0.25, 0.5], [0.01, 0.2, 0.6]]])
    fields = interior_fields(solve(case, comm=MPI.COMM_SELF), points)
    z = points[:, 2]
    assert abs(fields.stress - np.outer(1e-3 * (z - 1), np.eye(6)[2])).max() < 2e-5
    assert abs(fields.displacement[..., 2] - 1e-3 * (z**2 / 2 - z) / 4).max() < 3e-6


def test_the_wave_in_a_bar_that_hits_a_floor_and_its_energy():
    result = solved("bar")
    points = [[0.25, 0.25, 0.2], [0, 0.25, 0.25], [0.25, 0.25, 0], [0.1, 0.3, 0.01]]
    fields = interior_fields(result, points, steps=[9])
    np.testing.assert_allclose(fields.stress[0] / 2e-3, [-np.eye(6)[2]] * 4, atol=0.1)
    np.testing.assert_allclose(fields.velocity / 1e-3, 0, atol=0.1)
    assert result.probes["core"][10, 2] == pytest.approx(-1e-3 * (0.125 + 0.4 / 2), rel=0.02)
    energy = energy_balance(result, np.array([10]), MPI.COMM_SELF)
    assert energy.supplied == pytest.approx(0.25 * 1e-6 / 2, rel=0.02)
    assert energy.strain == pytest.approx(energy.supplied, rel=0.2)  # it is at rest for an instant


def test_the_largest_shear_stress_under_hertz_pressure():
    """It is 0.31 p0 at a depth of 0.48 a. On the surface, sigma_r is 0.8 p0 in the middle."""
    a = 1e-3
    p0 = 1e9
    geometry = {"shape": "box", "from": [-8 * a, -8 * a, -16 * a], "to": [8 * a, 8 * a, 0]}
    geometry |= {"h": 8 * a, "refine": [{"at": [0, 0, 0], "radius": a, "h": a / 3}]}
    hertz = f"{p0} * sqrt(max(1 - (x^2 + y^2) / {a**2}, 0)) * sin(pi * min(t / 3e-4, 0.5))^2"
    case = {
        "material": STEEL,
        "geometry": geometry,
        "time": {"end": 2e-4, "step": 2.5e-5},
        "boundary": [{"on": "top", "pressure": hertz}, {"on": "bottom", "displacement": [0, 0, 0]}],
    }
    depths = np.linspace(0, 1, 51)
    points = np.outer(depths, [0, 0, -a])
    stress = interior_fields(solve(case, comm=MPI.COMM_SELF), points, steps=[7]).stress[0] / p0
    shear = np.ptp(np.linalg.eigvalsh(as_tensors(stress)), axis=1) / 2
    assert shear.max() == pytest.approx(0.31, rel=0.02)
    assert depths[shear.argmax()] == pytest.approx(0.48, abs=0.03)
    np.testing.assert_allclose(stress[:, 2], -1 / (1 + depths**2), atol=0.02)
    np.testing.assert_allclose(stress[0, :2], -0.8, atol=0.03)


@pytest.mark.parametrize("level", [0.0, 0.25, 0.3, 1.0])
def test_grids_fill_a_body_and_a_cut_along_faces_or_nodes(level):
    mesh = block(0.25, (2, 1, 0.5))
    cut = cut_grid(mesh, Cut(1, level), np.array([[-1.0, -1], [3, 3]]))
    assert cut.measures.sum() == pytest.approx(1, rel=1e-3)
    if not level:
        volumes = tetrahedron_grid(mesh, np.ones(len(mesh.elements), bool)).measures
        assert volumes.min() > 0
        assert volumes.sum() == pytest.approx(1)


def test_a_cut_leaves_a_cavity_open():
    outer = block(0.25)
    elements = np.vstack([outer.elements, outer.elements[:, ::-1] + len(outer.points)])
    points = np.vstack([outer.points, 0.3 + 0.4 * outer.points])
    mesh = replace(outer, points=points, elements=elements, sides={})
    cut = cut_grid(mesh, Cut(2, 0.45), np.array([[0.0, 0], [1, 1]]))
    assert cut.measures.sum() == pytest.approx(1 - 0.4**2, rel=1e-3)


@pytest.mark.parametrize(
    ("points", "message"),
    [([[0.5, 0.5]], r"\[\[x1, y1, z1\]"), ([[0.5, 0.5, 1.1]], r"\(0.5, 0.5, 1.1\) lies outside")],
)
def test_points_are_checked(points, message):
    with pytest.raises(CaseError, match=message):
        interior_fields(exact_result(block(0.5), Wave(), 0.25, 2), points)


@pytest.mark.mpi
def test_ranks_agree_in_3d():
    result = exact_result(block(0.5), Wave(), 0.25, 8)
    result.displacement[:] += result.points * MATERIAL.cs  # a static start
    alone, shared = (interior_fields(result, INSIDE[:2], comm=c) for c in (MPI.COMM_SELF, None))
    for name in ("displacement", "velocity", "stress"):
        np.testing.assert_allclose(getattr(shared, name), getattr(alone, name), atol=1e-11)

"""Whole runs against exact solutions and finite element histories."""

import numpy as np
import pytest
from problems import PAPER, block, difference, force_error, reference_error, run

from tdbem_mpi import SolverError


def plane_wave_error(result):
    """L2 over boundary and time, by many Gauss points in both: the fronts cross the cells."""
    s, w = np.polynomial.legendre.leggauss(20)
    s = (s + 1) / 2
    w = w / 2
    shapes = np.array([1 - s, s])
    ends = np.stack([result.displacement[:-1], result.displacement[1:]])[:, :, result.elements]
    u = np.einsum("anebc,ai,bj->niejc", ends, shapes, shapes, optimize=True)
    step = result.time[1]
    t = (result.time[:-1, None] + step * s)[:, :, None, None]
    y = result.points[result.elements, 1] @ shapes
    u[..., 1] -= np.maximum(t + y - 0.5, 0) - np.maximum(t - y - 1.5, 0)
    return np.sqrt(np.einsum("niejc,i,j->", u**2, w, w) * step * 4 / len(result.elements))


@pytest.mark.parametrize(
    ("formulation", "degree", "errors", "work"),
    [
        ("symmetric", 1, [8.31e-3, 2.98e-3, 1.12e-3], 2.0021),
        ("nonsymmetric", 1, [8.90e-3, 2.85e-3, 9.67e-4], 2.0009),
        ("symmetric", 0, [8.48e-3, 3.07e-3, 1.16e-3], 2.0021),
    ],
)
def test_plane_wave(formulation, degree, errors, work):
    """The expected errors come from an independent serial code for the same forms."""
    method = {"method.formulation": formulation, "method.traction_degree": degree}
    method["method.free_traction"] = "solved"
    results = [run("plane-wave", method | {"geometry.h": h}) for h in (0.1, 0.05, 0.025)]
    measured = [plane_wave_error(result) for result in results]
    assert measured == pytest.approx(errors, rel=0.05)
    assert np.log2(measured[0] / measured[2]) / 2 == pytest.approx(1.5, abs=0.15)
    assert results[-1].work[-1] == pytest.approx(work, abs=1e-4)


def test_square_presses_on_the_wall_as_a_bar_does():
    result = run("square-1", {"geometry.h": 0.025, "time.end": 5})
    assert force_error(result, lambda t: 0.2 * ((t > 1) & (t < 3))) < 0.02
    assert (result.points + result.displacement).min() > -0.5 - 1e-10
    assert result.work[80] == pytest.approx(0.02, rel=0.01)


def test_disk_matches_finite_elements_without_zigzag():
    result = run("disk")
    assert reference_error(result, "disk") < 1e-3
    force = result.contact_force[:, 1]
    touching = result.time[force > 0]
    assert (touching[0], touching[-1]) == pytest.approx((0.245, 0.513), abs=0.01)
    assert np.abs(np.diff(force)).sum() < 1.1 * 2 * force.max()
    assert result.work[-1] == pytest.approx(0.1066, rel=0.01)


@pytest.mark.parametrize("name", ["slit-1", "slit-2"])
def test_slit_matches_finite_elements(name):
    settings = {"time.end": 1.5, "time.step": None}
    assert reference_error(run(name, settings), name) < 1.5e-2
    assert reference_error(run(name, settings | {"geometry.grading": 4}), name) < 4e-3


def test_boulder_converges_to_finite_elements_while_its_foot_lifts_in_part():
    results = [run("boulder", {"geometry.h": h, "time.step": 0.4 * h}) for h in (0.1, 0.05)]
    coarse, fine = (reference_error(result, "boulder") for result in results)
    assert fine < 3e-3
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.3)
    lifted = results[1].probes["heel"][:, 1] > 5e-5
    assert results[1].contact_force[lifted, 1].max() > 1e-4


@pytest.mark.parametrize("clearance", [5.0, 5.04])  # on a step, and between two
def test_bar_impact(clearance):
    bottom = run("bar-impact", {"time.end": 0.01}).points[:, 1].min()
    result = run("bar-impact", {"geometry.h": 0.25, "contact.0.plane.offset": bottom - clearance})
    width = np.ptp(result.points[:, 0])
    start = clearance / 10
    assert force_error(result, lambda t: 300 * width * ((t > start) & (t < start + 2 / 3))) < 0.015


def test_bar_bounce_improves_under_refinement():
    def pressure(t):
        t = t % (16 / 3)
        return 300 * t * ((t > 1) & (t < 5 / 3)) + (1600 - 300 * t) * ((t > 11 / 3) & (t < 13 / 3))

    results = [run("bar-bounce", {"geometry.h": h, "time.end": 16 / 3}) for h in (0.5, 0.25)]
    coarse, fine = (force_error(r, lambda t: 2 * pressure(t)) for r in results)
    assert fine < 0.05
    assert fine < 0.6 * coarse


def test_cavity():
    result = run(
        {
            "material": {"density": 1, "cp": 1, "cs": 3**-0.5},
            "geometry": {"shape": "disk", "radius": 1, "elements": 128, "domain": "exterior"},
            "time": {"end": 8, "step": 0.05},
            "boundary": [{"on": "boundary", "pressure": 1}],
        }
    )
    radial = np.sum(result.displacement * result.points, axis=2)[[10, 20, 40, 80, 160]] * 2 / 3
    exact = np.array([0.315403, 0.583966, 0.958325, 1.191099, 1.044892])
    assert np.abs(radial - exact[:, None]).max() < 5e-4


def test_prescribed_motion_drives_a_plane_wave_between_rollers():
    rollers = {"on": ["left", "right"], "displacement": [0, "free"]}
    piston = {"on": "bottom", "displacement": ["free", "0.01 * t**2"]}
    result = run(block(h=0.05, end=0.45, boundary=[rollers, piston]))
    exact = 0.01 * np.maximum(result.time[:, None] - result.points[:, 1] / 2, 0) ** 2
    assert difference(result.displacement[..., 1], exact) < 5e-3
    # The piston works against the pressure rho cP v.
    assert result.work[-1] == pytest.approx(2 * 0.02**2 * 0.45**3 / 3, rel=0.01)


def test_a_body_that_hangs_from_a_support_sags_under_gravity():
    rollers = {"on": ["left", "right"], "displacement": [0, "free"]}
    held = {"on": "top", "displacement": [0, 0]}
    result = run(block(h=0.05, end=1, boundary=[rollers, held], motion={"gravity": [0, -0.01]}))
    # After half a period the sag is twice the static one.
    exact = -0.01 / 4 * (1 - result.points[:, 1] ** 2)
    assert difference(result.displacement[-1, :, 1], exact) < 0.01
    assert abs(result.work[-1]) < 1e-15


def struck_square(steps, **tables):
    pulse = {"on": "top", "traction": ["0.3e-3 * H(0.33 - t)", "-1e-3 * x * H(0.33 - t)"]}
    return block(end=steps / 16, boundary=[pulse], **tables)


def test_a_struck_free_square_keeps_its_momenta_and_stays_bounded_for_20000_steps():
    result = run(struck_square(20_000))
    z = result.points @ [1, 1j] - (0.5 + 0.5j)
    u = result.displacement @ [1, 1j]
    shift = u.mean(axis=1)
    angle = ((u / z).imag * abs(z) ** 2).sum(axis=1) / np.sum(abs(z) ** 2)
    strain = np.abs(u - shift[:, None] - 1j * angle[:, None] * z).max(axis=1)
    assert strain[100:].max() < strain[:100].max()
    rigid_body_motion = 0.33 * (result.time[-1] - 0.165)
    assert shift[-1] == pytest.approx(rigid_body_motion * (0.3e-3 - 0.5e-3j), rel=0.01)
    assert angle[-1] == pytest.approx(rigid_body_motion * 6 * (-0.15e-3 - 1e-3 / 12), rel=0.02)


@pytest.mark.parametrize("case", [struck_square(1500), "square-2", "disk", "slit-2"])
def test_compression_changes_little(case):
    whole = run(case, {"method.compression": 0})
    assert difference(run(case).displacement, whole.displacement) < 1e-6


def test_the_papers_scheme_keeps_the_work_after_the_load_ends():
    result = run("square-bounce", PAPER | {"geometry.h": 0.05, "time.step": None})
    late = result.work[result.time >= 1]
    assert np.ptp(late) < 1e-3 * late[0]


def test_a_blow_up_is_reported():
    unstable = {"method.formulation": "nonsymmetric", "time.step": 0.125, "time.end": 200}
    with pytest.raises(SolverError, match=r"blew up.*symmetric"):
        run(struck_square(1), unstable)

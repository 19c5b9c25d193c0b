"""Point forces, and loads that jump, or are far narrower than an element or a step."""

from itertools import pairwise

import numpy as np
import pytest
from problems import block, box, difference, run

from tdbem_mpi import CaseError, load_case
from tdbem_mpi.bem.dofs import make_dof_map
from tdbem_mpi.bem.loads import Loads

SOLVED = {"free_traction": "solved"}
ROOT_PI = np.pi**0.5


def nodal_forces(**tables):
    """The case, and the upward forces (steps, nodes)."""
    case = load_case(block(end=1, **tables))
    dofs = make_dof_map(case)
    forces = Loads(case, dofs, slice(0, dofs.size)).forces(case.time)
    return case, forces[:, dofs.displacement[:, 1]]


def impulse_of(pressure):
    case, forces = nodal_forces(boundary=[{"on": "bottom", "pressure": pressure}])
    return forces.sum() * case.step


@pytest.mark.parametrize(
    ("pressure", "impulse", "tolerance"),
    [
        ("H(0.3333 - t)", 0.3333, 1e-7),
        ("H(0.05 - abs(x - 0.43))", 0.1, 1e-7),
        ("H(0.02 - abs(x - 0.31)) * H(0.71 - t)", 0.04 * 0.71, 1e-7),
        ("H(0.7 * t - x)", 0.35, 1e-4),
        ("sin(3 * x + t)", (np.sin(1) + np.sin(3) - np.sin(4)) / 3, 1e-8),
        ("1 / sqrt(x)", 2, 1e-4),
        ("log(abs(x - 0.53125))", 0.53125 * np.log(0.53125) + 0.46875 * np.log(0.46875) - 1, 1e-7),
        ("H(t - 5) * sqrt(x - 0.5) + 1", 1, 1e-12),
        (lambda x, t: 1.0 * (x < 0.7 * t), 0.35, 1e-4),
        # Narrow patches
        ("(abs(x - 0.4321) < 1e-6) * t", 1e-6, 1e-4),
        ("abs(x - 0.5) < 1e-5", 2e-5, 1e-4),
        ("H(x - 0.30001) - H(x - 0.30002)", 1e-5, 1e-4),
        ("exp(-((x - 0.3)/1e-5)^2)", 1e-5 * ROOT_PI, 1e-5),
        ("x + 1e5 * exp(-(x - 0.3)*(x - 0.3)/1e-10)", 0.5 + ROOT_PI, 1e-4),
        ("max(0, 1 - abs(x - 0.77)/1e-4)", 1e-4, 1e-5),
        ("1 / cosh((x - 0.6)/1e-4)^2", 2e-4, 1e-5),
        ("mod(x - 0.003, 0.01) < 1e-5", 1e-3, 1e-4),
        # Short pulses
        ("0.3 < t < 0.300001", 1e-6, 1e-4),
        ("x * exp(-((t - 0.4)/1e-6)^2)", 0.5e-6 * ROOT_PI, 1e-5),
        ("where(0.3 < t < 0.3001, x, 0)", 0.5e-4, 1e-3),
        # Moving, slowly or over the whole side within a step, and a narrow and short pulse
        ("abs(x - 0.1 - 0.7*t) < 1e-5", 2e-5, 1e-3),
        ("exp(-((x - 0.1 - 0.7*t)/1e-4)^2)", 1e-4 * ROOT_PI, 1e-3),
        ("abs(t - 0.33 - x/1e4) < 1e-6", 2e-6, 1e-3),
        ("exp(-((x - 0.3)^2 + (t - 0.7)^2)/1e-8)", 1e-8 * np.pi, 1e-3),
    ],
)
def test_the_impulse_is_kept(pressure, impulse, tolerance):
    assert impulse_of(pressure) == pytest.approx(impulse, rel=tolerance, abs=0)


@pytest.mark.parametrize(("scale", "mean"), [(3, 3), ("x", 0.5), ("t", 0.30001), ("H(x - t)", 0.7)])
def test_a_short_pulse_in_a_series_is_kept(tmp_path, scale, mean):
    (tmp_path / "p.csv").write_text("t,p\n0,0\n0.3,0\n0.30001,1\n0.30002,0\n1,0\n")
    found = impulse_of({"file": tmp_path / "p.csv", "scale": scale})
    assert found == pytest.approx(1e-5 * mean, rel=1e-3)


@pytest.mark.parametrize("x", [0.3, 0.5, 0])
def test_a_force_keeps_its_resultant_and_its_moment(x):
    case, forces = nodal_forces(force={"at": [x, 0], "value": [0, "1e5 * (0.3 < t < 0.30002)"]})
    impulses = forces.sum(axis=0) * case.step
    assert impulses.sum() == pytest.approx(2, rel=1e-5)
    assert impulses @ case.bodies[0].mesh.points[:, 0] == pytest.approx(2 * x, rel=1e-5)


def test_a_force_is_the_limit_of_a_narrow_patch():
    point = run(block(force={"at": [0.3, 0], "value": [0, "1e-3 * sin(t)"]}, method=SOLVED))
    patch = {"on": "bottom", "pressure": "50 * (abs(x - 0.3) < 1e-5) * sin(t)"}
    assert (
        difference(point.displacement, run(block(boundary=patch, method=SOLVED)).displacement)
        < 1e-4
    )


@pytest.mark.parametrize(
    ("at", "message"),
    [([0.5, 0.5], r"force\[0\].at: .* is not on the boundary"), ([0, 0], "a displacement fixes x")],
)
def test_a_force_that_would_be_lost_is_refused(at, message):
    roller = {"on": "left", "displacement": [0, "free"]}
    with pytest.raises(CaseError, match=message):
        load_case(block(force={"at": at, "value": [1, 1]}, boundary=roller))


def test_very_long_steps_are_no_blow_up():
    push = [{"on": "bottom", "pressure": 1e-9}]
    result = run(block(boundary=push), {"time.step": 400, "time.end": 8000})
    assert result.displacement[-1, :, 1] == pytest.approx(1e-9 * 8000**2 / 2, rel=0.1)


def test_the_owned_ranges_together_have_the_loads_of_all_bodies():
    """The first body has several groups of elements, and one range is empty."""
    material = block()["material"]
    bodies = {
        "a": {"material": material, "geometry": box(3, 1, 0.01)},
        "b": {"material": material, "geometry": box(1, 1, 0.25, (4, 0))},
    }
    boundary = [
        {"on": "a.bottom", "pressure": "x * t + 1 + sin(x + t)"},
        {"on": "b.top", "traction": ["t", 2]},
    ]
    case = load_case({"bodies": bodies, "boundary": boundary, "time": {"end": 1, "step": 0.5}})
    dofs = make_dof_map(case)
    cuts = [0, 300, 300, dofs.offsets[1], dofs.size - 9, dofs.size]
    forces = np.hstack([Loads(case, dofs, slice(*own)).forces(case.time) for own in pairwise(cuts)])
    impulse = case.step * forces[:, dofs.displacement].sum(axis=(0, 1))
    exact = [0.5, 2.25 + 3 + np.sin(1) + np.sin(3) - np.sin(4) + 2]
    assert impulse == pytest.approx(exact, rel=1e-8)
    assert difference(forces, Loads(case, dofs, slice(0, dofs.size)).forces(case.time)) < 1e-14

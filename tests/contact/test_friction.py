"""Tresca and Coulomb friction."""

import numpy as np
import pytest
from problems import block, difference, floor, run
from random_cases import check_laws, random_case

PRESSURE = 0.02


def half_plane(friction, shear):
    return {
        "material": {"density": 2.0, "cp": 2.0, "cs": 0.9},
        "geometry": {
            "shape": "line",
            "points": [[-3.2, 0], [-3, 0], [3, 0], [3.2, 0]],
            "sides": ["end", "sole", "end"],
            "h": 0.1,
        },
        "time": {"end": 0.6},
        "boundary": [
            {"on": "end", "displacement": [0, 0]},
            {"on": "sole", "traction": [shear, -PRESSURE]},
        ],
        "contact": [floor(on="sole", friction=friction)],
        "probe": [{"name": "middle", "at": [0, 0]}],
    }


@pytest.mark.parametrize("solver", ["newton", "uzawa"])
@pytest.mark.parametrize("friction", [{"coulomb": 0.3}, {"tresca": 0.3 * PRESSURE}])
def test_a_sheared_half_plane_slips_at_the_exact_speed(friction, solver):
    result = run(half_plane(friction, "0.004 + 0.006 * H(t - 0.2)"), {"method.solver": solver})
    speed = (0.01 - 0.3 * PRESSURE) / (2.0 * 0.9)
    slid = result.probes["middle"][:, 0]
    assert np.abs(slid[:5]).max() < 1e-9 * speed
    assert np.diff(slid)[4:] / result.time[1] == pytest.approx(speed, rel=1e-6)
    middle = len(result["contact/weight"]) // 2
    assert result["contact/state"][1:, middle].tolist() == [1] * 4 + [2] * 8


def dragged(friction, **tables):
    loads = [{"on": "top", "traction": ["0.006 * t", -0.01]}]
    return block(height=0.5, boundary=loads, contact=[floor(**friction)], **tables)


@pytest.mark.parametrize("friction", [{"coulomb": 0}, {"tresca": 0}, {"coulomb": 1e-14}])
def test_zero_friction_is_no_friction(friction):
    rough = run(dragged({"friction": friction}))
    smooth = run(dragged({}))
    assert difference(rough.displacement, smooth.displacement) < 1e-10


@pytest.mark.parametrize("friction", [{"coulomb": 0.4}, {"tresca": 0.003}])
@pytest.mark.parametrize("solver", ["uzawa", "uzawa-spacetime"])
def test_uzawa_agrees_with_newton(friction, solver):
    case = dragged({"friction": friction}, end=1.0)
    newton = run(case)
    uzawa = run(case, {"method.solver": solver, "method.tolerance": 1e-11})
    assert {1, 2} <= set(newton["contact/state"].ravel())
    assert difference(uzawa.displacement, newton.displacement) < 1e-6


def test_friction_takes_the_work_that_a_sliding_block_loses():
    motion = {"velocity": [0.02, 0], "gravity": [0, -0.004]}
    rough = floor(friction={"coulomb": 0.2})
    result = run(block(height=0.25, end=10, contact=[rough], motion=motion))
    travel = result.displacement[-1, :, 0].mean()
    assert travel == pytest.approx(0.02 * 10 - 0.2 * 0.004 * 10**2 / 2, rel=0.01)
    assert result["contact/dissipation"][-1] == pytest.approx(0.2 * 0.25 * 0.004 * travel, rel=0.02)
    assert result.work[-1] == pytest.approx(-result["contact/dissipation"][-1], rel=0.01)
    assert result.work[-1] < -result["contact/dissipation"][-1]  # closing a gap loses a little


def test_slip_is_measured_against_a_moving_circle():
    def case(velocity, path):
        circle = {"center": path, "radius": 2}
        contact = {"on": "bottom", "circle": circle, "friction": {"coulomb": 0.5}}
        return block(contact=[contact], motion={"velocity": velocity})

    thrown = run(case([0.004, -0.01], [0.5, -2.001]))
    struck = run(case([0, 0], ["0.5 - 0.004 * t", "-2.001 + 0.01 * t"]))
    assert abs(thrown["contact/shear"]).max() > 1e-3
    assert difference(struck["contact/shear"], thrown["contact/shear"]) < 1e-8


def test_an_oblique_disk_picks_up_the_spin_of_its_friction_impulse():
    disk = {"shape": "disk", "radius": 1, "elements": 96}
    rough = floor(-1.001, "boundary", friction={"coulomb": 0.1})
    case = block(end=30, contact=[rough], motion={"velocity": [0.02, -0.01]}) | {"geometry": disk}
    result = run(case)
    along, up = result.contact_force.sum(axis=0) * result.time[1]
    assert along == pytest.approx(-0.1 * up, rel=1e-6)  # it slides throughout
    angle = (result.displacement @ [1, 1j] / (result.points @ [1, 1j])).imag.mean(axis=1)
    impulses = (result["contact/shear"] + 1j * result["contact/pressure"]).sum(axis=0)
    arms = (result.points @ [1, 1j])[result["contact/nodes"][:, 0]]
    moment = (arms.conj() * impulses).imag @ result["contact/weight"] * result.time[1]
    spin = np.polyfit(result.time[-300:], angle[-300:], 1)[0]
    assert spin == pytest.approx(moment / (np.pi / 2), rel=0.01)
    assert spin < 0


@pytest.mark.parametrize("batch", range(4))
def test_200_random_cases_converge_and_obey_the_laws(batch):
    pressed = 0
    for seed in range(50 * batch, 50 * batch + 50):
        case = random_case(seed)
        result = run(case)
        check_laws(case, result)
        pressed += result["contact/pressure"].any()
    assert pressed >= 48

"""The default step on graded meshes, and for very different materials."""

import numpy as np
import pytest
from problems import DATA, run

from tdbem_mpi import load_case
from tdbem_mpi.io.checkpoint import continued_case

RUBBER = DATA / "rubber-steel-memory.toml"
STEEL_SPEED = 6000.98


def test_refinement_alone_keeps_the_step():
    zone = {"geometry.refine": {"at": [0, 0], "radius": 1, "h": 0.1}}
    assert load_case("lamb", zone).step == pytest.approx(load_case("lamb").step, rel=0.02)


def test_an_impact_on_coarse_bodies_gets_enough_steps():
    coarse = {"bodies.cylinder.geometry.h": 0.002, "bodies.ground.geometry.h": 0.005}
    assert 120 < 14e-6 / load_case("hertz-impact", coarse).step < 240  # it lasts 14 us


def test_steel_on_rubber_takes_the_rubbers_step():
    result = run(RUBBER)
    assert len(result.time) < 400
    assert result.time[result.contact_force.any(axis=1)][-1] == pytest.approx(2.9e-3, rel=0.05)
    assert -np.min(result.displacement[:, 0, 1]) == pytest.approx(0.43e-3, rel=0.05)


@pytest.mark.parametrize(
    "struck",
    [
        {"boundary.1": {"on": "steel.top", "pressure": "H(1e-6 - t)"}},
        {"contact.1": {"on": "steel.left", "plane": {"normal": [1, 0]}}},
    ],
)
def test_steel_that_carries_waves_keeps_its_step(struck):
    assert load_case(RUBBER, struck).step == pytest.approx(0.002 / STEEL_SPEED, rel=1e-3)


def test_a_run_with_the_steels_step_resumes_with_it(tmp_path):
    end = {"time.end": 1e-5}
    step = 1e-5 / np.ceil(1e-5 * STEEL_SPEED / 0.002)
    run(RUBBER, end | {"time.step": step}).save(tmp_path / "a.h5")
    assert continued_case(load_case(RUBBER, end), tmp_path / "a.h5").step == step


@pytest.mark.parametrize("poisson", [0.45, 0.499, 0.4999])
def test_a_ball_on_a_rubber_half_space_gets_80_steps_in_its_impact(poisson):
    pad = {"density": 1100, "young": 5e6, "poisson": poisson}
    zone = [{"at": [0, 0, 0], "radius": 1e-3, "h": 1e-3}]
    settings = {f"bodies.{name}.geometry.refine": zone for name in ("ball", "ground")}
    settings |= {"bodies.ground.material": pad, "bodies.ball.motion.velocity": [0, 0, -0.1]}
    case = load_case("ball-drop", settings | {"time.end": 6.5e-3})
    assert 5.43e-3 / case.step == pytest.approx(80, rel=0.05)  # Hertz's duration

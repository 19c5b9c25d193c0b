"""Friction in 3D, where the Coulomb cone bounds the length of the shear vector."""

import sys
from pathlib import Path

import numpy as np
import pytest
from problems import run
from scenes import swapped
from solid_contacts import STEEL, as_vectors, body, box, floor, pair, sphere

sys.path.insert(0, str(Path(__file__).parents[2] / "scripts"))
from reproduction import mindlin

GRAVITY = 1e-4


def test_two_rough_blocks_rest_on_each_other_under_a_slanted_weight():
    """Some points slip, and Newton's residual rises before it falls."""
    aluminium = {"density": 2700, "young": 70e9, "poisson": 0.33}
    lower = body(box([0, 0, 0], [0.3, 0.3, 0.1], 0.075), material=STEEL)
    upper = body(box([0.07, 0.11, 0.1], [0.2, 0.23, 0.2], 0.05), material=aluminium)
    lower["motion"]["gravity"] = [0, 0, -9.81]
    upper["motion"]["gravity"] = [1.5, 0, -9.81]
    case = pair(upper, lower, 1e-5, 1e-5, friction={"coulomb": 0.3})
    case["contact"].append(floor("b.bottom", friction={"coulomb": 0.4}))
    result = run(case, {"time.start": "equilibrium"})
    mass = 2700 * 0.13 * 0.12 * 0.1
    assert result["contacts/force"][0, 0] / mass == pytest.approx([-1.5, 0, 9.81], abs=1e-6)


@pytest.mark.parametrize("degrees", [0, 30, 225])
@pytest.mark.parametrize("law", [{"coulomb": 0.2}, {"tresca": 0.2 * 0.5 * GRAVITY}], ids=str)
def test_a_belt_drags_with_the_same_force_in_every_direction(law, degrees):
    way = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0])
    belt = floor(friction=law)
    belt["plane"]["shift"] = [f"{speed} * t" for speed in 0.01 * way]
    case = body(box([0, 0, 0], [2, 2, 0.5], 0.5)) | {"contact": [belt]}
    case["time"] = {"end": 10, "step": 0.5, "start": "equilibrium"}
    result = run(case, {"motion.gravity": [0, 0, -GRAVITY]})
    assert result["bodies/velocity"][-1, 0] == pytest.approx(2 * GRAVITY * way, abs=0.01 * GRAVITY)
    shear = as_vectors(result, "shear")[1:]
    slip = as_vectors(result, "slip")[1:]
    bound = law.get("tresca", 0.2 * result["contact/pressure"][1:, :, None])
    opposing = -slip / np.linalg.norm(slip, axis=2, keepdims=True)
    assert shear / bound == pytest.approx(opposing, abs=1e-8)


@pytest.mark.parametrize(("order", "upper", "lower"), [(swapped, 0.34, 0.5), (dict, 0.5, 0.34)])
def test_a_block_slides_across_many_triangles_as_coulomb_says(order, upper, lower):
    way = np.array([0.8, 0.6, 0])
    slider = body(box([0.1, 0.1, 0], [1.1, 1.1, 0.34], upper), 0.02 * way)
    case = pair(slider, body(box([0, 0, -0.5], [3, 2.5, 0], lower)), 90, 2, "a.bottom", "b.top")
    case["contact"][0]["friction"] = {"coulomb": 0.2}
    case["boundary"] = [{"on": "b.bottom", "displacement": [0, 0, 0]}]
    settings = {"bodies.a.motion.gravity": [0, 0, -5e-4], "time.start": "equilibrium"}
    result = run(order(case), settings)
    exact = np.outer(0.02 - 1e-4 * result.time, way)
    assert result["bodies/velocity"][:, 0] == pytest.approx(exact, abs=1e-4)
    assert result.summary["warnings"] == []
    stored = result["contact/weight"] @ as_vectors(result, "shear")[-1]
    assert stored == pytest.approx(result["contacts/force"][-1, 0] * [1, 1, 0], rel=0.01, abs=1e-7)
    assert result["overlap/depth"][-5:].max() < 2 * result["overlap/depth"][:5].max()


def test_a_ball_that_slips_throughout_leaves_with_the_spin_of_its_impulse():
    way = np.array([-0.6, 0.8, 0])
    ball = body(sphere([0, 0, 1], elements=180), 3e-3 * way - [0, 0, 1e-3])
    rough = floor("boundary", friction={"coulomb": 0.1})
    result = run(ball | {"contact": [rough], "time": {"end": 20, "step": 0.5}})
    change = result["bodies/velocity"][-1, 0] - result["bodies/velocity"][0, 0]
    assert change[2] > 1.7e-3
    assert change[:2] == pytest.approx(-0.1 * change[2] * way[:2], rel=0.01)
    exact = 2.5 * 0.1 * change[2] * np.cross([0, 0, 1], way)
    assert result["bodies/spin"][-1, 0] == pytest.approx(exact, abs=0.03 * np.abs(exact).max())


def test_equal_balls_stick_within_mindlins_radius():
    rows = mindlin.stick_radii(run(mindlin.sheared_balls(3)))
    partial = rows[(rows[:, 0] > 0.3) & (rows[:, 0] < 0.95)]
    assert len(partial) >= 3
    assert partial[:, 1] == pytest.approx(np.cbrt(1 - partial[:, 0]), abs=1 / 3)
    assert partial[-1, 1] < 0.75

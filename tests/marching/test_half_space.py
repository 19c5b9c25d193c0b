"""A ball against Hertz's solution, and the half-space against Pekeris's."""

import sys
from pathlib import Path

import numpy as np
from problems import run

sys.path.insert(0, str(Path(__file__).parents[2] / "scripts"))
from reproduction.solid_solutions import hertz, point_force, point_force_errors

LIMITS = 0.02, 0.02, 0.05  # of the peak force, the duration and the peak pressure


def test_a_ball_on_a_rigid_flat():
    straight = {"motion.velocity.0": 0, "contact.0.friction": None, "geometry.refine.0.h": 2e-4}
    result = run("oblique-ball", straight)
    assert (np.abs(hertz(1).errors(result)) < LIMITS).all()
    assert np.abs(result["bodies/velocity"][-1, 0, :2]).max() < 1e-6


def test_a_ball_on_a_half_space():
    result = run("ball-drop")
    assert (np.abs(hertz(2).errors(result)) < LIMITS).all()
    assert np.abs(result.contact_force[:, :2]).max() < 1e-6 * result.contact_force.max()


def test_pekeris_point_force():
    assert max(point_force_errors(run(point_force(30)))) < 0.05

"""A ball against Hertz's solution, and the half-space against Pekeris's."""

import sys
from pathlib import Path

import numpy as np
import pytest
from problems import run

from tdbem_mpi import load_case

sys.path.insert(0, str(Path(__file__).parents[2] / "scripts"))
from reproduction.solid_solutions import (
    hertz,
    measured_radiation,
    point_force,
    point_force_errors,
    radiated_fraction,
)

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
    assert measured_radiation(result) == pytest.approx(radiated_fraction(), rel=0.06)


def test_a_static_load_on_a_half_space_sinks_in_as_boussinesq_says():
    """A short run alone would get the shortest absorber, and an error of 13% at the probe."""
    case = {
        "material": {"density": 1, "young": 1, "poisson": 0.25},
        "geometry": {"shape": "half-space", "from": [-2, -2], "to": [2, 2], "h": 1},
        "time": {"end": 1, "start": "equilibrium"},
        "boundary": {"on": "surface", "pressure": 1e-3},
        "probe": {"name": "corner", "at": [2, 2, 0]},
    }
    exact = -1e-3 * (1 - 0.25**2) * 8 / np.pi * np.arcsinh(1)
    assert run(case).probes["corner"][:, 2] == pytest.approx(exact, rel=0.025)
    assert "too stiff" in " ".join(load_case(case, {"geometry.absorber": 6}).warnings)


def test_pekeris_point_force():
    assert max(point_force_errors(run(point_force(30)))) < 0.05

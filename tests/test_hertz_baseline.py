"""The finite elements that give the reference values of the example hertz-impact."""

import sys
from pathlib import Path

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).parents[1] / "scripts"))

from fem import hertz
from fem_baseline import solve_hertz


def test_a_coarse_mesh_obeys_hertzs_law_and_is_near_the_reference():
    _, summary = solve_hertz(5)
    modulus = hertz.YOUNG / (2 * (1 - hertz.POISSON**2))
    static_pressure = np.sqrt(summary["peak_force"] * modulus / (np.pi * hertz.RADIUS))
    assert summary["peak_pressure"] == pytest.approx(static_pressure, rel=0.01)
    assert summary["peak_force"] == pytest.approx(66.0e3, rel=0.005)
    assert summary["restitution"] == pytest.approx(0.8398, abs=0.001)

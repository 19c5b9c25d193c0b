"""Loads that jump between two steps, or inside an element."""

import numpy as np
import pytest
from problems import block, run

from tdbem_mpi import load_case
from tdbem_mpi.operators.loads import Loads
from tdbem_mpi.operators.unknowns import make_unknowns


@pytest.mark.parametrize(
    ("pressure", "impulse", "tolerance"),
    [
        ("H(0.3333 - t)", 0.3333, 1e-7),
        ("H(0.05 - abs(x - 0.43))", 0.1, 0.01),
        ("H(0.02 - abs(x - 0.31)) * H(0.71 - t)", 0.04 * 0.71, 0.044),  # each edge to h/144
        ("H(0.7 * t - x)", 0.35, 1e-3),
        ("sin(3 * x + t)", (np.sin(1) + np.sin(3) - np.sin(4)) / 3, 1e-8),
    ],
)
def test_the_impulse_is_kept(pressure, impulse, tolerance):
    case = load_case(block(end=1, boundary=[{"on": "bottom", "pressure": pressure}]))
    unknowns = make_unknowns(case)
    forces = Loads(case, unknowns, slice(0, unknowns.size)).forces(case.time)
    assert forces[:, unknowns.displacement[:, 1]].sum() * case.step == pytest.approx(
        impulse, rel=tolerance
    )


def test_very_long_steps_are_no_blow_up():
    push = [{"on": "bottom", "pressure": 1e-9}]
    result = run(block(boundary=push), {"time.step": 400, "time.end": 8000})
    assert result.displacement[-1, :, 1] == pytest.approx(1e-9 * 8000**2 / 2, rel=0.1)

"""A wall that is thinner than its elements are long is reported, and the remedy works."""

import re

import pytest
from problems import box, run
from solid_problems import cuboid

from tdbem_mpi import load_case

THICKNESS = 0.2
LOAD = 1e-6


@pytest.mark.parametrize("d, limit", [(2, 0.02), (3, 0.05)])
def test_a_cantilever_bends_rightly_after_the_remedy(d, limit):
    case = {
        "material": {"density": 1, "young": 1, "poisson": 0},
        "geometry": box(1, THICKNESS, 0.5) if d == 2 else cuboid(0.5, (1, 0.4, THICKNESS)),
        "time": {"end": 1, "step": 1, "start": "equilibrium"},
        "boundary": [
            {"on": "left", "displacement": [0] * d},
            {"on": "right", "traction": [0] * (d - 1) + [LOAD]},
        ],
    }
    (warning,) = load_case(case).warnings
    assert "too stiff in bending" in warning
    remedy = {"geometry.h": float(re.search(r"geometry.h = ([\d.]+)\.", warning)[1])}
    assert load_case(case, remedy).warnings == ()
    result = run(case, remedy)
    tip = result.displacement[0, result.points[:, 0] > 0.999, -1].mean()
    assert tip == pytest.approx(LOAD * (4 / THICKNESS**2 + 2.4), rel=limit)  # Timoshenko's beam

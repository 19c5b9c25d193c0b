"""Interior fields of solved cases."""

import numpy as np
import pytest
from mpi4py import MPI

from tdbem_mpi import load_case, solve
from tdbem_mpi.post.interior import interior_fields


@pytest.mark.parametrize("degree", [0, 1])
def test_plane_wave_example_away_from_the_front(degree):
    h = 0.025
    case = load_case("plane-wave", {"geometry.h": h, "method.traction_degree": degree})
    edge = 0.5 - h / 10
    points = [(x, y) for x in (0, 0.21, edge) for y in (-edge, -0.2, 0.11, edge)]
    fields = interior_fields(solve(case, comm=MPI.COMM_SELF), points)
    t = fields.time[:, None]
    y = np.transpose(points)[1]
    down = t + y - 0.5
    up = t - y - 1.5
    u = np.maximum(down, 0) - np.maximum(up, 0)
    stress = 1.0 * (down > 0) + (up > 0)
    away = (np.minimum(abs(down), abs(up)) > 0.2) & (t < 1.8)
    assert abs(fields.displacement - np.dstack([0 * u, u]))[away].max() < 0.01 * u.max()
    assert abs(fields.stress - np.dstack([0 * u, stress, 0 * u]))[away].max() < 0.03

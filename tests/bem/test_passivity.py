"""The 3D operator is passive on plates, in rubber and with short steps, so no run can grow."""

import numpy as np
import pytest
from mpi4py import MPI
from old_quadrature import old_quadrature
from passivity import least_dissipation, seeded_body

from tdbem_mpi import load_case, open_result, solve
from tdbem_mpi.api import run_to_file

GLASS = {"density": 2500, "young": 70e9, "poisson": 0.22}
PLATE = {"shape": "box", "from": [-0.0168, -0.0168, -0.006], "to": [0.0168, 0.0168, 0], "h": 0.0084}
PULSE = {"at": [0, 0, 0], "value": [0, 0, "-100 * sin(pi * t / 10e-6)^2 * H(10e-6 - t)"]}


def struck_plate(end, step=1.9e-7):
    """An S wave takes 13 steps to cross an element."""
    time = {"end": end, "step": step}
    return {"material": GLASS, "geometry": PLATE, "time": time, "force": [PULSE]}


@pytest.mark.parametrize("seed", [2, 3, 4, 6, 11])
def test_a_seeded_body_is_passive(tmp_path, seed):
    """scripts/check_passivity.py tries a hundred."""
    if seed == 4:
        pytest.importorskip("gmsh")
    assert least_dissipation(seeded_body(seed, tmp_path))[0] > 0


def test_a_plate_is_passive_only_by_the_rules_for_large_elements():
    case = struck_plate(1e-6) | {"force": []}
    assert least_dissipation(case)[0] > 0
    with old_quadrature():
        assert least_dissipation(case)[0] < -0.1


def test_a_struck_plate_drifts_at_impulse_over_mass():
    """The layers behind the dashpots hold 5% of this plate's mass."""
    result = solve(struck_plate(400e-6), MPI.COMM_SELF)
    late = result.time > 100e-6
    speeds = np.polyfit(result.time[late], result.displacement[late, :, 2], 1)[0]
    assert speeds.mean() == pytest.approx(-100 * 5e-6 / (2500 * 0.0336**2 * 0.006), rel=1e-3)
    ringing = np.abs(np.diff(result.displacement, 2, axis=0)).max(axis=(1, 2))
    assert ringing[-300:].max() < ringing[100:400].max()


def test_a_run_with_surface_dashpots_resumes_exactly(tmp_path):
    path = tmp_path / "plate.h5"
    run_to_file(load_case(struck_plate(40 * 1.9e-7)), path, MPI.COMM_SELF)
    longer = load_case(struck_plate(80 * 1.9e-7))
    run_to_file(longer, path, MPI.COMM_SELF, resume=True)
    whole = solve(longer, MPI.COMM_SELF).displacement
    assert np.abs(open_result(path).displacement - whole).max() < 1e-10 * np.abs(whole).max()


@pytest.mark.mpi
@pytest.mark.timeout(120)
def test_surface_dashpots_on_several_ranks():
    alone = solve(struck_plate(15e-6), MPI.COMM_SELF).displacement
    shared = solve(struck_plate(15e-6), MPI.COMM_WORLD).displacement
    assert np.abs(shared - alone).max() < 1e-8 * np.abs(alone).max()

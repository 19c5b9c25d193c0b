"""An initial angular velocity."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import block, difference, floor, run

from tdbem_mpi import CaseError, interior_fields, load_case, open_result
from tdbem_mpi.post.interior.energy import energy_balance

TRIANGLE = {"shape": "polygon", "points": [[1, 1], [4, 1], [1, 4]], "h": 0.5}


def test_a_free_body_rotates_about_its_centre_of_mass(tmp_path):
    motion = {"spin": 0.01, "velocity": [0.02, 0]}
    run(block(geometry=TRIANGLE, motion=motion)).save(tmp_path / "out.h5")
    result = open_result(tmp_path / "out.h5")
    x, y = (result.points - 2).T
    assert result.displacement[-1] == pytest.approx(2 * np.c_[0.02 - 0.01 * y, 0.01 * x])
    fields = interior_fields(result, [[1.5, 2]])
    assert np.abs(fields.velocity - [0.02, -0.005]).max() < 1e-14
    assert np.abs(fields.stress).max() < 1e-14
    assert result._attributes["format_version"] == 2


def test_a_support_stops_a_spin_as_the_opposite_rotation_of_the_support_would_start_one():
    spinning = block(motion={"spin": 0.01}, boundary={"on": "left", "displacement": [0, 0]})
    turned = block(boundary={"on": "left", "displacement": ["0.01*t*(y-0.5)", "0.005*t"]})
    first = run(spinning)
    second = run(turned)
    assert difference(first.traction, second.traction) < 1e-9
    assert np.abs(first.displacement[:, first.points[:, 0] == 0]).max() < 1e-15
    energy = energy_balance(first, np.array([0, 8]), MPI.COMM_SELF)
    assert energy.supplied == pytest.approx(0.01**2 / 12, rel=0.02)


def test_a_spinning_disk_rubs_on_the_floor():
    disk = {"shape": "disk", "center": [0, 1], "radius": 1, "elements": 32}
    rough = floor(on="boundary", friction={"coulomb": 0.1})
    result = run(block(geometry=disk, motion={"spin": 0.02, "velocity": [0, -0.01]}, contact=rough))
    along, across = result.contact_force.sum(axis=0)
    assert along / across == pytest.approx(-0.1)


def test_an_unbounded_body_cannot_spin():
    with pytest.raises(CaseError, match=r"motion\.spin: only a bounded body"):
        load_case(block(geometry=TRIANGLE | {"domain": "exterior"}, motion={"spin": 1}))

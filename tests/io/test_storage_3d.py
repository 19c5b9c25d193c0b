"""A stored result in three dimensions."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from tdbem_mpi import load_case, open_result, solve
from tdbem_mpi.api import run_to_file

SAMPLE = Path(__file__).parents[1] / "data" / "format-3.h5"


def test_a_file_of_format_3_opens_and_resumes(tmp_path):
    """Never write tests/data/format-3.h5 again: it stands for what users have stored.

    It holds a spinning cube that slides obliquely onto a floor with a friction of 0.1.
    """
    path = tmp_path / "out.h5"
    stored = open_result(SAMPLE)
    assert stored._attributes["format_version"] == 3
    assert stored["bodies/spin"][0, 0].tolist() == [0, 0, 1e-4]
    shear = stored["contact/shear"][-1]
    slip = stored["contact/slip"][-1]
    np.testing.assert_allclose(np.hypot(*shear.T), 0.1 * stored["contact/pressure"][-1], rtol=1e-6)
    assert (slip > 0).all()
    assert (shear < 0).all()

    path.write_bytes(SAMPLE.read_bytes())
    longer = load_case(stored.case, {"time.end": 2 * stored.case["time"]["end"]})
    run_to_file(longer, path, MPI.COMM_SELF, resume=True)
    resumed = open_result(path)
    whole = solve(longer, comm=MPI.COMM_SELF)
    assert whole._attributes["format_version"] == 3
    for name in ("displacement", "probes/displacement", "contact/shear", "bodies/spin"):
        assert abs(resumed[name] - whole[name]).max() < 0.02 * abs(whole[name]).max(), name

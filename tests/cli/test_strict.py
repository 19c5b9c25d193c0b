"""`tdbem run --strict` stops at the first warning, and a run without it goes on from there."""

import pytest
from mpi4py import MPI
from problems import block, box, difference, floor, run, tdbem

from tdbem_mpi import load_case, open_result
from tdbem_mpi.api import run_to_file
from tdbem_mpi.errors import StrictError

PUSH = [{"on": "top", "pressure": 1e-3}]
THIN = block(height=0.05, h=0.25, end=1, boundary=PUSH, contact=[floor()])
MATERIAL = THIN["material"]
NO_CONTACT = {
    "bodies": {
        "a": {"material": MATERIAL, "geometry": box(1, 1, 0.25), "motion": {"velocity": [0.01, 0]}},
        "b": {"material": MATERIAL, "geometry": box(1, 0.5, 0.25, at=(1.01, 0.25))},
    },
    "time": {"end": 50, "step": 0.1},
}
CRUSHED = block(h=0.25, boundary=[{"on": "top", "pressure": 0.5}], contact=[floor()])


@pytest.mark.mpi
@pytest.mark.timeout(120)
@pytest.mark.parametrize(
    ("case", "least", "most"),
    [(THIN, 0, 0), (NO_CONTACT, 0.1, 0.6), (CRUSHED, 1, 1)],
    ids=["before", "during", "after"],
)
def test_a_warning_leaves_a_checkpoint_that_resumes(common_path, case, least, most):
    path = common_path / "out.h5"
    loaded = load_case(case)
    for resume in (False, True):
        with pytest.raises(StrictError, match="--resume in place of --strict"):
            run_to_file(loaded, path, MPI.COMM_WORLD, resume, strict=True)
        assert not path.exists()
        if not resume:
            steps = len(open_result(common_path / "out.h5.checkpoint").time) - 1
            assert least <= steps / loaded.steps <= most
    run_to_file(loaded, path, MPI.COMM_WORLD, resume=True)
    resumed = open_result(path)
    unbroken = run(case)
    assert difference(resumed.displacement, unbroken.displacement) < 1e-9
    assert resumed.summary["warnings"] == unbroken.summary["warnings"]


def test_a_sound_run_is_not_stopped(tmp_path):
    run_to_file(load_case("bar-impact"), tmp_path / "out.h5", MPI.COMM_SELF, strict=True)
    assert [file.name for file in tmp_path.iterdir()] == ["out.h5"]


def test_the_status_is_5(tmp_path):
    unstable = ["--set", "method.formulation=nonsymmetric", "--set", "time.step=0.5"]
    done = tdbem("run", "square-2", *unstable, "--strict", cwd=tmp_path)
    assert done.returncode == 5
    assert "warning: " in done.stderr
    assert [file.name for file in tmp_path.iterdir()] == ["square-2.h5.checkpoint"]

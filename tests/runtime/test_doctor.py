"""`tdbem doctor` on this installation, and on ones with a library missing or mismatched."""

import sys

import pytest
from problems import should_write_in_parallel
from processes import execute, python

from tdbem_mpi.cli import main

TOPICS = ["MPI", "Python", "Packages", "Caches", "PETSc", "HDF5", "BLAS", "Threads", "Gmsh"]


def states(report):
    return {line.split()[1]: line.split()[0] for line in report.splitlines() if line[0] != " "}


def doctor(prelude="", **variables):
    code = f"import sys\n{prelude}\nfrom tdbem_mpi.cli import main\nsys.exit(main(['doctor']))"
    return execute(python("-c", code), env=variables)


def test_a_sound_installation_has_nothing_broken():
    done = doctor()
    assert done.returncode == 0
    assert list(states(done.stdout)) == TOPICS
    assert states(done.stdout)["PETSc"] == "ok"
    assert states(done.stdout)["HDF5"] == ("ok" if should_write_in_parallel() else "warning")
    assert "scalapack" not in done.stdout.lower()


def test_it_reports_every_topic_without_the_parallel_libraries():
    done = doctor("sys.modules.update(mpi4py=None, petsc4py=None, h5py=None)")
    broken = [topic for topic, state in states(done.stdout).items() if state == "broken"]
    assert (done.returncode, done.stderr) == (1, "")
    assert list(states(done.stdout)) == TOPICS
    assert broken == ["MPI", "PETSc", "HDF5"]
    assert "scripts/setup.sh" in done.stdout


def test_a_gmsh_that_does_not_load_is_a_warning_with_its_reason(tmp_path):
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open it')")
    done = doctor(f"import os; os.environ['PYTHONPATH'] = {str(tmp_path)!r}")
    assert (done.returncode, states(done.stdout)["Gmsh"]) == (0, "warning")
    assert "libGLU.so.1" in done.stdout
    assert "pip install gmsh" in done.stdout


def test_it_names_a_foreign_launcher_and_extra_threads():
    done = doctor(SLURM_STEP_NUM_TASKS="4", OPENBLAS_NUM_THREADS="3")
    assert done.returncode == 1
    assert "the launcher started 4 processes" in done.stdout
    assert states(done.stdout)["Threads"] == "warning"


@pytest.mark.mpi(min_size=2)
def test_rank_zero_reports_what_another_rank_lacks(capsys, monkeypatch):
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    if world.rank == 1:
        monkeypatch.setitem(sys.modules, "tqdm", None)
    status = main(["doctor"])
    report = capsys.readouterr().out
    if world.rank == 0:
        assert status == 1
        assert f"{world.size} ranks" in report
        assert "on rank 1: ModuleNotFoundError" in report
    else:
        assert (status, report) == (0, "")

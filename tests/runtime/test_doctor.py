"""`tdbem doctor` on this installation, and on ones with a library missing or mismatched."""

import os
import sys
import tomllib
from pathlib import Path

import pytest
from problems import should_write_in_parallel, tdbem
from processes import execute, python

from tdbem_mpi.cli import doctor as checks
from tdbem_mpi.cli import main

TOPICS = ["MPI", "Python", "Packages", "Caches", "Kernels"]
TOPICS += ["PETSc", "HDF5", "BLAS", "Threads", "Gmsh"]


def states(report):
    return {line.split()[1]: line.split()[0] for line in report.splitlines() if line[0] != " "}


def doctor(prelude="", **variables):
    code = f"import sys\n{prelude}\nfrom tdbem_mpi.cli import main\nsys.exit(main(['doctor']))"
    return execute(python("-c", code), env=variables)


def test_a_sound_installation_has_nothing_broken():
    done = doctor()
    assert done.returncode == 0
    assert list(states(done.stdout)) == TOPICS
    assert states(done.stdout)["PETSc"] == states(done.stdout)["Kernels"] == "ok"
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


@pytest.mark.parametrize(
    ("name", "version", "state"),
    [
        ("numba", "0.59.0", "broken"),
        ("numba", "0.61.2rc1", "ok"),
        ("numba", "0.69.0dev0", "warning"),
        ("scipy", "1.11.2", "broken"),
        ("scipy", "1.11.3", "ok"),
    ],
)
def test_releases_that_crash_or_are_untested_are_named(monkeypatch, name, version, state):
    monkeypatch.setattr(f"{name}.__version__", version)
    finding = checks._packages()
    assert finding.state == state
    assert (f"pip install '{name}>=" in finding.remedy) == (state != "ok")


def test_pip_gets_the_same_bounds():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert f"numba>={checks.OLDEST['numba']},<{checks.UNTESTED_NUMBA}" in project["dependencies"]
    assert f"scipy>={checks.OLDEST['scipy']}" in project["dependencies"]


def test_a_numba_whose_private_interface_has_changed_is_broken():
    done = doctor("from numba.core import types; del types.CompileResultWAP")
    assert (done.returncode, states(done.stdout)["Kernels"]) == (1, "broken")
    assert "pip install 'numba>=" in done.stdout


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_complex_petsc_is_refused_with_its_remedy(tmp_path, command):
    package = tmp_path / "petsc4py"
    package.mkdir()
    (package / "__init__.py").write_text("def init(arguments, comm): pass")
    (package / "PETSc.py").write_text("from numpy import complex128 as ScalarType")
    (package / "lib.py").write_text("from . import PETSc\ndef ImportPETSc(): return PETSc")
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    done = tdbem(command, "square-2", env={"PYTHONPATH": path}, cwd=tmp_path)
    assert done.returncode == 2
    assert "complex128 scalars" in done.stderr
    assert "python3-petsc4py-real" in done.stderr
    assert "Traceback" not in done.stderr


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

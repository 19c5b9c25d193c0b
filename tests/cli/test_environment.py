"""Signals, read-only folders, foreign MPI launchers, PETSc option files and scarce memory."""

import os
import re
import tempfile
from pathlib import Path

import pytest
from problems import tdbem
from processes import execute, python

import tdbem_mpi
from tdbem_mpi.runtime.caches import private_folder
from tdbem_mpi.runtime.launcher import launcher_mismatch

SMALL = ["square-2", "--set", "geometry.h=0.5"]

SIGNALS = """
import os, signal, sys
seen = []
signal.signal(signal.SIGHUP, signal.SIG_IGN)
for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGQUIT):
    signal.signal(number, lambda number, _: seen.append(number))
import tdbem_mpi, tdbem_mpi.cli
tdbem_mpi.solve(tdbem_mpi.load_case("square-2", {"geometry.h": 0.5}))
assert tdbem_mpi.cli.main(sys.argv[1:]) == 0
for number in (signal.SIGHUP, signal.SIGPIPE, signal.SIGTERM, signal.SIGUSR1, signal.SIGQUIT):
    signal.raise_signal(number)
assert seen == [signal.SIGTERM, signal.SIGUSR1, signal.SIGQUIT]
ignored = int(open("/proc/self/status").read().split("SigIgn:")[1].split()[0], 16)
assert ignored >> (signal.SIGHUP - 1) & 1
"""

# Every rank in argv[1] fails as argv[2] says, at the function of run_to_file.py that argv[3] names.
SHORTAGE = """
import sys, numba, numpy as np
from mpi4py import MPI
from tdbem_mpi.cli import main
from tdbem_mpi.solver import run_to_file
from tdbem_mpi.runtime.petsc import PETSc

def in_petsc():
    raise PETSc.Error(55)

ranks, kind, place = sys.argv[1:4]
allocate = lambda: np.ones(2**58).sum()
fail = {"numpy": allocate, "numba": numba.njit(allocate), "petsc": in_petsc}[kind]
if str(MPI.COMM_WORLD.rank) in ranks:
    setattr(run_to_file, place, lambda *_: fail())
sys.exit(main(sys.argv[4:]))
"""


def test_ignored_signals_and_the_callers_handlers_survive(tmp_path):
    done = execute(python("-c", SIGNALS, "run", *SMALL), cwd=tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("size", "ranks", "kind", "place"),
    [
        (1, "0", "numba", "march"),
        (2, "1", "petsc", "march"),
        (2, "01", "numpy", "march"),
        (2, "1", "numpy", "continued_case"),  # where the ranks share their errors
    ],
)
def test_running_out_of_memory_is_one_message(tmp_path, size, ranks, kind, place):
    arguments = "run", *SMALL, "--resume"
    if place == "continued_case":
        tdbem(*arguments, cwd=tmp_path)
    done = execute(python("-c", SHORTAGE, ranks, kind, place, *arguments, ranks=size), cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.count("tdbem: out of memory") == 1
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("words", [["run"], ["study", "--levels", "2", "-o", "study"]])
def test_a_launcher_of_another_mpi_is_refused_by_its_first_copy(tmp_path, words):
    first, second = (
        tdbem(*words, *SMALL, cwd=tmp_path, env={"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": copy})
        for copy in "01"
    )
    assert first.returncode == 2
    assert "the launcher started 2 processes" in first.stderr
    assert second.stderr == ""
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("variables", "refused"),
    [
        ({"PMI_SIZE": "4"}, True),
        ({"OMPI_COMM_WORLD_SIZE": "4"}, True),
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, False),  # in a batch script
        ({"SLURM_NTASKS": "4", "SLURM_STEP_NUM_TASKS": "1"}, False),  # srun -n 1
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "1"}, False),  # srun --pty bash
        ({"SLURM_STEP_NUM_TASKS": "4", "OMPI_COMM_WORLD_SIZE": "1"}, False),  # mpirun -n 1
    ],
)
def test_one_rank_inside_an_allocation_is_no_mismatch(monkeypatch, variables, refused):
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", variables)
        assert bool(launcher_mismatch(1)) == refused


@pytest.mark.parametrize("options", ["-pc_type nonsense", "-options_file nowhere"])
def test_a_bad_petscrc_is_named(tmp_path, options):
    (tmp_path / ".petscrc").write_text(f"{options}\n")
    done = tdbem("run", *SMALL, "-o", tmp_path / "out.h5", env={"HOME": str(tmp_path)})
    assert done.returncode == 2
    assert str(tmp_path / ".petscrc") in done.stderr
    assert "PETSC_OPTIONS" not in done.stderr


@pytest.mark.parametrize("private", [True, False])
def test_kernels_run_where_their_folder_and_home_cannot_be_written(tmp_path, private):
    (tmp_path / "__pycache__").touch()  # files in the folders' places stop root too
    (tmp_path / "home").touch()
    (tmp_path / "script.py").write_text(
        "from tdbem_mpi.runtime.caches import set_matplotlib_cache\n"
        "from tdbem_mpi.runtime.compiled import kernel\n"
        "set_matplotlib_cache()\n"
        "import matplotlib\n"
        "print(kernel(lambda x: 2 * x)(21))\n"
    )
    cache = tmp_path / f"tdbem-cache-{os.getuid()}"
    cache.mkdir()
    cache.chmod(0o700 if private else 0o777)
    unset = ("NUMBA_CACHE_DIR", "MPLCONFIGDIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME")
    clean = ["env", *(f"--unset={name}" for name in unset)]
    places = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    done = execute([*clean, *python(tmp_path / "script.py")], env=places)
    assert done.stdout == "42\n"
    assert any(cache.rglob("*.nbi")) == private
    assert (done.stderr == "") == private  # matplotlib warns where it has no lasting folder


def test_a_rank_that_is_slow_to_exit_keeps_its_status():
    script = (
        "import atexit, signal, sys; from tdbem_mpi.cli import main\n"
        "atexit.register(signal.raise_signal, signal.SIGTERM)\n"  # as srun --kill-on-bad-exit does
        "sys.exit(main(['run', 'no-such-case']))"
    )
    assert execute(python("-c", script, ranks=2)).returncode == 2


def test_no_module_asks_numba_for_a_cache_by_itself():
    sources = Path(tdbem_mpi.__file__).parent.rglob("*.py")
    assert not [path for path in sources if re.search(r"jit\([^)]*cache=True", path.read_text())]


def test_a_link_is_no_private_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (tmp_path / f"tdbem-cache-{os.getuid()}").symlink_to(tmp_path)
    assert private_folder("numba") is None

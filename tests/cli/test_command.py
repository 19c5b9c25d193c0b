"""`tdbem run` and `tdbem check`, as a user or a scheduler meets them."""

import os
import pty
import re

import h5py
import numpy as np
import pytest
from problems import command, difference, run, tdbem
from processes import execute, python

import tdbem_mpi
from tdbem_mpi import CaseError, open_result
from tdbem_mpi.cli import main
from tdbem_mpi.runtime.memory import cgroup_available

SMALL = ["square-2", "--set", "geometry.h=0.25"]


def test_the_public_names():
    names = "Case CaseError Result SolverError __version__ interior_fields load_case open_result"
    names += " solve solve_many toeplitz_blocks"
    assert set(names.split()) == set(tdbem_mpi.__all__)
    assert all(hasattr(tdbem_mpi, name) for name in tdbem_mpi.__all__)


def test_a_run_writes_the_documented_file(tmp_path):
    done = tdbem("run", *SMALL, ranks=2, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (0, "")
    assert done.stderr.count("(100%)") == 1
    assert "\r" not in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["square-2.h5"]
    with h5py.File(tmp_path / "square-2.h5") as file:
        assert (file.attrs["format_version"], file.attrs["ranks"]) == (1, 2)
        assert file.attrs["version"] == tdbem_mpi.__version__
        assert file["displacement"].shape == (25, 16, 2)
    result = open_result(tmp_path / "square-2.h5")
    assert result.case["geometry"]["h"] == 0.25
    assert difference(result.work, run("square-2", {"geometry.h": 0.25}).work) < 1e-9


def test_a_terminal_gets_a_bar(tmp_path):
    screen, terminal = pty.openpty()
    assert execute(command("run", *SMALL), stderr=terminal, cwd=tmp_path).returncode == 0
    os.set_blocking(screen, False)
    assert b"step/s" in os.read(screen, 65536)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("settings", "status", "words"),
    [
        (["material.cs=-1"], 2, "material.cs"),
        (["method.solver=uzawa", "method.max_iterations=1"], 3, "method.max_iterations"),
        (["geometry.h=0.0002"], 2, r"needs about .* of memory.*geometry\.h"),
    ],
)
def test_a_failure_is_one_message_and_spares_the_old_result(
    tmp_path, ranks, settings, status, words
):
    (tmp_path / "old.h5").write_bytes(b"an earlier result")
    flags = [word for setting in settings for word in ("--set", setting)]
    done = tdbem("run", *SMALL, *flags, "-o", "old.h5", ranks=ranks, cwd=tmp_path)
    assert done.returncode == status
    assert len(re.findall(f"tdbem: square-2.*{words}", done.stderr)) == 1
    assert "Traceback" not in done.stderr
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"an earlier result"]


def test_an_exception_on_one_rank_ends_all(tmp_path):
    script = tmp_path / "broken.py"
    script.write_text(
        "import sys\n"
        "from mpi4py import MPI\n"
        "from tdbem_mpi.cli import main\n"
        "from tdbem_mpi.bem.history.history_sum import HistorySum\n"
        "if MPI.COMM_WORLD.rank == 1:\n"
        "    HistorySum.advance = lambda *arguments: 1 / 0\n"
        "sys.exit(main())\n"
    )
    done = execute(python(script, "run", *SMALL, ranks=2), cwd=tmp_path)
    assert done.returncode == 1
    assert "ZeroDivisionError" in done.stderr


@pytest.mark.parametrize("target", [".", "case.toml", "case.toml/out.h5"])
def test_an_impossible_output_is_refused_before_the_run(tmp_path, capsys, target):
    (tmp_path / "case.toml").write_text("# precious")
    assert main(["run", *SMALL, "-o", str(tmp_path / target)]) == 2
    assert "-o" in capsys.readouterr().err
    assert (tmp_path / "case.toml").read_text() == "# precious"


def test_petsc_options_choose_the_first_blocks_solver(tmp_path):
    options = "-ksp_type gmres -pc_type bjacobi -ksp_converged_reason -log_view"
    done = tdbem("run", *SMALL, ranks=2, cwd=tmp_path, env={"PETSC_OPTIONS": options})
    assert "CONVERGED_RTOL" in done.stdout
    for event in ("Assembly", "History", "Solve", "Contact", "Output"):
        assert re.search(rf"^{event} +[1-9]", done.stdout, re.MULTILINE)
    direct = run("square-2", {"geometry.h": 0.25})
    assert (
        difference(open_result(tmp_path / "square-2.h5").displacement, direct.displacement) < 1e-8
    )


@pytest.mark.parametrize(
    ("options", "status"), [("-ksp_type preonly -pc_type jacobi", 3), ("-pc_type nonsense", 2)]
)
def test_unfit_petsc_options_are_caught(tmp_path, options, status):
    done = tdbem("run", *SMALL, cwd=tmp_path, env={"PETSC_OPTIONS": options})
    assert done.returncode == status
    assert "PETSC_OPTIONS" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_second_run_compiles_nothing(tmp_path):
    arguments = "run", "dragged-block", "--set", "geometry.h=0.25"
    tdbem(*arguments, cwd=tmp_path)
    log = tdbem(*arguments, cwd=tmp_path, env={"NUMBA_DEBUG_CACHE": "1"}).stdout
    assert "data loaded" in log
    assert "data saved" not in log


def test_large_strains_draw_a_warning(caplog):
    coarse = {"geometry.h": 0.25, "large_strains": "warn"}
    run("square-1", coarse | {"boundary.0.traction": [0, -1e-3]})
    assert "Strains" not in caplog.text
    run("square-1", coarse)
    assert "Strains are not small" in caplog.text


def test_check_starts_no_mpi():
    script = "import sys; from tdbem_mpi.cli import main; assert main(['check', 'billiards']) == 0"
    done = execute(python("-c", f"{script}; print(*sys.modules)"))
    assert "tdbem_mpi.casefile" in done.stdout.split()
    assert not {"mpi4py.MPI", "petsc4py.PETSc", "h5py"} & set(done.stdout.split())


def test_check_prints_the_size(capsys):
    assert main(["check", *SMALL]) == 0
    assert re.search(r"(?s)unknowns: +64 .*steps: +24 .*memory: +\d+ MB", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used"),
    [
        ("0::/job/step", "", "memory.max", "anon"),
        ("4:memory:/job/step", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_of_a_parent_cgroup_counts(tmp_path, line, folder, limit, used):
    job = tmp_path / folder / "job"
    (job / "step").mkdir(parents=True)
    (job / "step" / limit).write_text("max\n")
    (job / limit).write_text("5000\n")
    (job / "memory.stat").write_text(f"file 3000\n{used} 1000\n")
    (tmp_path / "cgroup").write_text(f"3:cpu:/other\n{line}\n")
    assert cgroup_available(tmp_path / "cgroup", tmp_path) == 4000


def test_files_that_are_no_results_are_refused(tmp_path):
    path = tmp_path / "result.h5"
    with pytest.raises(CaseError, match="no such"):
        open_result(path)
    run("square-2", {"geometry.h": 0.5}).save(path)
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = np.int64(99)
    with pytest.raises(CaseError, match="Upgrade"):
        open_result(path)
    for content in (b"", b"text", whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(CaseError, match="damaged"):
            open_result(path)


def test_one_rank_may_solve_alone_and_send_the_result(tmp_path):
    script = (
        "from mpi4py import MPI; import tdbem_mpi; world = MPI.COMM_WORLD\n"
        "case = tdbem_mpi.load_case('square-1', {'geometry.h': 0.5})\n"
        "alone = world.bcast(tdbem_mpi.solve(case, MPI.COMM_SELF) if world.rank == 0 else None)\n"
        "assert abs(tdbem_mpi.solve(case).work - alone.work).max() < 1e-12\n"
    )
    assert execute(python("-m", "mpi4py", "-c", script, ranks=2)).returncode == 0

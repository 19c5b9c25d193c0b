"""`tdbem sweep`: its table, its one time step, failures, signals and resuming."""

import csv
import signal

import h5py
import pytest
from mpi4py import MPI
from problems import difference
from processes import execute, python

from tdbem_mpi import CaseError, load_case, open_result, solve
from tdbem_mpi.cli import main
from tdbem_mpi.cli.variations import read_combinations
from tdbem_mpi.io.output import claimed
from tdbem_mpi.solver.simulation import Simulation

SQUARE = ["square-2", "--set", "geometry.h=0.25"]
FRICTION = "contact.0.friction.coulomb"
CUBE = """
material = { density = 1, cp = 1, cs = 0.5 }
geometry = { shape = "box", from = [0, 0, 0], to = [1, 1, 1], h = 0.5 }
time = { end = 5, step = 0.25 }
[[contact]]
name = "floor"
on = "bottom"
plane = { normal = [0, 0, 1], offset = 0 }
"""


def sweep(folder, *arguments):
    """Return the exit status, and the rows of the table."""
    status = main(["sweep", *map(str, arguments), "-o", str(folder)])
    MPI.COMM_WORLD.Barrier()
    with (folder / "sweep.csv").open(newline="", encoding="utf-8") as stream:
        return status, list(csv.DictReader(stream))


def column(rows, heading):
    return [row[heading] for row in rows]


def cube_file(folder):
    path = folder / "cube.toml"
    if MPI.COMM_WORLD.rank == 0:
        path.write_text(CUBE)
    return path


def test_values_may_hold_commas():
    option = """key=[0, -1],max(0, t), "a,b" ,{ x = 1, y = [2, 3] },none,-1e-3,'c,\\'"""
    values = [setting.value for (setting,) in read_combinations([option])]
    assert values == [[0, -1], "max(0, t)", "a,b", {"x": 1, "y": [2, 3]}, None, -1e-3, "c,\\"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["geometry.h"], "write KEY=V1"),
        (["a=1,,2"], "a value is missing"),
        (["a=[1,2"], "no partner"),
        (["a=1),(2"], "no partner"),
        (['a="1,2'], "no partner"),
        (["a=[t,1]"], "^--vary a: .* not a TOML value"),
        (["contact[0].on=1", "Contact.0.on=2"], "would undo"),
        (["motion.velocity.1=1", "motion.velocity=[1,2]"], "would undo"),
        ([f"{key}=1,2,3,4,5,6,7,8,9,0" for key in "abcde"], "100,000 combinations"),
    ],
)
def test_bad_values_are_refused(options, words):
    with pytest.raises(CaseError, match=words):
        read_combinations(options)


def test_the_table_has_all_combinations_and_the_figures_of_single_runs(tmp_path):
    load = "boundary.0.traction.1"
    vary = "--vary", f"{FRICTION}=0.1,0.4", "--vary", f"{load}=-0.1,-0.1 * min(t, 1)"
    status, rows = sweep(tmp_path, *SQUARE, *vary)
    assert status == 0
    assert list(rows[0])[:2] == [FRICTION, load]
    assert column(rows, FRICTION) == ["0.1", "0.1", "0.4", "0.4"]
    assert column(rows, load) == 2 * ["-0.1", "'-0.1 * min(t, 1)"]  # no spreadsheet evaluates it
    names = [f"case-00{k}.h5" for k in range(4)]
    assert column(rows, "file") == names
    assert sorted(path.name for path in tmp_path.iterdir()) == [*names, "sweep.csv"]
    alone = solve(
        load_case("square-2", {"geometry.h": 0.25, FRICTION: 0.4, load: "-0.1 * min(t, 1)"})
    )
    assert difference(open_result(tmp_path / names[3]).displacement, alone.displacement) < 1e-8
    contact = alone.summary["contacts"]["1"]
    for figure in ("peak_force", "peak_pressure", "duration"):
        assert float(rows[3][f"{figure}_1"]) == pytest.approx(contact[figure], rel=1e-8)
    velocity = [float(rows[3][f"v{axis}_body"]) for axis in "xy"]
    assert velocity == pytest.approx(alone.summary["bodies"]["body"]["velocity"], rel=1e-8)


def test_all_cases_get_the_shortest_default_step(tmp_path):
    options = "--vary", "material.cp=1,2", "--set", "time.step=none"
    status, rows = sweep(tmp_path, cube_file(tmp_path), *options)
    fastest = load_case(tmp_path / "cube.toml", {"material.cp": 2, "time.step": None})
    assert (status, column(rows, "dt")) == (0, 2 * [repr(fastest.step)])
    assert open_result(tmp_path / "case-000.h5").time[1] == fastest.step


def test_a_dry_run_starts_no_mpi_and_finds_that_speeds_share_an_assembly(tmp_path):
    code = "import sys; from tdbem_mpi.cli import main; print(main(), 'mpi4py.MPI' in sys.modules)"
    vary = "--vary", "bodies.ball.motion.velocity.2=-1,-3"
    command = python("-c", code, "sweep", "ball-drop", *vary, "-o", "out", "--dry-run")
    done = execute(command, cwd=tmp_path)
    assert done.stdout.split() == ["cases:", "2", "assemblies:", "1", "0", "False"], done.stderr
    assert "for all" in done.stderr
    assert not any(tmp_path.iterdir())


def test_finished_cases_are_kept_and_stale_ones_never_tabulated(tmp_path, capsys):
    _, first = sweep(tmp_path, *SQUARE, "--vary", f"{FRICTION}=0.1,0.4")
    written = [(tmp_path / name).stat().st_mtime_ns for name in column(first, "file")]
    _, second = sweep(tmp_path, *SQUARE, "--vary", f"{FRICTION}=0.4,0.2,0.1")
    assert column(second, "file") == ["case-001.h5", "case-002.h5", "case-000.h5"]
    assert [second[2], second[0]] == first
    assert [(tmp_path / name).stat().st_mtime_ns for name in column(first, "file")] == written

    capsys.readouterr()
    failing = "--set", "method.solver=uzawa", "--vary", "method.max_iterations=1,10000"
    status, third = sweep(tmp_path, *SQUARE, *failing)
    assert (status, column(third, "status")) == (3, ["3", "0"])
    assert column(third, "file") == ["", "case-001.h5"]
    assert third[0]["vy_body"] == ""
    assert "case-001.h5 is of another case, and will be replaced" in capsys.readouterr().err


def test_a_damaged_result_is_reported_and_can_be_made_anew(tmp_path):
    arguments = *SQUARE, "--vary", f"{FRICTION}=0.1,0.4"
    _, before = sweep(tmp_path, *arguments)
    with h5py.File(tmp_path / "case-000.h5", "r+") as file:
        file["displacement"][3] += 1
    (tmp_path / "case-001.h5").write_text("no result")
    status, rows = sweep(tmp_path, *arguments)
    assert (status, column(rows, "status")) == (2, ["2", "0"])
    assert (tmp_path / "case-001.h5.damaged-1").read_text() == "no result"
    (tmp_path / "case-000.h5").unlink()
    assert sweep(tmp_path, *arguments) == (0, before)


def test_a_sweep_that_cannot_start_changes_nothing(tmp_path, capsys):
    def refusal(folder, option):
        assert main(["sweep", *SQUARE, "--vary", option, "-o", str(folder)]) == 2
        return capsys.readouterr().err

    assert refusal(tmp_path / "new", "material.densty=1,2").count("material.densty") == 2
    (tmp_path / "file").touch()
    assert "needs a folder" in refusal(tmp_path / "file", f"{FRICTION}=0.1")
    assert "cannot be written" in refusal(tmp_path / "file" / "below", f"{FRICTION}=0.1")
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_two_sweeps_cannot_share_a_folder(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("tdbem_mpi.io.output._GRACE", 0)
    with claimed(tmp_path / "sweep.csv"):
        assert main(["sweep", *SQUARE, "--vary", f"{FRICTION}=0.1", "-o", str(tmp_path)]) == 2
    assert "another run is writing" in capsys.readouterr().err


def check_failures_and_signals(folder, monkeypatch):
    """Of five cubes, one is refused and one fails in the batch. A signal stops the other three."""
    path = cube_file(folder)
    offset = "contact.0.plane.offset"
    values = ["1e-3 * t", "1e-3 * q", "2e-3 * t", "1e300 * max(t - 1, 0)", "3e-3 * t"]
    arguments = path, "--vary", f"{offset}={','.join(values)}"
    solve_step = Simulation.solve_step

    def with_signal(run, k):
        solve_step(run, k)
        is_warm_up = run.case.source != str(path)
        if run.step == 9 and run.comm.rank == run.comm.size - 1 and not is_warm_up:
            signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setattr(Simulation, "solve_step", with_signal)
        status, rows = sweep(folder, *arguments)
    assert (status, column(rows, "status")) == (75, ["75", "2", "75", "3", "75"])
    assert len(open_result(folder / "case-004.h5.checkpoint").time) == 10
    MPI.COMM_WORLD.Barrier()

    status, rows = sweep(folder, *arguments)
    assert (status, column(rows, "status")) == (2, ["0", "2", "0", "3", "0"])
    assert offset.split(".")[-1] in rows[1]["message"]
    assert not list(folder.glob("*.checkpoint"))
    alone = solve(load_case(path, {offset: values[4]}))
    assert difference(open_result(folder / rows[4]["file"]).traction, alone.traction) < 1e-8


def test_a_sweep_survives_failures_and_resumes(tmp_path, monkeypatch, capsys):
    check_failures_and_signals(tmp_path, monkeypatch)
    log = capsys.readouterr().err
    assert "case-002.h5: Resumed from step 9" in log
    assert "--resume" not in log


@pytest.mark.mpi(min_size=2)
def test_it_does_so_on_many_ranks(common_path, monkeypatch):
    check_failures_and_signals(common_path, monkeypatch)

"""`tdbem study` with the real solver."""

import csv
import re

import numpy as np
import pytest

from tdbem_mpi import open_result
from tdbem_mpi.casefile.load import refine
from tdbem_mpi.cli import main
from tdbem_mpi.io.checkpoint import checkpoint_path

WAVE = ["plane-wave", "--set", "geometry.h=0.25"]


def study(folder, *arguments):
    return main(["study", "-o", str(folder), *arguments])


def table(folder):
    return np.genfromtxt(folder / "study.csv", delimiter=",", names=True)


def stamps(folder):
    return [(path.stat().st_ino, path.stat().st_mtime_ns) for path in sorted(folder.glob("*.h5"))]


def test_the_plane_wave_shows_the_papers_orders(tmp_path, capsys):
    settings = "--set", "geometry.h=0.1", "--set", "method.free_traction=solved"
    assert study(tmp_path, "plane-wave", *settings, "--levels", "3") == 0
    rows = table(tmp_path)
    printed = capsys.readouterr().out
    assert rows["l2_error"] == pytest.approx([8.48e-3, 3.07e-3, 1.16e-3], rel=0.05)
    assert rows["l2_order"][1:] == pytest.approx(1.5, abs=0.2)
    assert rows["energy_order"][2] == pytest.approx(1, abs=0.2)
    assert rows["energy_error"][0] == pytest.approx(rows["work"][0] - 2, rel=0.05)
    assert printed == (tmp_path / "study.txt").read_text()
    assert "exact solution" in printed
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")


def test_levels_are_reused_only_for_the_same_case(tmp_path, capsys):
    assert study(tmp_path, *WAVE, "--levels", "2") == 0
    before = stamps(tmp_path)
    assert study(tmp_path, *WAVE, "--levels", "3") == 0
    assert stamps(tmp_path)[:2] == before

    other = [*WAVE, "--set", "time.end=1"]
    assert study(tmp_path, *other, "--collect") == 2
    assert "level 0 of plane-wave holds another case" in capsys.readouterr().err
    (tmp_path / "level-2.h5").rename(checkpoint_path(tmp_path / "level-0.h5"))
    (tmp_path / "level-1.h5").write_bytes(b"cut short")
    assert study(tmp_path, *other, "--levels", "2") == 0
    assert table(tmp_path)["steps"].tolist() == [4, 8]


def test_a_level_continues_from_its_checkpoint(tmp_path, capsys):
    assert study(tmp_path, *WAVE, "--level", "1") == 0
    path = tmp_path / "level-1.h5"
    path.rename(checkpoint_path(path))
    assert study(tmp_path, *WAVE, "--level", "1") == 0
    assert "Resumed" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [path]


def test_collecting_reports_the_finished_levels_and_names_the_missing_one(tmp_path, capsys):
    for level in "10":
        assert study(tmp_path, *WAVE, "--levels", "3", "--level", level) == 0
    assert not (tmp_path / "study.csv").exists()
    assert study(tmp_path, *WAVE, "--levels", "3", "--collect") == 2
    assert "--level 2" in capsys.readouterr().err
    assert len(table(tmp_path)) == 2
    assert study(tmp_path, *WAVE, "--collect") == 0


def test_a_study_of_two_bodies_counts_both(tmp_path):
    names = [body.name for body in refine("colliding-bars", None, 0).bodies]
    coarse = [f"--set=bodies.{name}.geometry.h=0.5" for name in names]
    assert study(tmp_path, "colliding-bars", *coarse, "--levels", "3") == 0
    rows = table(tmp_path)
    assert rows["elements"][0] == len(open_result(tmp_path / "level-0.h5").elements)
    assert 0 < rows["l2_error"][1] < rows["l2_error"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "--levels is missing"),
        ("--levels 1", "--levels is 1"),
        ("--levels 3 --level 3", "give 0 to 2"),
        ("--tolerance 2", "0.02 for 2%"),
        ("--tolerance nan", "0.02 for 2%"),
        ("--tolerance 0.02 --level 1", "Give that to --collect"),
        ("--tolerance 0.02 --set probe=none", "Add a [[probe]]"),
        ("--level -1", "--level is -1"),
        ("--level 0 --collect", "not allowed with"),
        ("--levels 3 --set geometry.hh=1", "geometry.hh"),
        ("--collect", "level 0 of plane-wave is missing"),
    ],
)
def test_bad_input_is_refused_before_any_level_runs(tmp_path, capsys, arguments, message):
    assert study(tmp_path, *WAVE, *arguments.split()) == 2
    assert message in capsys.readouterr().err
    assert not any(tmp_path.iterdir())


def test_levels_are_added_until_the_probes_and_the_force_settle(tmp_path, capsys):
    bar = ["bar-impact", "--set", "geometry.h=2", "--tolerance", "0.05"]
    assert study(tmp_path, *bar, "--levels", "2") == 3
    assert re.search("0.05 is not met.*Raise --levels", capsys.readouterr().err)
    assert study(tmp_path, *bar, "--collect") == 3
    assert study(tmp_path, *bar) == 0
    assert "0.05 is met" in capsys.readouterr().out
    rows = table(tmp_path)
    columns = ("change_probe_bottom", "change_probe_top", "change_force_0")
    assert rows.dtype.names[-3:] == columns
    largest = np.max([rows[name] for name in columns], axis=0)
    assert largest[-1] < 0.05 < largest[1:-1].min()
    finest = open_result(tmp_path / f"level-{len(rows) - 1}.h5")
    assert finest.probes["top"][-1, 1] == pytest.approx(-5 / 3, abs=0.05 * 25 / 3)  # exact values


def test_a_probe_whose_exact_displacement_is_zero_settles_too(tmp_path):
    assert study(tmp_path, *WAVE, "--tolerance", "0.05", "--levels", "3") == 0
    assert 0 < table(tmp_path)["change_probe_bottom"][-1] < 0.05


def test_a_level_that_does_not_fit_ends_the_study_with_its_report(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("tdbem_mpi.solver.simulation._FEW_ENTRIES", 1.5e6)  # level 2 has more
    monkeypatch.setattr("tdbem_mpi.solver.memory.available_memory", lambda _: (1, "a small node"))
    assert study(tmp_path, *WAVE, "--tolerance", "1e-3") == 3
    assert re.search("is not met.*Level 2 cannot be run.*memory", capsys.readouterr().err)
    assert len(table(tmp_path)) == 2


@pytest.mark.mpi(min_size=2)
def test_all_ranks_solve_and_fail_together(common_path):
    assert study(common_path, *WAVE, "--levels", "2") == 0
    assert table(common_path)["work"] == pytest.approx(2, abs=0.04)
    assert study(common_path, *WAVE, "--levels", "3", "--collect") == 2
    assert study(common_path, *WAVE, "--levels", "2", "--tolerance", "1e-3") == 3
    assert study(common_path, *WAVE, "--tolerance", "0.1", "--levels", "2") == 0
    assert study(common_path / "study.csv", *WAVE, "--levels", "2") == 2


@pytest.mark.parametrize(("what", "elements", "steps"), [("space", 2, 1), ("time", 1, 2)])
def test_space_or_time_is_refined_alone(tmp_path, what, elements, steps):
    assert study(tmp_path, *WAVE, "--levels", "2", "--refine", what) == 0
    coarse, fine = table(tmp_path)
    assert fine["elements"] == elements * coarse["elements"]
    assert fine["steps"] == steps * coarse["steps"]
    assert study(tmp_path, *WAVE, "--collect") == 2  # these are not the levels of "both"


def test_an_impact_is_extrapolated(tmp_path, capsys):
    """A steel cylinder on a rigid floor: Hertz gives 108 kN/m, and a restitution of 0.996."""
    floor = 'contact.0={name="a, b", on="boundary", plane={normal=[0, 1]}}'
    settings = "bodies.ground=none", "probe=none", floor, "time.end=12e-6", "time.step=3e-7"
    case = ["hertz-impact", *(f"--set={setting}" for setting in settings)]
    assert study(tmp_path, *case, "--levels", "3", "--refine", "time") == 0
    limits = dict(re.findall(r"(.+): extrapolates to ([^,]+),", capsys.readouterr().out))
    header, *rows = csv.reader((tmp_path / "study.csv").read_text().splitlines())
    assert header[-2:] == ["peak_force_a, b", "rebound_speed_cylinder"]
    assert float(rows[0][-1]) < 0.5 * 0.98  # so the limit is no mere copy of a level
    assert float(limits["rebound_speed_cylinder"]) == pytest.approx(0.5 * 0.996, rel=0.005)
    assert float(limits["peak_force_a, b"]) == pytest.approx(108e3, rel=0.02)

"""`tdbem export` to CSV."""

import csv
import os
import resource
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from small_runs import ODD_NAMES, oddly_named, saved, solved

from tdbem_mpi.cli import main


def export(result, folder, *flags):
    assert main(["export", saved(result, folder), str(folder / "out.csv"), *flags]) == 0
    return read(folder / "out.csv")


def read(path):
    with path.open(newline="", encoding="utf-8") as stream:
        header, *rows = csv.reader(stream)
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


def test_columns_give_the_histories_exactly(tmp_path):
    result = solved("impact")
    table = export(result, tmp_path)
    header = (tmp_path / "out.csv").read_text().splitlines()[0]
    assert header == "t,ux_tip,uy_tip,ux_core,uy_core,contact_fx,contact_fy,work"
    expected = np.c_[result.time, *result.probes.values(), result.contact_force, result.work]
    np.testing.assert_array_equal(np.transpose(list(table.values())), expected)


def test_no_probes_and_no_contact(tmp_path):
    table = export(solved("cavity"), tmp_path, "--frames", "3")
    assert list(table) == ["t", "contact_fx", "contact_fy", "work"]
    assert table["t"].tolist() == [0, 0.5, 1]


def test_interior_probes_that_a_checkpoint_leaves_at_zero(tmp_path):
    result = solved("impact")
    unfilled = {"probes/displacement": result["probes/displacement"] * [[1], [0]]}
    table = export(replace(result, _datasets={**result._datasets, **unfilled}), tmp_path)
    np.testing.assert_allclose(table["uy_core"], result.probes["core"][:, 1], atol=1e-15)


def test_names_stay_text(tmp_path):
    table = export(oddly_named(solved("impact")), tmp_path)
    assert list(table)[1:5] == [f"u{axis}_{name}" for name in ODD_NAMES for axis in "xy"]


def test_stress_at_a_probe_is_that_of_the_bar(tmp_path):
    table = export(solved("impact"), tmp_path, "--interior")
    prefixes = ("vx", "vy", "sxx", "syy", "sxy", "mises")
    assert list(table)[8:] == [f"{p}_{name}" for name in ("core", "tip") for p in prefixes]
    before, pressed = 8, 24  # t = 0.2 and 0.6; the front passes at 0.35 and returns at 0.85
    np.testing.assert_allclose(table["vy_core"][[before, pressed]], [-1e-3, 0], atol=3e-5)
    np.testing.assert_allclose(table["syy_core"][[before, pressed]], [0, -2e-3], atol=6e-5)
    assert table["mises_core"][pressed] == pytest.approx(2e-3, rel=0.03)
    np.testing.assert_allclose(table["vy_tip"][[before, 36]], [-1e-3, 1e-3], atol=6e-5)
    assert not table["syy_tip"].any()


def test_energy_of_an_impact(tmp_path):
    table = export(solved("impact"), tmp_path, "--energy", "--frames", "7")
    initial = 0.5 * 1e-6 / 2
    total = table["kinetic_energy"] + table["strain_energy"]
    assert total[0] == pytest.approx(initial)
    np.testing.assert_allclose(total, table["supplied_energy"], atol=0.05 * initial)
    assert table["strain_energy"][2] == pytest.approx(0.8 * initial, rel=0.05)  # t = 0.5


def test_energy_of_a_falling_body_is_the_work_of_gravity(tmp_path):
    table = export(solved("pair"), tmp_path, "--energy")
    assert table["supplied_energy"][-1] > table["supplied_energy"][0] == pytest.approx(2.5e-7)
    total = table["kinetic_energy"] + table["strain_energy"]
    np.testing.assert_allclose(total, table["supplied_energy"], rtol=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["result.h5", "out.txt"], "out.txt: unknown format. End the name in .csv or .xdmf"),
        (["result.h5", "none/out.csv"], "the folder none does not exist"),
        (["result.h5", "folder.csv"], "not a regular file"),
        (["result.h5", "link.csv"], "this is the result being read"),
        (["result.h5", "out.csv", "--interior"], "result.h5: --interior: the result has no"),
        (["result.h5", "out.csv", "--energy"], "result.h5: the energy check needs bounded"),
        (["result.h5", "out.xdmf", "--energy"], "End the name in .csv"),
        (["result.h5", "out.csv", "--frames", "0"], "2 or more"),
        (["missing.h5", "out.csv"], "missing.h5"),
    ],
)
def test_refusals(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    Path("link.csv").symlink_to(saved(solved("cavity"), tmp_path))
    Path("folder.csv").mkdir()
    assert main(["export", *arguments]) == 2
    assert message in capsys.readouterr().err
    assert sorted(os.listdir()) == ["folder.csv", "link.csv", "result.h5"]


@pytest.mark.parametrize("name", ["out.csv", "out.xdmf", "out.png", "out.pdf", "out.gif"])
def test_a_failed_write_leaves_the_earlier_file(tmp_path, tmp_path_factory, capsys, name):
    source = saved(solved("cavity"), tmp_path)
    target = tmp_path / name
    target.write_text("earlier")
    command = ["export", source] if target.suffix in (".csv", ".xdmf") else ["plot", source, "-o"]
    # The limit would also cut short the caches that a first use writes, such as Python's bytecode.
    assert main([*command, str(tmp_path_factory.mktemp("first") / name)]) == 0
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        status = main([*command, str(target)])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 4
    assert f"{name}: cannot write it" in capsys.readouterr().err
    assert target.read_text() == "earlier"
    assert sorted(os.listdir(tmp_path)) == [name, "result.h5"]


@pytest.mark.mpi
def test_all_ranks_export_together(tmp_path):
    comm = MPI.COMM_WORLD
    result = solved("impact")
    folder = comm.bcast(tmp_path)
    source = comm.bcast(saved(result, folder) if comm.rank == 0 else None)
    assert main(["export", source, str(folder / "out.csv"), "--interior", "--energy"]) == 0
    table = read(folder / "out.csv")
    assert table["syy_core"][24] == pytest.approx(-2e-3, rel=0.03)
    assert table["kinetic_energy"][0] == pytest.approx(2.5e-7)
    assert main(["export", source, str(folder / "none" / "out.csv")]) == 2
    assert main(["plot", source, "-o", str(folder / "out.png"), "--kind", "stress"]) == 0
    assert (folder / "out.png").exists()

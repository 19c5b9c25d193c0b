"""`tdbem plot`, and the drawing functions behind it."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from mpi4py import MPI
from PIL import Image
from small_runs import CASES, oddly_named, saved, solved, truncated

from tdbem_mpi import load_case, solve
from tdbem_mpi.cli import main
from tdbem_mpi.post.plots.figures import PANELS, arrange, panel_contacts
from tdbem_mpi.post.plots.space_time import draw_friction, draw_pressure


def plot(result, folder, name, *flags):
    assert main(["plot", saved(result, folder), "-o", str(folder / name), *flags]) == 0
    return folder / name


def coloured(path):
    """The fraction of a picture that is neither white, grey nor black."""
    with Image.open(path) as image:
        return (np.ptp(np.asarray(image.convert("RGB")), axis=2) > 20).mean()


@pytest.mark.parametrize("name", CASES)
def test_overview_and_stress_of_any_result_with_any_names(tmp_path, name):
    result = oddly_named(solved(name))
    assert coloured(plot(result, tmp_path, "a.png")) > 0.01
    assert coloured(plot(result, tmp_path, "b.png", "--kind", "stress", "--time", "0.5")) > 0.05


@pytest.mark.parametrize("kind", PANELS)
def test_axes_are_labelled(kind):
    panels = [
        axes
        for axes in arrange(PANELS[kind](solved("impact"))).axes
        if axes.get_label() != "<colorbar>"
    ]
    assert panels
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in panels)


@pytest.mark.parametrize("kind", ["shape", "energy", "friction"])
def test_pdf(tmp_path, kind):
    path = plot(solved("pair"), tmp_path, "a.PDF", "--kind", kind)
    assert path.read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("flags", [[], ["--kind", "stress"]])
def test_animation(tmp_path, flags):
    with Image.open(plot(solved("impact"), tmp_path, "a.gif", "--frames", "4", *flags)) as image:
        assert image.n_frames == 4


@pytest.mark.parametrize("rows", [1, 2])
def test_a_run_that_stopped_at_once(tmp_path, rows):
    result = truncated(solved("impact"), rows)
    assert coloured(plot(result, tmp_path, "a.png")) > 0.01
    assert coloured(plot(result, tmp_path, "b.png", "--kind", "stress")) > 0.05


def test_the_default_name_is_the_results(tmp_path):
    assert main(["plot", saved(solved("cavity"), tmp_path), "--kind", "force"]) == 0
    assert (tmp_path / "result.png").exists()


def printed_peaks(capsys):
    """The value and time of each peak."""
    return np.array(re.findall(r"(\S+) at t = ([^,;]+)", capsys.readouterr().out), dtype=float)


def test_a_zoom_on_a_signed_stress_prints_its_peak(tmp_path, capsys):
    flags = ["--component", "yy", "--time", "0.5", "--zoom", "-0.01,0.03,-0.01,0.03"]
    with Image.open(plot(solved("impact"), tmp_path, "a.png", *flags)) as image:
        red, _, blue = np.asarray(image.convert("RGB"), dtype=int).T
    assert (blue > red + 50).mean() > 0.2  # compression
    shown, ever = printed_peaks(capsys)
    assert shown == pytest.approx([-2e-3, 0.5], rel=0.03)
    assert ever[0] <= shown[0]


def test_probe_stress(tmp_path, capsys):
    plot(oddly_named(solved("impact")), tmp_path, "a.png", "--kind", "probe-stress")
    tip, core = printed_peaks(capsys)
    assert tip[0] < 2e-4
    assert core[0] == pytest.approx(2e-3, rel=0.15)  # it rings behind the front
    assert 0.35 < core[1] < 0.85


def test_opposite_contact_forces_do_not_cancel():
    walls = [
        {"on": side, "name": name, "plane": {"normal": [0, sign], "offset": f"{at} + 1e-3*t"}}
        for side, name, sign, at in (("bottom", "floor", 1, 0), ("top", "lid", -1, -1))
    ]
    result = solve(CASES["impact"] | {"motion": {}, "contact": walls}, comm=MPI.COMM_SELF)
    floor, lid, _ = arrange(PANELS["force"](result)).axes
    assert [floor.get_title(), lid.get_title()] == ["contact floor", "contact lid"]
    forces = [axes.lines[1].get_ydata()[10] for axes in (floor, lid)]
    assert forces == pytest.approx([1e-3, -1e-3], rel=0.03)
    (both,) = (a for a in arrange(PANELS["overview"](result)).axes if "force" in a.get_ylabel())
    assert [text.get_text() for text in both.get_legend().get_texts()] == [" floor", " lid"]
    assert [line.get_ydata()[10] for line in both.lines] == pytest.approx([1e-3] * 2, rel=0.03)


def test_a_result_of_the_first_release(tmp_path):
    source = str(Path(__file__).parents[1] / "data" / "format-1.h5")
    for flags in ([], ["--kind", "probe-stress"], ["--kind", "stress", "--frames", "2"]):
        assert main(["plot", source, "-o", str(tmp_path / "a.png"), *flags]) == 0
    for name in ("a.csv", "a.xdmf"):
        assert main(["export", source, str(tmp_path / name), "--interior", "--frames", "2"]) == 0


def test_maps_put_the_contact_where_and_when_it_is():
    result = solved("impact")
    for draw, value in ((draw_pressure, 2e-3), (draw_friction, 2)):
        axes = Figure().add_subplot()
        draw(axes, result, 0)
        assert axes.get_ylabel() == "$x$ on bottom"
        assert axes.get_ylim() == (0, 0.5)
        shown = axes.images[0].get_array()[:, [0, 20, 56]]
        np.testing.assert_allclose(shown, np.tile([0, value, 0], (11, 1)), rtol=0.05, atol=1e-9)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-o", "a.jpg"], "End the name in .png, .pdf or .gif"),
        (["--kind", "probes"], "result.h5: the result has no probes"),
        (["--kind", "friction"], "result.h5: the result has no contact"),
        (["--kind", "energy"], "needs bounded bodies"),
        (["--kind", "force", "-o", "a.gif"], "an animation shows"),
        (["--kind", "force", "--time", "1"], "--time goes with"),
        (["--frames", "5"], "--frames goes with"),
        (["--kind", "shape", "--frames", "99"], "from 2 to 36"),
        (["--time", "7"], "choose a time from 0 to 1"),
        (["--time", "nan"], "choose a time from 0 to 1"),
        (["--kind", "nice"], "invalid choice"),
        (["--kind", "probe-stress"], "result.h5: the result has no probes"),
        (["--component", "zx"], "invalid choice"),
        (["--component", "zz"], "--component zz is for results in 3D"),
        (["--cut", "y=0"], "--cut is for results in 3D"),
        (["--view", "top"], "--view is for results in 3D"),
        (["--zoom", "0,1,0,1,0,1"], "six numbers is for results in 3D"),
        (["--kind", "shape", "--component", "xx"], "--component goes with"),
        (["--kind", "force", "--zoom", "0,1,0,1"], "--zoom goes with"),
        (["--zoom", "0,1,0"], "Give four numbers"),
        (["--zoom", "0,1,0,inf"], "Give four numbers"),
        (["--zoom", "-1,-1,2,2"], "with X0 below X1"),
        (["--zoom", "0,1,0,1e-3"], "within a factor of 100"),
        (["--zoom", "1,1.000001,0,1e-6"], "Choose one from 2.02e-05"),
        (["--zoom", "-.1,0.1,-0.1,0.1"], "the boundaries span x from -1."),
    ],
)
def test_refusals(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    saved(solved("cavity"), tmp_path)
    assert main(["plot", "result.h5", *flags]) == 2
    assert message in capsys.readouterr().err
    assert os.listdir() == ["result.h5"]


@pytest.mark.parametrize(
    ("count", "title"), [(12, "others grey"), (60, "only the largest 10 of 60")]
)
def test_of_many_probes_the_largest_few_are_named(count, title):
    probes = [{"name": f"p{i}", "at": [0, (i + 1) / count]} for i in range(count)]
    overrides = {"geometry.h": 0.5, "time.end": 0.8, "time.step": 0.2, "probe": probes}
    result = solve(load_case(CASES["impact"], overrides), comm=MPI.COMM_SELF)
    axes = arrange(PANELS["probes"](result)).axes[1]
    assert len(axes.lines) == 10
    assert title in axes.get_legend().get_title().get_text()
    peaks = np.sort(abs(result["probes/displacement"][..., 1]).max(axis=0))
    assert sorted(abs(line.get_ydata()).max() for line in axes.lines) == list(peaks[-10:])


def test_of_many_contacts_those_with_the_largest_force_get_a_panel(monkeypatch, caplog):
    monkeypatch.setattr("tdbem_mpi.post.plots.figures._MAX_PANELS", 1)
    result = solved("pair")
    forces = np.linalg.norm(result["contacts/force"], axis=2).max(axis=0)
    assert panel_contacts(result) == [forces.argmax()]
    assert "shows 1 of the 2 contacts" in caplog.text

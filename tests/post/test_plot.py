"""`tdbem plot`, and the drawing functions behind it."""

import os

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path
from PIL import Image
from small_runs import CASES, oddly_named, saved, solved, truncated

from tdbem_mpi.cli import main
from tdbem_mpi.post.plots.figures import PANELS, arrange
from tdbem_mpi.post.plots.scene import Scene
from tdbem_mpi.post.plots.shapes import draw_shape
from tdbem_mpi.post.plots.spacetime import draw_friction, draw_pressure


def plot(result, folder, name, *flags):
    assert main(["plot", saved(result, folder), "-o", str(folder / name), *flags]) == 0
    return folder / name


def coloured(path):
    """The share of a picture that is neither white, grey nor black."""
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


def test_magnification_is_stated_and_the_gap_grows_with_it():
    result, axes = solved("impact"), Figure().add_subplot()
    scene = Scene(result)
    draw_shape(axes, scene, 24)
    assert scene.magnification == 200
    assert r"$\times$ 200" in axes.get_title()
    for step, gap in ((0, 200 * 1e-4), (24, 0)):
        lowest = scene.place(0, result.points, result.displacement[step])[:, 1].min()
        assert lowest - scene.obstacles(step)[0][:, 1].max() == pytest.approx(gap, abs=1e-9)


def test_magnified_bodies_touch_each_other_and_a_clearance():
    result, step = solved("pair"), 6
    scene = Scene(result)
    a, b = (
        scene.place(i, part.body.mesh.points, result.displacement[step, part.nodes])
        for i, part in enumerate(result._parts)
    )
    assert scene.magnification >= 100
    assert a[:, 0].max() == pytest.approx(b[:, 0].min(), abs=2e-3)
    assert scene.obstacles(step)[0][:, 1].max() == pytest.approx(b[:, 1].min(), abs=1e-9)


def test_a_curved_obstacle_limits_the_magnification():
    result = solved("punch")
    scene = Scene(result)
    nodes = scene.place(0, result.points, result.displacement[-1])
    circle = Path(scene.obstacles(-1)[0])
    up = np.array([0, 0.01 * scene.size])
    assert scene.magnification > 1
    assert not circle.contains_points(nodes - up).any()
    assert circle.contains_points(nodes + up).any()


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
    ],
)
def test_refusals(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    saved(solved("cavity"), tmp_path)
    assert main(["plot", "result.h5", *flags]) == 2
    assert message in capsys.readouterr().err
    assert os.listdir() == ["result.h5"]

"""`tdbem plot` for results in three dimensions."""

import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from small_runs import oddly_named, saved, truncated
from small_solids import CASES, solved

from tdbem_mpi.cli import main
from tdbem_mpi.post.plots.bodies_3d import ShadedScene
from tdbem_mpi.post.plots.maps_3d import contact_maps
from tdbem_mpi.post.plots.rendering import Screen


def plot(result, folder, flags, name="a.png"):
    assert main(["plot", saved(result, folder), "-o", str(folder / name), *flags.split()]) == 0
    return Image.open(folder / name)


def colourful(image):
    return (np.ptp(np.asarray(image.convert("RGB")), axis=2) > 20).mean() > 0.02


def test_triangles_that_cross_hide_each_other_pixel_by_pixel():
    """No order of the two would do: each is in front on one side of x = 0.25."""
    huge = [(-900, -900, 0), (900, -900, 0), (0, 900, 0)]
    small = [(0, -1, -0.25), (1, 0.5, 0.75), (0, 2, -0.25)]
    screen = Screen(np.eye(3), np.array([[0, 0.4], [0.5, 0.6]]), 50)
    raster = screen.rasterise(np.array([huge, small], dtype=float))
    x = (np.arange(50) + 0.5) / 100
    assert (raster.triangle == (x > 0.25)).all()
    np.testing.assert_allclose(raster.height[7], np.maximum(x - 0.25, 0), atol=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_the_overview_of_any_3d_body_with_any_names(tmp_path, name):
    result = solved(name)  # a half-space's side has a fixed name
    assert colourful(plot(result if name == "dent" else oddly_named(result), tmp_path, ""))


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("bar", "--kind shape --time 0.5 --view bottom"),
        ("bar", "--kind displacement --time 0.5 --zoom 0,0.3,0,0.3,0.8,1"),
        ("dent", "--kind friction"),
        ("dent", "--cut y=0 --time 2 --zoom -0.5,0.5,-0.05,0.05"),
        ("pair", "--kind pressure --frames 2"),
        ("pair", "--cut y=0.25 --time 1"),
        ("cavity", "--component xz --time 1 --view 30,-40"),
    ],
)
def test_kinds(tmp_path, name, flags):
    assert colourful(plot(solved(name), tmp_path, flags))


def test_an_animation_and_a_run_that_stopped_at_once(tmp_path):
    assert plot(solved("bar"), tmp_path, "--frames 3", "a.gif").n_frames == 3
    assert colourful(plot(truncated(solved("bar"), 1), tmp_path, ""))


def test_a_cut_shows_the_stress_behind_the_front(tmp_path, capsys):
    plot(solved("bar"), tmp_path, "--cut x=0.25 --component zz --time 0.5 --zoom 0,0.5,0,0.2")
    peak = re.search(r"picture: (\S+) at t = 0.5, \(0.25,", capsys.readouterr().out)
    assert float(peak[1]) == pytest.approx(-2e-3, rel=0.1)


def test_a_map_puts_the_pressure_where_it_is():
    result = solved("dent")
    axes = Figure().add_subplot()
    maps = contact_maps(
        result, [0], "pressure", np.array([4]), np.array([[-0.3, -0.1], [0.1, 0.7]])
    )
    maps.draw(axes, 0)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("$x$", "$y$")
    brightness = np.asarray(axes.images[0].get_array(), float).sum(axis=2)
    darkest = np.argwhere(brightness < brightness.min() + 30).mean(axis=0) / brightness.shape
    np.testing.assert_allclose(darkest, [1 / 8, 3 / 4], atol=0.04)  # the origin


@pytest.mark.parametrize(("azimuth", "expected"), [(180, "a"), (0, "b")])
def test_the_nearer_body_hides_the_other(azimuth, expected):
    axes = Figure().add_subplot()
    ShadedScene(solved("pair"), np.array([0]), None, (azimuth, 0)).draw(axes, 0)
    image = axes.images[0].get_array()
    red, _, blue = image[image.shape[0] // 2, image.shape[1] // 2]
    assert ("a" if blue > red else "b") == expected


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--cut y=3", "span y from 0 to 0.5"),
        ("--cut y", "as in y=0"),
        ("--cut y=0.1 --zoom 5,6,5,6", "no body is in this window"),
        ("--cut y=0 --kind shape", "--cut goes with --kind stress"),
        ("--cut y=0 --view top", "--view turns the shaded pictures"),
        ("--kind force --view top", "--view turns the shaded pictures"),
        ("--view 10,100", "an elevation from -90 to 90"),
        ("--zoom 0,1,0,1", "Give six numbers"),
        ("--zoom 5,6,5,6,-9,-8", "no body is in this window"),
        ("--kind pressure --zoom 0,1,0,1,0,1", "Give four numbers"),
        ("--kind pressure --zoom 5,6,5,6", "is not in this window"),
    ],
)
def test_refusals_in_3d(tmp_path, capsys, flags, message):
    assert main(["plot", saved(solved("bar"), tmp_path), *flags.split()]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "result.png").exists()

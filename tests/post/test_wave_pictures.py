"""Pictures and exports of short waves neither fold nor alias, or say how to mend that."""

import re
from functools import cache

import numpy as np
import pytest
import small_solids
from mpi4py import MPI
from small_runs import BAR, block, saved, solved
from xdmf_files import read

from tdbem_mpi import load_case, solve
from tdbem_mpi.cli import main
from tdbem_mpi.io.result import stored_run
from tdbem_mpi.post.interior import wavelengths
from tdbem_mpi.post.interior.fields import grid_fields
from tdbem_mpi.post.interior.grids import Cut, Grid, tetrahedron_grid
from tdbem_mpi.post.interior.wavelengths import GridDemand, find_waves, grid_demands
from tdbem_mpi.post.plots.bodies_2d import Scene2D
from tdbem_mpi.post.plots.bodies_3d import CutScene, ShadedScene

FREQUENCY = 2.0
S_WAVELENGTH = np.sqrt(2) / FREQUENCY


@cache
def tone_burst():
    """Three cycles, from a line load on a half-plane of 17 S wavelengths."""
    pulse = f"sin(2*pi*{FREQUENCY}*t) * sin(pi*t/1.5)^2 * H(1.5 - t)"
    case = {
        "material": BAR,
        "geometry": {"shape": "half-plane", "from": -1, "to": 11, "h": 0.1},
        "time": {"end": 4.0, "step": 0.05},
        "boundary": [{"on": "surface", "pressure": f"1e-6 * exp(-(x/0.2)^2) * {pulse}"}],
    }
    return solve(load_case(case), comm=MPI.COMM_SELF)


def test_the_wavelength_and_the_period_are_those_of_the_load():
    result = tone_burst()
    waves = find_waves(result, stored_run(result).bodies[0])
    assert waves.period == pytest.approx(1 / FREQUENCY, rel=0.15)
    assert 0.65 * S_WAVELENGTH < waves.wavelength < S_WAVELENGTH


def test_a_body_in_free_flight_has_no_waves():
    case = {
        "material": BAR,
        "geometry": block(0, 1, 1, 0.5),
        "time": {"end": 2.0, "step": 0.1},
        "motion": {"velocity": [0.1, 0], "gravity": [0, -0.3]},
    }
    result = solve(load_case(case), comm=MPI.COMM_SELF)
    assert find_waves(result, stored_run(result).bodies[0]) == (np.inf, np.inf)


def test_a_surface_wave_does_not_loop():
    result = tone_burst()
    scene = Scene2D(result, np.array([40, 80]))
    elements = result.elements
    true = np.diff(result.points[elements], axis=1)
    drawn = np.diff(scene.all_nodes()[:, elements], axis=2)
    gradient = np.linalg.norm(drawn - true, axis=-1) / np.linalg.norm(true, axis=-1)
    assert 0.1 < gradient.max() <= 0.3


def test_the_grid_follows_the_wavelength():
    result = tone_burst()
    [grid] = Scene2D(result, np.array([60]), filled=True).grids(grid_demands(result, 1, None))
    x, y = grid.centroids.T
    corners = grid.points[grid.cells[(x > 0) & (x < 10) & (y > -2)]]
    assert np.ptp(corners, axis=1).max() < S_WAVELENGTH / 4


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_wave_that_has_left_the_boundary_does_not_fold_the_grid(dimension):
    if dimension == 2:
        result = solved("impact")
        scene = Scene2D(result, np.array([20]), filled=True)
    else:
        result = small_solids.solved("bar")
        scene = CutScene(result, np.array([4]), None, Cut(1, 0.1))
    [grid] = scene.grids(grid_demands(result, 1, None))
    strain = 1.5 / scene.magnification  # it would fold
    wave = np.zeros((1, *grid.points.shape))
    wave[..., -1] = strain / 30 * np.sin(30 * grid.points[:, -1])
    scene.unfold([(grid, {"displacement": wave})])
    before = Grid(scene.project(grid.points), grid.cells).measures
    after = Grid(scene.project(scene.displaced(0, grid.points, wave[0])), grid.cells).measures
    assert 0.65 < (after / before).min() < 0.9


def test_grids_in_3d_follow_the_wavelength_and_the_resolution():
    result = small_solids.solved("bar")
    mesh = stored_run(result).bodies[0].mesh
    scene = CutScene(result, np.array([4]), None, Cut(1, 0.1))
    [cut] = scene.grids([GridDemand(wavelength=0.06)])
    assert np.median(np.ptp(cut.points[cut.cells], axis=1).max(axis=1)) < 0.011
    solid = tetrahedron_grid(mesh, np.ones(len(mesh.elements), bool), GridDemand(resolution=31))
    assert solid.spacing == pytest.approx(np.ptp(mesh.points, axis=0).max() / 30)
    assert len(solid.points) > 0.7 * solid.measures.sum() / solid.spacing**3


def test_a_grid_that_cannot_follow_names_the_resolution(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(wavelengths, "_DEFAULT_POINTS", 100)
    monkeypatch.setattr("tdbem_mpi.post.interior.grids._POINTS_2D", 100)
    command = ["plot", saved(tone_burst(), tmp_path), "--kind", "stress", "--time", "1"]
    command += ["--zoom", "-1,3,-2,0.2"]
    assert main(command) == 0
    advice = re.search(r"waves that are not there. Give (--resolution \d+)", caplog.text)
    assert main([*command, *advice[1].split()]) == 0
    assert len(caplog.records) == 1


def test_an_animation_with_too_few_frames_names_enough(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("tdbem_mpi.cli.plot.save_animation", lambda *_: None)
    command = ["plot", saved(tone_burst(), tmp_path), "-o", str(tmp_path / "a.gif")]
    assert main([*command, "--frames", "9"]) == 0
    advice = re.search(r"run backward. Give (--frames \d+)", caplog.text)
    assert main([*command, *advice[1].split()]) == 0
    assert len(caplog.records) == 1


def test_the_resolution_of_an_export(tmp_path):
    path = tmp_path / "a.xdmf"
    flags = ["--interior", "--frames", "2", "--resolution", "11"]
    assert main(["export", saved(solved("pair"), tmp_path), str(path), *flags]) == 0
    interior = read(path, 1.0)[1].GetBlock(1)
    points = np.array([interior.GetPoint(i) for i in range(interior.GetNumberOfPoints())])
    row = points[np.isclose(points[:, 1], 0.2) & (points[:, 0] <= 1), 0]
    np.testing.assert_allclose(np.sort(row[(row > 0) & (row < 1)]), np.arange(1, 10) / 10)


@pytest.mark.parametrize("factor", [0.0, 1.0, 37.0])
def test_a_chosen_magnification_is_drawn_and_kept(factor):
    result = solved("impact")
    scene = Scene2D(result, np.array([24]), filled=True, magnify=factor)
    grids = scene.grids(grid_demands(result, 1, 3))
    scene.unfold(grid_fields(result, scene.steps, MPI.COMM_SELF, ["displacement"], grids))
    np.testing.assert_allclose(scene.nodes(0, 24), result.points + factor * result.displacement[24])
    assert {0: "undeformed", 1: "true scale", 37: r"$\times$ 37"}[factor] in scene.title(24)
    solid = small_solids.solved("pair")
    undeformed = ShadedScene(solid, np.array([2]), None, None, magnify=0.0).all_nodes()[0]
    np.testing.assert_array_equal(undeformed, solid.points)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--magnify -1", "0 for the undeformed"),
        ("--magnify nan", "0 for the undeformed"),
        ("--magnify big", "0 for the undeformed"),
        ("--magnify 1e30", "Choose at most"),
        ("--magnify 0 --kind force", "--magnify goes with --kind shape, stress or overview"),
        ("--resolution 1", "a whole number from 2"),
        ("--resolution 20.5", "a whole number from 2"),
        ("--resolution inf", "a whole number from 2"),
        ("--resolution 50000", "too much memory. Choose at most"),
        ("--resolution 50 --kind shape", "no interior grid"),
    ],
)
def test_bad_values_are_refused(tmp_path, capsys, flags, message):
    try:
        status = main(["plot", saved(solved("impact"), tmp_path), *flags.split()])
    except SystemExit as stop:
        status = stop.code
    assert status == 2
    assert message in " ".join(capsys.readouterr().err.split())

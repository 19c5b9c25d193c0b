"""Fields, exports, plots and studies of results with cracks."""

import csv
from functools import cache

import known_cracks as known
import numpy as np
import pytest
from known_cracks import LOAD, at_rest, line_case
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.integrate import trapezoid
from small_runs import saved
from xdmf_files import array, read

from tdbem_mpi import interior_fields, load_case, solve
from tdbem_mpi.cli import main
from tdbem_mpi.io import result as mapped
from tdbem_mpi.io.result import map_result, stored_run
from tdbem_mpi.mesh.proximity import closest_points
from tdbem_mpi.post.cracks import stored_cracks
from tdbem_mpi.post.interior.energy import energy_balance
from tdbem_mpi.post.interior.grids import body_grid
from tdbem_mpi.post.plots.bodies_2d import Scene2D
from tdbem_mpi.post.plots.figures import overview_force_panels

SQUARE = {"shape": "polygon", "points": [[0, 0], [2, 0], [2, 2], [0, 2]], "h": 0.2}
NOTCH = {"name": "c", "points": [[1, 2], [1, 1.5], [1.3, 1]], "h": 0.1, "grading": 2}
FAULT = {"name": "c", "points": [[-2, -1, 0], [2, -1, 0], [2, 1, 0], [-2, 1, 0]], "h": 0.25}
SPEED = 1.2  # of the load that runs along the fault


@cache
def griffith():
    probes = [{"name": "face", "at": [0.5, 0]}, {"name": "ahead", "at": [1.5, 0]}]
    return at_rest(line_case(40, 4, probe=probes), prestress={"yy": LOAD})


@cache
def notched(pressure=f"{LOAD} * sin(min(t, pi/2))^2", end=3):
    """A spinning square in flight, whose kinked edge crack is pressed open."""
    tables = {"geometry": SQUARE, "crack": NOTCH, "boundary": {"on": "c", "pressure": pressure}}
    motion = {"velocity": [2e-5, 0], "spin": 3e-5, "gravity": [0, -1e-5]}
    return solve({"material": known.MATERIAL, "time": {"end": end}, "motion": motion} | tables)


@cache
def fault():
    """It is stuck until a shear load arrives, at t = (x + 2) / SPEED."""
    load = (
        f"0.01 * {LOAD} * (1 + tanh(5 * ({SPEED}*t - x - 2)))"  # a sharp front is slow to integrate
    )
    tables = {
        "crack": FAULT,
        "prestress": {"zz": -20 * LOAD, "xz": 9.99 * LOAD},
        "boundary": {"on": "c", "traction": [load, 0, 0]},
        "contact": {"on": "c", "friction": {"coulomb": 0.5}},
        "probe": {"name": "p", "at": [0.1, 0.05, 0]},
        "time": {"end": 3.5},
    }
    return solve(known.penny_case(1, **tables))


def table(result, folder, *flags):
    assert main(["export", saved(result, folder), str(folder / "out.csv"), *flags]) == 0
    with (folder / "out.csv").open() as file:
        headings, *rows = csv.reader(file)
    return dict(zip(headings, np.array(rows, dtype=float).T, strict=True))


def test_the_stress_about_a_crack_is_westergaards_and_includes_the_prestress():
    z = np.array([1.2, 1.05 + 0.05j, 0.3 + 0.4j, -2 - 1j, 0.4 + 1e-9j, 0.61 - 0.01j])
    root = np.sqrt(z - 1) * np.sqrt(z + 1)
    potential = z / root
    slope = -z.imag / root**3
    exact = [potential.real - slope.imag - 1, potential.real + slope.imag, -slope.real]
    fields = interior_fields(griffith(), np.c_[z.real, z.imag], steps=[0, 2])
    np.testing.assert_allclose(fields.stress / LOAD, [np.transpose(exact)] * 2, atol=0.02)


def test_a_point_on_a_crack_is_on_its_upper_face():
    fields = interior_fields(griffith(), [[0, 0], [0, -1e-6], [1, 0]], steps=[2])
    np.testing.assert_allclose(fields.displacement[0, :2, 1] / LOAD, [0.75, -0.75], rtol=3e-3)
    assert np.isfinite(fields.stress).all()


def test_the_table_has_the_factors_and_the_stress_on_a_face(tmp_path):
    columns = table(griffith(), tmp_path, "--cracks", "--interior")
    assert list(columns)[-4:] == ["k1_c_start", "k2_c_start", "k1_c_end", "k2_c_end"]
    np.testing.assert_allclose(columns["k1_c_end"], LOAD * np.sqrt(np.pi), rtol=1e-3)
    last = [columns[name][-1] / LOAD for name in ("sxx_face", "syy_face", "syy_ahead")]
    np.testing.assert_allclose(last, [-1, 0, 1.5 / np.sqrt(1.25)], atol=0.01)


def test_a_mouth_has_columns_of_zeros(tmp_path):
    columns = table(notched(), tmp_path, "--cracks")
    assert not columns["k1_c_start"].any()
    assert columns["k1_c_end"].max() > 0


def test_a_probe_on_a_fault_has_the_slip_rate_and_the_friction(tmp_path):
    columns = table(fault(), tmp_path, "--cracks", "--interior")
    assert list(columns)[-3:] == ["k1_c", "k2_c", "k3_c"]
    assert not columns["k1_c"].any()
    assert trapezoid(columns["vx_p"], columns["t"]) == pytest.approx(columns["ux_p"][-1], 0.02)
    np.testing.assert_allclose(columns["szz_p"], -20 * LOAD, rtol=1e-4)
    np.testing.assert_allclose(columns["sxz_p"][[0, -5]] / LOAD, [9.99, 9.98], rtol=2e-4)


def test_rigid_body_motion_strains_no_cracked_body_and_carries_its_crack():
    result = notched(0, 1)
    points = np.array([[0.99, 1.99], [1.01, 1.7], [1.3, 0.98], [1, 1.5], [1, 2]])
    fields = interior_fields(result, points)
    body = stored_run(result).bodies[0].model
    np.testing.assert_allclose(
        fields.displacement, body.rigid_body_motion(result.time, points), atol=1e-8
    )
    assert abs(fields.stress).max() < 1e-9
    scene = Scene2D(result, np.array([5]))
    exact = scene.displaced(
        0, result.points, body.rigid_body_motion(result.time[[5]], result.points)[0]
    )
    np.testing.assert_allclose(scene.faces(0, 5), [exact] * 2, atol=1e-3)


def test_the_drawn_faces_meet_the_corners_of_the_mouth():
    scene = Scene2D(notched(), np.array([40]))
    a, b, c = stored_run(notched()).bodies[0].mesh.mouths[0]
    faces = scene.faces(0, 40)
    np.testing.assert_allclose(faces[:, c], faces[0, [a, b]], atol=1e-9)
    assert np.linalg.norm(faces[0, a] - faces[0, b]) > 0.02


def test_a_picture_stays_filled_while_a_wave_carries_the_body_away():
    wave = {"kind": "P", "direction": [1, 2], "stress": f"{LOAD} * (t < 2)"}
    result = solve(line_case(8, end=3, prestress=None, wave=wave))
    steps = np.array([5, 20])
    scene = Scene2D(result, steps, filled=True)
    (box,) = scene.visible_boxes()
    corners = np.stack(np.meshgrid(*box.T), axis=-1).reshape(-1, 2)
    drawn = scene.displaced(0, corners, interior_fields(result, corners, steps=steps).displacement)
    assert scene.magnification > 1
    assert ((drawn < scene.view[0]) | (drawn > scene.view[1])).all()
    assert overview_force_panels(result) == []


def test_the_overview_of_a_struck_cavity_shows_its_stress_for_the_work():
    result = solve(load_case("tunnel", {"geometry.elements": 24, "time.end": 0.008}))
    (panel,) = overview_force_panels(result)
    axes = Figure().add_subplot()
    panel(axes)
    assert axes.lines[0].get_ydata().max() == pytest.approx(25.6e6 * np.sqrt(13 / 16), rel=0.03)


def test_the_energy_of_a_cracked_body_is_what_was_supplied():
    energy = energy_balance(notched(), np.array([25, 50]), MPI.COMM_SELF)
    np.testing.assert_allclose(energy.kinetic + energy.strain, energy.supplied, rtol=0.02)


@pytest.mark.parametrize("make", [notched, griffith, fault])
def test_no_cell_of_a_grid_reaches_through_a_crack(make):
    result = make()
    grid = body_grid(result, stored_run(result).bodies[0], MPI.COMM_SELF)
    mesh = stored_cracks(result)[0].mesh
    ends = grid.points[np.dstack([grid.cells, np.roll(grid.cells, 1, axis=1)]).reshape(-1, 2)]
    heights = [closest_points(mesh, at).depth for at in ends.swapaxes(0, 1)]
    across = heights[0] * heights[1] < -1e-20
    fraction = (heights[0][across] / (heights[0] - heights[1])[across])[:, None]
    met = closest_points(mesh, (1 - fraction) * ends[across, 0] + fraction * ends[across, 1])
    inner = ~np.isin(mesh.elements[met.element], mesh.rim).any(axis=1)
    assert not (inner & (abs(met.depth) < 1e-6)).any()
    assert grid.measures.min() > 0


def test_the_rupture_time_follows_the_load():
    (crack,) = stored_cracks(fault())
    times = crack.rupture_times(5e-3 * LOAD)
    x, y, _ = crack.mesh.points.T
    inner = (abs(y) < 0.1) & (abs(x) < 1.6)
    np.testing.assert_allclose(times[inner], (x[inner] + 2) / SPEED, atol=0.25)
    assert np.isnan(times[crack.mesh.rim]).all()


def test_xdmf_has_a_block_of_cracks(tmp_path):
    path = tmp_path / "out.xdmf"
    assert main(["export", saved(griffith(), tmp_path), str(path)]) == 0
    exact = 1.5 * LOAD * np.sqrt(1 - griffith().points[:, 0] ** 2)
    np.testing.assert_allclose(array(read(path, 0.02)[1], "opening"), exact, atol=0.01 * LOAD)

    result = notched()
    assert main(["export", saved(result, tmp_path), str(path), "--frames", "2"]) == 0
    blocks = read(path, result.time[-1])[1]
    cracked = stored_run(result).bodies[0].mesh.crack_nodes
    for index, (name, nodes) in enumerate([("displacement", ~cracked), ("jump", cracked)]):
        values = array(blocks.GetBlock(index), name)[:, :2]
        np.testing.assert_array_equal(values, result.displacement[-1, nodes])


@pytest.mark.parametrize(
    ("make", "flags"),
    [
        (notched, "--kind overview"),
        (notched, "--kind rupture"),
        (griffith, "--kind stress --time 0"),
        (fault, "--kind overview"),
        (fault, "--kind intensity"),
        (fault, "--kind shape --time 3"),
    ],
)
def test_pictures(tmp_path, make, flags):
    assert main(["plot", saved(make(), tmp_path), *flags.split()]) == 0


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ("--kind stress", "Add --cut"),
        ("--kind slip --threshold 1", "goes with --kind rupture"),
        ("--kind slip --zoom 8,9,8,9", "not in this window"),
    ],
)
def test_a_picture_that_cannot_be_is_refused(tmp_path, capsys, flags, advice):
    assert main(["plot", saved(fault(), tmp_path), *flags.split()]) == 2
    assert advice in capsys.readouterr().err


def test_mapped_histories_are_the_stored_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(mapped, "_MAPPED_BYTES", 1000)
    monkeypatch.setattr(mapped, "_ROW_BLOCK_BYTES", 10_000)
    result = map_result(saved(fault(), tmp_path))
    assert not result.displacement.flags.writeable
    times = stored_cracks(result)[0].rupture_times(5e-3 * LOAD)
    monkeypatch.undo()
    np.testing.assert_array_equal(times, stored_cracks(fault())[0].rupture_times(5e-3 * LOAD))
    np.testing.assert_array_equal(result.displacement, fault().displacement)


def test_a_study_of_an_edge_crack_converges_and_reports_its_peak(tmp_path):
    case = tmp_path / "case.toml"
    case.write_text(
        """
        material = { density = 1, cp = 2, cs = 1 }
        geometry = { shape = "polygon", points = [[0, 0], [2, 0], [2, 2], [0, 2]], h = 0.5 }
        crack = { name = "c", points = [[1, 2], [1, 1]], h = 0.25, grading = 3 }
        boundary = { on = "c", pressure = "1e-4 * sin(t)^2" }
        time = { end = 2 }
        """
    )
    assert main(["study", str(case), "--levels", "3", "-o", str(tmp_path)]) == 0
    with (tmp_path / "study.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert float(rows[-1]["l2_order"]) > 1
    assert float(rows[1]["peak_k1_c"]) == pytest.approx(float(rows[2]["peak_k1_c"]), rel=0.01)

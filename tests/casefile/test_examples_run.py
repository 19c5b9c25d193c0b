"""Examples and mesh files, solved. The solver's own tests cover the examples with exact values."""

import numpy as np
import pytest
from model_cases import square, write_annulus

from tdbem_mpi import load_case, solve


def impulse(result):
    return result.contact_force.sum(axis=0) * result.time[1]


def test_pressure_widens_a_hole_in_every_file_format(tmp_path):
    results = [
        solve(
            square(
                geometry=write_annulus(tmp_path / "ring.msh", version=version, binary=binary),
                time={"end": 12},
                boundary={"on": "hole", "pressure": "1e-3 * sin(pi*t/24)^2"},
            )
        )
        for version, binary in (("4.1", False), ("4.1", True), ("2.2", False), ("2.2", True))
    ]
    first = results[0]
    for other in results[1:]:
        assert np.array_equal(other.displacement, first.displacement)
    radial = np.sum(first.displacement[-1] * first.points, axis=1)[24:] / 0.4
    a, mu, bulk = 0.4, 1, 3  # Lame's thick ring of outer radius 1; bulk is lambda + mu
    assert radial == pytest.approx(
        1e-3 * a**2 / (1 - a**2) * (a / bulk + 1 / (mu * a)) / 2, rel=0.05
    )


def test_a_series_acts_as_its_formula_does(tmp_path):
    (tmp_path / "ramp.csv").write_text("t;p\n0;0\n0,5;0,01\n1;0,01\n")
    recorded, stated = (
        solve(square(boundary={"on": "top", "pressure": pressure})).displacement
        for pressure in ({"file": tmp_path / "ramp.csv"}, "0.02 * min(t, 0.5)")
    )
    assert np.abs(recorded - stated).max() < 1e-12 * np.abs(stated).max()


def test_the_steel_part_meets_the_floor_with_its_impedance_and_rebounds():
    case = load_case("steel-part")
    result = solve(case)
    steel = case.bodies[0].material
    force = result.contact_force[:, 1]
    assert force.max() == pytest.approx(steel.density * steel.cp * 2 * 0.06, rel=0.05)
    assert force[-50:].max() == 0 < result.probes["ligament"][-1, 1]


def test_the_dragged_block_sticks_and_then_slides():
    result = solve("dragged-block")
    assert np.abs(result.probes["middle"][result.time < 7, 0]).max() < 1e-12
    assert result.contact_force[-1, 0] / result.contact_force[-1, 1] == pytest.approx(-0.3)


def test_the_oblique_disk_leaves_spinning(caplog):
    result = solve("oblique-disk")
    turn = (result.probes["top"] - result.probes["bottom"])[:, 0] / 2
    late = result.time > result.time[result.contact_force[:, 1] > 0][-1]
    spin = np.polyfit(result.time[late], turn[late], 1)[0]
    assert spin == pytest.approx(-impulse(result)[0] / (np.pi / 2), rel=0.15)
    assert not caplog.records


def test_the_colliding_bars_swap_their_velocities():
    result = solve("colliding-bars")
    assert np.median(result.contact_force[:, 0]) == pytest.approx(0.005, rel=0.01)
    assert impulse(result)[0] == pytest.approx(2 * 0.02, rel=0.01)


def test_the_disk_rebounds_from_the_block():
    result = solve("disk-on-block")
    momentum = 7850 * np.pi * 0.05**2 * 3
    assert 1.9 < impulse(result)[1] / momentum < 2
    assert not result.contact_force[-1].any()

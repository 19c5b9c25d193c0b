"""The half-plane against Lamb's and Hertz's solutions, and the echoes of a clamped line."""

import numpy as np
import pytest
from problems import DATA, difference, run

from tdbem_mpi import CaseError, interior_fields, load_case
from tdbem_mpi.io.checkpoint import continued_case

SHORT = {"geometry.to": 700, "probe.1": None}


def ground(load, end=60, **keys):
    return {
        "material": {"density": 1, "cp": 3**0.5, "cs": 1},
        "geometry": {"shape": "half-plane", "from": -6, "to": 6, "h": 1} | keys,
        "time": {"end": end, "step": 1},
        "force": {"at": [0, 0], "value": [0, f"-1e-3 * {load}"]},
        "probe": {"name": "a", "at": [4, 0]},
    }


def test_lambs_problem():
    result = run("lamb", SHORT)
    table = np.genfromtxt(DATA / "lamb.csv", delimiter=",", names=True)
    exact = np.column_stack([np.interp(result.time, table["t"], table[f"u{a}_r640"]) for a in "xy"])
    error = result.probes["r640"] - exact
    assert np.linalg.norm(error) < 0.03 * np.linalg.norm(exact)
    assert np.abs(error).max() < 0.03 * np.abs(exact).max()
    assert np.abs(error[result.time > 0.65]).max() < 0.01 * np.abs(exact).max()
    # The dashpots take nothing from the work once the force has ended.
    assert result.work[result.time > 0.35] == pytest.approx(result.work[-1], rel=1e-6)


def test_hertzian_impact():
    """The reference values are from `scripts/fem_baseline.py hertz 40`."""
    result = run("hertz-impact")
    assert result.contact_force[:, 1].max() == pytest.approx(66.0e3, rel=0.02)
    assert result["contacts/peak_pressure"].max() == pytest.approx(696.3e6, rel=0.05)
    assert result["bodies/velocity"][-1, 0, 1] / 0.5 == pytest.approx(0.8398, abs=0.01)


def test_a_held_load_on_a_short_surface_goes_on_sinking():
    """The ends of the wide surface are too far to matter within the run."""
    load = "min(t/10, 1)"
    short = run(ground(load))
    wide = run(ground(load, to=36, absorber=20, **{"from": -36}))
    assert difference(short.probes["a"], wide.probes["a"]) < 0.02
    inside = [interior_fields(result, [[1, -4]]).stress for result in (short, wide)]
    assert difference(*inside) < 0.02


@pytest.mark.mpi
def test_ranks_agree():
    from mpi4py import MPI

    moving = {"on": "surface", "pressure": "(abs(x + 3 - t/2) < 1e-3) + sin(x) * H(2.5 - t)"}
    case = ground("sin(t)", 12, absorber=20) | {"boundary": moving}
    assert difference(run(case).displacement, run(case, comm=MPI.COMM_SELF).displacement) < 1e-9


def test_an_absorber_that_is_too_short_is_named(tmp_path):
    (notice,) = load_case(ground("1", absorber=20)).warnings
    assert "geometry.absorber: waves of length" in notice
    run(ground("1", end=4)).save(tmp_path / "a.h5")
    with pytest.raises(CaseError, match=r"needs geometry\.absorber"):
        continued_case(load_case(ground("1", end=400)), tmp_path / "a.h5")
    given = load_case(ground("1", end=400, absorber=20))
    assert continued_case(given, tmp_path / "a.h5").steps == 400


def test_boundary_means_the_surface():
    case = load_case(ground("1") | {"boundary": {"on": "boundary", "pressure": 1}})
    (body,) = case.bodies
    assert body.mesh.lengths[body.tractions[0].elements].sum() == pytest.approx(12)


def test_a_clamped_line_warns_once_a_wave_reaches_its_end():
    (notice,) = load_case(DATA / "line-end-echo.toml").warnings
    assert "clamped end at (-320, 0)" in notice
    assert '"half-plane"' in notice
    assert not load_case(DATA / "line-end-echo.toml", {"time.end": 0.2}).warnings
    assert not load_case("slit-1").warnings


def test_a_patch_between_two_nodes_sends_its_wave():
    result = run(DATA / "point-load-lost.toml")
    exact = np.abs(np.genfromtxt(DATA / "lamb.csv", delimiter=",", names=True)["uy_r640"]).max()
    assert np.abs(result.probes["r640"][:, 1]).max() == pytest.approx(exact, rel=0.05)

"""Plane waves on cavities and cracks, against series solutions and waves that pass undisturbed."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import difference, run
from wave_cases import CS, MATERIAL, cavity, crack, hoop_errors, on_wall, wall_error, wave

from tdbem_mpi import CaseError, interior_fields, load_case, open_result
from tdbem_mpi.api import run_to_file

METHODS = {
    "default": {},
    "no tractions": {"free_traction": "zero"},
    "linear tractions": {"traction_degree": 1},
    "nonsymmetric": {"formulation": "nonsymmetric"},
}


def test_the_hoop_stress_behind_a_step():
    assert np.abs(hoop_errors(128)).max() < 0.005


@pytest.mark.parametrize("kind", "PS")
@pytest.mark.parametrize("method", METHODS)
def test_a_circular_cavity_converges(kind, method):
    coarse, fine = (wall_error(kind, count, **METHODS[method]) for count in (16, 32))
    assert fine < min(coarse / 3, 0.01)


@pytest.mark.parametrize("kind", "PS")
def test_a_spherical_cavity(kind):
    assert wall_error(kind, 180, 3) < 0.016
    assert wall_error(kind, 180, 3, free_traction="zero") < 0.025


def test_the_tunnel():
    result = run("tunnel")
    speed = (1.2 * 50e9 / 2700) ** 0.5
    rise = 3e-3 * speed / 5
    exact = on_wall("P", lambda t: -1e7 * t / rise * np.exp(1 - t / rise), 19, np.r_[np.pi / 2], 2)
    hoop = interior_fields(result, [[0, 5]]).stress[:, 0, 0]
    assert hoop.min() == pytest.approx(exact.hoop.min(), rel=0.002)
    assert hoop.min() == pytest.approx(-25.6e6, rel=0.002)
    assert not result.work.any()


def test_a_slow_wave_carries_the_cavity_along_and_strains_it_as_kirsch_says():
    """The wave is 3,000 radii long, and the run ends at its crest."""
    incident = wave("S", "1e-6 * sin(pi*t/5000)^2")
    result = run(cavity(64, incident, time={"end": 2500, "step": 50}))
    fields = interior_fields(result, [[0.5**0.5] * 2, [0, 2]], steps=[-2])
    assert fields.stress[0, 0, :2].sum() == pytest.approx(-4e-6, rel=0.005)
    assert fields.stress[0, 1, 2] == pytest.approx(1e-6 * (1 + 2 / 4 - 3 / 16), rel=0.005)
    mean = result.displacement[-1].mean(axis=0)
    assert mean == pytest.approx([0, -1250e-6 / CS], abs=0.005 * 1250e-6)


@pytest.mark.parametrize(
    ("d", "method", "held"),
    [(2, "default", True), (2, "nonsymmetric", True), (2, "default", False), (3, "default", True)],
)
def test_a_wall_that_follows_the_wave_scatters_nothing(d, method, held):
    """An S wave with the stress 0.001 t. The wall's work is what the wave brings into the hole."""
    own = f"max(t - (x + 1)/{CS}, 0)"
    wall = {"displacement": [0, f"-1e-3 * {own}^2 / (2 * {CS})", 0][:d]}
    if not held:
        wall = {"traction": [f"1e-3 * {own} * ny", f"1e-3 * {own} * nx"]}
    incident = wave("S", "1e-3 * t", d, origin=[-1, 0, 0][:d])
    case = cavity(48 if d == 2 else 180, incident, 6, d, boundary=wall | {"on": "boundary"})
    result = run(case | {"method": METHODS[method]}, {"time.step": 0.125 if d == 2 else 0.25})
    x = np.array([-2.5, 0, 2])
    tolerance = 0.01 if d == 2 else 0.03
    fields = interior_fields(result, np.column_stack([x, [0, 1.5, 0.5], 0 * x])[:, :d])
    stress = 1e-3 * np.maximum(result.time[:, None] - (x + 1) / CS, 0)
    assert difference(fields.displacement[..., 1], -(stress**2) / (2e-3 * CS)) < tolerance
    assert difference(fields.velocity[:-1, :, 1], -stress[:-1] / CS) < tolerance
    assert difference(fields.stress[:-1, :, d], stress[:-1]) < tolerance
    volume = -np.linalg.det(result.points[result.elements]).sum() / (d * (d - 1))
    energy = 1e-6 / CS**2 * volume * ((6 - 1 / CS) ** 2 + 1 / (d + 2) / CS**2)
    assert result.work[-1] == pytest.approx(-energy, rel=tolerance)
    if held:
        reaction = result["supports/force"][-1, 0, 1]
        assert reaction == pytest.approx(1e-3 * volume / CS, rel=tolerance)


@pytest.mark.parametrize("d", [2, 3])
def test_a_sharp_oblique_front_loads_a_crack_as_its_traction_does(d):
    direction, origin = ([0.6, 0.8], [-1, 0]) if d == 2 else ([0.36, 0.48, 0.8], [-1, -1, 0])
    along = "0.6*(x + 1)" if d == 2 else "0.36*(x + 1) + 0.48*(y + 1)"
    traction = 2 / 3 * 0.8 * np.array(direction) + np.eye(d)[-1] / 3
    load = {"on": "c", "traction": [f"{1e-3 * part} * H(t - ({along}))" for part in traction]}
    struck = run(crack(wave(stress=1e-3, direction=direction, origin=origin), 2.5, d))
    loaded = run(crack([], 2.5, d, boundary=load))
    assert difference(struck.displacement, loaded.displacement) < 2e-3
    assert not struck.work.any()


@pytest.mark.parametrize("direction", [[0, 1], [0.28, 0.96], [0.168, 0.224, 0.96]])
def test_a_closed_stuck_crack_lets_a_wave_pass(direction):
    d = len(direction)
    incident = wave(stress=-1e-3, direction=direction, origin=-np.array(direction))
    result = run(crack(incident, 4, d, contact={"on": "c", "friction": {"coulomb": 0.6}}))
    points = np.outer([-0.7, 0.6, 1.5], direction)
    travelled = np.maximum(result.time[:, None] - 1 - points @ direction, 0)
    fields = interior_fields(result, points)
    assert difference(fields.displacement[-1], 1e-3 * travelled[-1, :, None] * direction) < 1e-6
    assert np.abs(result.displacement).max() < 1e-6 * 1e-3
    normal = 1e-3 * (1 + 2 * direction[-1] ** 2) / 3
    assert fields.stress[-1, :, d - 1] == pytest.approx(-normal, rel=1e-6)
    assert result["contacts/peak_pressure"][-1, 0] == pytest.approx(normal, rel=1e-6)


@pytest.mark.parametrize(("direction", "h"), [([0.28, 0.96], 0.0125), ([0.168, 0.224, 0.96], 0.16)])
def test_a_closed_stuck_lattice_lets_it_pass_too(direction, h):
    touch = {"on": "c", "friction": {"coulomb": 0.6}}
    case = crack(wave(stress=-1e-3, direction=direction), 1.5, len(direction), contact=touch)
    case["crack"]["h"] = h
    assert np.abs(run(case).displacement).max() < 1e-6 * 1e-3


def test_a_stuck_crack_in_a_cavitys_wall_changes_nothing():
    """Except the wall's mesh, which is graded toward the mouth."""
    incident = wave(stress="-1e-3 * min(t/3, 1)")
    whole = cavity(48, incident, time={"end": 6, "step": 0.125})
    whole["probe"] = [{"name": "wall", "at": [1, 0]}, {"name": "rock", "at": [0.5, 1.3]}]
    cracked = whole | {"crack": {"name": "c", "points": [[0, 1], [0, 1.5]], "h": 0.125}}
    closed = run(cracked | {"contact": {"on": "c", "friction": {"coulomb": 5}}})
    assert difference(closed["probes/displacement"], run(whole)["probes/displacement"]) < 1e-3


def test_the_closing_crack():
    result = run("closing-crack")
    opening = result.probes["middle"][:, 1]
    at_rest = 4 * (1 - 0.3**2) * 30e6 * 0.005 / 210e9
    assert opening[[0, -1]] == pytest.approx(at_rest, rel=0.02)
    assert opening.min() == pytest.approx(0, abs=1e-9 * at_rest)
    squeeze = 100e6 * (1 - 4 / 7 * np.sin(np.pi / 9) ** 2) - 30e6
    assert result["contacts/force"][:, 0, 1].max() == pytest.approx(0.01 * squeeze, rel=0.1)


def test_waves_add_to_each_other_and_to_a_static_start():
    waves = [wave(direction=[1, 2]), wave("S", "1e-3 * H(t - 1)", direction=[-1, 0])]
    pressure = {"boundary": {"on": "boundary", "pressure": 1e-3}}
    pressure["time"] = {"end": 5, "start": "equilibrium"}
    method = {"free_traction": "solved"}
    results = [run(cavity(24, some, 5, method=method)) for some in waves]
    results += [run(cavity(24, some, method=method, **pressure)) for some in ([], waves)]
    *parts, whole = (interior_fields(result, [[0, 1], [-2, 1]]).stress for result in results)
    assert difference(sum(parts), whole) < 1e-9


def test_a_record_is_kept_in_the_result_and_a_run_resumes(tmp_path):
    (tmp_path / "v.csv").write_text("t;v\n0;0\n1,03;2\n3;-1\n4;0\n")
    series = {"file": tmp_path / "v.csv", "scale": 5e-4, "outside": "zero"}
    probe = {"name": "far", "at": [-3, 1]}
    case = cavity(24, wave(stress=series), probe=probe)
    path = tmp_path / "a.h5"
    run_to_file(load_case(case, {"time.end": 2, "time.step": 0.2}), path, MPI.COMM_SELF)
    run_to_file(load_case(case, {"time.end": 40, "time.step": 0.2}), path, MPI.COMM_SELF, True)
    (tmp_path / "v.csv").unlink()
    pulse = wave(stress=lambda t: np.interp(t, [0, 1.03, 3, 4], [0, 1e-3, -5e-4, 0]))
    stated = run(cavity(24, pulse, 40, probe=probe), {"time.step": 0.2})
    stored = open_result(path)
    assert difference(stored.probes["far"], stated.probes["far"]) < 1e-8
    assert difference(*(interior_fields(r, [[-9, 0]]).stress for r in (stored, stated))) < 1e-8
    with pytest.raises(CaseError, match="Put a probe there"):
        interior_fields(stored, [[-500, 0]])
    far = run(cavity(24, pulse, 1, probe={"name": "far", "at": [-500, 0]}))
    assert far.probes["far"][:, 0] == pytest.approx(-(1.03e-3 + 1.97 * 5e-4 - 5e-4) / 2)


def filled():
    """The wave runs in the second body, and squeezes a disk that just fits its cavity."""
    rock = {"material": MATERIAL, "geometry": cavity(32, None)["geometry"]}
    plug = {"material": MATERIAL, "geometry": {"shape": "disk", "radius": 1, "elements": 32}}
    waves = [wave(stress="-1e-4 * min(t/4, 1)", direction=way) for way in ([1, 0], [-1, 0])]
    touch = {"on": "plug.boundary", "against": "rock.boundary", "friction": {"coulomb": 2}}
    bodies = {"plug": plug, "rock": rock}
    return {"bodies": bodies, "time": {"end": 10}, "wave": waves, "contact": touch}


def test_a_cavity_that_is_filled_and_pressed_shut_is_no_cavity():
    stress = interior_fields(run(filled()), [[0.2, 0.3], [0, 1.5]], steps=[-1]).stress[0]
    assert difference(stress, -2e-4 * np.array([1, 1 / 3, 0])) < 0.02


@pytest.mark.mpi
@pytest.mark.timeout(120)
@pytest.mark.parametrize(
    "case",
    [
        cavity(24, wave("S", 1e-3), 4, boundary={"on": "boundary", "displacement": ["1e-4*t", 0]}),
        cavity(20, wave("S", 1e-3, 3), 4, 3, probe={"name": "a", "at": [-2, 0, 0]}),
        crack(wave(stress=1e-3, direction=[1, 2]), probe={"name": "a", "at": [0, -1]}),
        filled(),
    ],
)
def test_ranks_agree(case):
    shared = run(case)
    alone = run(case, comm=MPI.COMM_SELF)
    for name in ("displacement", "traction", "work", "probes/displacement"):
        scale = np.abs(alone[name]).max(initial=1e-8)  # stuck contact does no work
        assert shared[name] == pytest.approx(alone[name], abs=1e-8 * scale)

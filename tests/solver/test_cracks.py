"""Cracks against closed forms, and against halves of the same bodies that have no crack."""

import numpy as np
import pytest
from cracked import (
    CUBE,
    MODULUS,
    OPENED,
    PENNY,
    PLANE,
    PLATE,
    SPACE,
    P,
    cracked,
    openings,
    volume,
)
from mpi4py import MPI
from problems import difference, run
from scipy.integrate import quad
from scipy.special import ellipe

from tdbem_mpi import CaseError, load_case, open_result, solve
from tdbem_mpi.api import run_to_file
from tdbem_mpi.casefile.load import refine

LINE = {"points": [[-1, 0], [1, 0]]}
EDGE = {"points": [[0, 0], [0.8, 0]], "h": 0.05}
GROUND = {"shape": "half-plane", "from": -20, "to": 20, "h": 2}


def probe(*at):
    return [{"name": "p", "at": list(at)}]


def test_the_opening_converges_to_the_ellipse():
    case = cracked(PLANE, LINE | {"h": 0.2, "grading": 10}, boundary=OPENED)
    levels = [solve(refine(case, None, level, "space")) for level in range(3)]
    errors = [1 - volume(result)[0] / (2 * np.pi * P / MODULUS) for result in levels]
    assert 0 < errors[2] < 1e-3
    assert errors[0] > 1.9 * errors[1] > 1.9**2 * errors[2]


@pytest.mark.parametrize("sense", [1, -1])
def test_a_probe_gives_the_jump_toward_the_normal(sense):
    """A sudden prestress rings out to the static state."""
    line = {"points": LINE["points"][::sense], "h": 0.1, "grading": 4}
    stress = {"yy": P, "xy": 2 * P, "xx": 5 * P}
    time = {"end": 60, "step": 0.5}
    result = run(cracked(PLANE, line, prestress=stress, time=time, probe=probe(0, 0)))
    assert result.probes["p"][-1] == pytest.approx(sense * 4 * P / MODULUS * np.r_[2, 1], rel=3e-3)


def test_an_arc_under_pressure():
    """Its energy is the integral of K^2 over its growth."""
    arc = {"center": [1, 2], "radius": 1, "angles": [70, -50]}
    squares = quad(lambda a: np.pi * np.sin(a) / (1 + np.sin(a / 2) ** 2) ** 2, 0, np.pi / 3)[0]
    for load in ({"boundary": OPENED}, {"prestress": {"xx": P, "yy": P}}):
        found = volume(run(cracked(PLANE, arc, **load)))[0]
        assert found == pytest.approx(4 * P * squares / MODULUS, rel=3e-3)


@pytest.mark.parametrize("sense", [1, -1])
def test_an_edge_crack_in_a_half_plane(sense):
    line = {"points": [[0.3, 0], [0.3, -1]][::sense]}
    result = run(cracked(GROUND, line, boundary=OPENED, probe=probe(0.3, 0)))
    assert volume(result)[0] == pytest.approx(1.1215**2 * np.pi * P / MODULUS, rel=5e-3)
    assert result.probes["p"][0, 0] == pytest.approx(sense * 4 * 1.4546 * P / MODULUS, rel=5e-3)


def half_plate(**tables):
    """The upper half of PLATE, on rollers where the crack EDGE has not parted it."""
    points = [[0, 0], [0.8, 0], [2, 0], [2, 1], [0, 1]]
    sides = ["c", "ligament", "right", "top", "left"]
    geometry = PLATE | {"points": points, "sides": sides, "h": 0.05, "grading": 5}
    tables["boundary"] = [*tables["boundary"], {"on": "ligament", "displacement": ["free", 0]}]
    return cracked(geometry, **tables)


@pytest.mark.parametrize(
    "conditions",
    [
        [{"on": "c", "pressure": f"{P} * min(t, 1)"}],
        [{"on": "left", "displacement": [f"{P} * min(t, 1)^2", "free"]}, *OPENED],
        [{"on": "left", "displacement": [0, 0]}, *OPENED],
    ],
    ids=["free", "rollers", "clamped"],
)
def test_an_edge_crack_moves_as_half_of_its_plate(conditions):
    tables = {"boundary": conditions, "time": {"end": 3, "step": 0.04}}
    points = [{"name": "p", "at": [0.1, 0]}, {"name": "corner", "at": [2, 1]}]
    whole = run(cracked(PLATE | {"h": 0.05}, EDGE, probe=points, **tables))
    half = run(half_plate(probe=points, **tables))
    assert difference(whole.probes["p"][:, 1], 2 * half.probes["p"][:, 1]) < 0.01
    assert difference(whole.probes["corner"], half.probes["corner"]) < 0.01
    assert difference(whole.work, 2 * half.work) < 0.01


@pytest.mark.parametrize("start", ["rest", "equilibrium"])
def test_supports_pull_a_mouth_open(start):
    lift = f"{P} * min(t + {int(start != 'rest')}, 2)"
    upper = {"on": "upper", "displacement": [0, lift]}
    tables = {"time": {"end": 3, "step": 0.05, "start": start}}
    plate = PLATE | {
        "h": 0.05,
        "where": {"upper": "(x < 0.01) * (y > 0)", "lower": "(x < 0.01) * (y < 0)"},
    }
    lower = {"on": "lower", "displacement": [0, f"-{lift}"]}
    whole = run(cracked(plate, EDGE, boundary=[upper, lower], probe=probe(0, 0), **tables))
    half = run(half_plate(boundary=[upper | {"on": "left"}], **tables))
    assert whole.probes["p"][-1] == pytest.approx([0, 4 * P])
    assert difference(whole.work, 2 * half.work) < 0.01


def test_a_cracked_body_flies_unstrained():
    motion = {"velocity": [1, 2], "gravity": [0, -0.01], "spin": 1e-4}
    cracks = {"points": [[0, 0.3], [0.8, 0]]}, {"points": [[1.2, 0.3], [1.4, -0.2]]}
    case = cracked(PLATE, *cracks, motion=motion, time={"end": 20, "step": 0.2}, probe=probe(1, 1))
    result = run(case)
    assert result.probes["p"][-1] == pytest.approx([20 - 2e-3, 38])
    assert not any(openings(result, name)[0].any() for name in "cd")
    assert result["bodies/rigid_energy"][0, 0] == pytest.approx(10 + 4e-8 / 3)


def test_a_kicked_plate_keeps_its_momentum():
    """Forces on the faces have no resultant, and a drift must not open the mouth."""
    kick = f"{P} * H(1 - t)"
    loads = [{"on": "right", "traction": [kick, 0]}, {"on": "c", "traction": [kick, kick]}]
    crack = {"points": [[0, 0.3], [0.8, 0]], "h": 0.1, "overlap": "intended"}
    result = run(
        cracked(PLATE, crack, boundary=loads, time={"end": 1500, "step": 1}, probe=probe(0, 1))
    )
    assert result["bodies/velocity"][-1, 0] == pytest.approx([P / 2, 0], abs=1e-9 * P)
    assert np.diff(result.probes["p"], axis=0)[-1] == pytest.approx([P / 2, 0], abs=0.01 * P)
    assert np.abs(openings(result)[0][-200:].mean(axis=0)).max() < 1e-4 * P


def test_weight_opens_a_crack_as_its_stress_would():
    """With a Poisson's ratio of 0, a plate that hangs from rollers has the stress rho g (y + 1)."""
    material = {"density": 1, "young": 2, "poisson": 0}
    hung = [{"on": "top", "displacement": ["free", 0]}]
    crack = {"points": [[0, 0.2], [0.8, -0.1]]}
    plate = PLATE | {"h": 0.05}
    heavy, stressed = (
        volume(run(cracked(plate, crack, material=material, boundary=hung, **load)))
        for load in ({"motion": {"gravity": [0, -P]}}, {"prestress": {"yy": f"{P} * (y + 1)"}})
    )
    assert heavy == pytest.approx(stressed, rel=3e-3)
    assert heavy[1] == pytest.approx(heavy[0], rel=1e-9)


def test_a_crack_does_not_hold_its_body():
    tables = {"contact": [{"on": "c"}], "prestress": {"yy": -P}, "probe": probe(0, 1)}
    falling = run(cracked(PLATE, EDGE, motion={"gravity": [0, -2]}, **tables))
    assert falling.probes["p"][-1] == pytest.approx([0, -0.01])
    with pytest.raises(CaseError, match=r"no static equilibrium. A force of \(2e-09, 0\)"):
        run(cracked(PLATE, EDGE, boundary=[{"on": "left", "pressure": 1e-9}], **tables))


@pytest.mark.parametrize(("degrees", "slips"), [(20, False), (26, False), (27, True), (50, True)])
def test_an_oblique_closed_crack_slips_only_above_coulombs_threshold(degrees, slips):
    """Under uniaxial compression that is where tan(angle) exceeds the coefficient."""
    along = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    case = cracked(
        PLANE,
        {"points": [-along, along], "grading": 5},
        prestress={"yy": -P},
        contact=[{"on": "c", "friction": {"coulomb": 0.5}}],
        probe=probe(0, 0),
    )
    result = run(case)
    pressure = P * along[0] ** 2
    drop = slips * (P * along.prod() - 0.5 * pressure)
    slip = -4 * drop / MODULUS * along
    assert result.probes["p"][-1] == pytest.approx(slip, rel=3e-3, abs=1e-9 * P)
    assert result["contact/pressure"][-1, 1:-1] == pytest.approx(pressure)


def test_a_fault_sticks_at_its_kink_until_the_rupture_arrives():
    case = cracked(
        PLANE,
        {"points": [[-2, 0], [0, 0], [1.97, 0.347]], "h": 0.2, "grading": 0},
        prestress={"xx": -P, "yy": -P, "xy": f"{P} * (0.58 + 0.2 * (x < -1.5))"},
        contact=[{"on": "c", "friction": {"coulomb": 0.677}}],
        time={"end": 0.3, "step": 0.1},
    )
    result = run(case)
    x = result["mesh/points"][result["contact/nodes"][:, 0], 0]
    assert (result["contact/state"][1:, abs(x) < 0.5] == 1).all()
    assert (result["contact/state"][1:, x < -1.5] == 2).any()


SHAKEN = f"{P} * sin(2 * t) * (1 + x)"
RUBBING = {
    "kinked": (PLANE, {"points": [[-1, 0], [0, 0], [0.5, 0.2], [0.6, 0.7]], "grading": 2}, []),
    "edge": (
        PLATE,
        {"points": [[0, 0.3], [0.9, 0]], "h": 0.1},
        [{"on": "right", "displacement": [0, 0]}],
    ),
    "penny": (SPACE, PENNY | {"h": 0.5, "grading": 1}, []),
}


def rubbing(name, end=4, **tables):
    geometry, crack, supports = RUBBING[name]
    shear = [f"{P} * cos(t)"] + [0] * (1 + (name == "penny"))
    loads = [*supports, {"on": "c", "pressure": SHAKEN}, {"on": "c", "traction": shear}]
    tables = {"contact": [{"on": "c", "friction": {"coulomb": 0.3}}]} | tables
    return cracked(geometry, crack, boundary=loads, time={"end": end, "step": 0.1}, **tables)


@pytest.mark.parametrize("name", RUBBING)
def test_faces_never_overlap(name):
    result = run(rubbing(name))
    normal = openings(result)[0]
    assert normal.min() > -1e-8 * normal.max()
    assert result["contact/dissipation"][-1] > 0
    assert not any("faces" in warning for warning in result.summary["warnings"])


def test_faces_that_pass_through_each_other_get_a_warning():
    loose = rubbing("edge", contact=[])
    (warning,) = (w for w in run(loose).summary["warnings"] if "faces of crack 'c'" in w)
    assert 'on = "c"' in warning
    intended = load_case(loose, {"crack.0.overlap": "intended"})
    assert not any("faces" in warning for warning in solve(intended).summary["warnings"])
    assert intended.document == load_case(loose).document


def test_a_penny_and_an_ellipse_under_pressure():
    penny = run(cracked(SPACE, PENNY | {"normal": [1, 2, -2]}, boundary=OPENED))
    assert volume(penny)[0] == pytest.approx(16 / 3 * P / MODULUS, rel=0.03)
    assert penny["cracks/intensity"][0, :, 0] == pytest.approx(2 * P / np.sqrt(np.pi), rel=0.01)
    angles = np.arange(24) * np.pi / 12
    corners = np.outer(np.cos(angles), [1.5, 0, 0]) + np.outer(np.sin(angles), [0, 0.6, 0.8])
    crack = {"points": corners, "h": 0.4, "grading": 2}
    ellipse = run(cracked(SPACE, crack, boundary=OPENED, probe=probe(0, 0, 0)))
    opening = 4 * P / MODULUS / ellipe(1 - 1 / 1.5**2)
    assert ellipse.probes["p"][0] == pytest.approx(
        opening * np.r_[0, -0.8, 0.6], abs=0.02 * opening
    )


@pytest.mark.parametrize("grading", [2, 3])
def test_a_graded_front_rings_down(grading):
    """With the default quadrature, three rings would blow up here."""
    crack = {"points": [[0, 0, 0], [2, 0, 0], [2, 1.5, 0], [0, 1.5, 0]], "h": 0.4}
    loads = [{"on": "c", "traction": [P, P / 2, P]}]
    time = {"end": 230, "step": 0.23}
    result = run(cracked(SPACE, crack | {"grading": grading}, boundary=loads, time=time))
    assert np.ptp(result.displacement[-100:], axis=0).max() < 1e-9 * P


def test_tension_on_a_cube_opens_a_crack_as_pressure_does():
    crack = PENNY | {"radius": 0.3, "h": 0.15, "grading": 0}
    pulled = [{"on": ["top", "bottom"], "pressure": -P}]
    direct, remote = (
        volume(run(cracked(CUBE, crack, boundary=load)))[0] for load in (OPENED, pulled)
    )
    assert remote == pytest.approx(direct, rel=3e-3)
    assert 1 < direct / volume(run(cracked(SPACE, crack, boundary=OPENED)))[0] < 1.05


def test_a_crack_in_one_of_two_bodies():
    """The lid presses it shut, and then rests on the plate as on a whole one."""
    lid = PLATE | {"points": [[0, 1], [2, 1], [2, 2], [0, 2]]}
    case = cracked(PLATE, {"points": [[0.5, 0], [1.5, 0]], "body": "plate"})
    material = case.pop("material")
    case["bodies"] = {
        name: {"material": material, "geometry": geometry}
        for name, geometry in (("lid", lid), ("plate", case.pop("geometry")))
    }
    case["boundary"] = [
        {"on": "lid.top", "pressure": P},
        {"on": "plate.bottom", "displacement": ["free", 0]},
    ]
    case["contact"] = [{"on": "plate.c"}, {"on": "lid.bottom", "against": "plate.top"}]
    result = run(case)
    pressure = result["contact/pressure"][-1, result["contact/group"] == 0]
    assert pressure[1:-1] == pytest.approx(P, rel=1e-3)


@pytest.mark.parametrize("start", ["rest", "equilibrium"])
def test_a_cracked_run_resumes(tmp_path, start):
    changes = {"time.start": start, "motion.velocity": [0, P]}
    for end in (1.3, 4):
        case = load_case(rubbing("edge", end), changes)
        run_to_file(case, tmp_path / "out.h5", MPI.COMM_SELF, resume=True)
    assert (
        difference(open_result(tmp_path / "out.h5").displacement, solve(case).displacement) < 1e-8
    )


@pytest.mark.mpi
@pytest.mark.timeout(120)
@pytest.mark.parametrize("name", RUBBING)
def test_ranks_agree_on_cracks(name):
    case = rubbing(name, 8 if name == "edge" else 2)
    for changes in ({}, {"time.start": "equilibrium", "contact": []}):
        shared, alone = (run(case, changes, comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
        assert difference(shared.displacement, alone.displacement) < 1e-8
        assert difference(shared.work, alone.work) < 1e-8
        assert shared.summary["warnings"] == alone.summary["warnings"]

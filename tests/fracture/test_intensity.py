"""Stress intensity factors against known ones, their warnings, and their storage."""

import shutil
from pathlib import Path

import known_cracks as known
import numpy as np
import pytest
from known_cracks import LOAD, at_rest, line_case
from mpi4py import MPI

from tdbem_mpi import load_case, open_result, solve
from tdbem_mpi.api import run_to_file
from tdbem_mpi.fracture.intensity import IntensityFactors, peak_lines

STATIC = LOAD * np.sqrt(np.pi)
RUBBING = {"on": "c", "friction": {"coulomb": 0.4}}
SAMPLE = Path(__file__).parents[1] / "data" / "format-4.h5"


def lines(*points, h=0.1, grading=0):
    return [
        {"name": f"c{i}", "points": own, "h": h, "grading": grading, "overlap": "intended"}
        for i, own in enumerate(points)
    ]


@pytest.mark.parametrize("mesh", [{"h": 0.05}, {"h": 0.05, "grading": 5}, {}])
def test_a_sudden_load_gives_the_table_in_both_modes_at_both_tips(mesh):
    result = solve(line_case(1, crack={"name": "c", "points": [[-1, 0], [1, 0]]} | mesh))
    assert abs(known.line_errors(result)).max() < 0.01
    assert not result.summary["warnings"]
    peak = result.summary["cracks"]["c"]["k1"]["peak"]
    assert peak == pytest.approx(known.LINE_PEAKS[0] * STATIC, rel=0.01)


@pytest.mark.parametrize("plane", ["strain", "stress"])
@pytest.mark.parametrize("grading", [0, 1, 12])
def test_an_oblique_crack_under_a_varying_load_either_way_round(plane, grading):
    """A traction p (1 + s/2), with s from -1 to 1, gives p sqrt(pi) (1 -+ 1/4) at the ends."""
    material = {"density": 7850, "young": 2e11, "poisson": 0.3, "plane": plane}
    exact = STATIC * np.outer([0.75, 1.25], [0.36, 0.48])  # yy, on a crack along (0.6, 0.8)
    for order in (1, -1):
        crack = lines([[-0.6, -0.8], [0.6, 0.8]][::order], grading=grading)
        case = line_case(20, material=material, crack=crack)
        result = at_rest(case, prestress={"yy": f"{LOAD} * (1 + x/1.2)"})
        np.testing.assert_allclose(result["cracks/intensity"][-1], exact[::order], rtol=3e-3)


@pytest.mark.parametrize("grading", [0, 5])
def test_an_arc_has_muskhelishvilis_factors(grading):
    assert abs(known.arc_errors(20, grading)).max() < 0.007


@pytest.mark.parametrize(("grading", "limit"), [(0, 0.045), (1, 0.015)])
def test_a_penny_at_rest_has_all_three_modes(grading, limit):
    assert known.sheared_penny_errors(4, grading).max() < limit


def test_a_penny_under_a_sudden_pressure():
    assert abs(known.penny_errors(solve(known.penny_case(4, grading=1)))).max() < 0.03


def test_chens_peak():
    result = solve(load_case("chen-plate", {"geometry.h": 1e-3, "crack.0.h": 4e-4}))
    assert known.chen_peak(result) == pytest.approx((2.66, 6.8), rel=0.02)
    # Traces of pressure run ahead of the first wave, and rounding decides which points have them.
    closed = (result["contact/pressure"] > 1e-9 * 0.4e9).mean(axis=1) > 0.8
    assert result.time[closed].min() > 11e-6
    assert not result["cracks/intensity"][closed, :, 0].any()
    assert result["cracks/intensity"][..., 0].min() == 0


def test_a_shallow_edge_crack_loaded_slowly():
    assert abs(known.edge_error(solve(known.edge_case(10)))) < 0.005


def test_an_edge_crack_at_rest_under_a_narrow_surface():
    case = known.edge_case(10) | {"boundary": {"on": "c", "pressure": LOAD}}
    case["geometry"] |= {"from": -0.2, "to": 0.2, "h": 0.1}
    assert abs(known.edge_error(at_rest(case))) < 0.005
    short = {"time.start": "equilibrium", "time.end": 0.5, "geometry.absorber": 4}
    assert "too stiff" in load_case(case, short).warnings[0]


def test_a_tip_has_no_factor_while_the_node_behind_it_is_stuck():
    intensities = IntensityFactors(load_case(line_case(4, contact=RUBBING)), np.zeros((0, 1), int))
    jump = np.zeros((2, 5, 2))
    jump[:, 2, 0], jump[:, 1, 0] = 1, [1e-14, -1e-14]  # what a solver leaves of 0
    assert not intensities.of(jump, np.zeros((2, 0))).any()


def test_closed_faces_have_no_opening_mode_and_slide_by_the_excess_shear():
    result = at_rest(line_case(20, contact=RUBBING), prestress={"yy": -LOAD, "xy": -LOAD})
    assert not result["cracks/intensity"][..., 0].any()
    np.testing.assert_allclose(result["cracks/intensity"][-1, :, 1], -0.6 * STATIC, rtol=3e-3)


@pytest.mark.parametrize(
    ("points", "reason", "remedy"),
    [
        ([[[0, 0], [0.4, 0]]], "too few elements", {"h": 0.05}),
        ([[[-1, 0], [1, 0], [1.09, 0.02]]], "turns just behind", {"grading": 3}),
        ([[[-1, 0], [1, 0]], [[1.2, 0], [3.2, 0]]], "too near", {"grading": 3}),
    ],
)
def test_a_doubtful_tip_is_named_and_the_remedy_works(points, reason, remedy):
    doubtful, mended, fine = (
        at_rest(line_case(20, crack=lines(*points, **mesh)))
        for mesh in ({}, remedy, {"h": 0.025, "grading": 6})
    )
    assert reason in doubtful.summary["warnings"][0]
    assert not mended.summary["warnings"]
    exact = fine["cracks/intensity"][-1]
    assert abs(mended["cracks/intensity"][-1] - exact).max() < 0.01 * exact.max()


def test_a_tip_that_comes_back_to_its_own_crack_is_named():
    def ring(grading):
        arc = {"name": "c", "center": [0, 0], "radius": 1, "angles": [0, 359], "grading": grading}
        return at_rest(line_case(1, crack=arc | {"h": 0.1}), prestress={"xx": LOAD, "yy": LOAD})

    assert "too near" in ring(4).summary["warnings"][0]
    mended = ring(8)
    half = np.radians(359 / 2)
    exact = STATIC * np.sqrt(np.sin(half)) * np.sin(half / 2) / (1 + np.sin(half / 2) ** 2)
    assert not mended.summary["warnings"]
    assert mended["cracks/intensity"][-1, 1, 1] == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize(
    "load", [{"on": "c", "pressure": f"{LOAD} * (x > 0.9)"}, {"on": "end", "pressure": LOAD}]
)
def test_a_load_that_ends_just_behind_a_tip_is_named(load):
    tables = {"geometry": {"shape": "plane", "where": {"end": "x > 0.9"}}, "prestress": None}
    doubtful, mended = (at_rest(line_case(20, g, boundary=load, **tables)) for g in (0, 5))
    assert "at (1, 0): the load varies too quickly" in doubtful.summary["warnings"][-1]
    assert not mended.summary["warnings"]
    exact = STATIC / np.pi * (np.arccos(0.9) + np.sqrt(1 - 0.9**2))
    assert mended["cracks/intensity"][-1, 1, 0] == pytest.approx(exact, rel=0.01)


def test_rings_that_blow_up_are_named_at_the_end():
    tables = {"method": {"quadrature": "default"}, "time": {"end": 40}}
    sheared = {"on": "c", "traction": [LOAD, 0, LOAD]}
    result = solve(known.penny_case(3, 5, boundary=sheared, **tables))
    assert "it blows up" in result.summary["warnings"][-1]


def test_a_peak_names_its_tip_far_from_the_origin():
    points = np.array([[512341.27, 3], [512349.93, 8]])
    (text,) = peak_lines({"c": {"k1": {"peak": 1, "time": 0, "at": points[0]}}}, points)
    assert text.endswith("(512341.27, 3)")


def test_an_inward_corner_of_a_front_is_named():
    corners = [[0, 0, 0], [2, 0, 0], [2, 1, 0], [1, 1, 0], [1, 2, 0], [0, 2, 0]]
    crack = {"name": "c", "points": corners, "h": 0.15, "grading": 0}
    (warning,) = at_rest(known.penny_case(1, crack=crack)).summary["warnings"]
    assert "inward corner" in warning


def test_a_file_of_format_4_opens_and_resumes(tmp_path):
    """Never write tests/data/format-4.h5 again: it stands for what users have stored.

    It holds a crack of half-length 1, with contact, which a step of tension 1e-4 meets head on.
    """
    path = Path(shutil.copy(SAMPLE, tmp_path))
    stored = open_result(SAMPLE)
    assert stored._attributes["format_version"] == 4
    np.testing.assert_allclose(stored["cracks/intensity"][-1, :, 0], 0.7897 * STATIC, rtol=0.02)

    longer = load_case(stored.case, {"time.end": 2})
    run_to_file(longer, path, MPI.COMM_SELF, resume=True)
    resumed = open_result(path)
    whole = solve(longer, comm=MPI.COMM_SELF)
    assert whole._attributes["format_version"] == 4
    np.testing.assert_allclose(
        resumed["cracks/intensity"], whole["cracks/intensity"], atol=1e-6 * STATIC
    )


@pytest.mark.mpi(min_size=2)
def test_ranks_give_the_same_factors():
    case = line_case(10, 2, end=2, contact={"on": "c"})
    alone, together = (solve(case, comm=comm) for comm in (MPI.COMM_SELF, MPI.COMM_WORLD))
    np.testing.assert_allclose(
        together["cracks/intensity"], alone["cracks/intensity"], atol=1e-8 * STATIC
    )

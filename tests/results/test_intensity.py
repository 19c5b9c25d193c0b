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

STATIC = LOAD * np.sqrt(np.pi)
SAMPLE = Path(__file__).parents[1] / "data" / "format-4.h5"


def lines(*points, h=0.1, grading=0):
    return [
        {"name": f"c{i}", "points": own, "h": h, "grading": grading, "overlap": "intended"}
        for i, own in enumerate(points)
    ]


@pytest.mark.parametrize("grading", [0, 5])
def test_a_sudden_load_gives_the_table_in_both_modes_at_both_tips(grading):
    result = solve(line_case(40, grading))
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
    closed = (result["contact/pressure"] > 0).mean(axis=1) > 0.8
    assert result.time[closed].min() > 11e-6
    assert not result["cracks/intensity"][closed, :, 0].any()
    assert result["cracks/intensity"][..., 0].min() == 0


def test_a_shallow_edge_crack_loaded_slowly():
    assert abs(known.edge_error(solve(known.edge_case(10)))) < 0.005


def test_closed_faces_have_no_opening_mode_and_slide_by_the_excess_shear():
    contact = {"on": "c", "friction": {"coulomb": 0.4}}
    result = at_rest(line_case(20, contact=contact), prestress={"yy": -LOAD, "xy": -LOAD})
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


def test_an_inward_corner_of_a_front_is_named():
    corners = [[0, 0, 0], [2, 0, 0], [2, 1, 0], [1, 1, 0], [1, 2, 0], [0, 2, 0]]
    crack = {"name": "c", "points": corners, "h": 0.15, "grading": 0}
    (warning,) = at_rest(known.penny_case(1, crack=crack)).summary["warnings"]
    assert "inward corner" in warning


def test_a_file_of_format_4_opens_and_resumes(tmp_path):
    """Never write tests/data/format-4.h5 again: it stands for what users have stored.

    It holds a crack of half-length 1, with contact, which a step of tension 1e-4 meets head on.
    """
    path, stored = Path(shutil.copy(SAMPLE, tmp_path)), open_result(SAMPLE)
    assert stored._attributes["format_version"] == 4
    np.testing.assert_allclose(stored["cracks/intensity"][-1, :, 0], 0.7897 * STATIC, rtol=0.02)

    longer = load_case(stored.case, {"time.end": 2})
    run_to_file(longer, path, MPI.COMM_SELF, resume=True)
    resumed, whole = open_result(path), solve(longer, comm=MPI.COMM_SELF)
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

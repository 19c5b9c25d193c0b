"""The checks after a run, for a rigid punch on a half-plane."""

import pytest
from problems import run

from tdbem_mpi.diagnostics.penetration_search import PenetrationSearch


def indented(clearance, half):
    return {
        "material": {"density": 1, "cp": 2, "cs": 1},
        "geometry": {"shape": "half-plane", "from": -half, "to": half, "h": 0.25},
        "time": {"end": 1},
        "contact": [{"on": "surface", "clearance": clearance}],
    }


@pytest.mark.parametrize(
    ("profile", "half", "warns"), [("x^2", 0.5, True), ("x^2", 2, False), ("0.1", 0.5, False)]
)
def test_a_contact_that_grows_to_the_end_of_the_surface(profile, half, warns):
    warnings = run(indented(f"1e-4 * ({profile} - t)", half)).summary["warnings"]
    assert any("reaches the end of the surface" in text for text in warnings) == warns


def test_a_flat_surface_is_not_searched_against_itself(monkeypatch):
    """That would take time as the square of its elements."""
    case = indented("1e-4 * (x^2 - t)", 2)
    searched = []
    run(case)  # and the warm-up case, whose bodies are round
    monkeypatch.setattr(
        PenetrationSearch, "_in_body", lambda *arguments: searched.append(arguments)
    )
    assert run(case).summary["overlap"]["depth"] == 0
    assert not searched

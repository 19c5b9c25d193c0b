"""How the benchmark reads a time off a work-precision curve."""

import importlib
from pathlib import Path

import pytest


@pytest.fixture
def curves(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    return importlib.import_module("benchmarks.curves")


def power_law(curves, factor=1):
    return [curves.Point("", error, factor / error**2) for error in (1, 0.1, 0.01)]


def test_a_power_law_is_read_exactly_past_a_wasteful_run(curves):
    points = [*power_law(curves), curves.Point("", 0.06, 1e5)]
    assert curves.time_at(points, 0.05) == pytest.approx(400)


@pytest.mark.parametrize("error", [2, 0.005])
def test_an_error_outside_a_ladder_is_not_measured(curves, capsys, error):
    curves.report_ratio({"a": [power_law(curves)], "b": [power_law(curves)]}, "a", "b", error)
    assert "NOT MEASURED" in capsys.readouterr().out


def test_a_ratio_is_the_median_and_range_of_its_rounds(curves, capsys):
    measured = {
        "a": [power_law(curves, factor) for factor in (2, 30, 9)],
        "b": [power_law(curves, factor) for factor in (1, 10, 1)],
    }
    curves.report_ratio(measured, "a", "b", 0.05)
    assert " 3  (2 to 9;" in capsys.readouterr().out

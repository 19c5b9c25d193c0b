"""The finite elements that the benchmark compares with in three dimensions."""

import sys
from pathlib import Path

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).parents[1] / "scripts"))

from benchmarks.measure import probe_error
from benchmarks.solid_accuracy import first_sure_rung
from benchmarks.solid_cavity import wall_error
from fem import cavity, solid_steps, solids


@pytest.mark.parametrize("order", [1, 2])
def test_the_cube_converges_at_second_order(order):
    runs = [solid_steps.solve(solids.cube(nodes // order, order)) for nodes in (8, 16)]
    coarse, fine = (probe_error("cube", run.time, run.probes) for run in runs)
    assert fine < min(0.022, coarse / 3)


@pytest.mark.parametrize("steps", [None, 600])
def test_the_ball_rebounds_as_hertz_says(steps):
    run = solid_steps.solve(solids.ball(8), steps)
    momentum = solids.STEEL.density * 4 / 3 * np.pi * solids.RADIUS**3 * solids.SPEED
    assert run.force.sum() * run.time[1] == pytest.approx(2 * momentum, rel=0.005)
    assert run.pressure.max() == pytest.approx(solids.PEAK_PRESSURE, rel=0.03)
    assert run.time[run.force > 0].max() == pytest.approx(solids.DURATION, rel=0.05)


def test_the_cavity_converges_at_second_order():
    errors = []
    for cells in (3, 6):
        shells = cavity.shells(cells, 1)
        run = solid_steps.solve(shells)
        moved = np.stack(list(run.probes.values()), axis=1)
        errors.append(wall_error(run.time, shells.points[: moved.shape[1]], moved))
    assert errors[1] < min(0.025, errors[0] / 3.5)


def test_a_rung_that_is_right_by_luck_does_not_count():
    assert first_sure_rung([0.01, 0.2, 0.04, 0.03], 0.05) == 2
    assert first_sure_rung([0.01, 0.02], 0.05) == 0
    assert first_sure_rung([0.01, 0.2, 0.04], 0.05) is None
    assert first_sure_rung([], 0.05) is None

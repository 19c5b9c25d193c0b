"""The finite elements that the benchmark compares with on Lamb's problem."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "scripts"))

from benchmarks.half_plane import PEERS, finite_elements


def test_spectral_elements_reach_the_exact_solution():
    assert finite_elements(PEERS["spectral"][-1]).error < 0.01


def test_linear_elements_converge_at_second_order():
    grids = (PEERS["linear"][0]._replace(cells=n, steps=round(4.04 * n)) for n in (140, 280))
    coarse, fine = (finite_elements(grid).error for grid in grids)
    assert fine < min(0.06, coarse / 3.5)

"""The means of hats of a wave's delay, against a fine midpoint rule."""

import numpy as np
import pytest

from tdbem_mpi.bem.incident_waves import hat_means


def midpoints(d, count=400):
    """The shape functions (points, d) at the centres of equal parts of an element."""
    along = (np.arange(count) + 0.5) / count
    if d == 2:
        return np.column_stack([1 - along, along])
    cells = np.argwhere(np.ones((count, count)))
    centres = np.vstack([cells + 1 / 3, cells + 2 / 3]) / count
    centres = centres[centres.sum(axis=1) < 1]
    return np.column_stack([1 - centres.sum(axis=1), centres])


@pytest.mark.parametrize("d", [2, 3])
def test_any_element_at_any_angle(d):
    special = [[2, 2, 2], [0, 0, 0], [2.5, 2.5, 7], [7, 1.3, 7], [3, 3 + 1e-9, 3 - 1e-9], [1, 5, 3]]
    delays = np.vstack([special, np.random.default_rng(0).uniform(0, 9, (4, 3))])[:, :d]
    shapes = midpoints(d)
    values = np.random.default_rng(1).normal(size=11)
    exact = np.interp(delays @ shapes.T, np.arange(11), values) @ shapes / len(shapes)
    assert hat_means(delays, 11) @ values == pytest.approx(exact.ravel(), abs=1e-4)


def test_what_the_wave_never_reaches_is_left_out():
    means = hat_means(np.array([[0, 8.0], [50, 1e30]]), 5).toarray()
    assert means[:2].sum() == pytest.approx(0.5)
    assert not means[2:].any()

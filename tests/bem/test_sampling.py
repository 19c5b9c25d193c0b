"""The interpolated lags of a 2D lattice's patch, against the kernels at those lags."""

import numpy as np
import pytest

from tdbem_mpi.bem.dim2.kernels import lag_kernels
from tdbem_mpi.bem.history.fft.symbols import LagInterpolation


@pytest.mark.parametrize("cs", [0.1, 0.577, 0.8])
@pytest.mark.parametrize("distances", [(0.0, 40.0), (3.0, 3.5), (150.2, 190.0)])
def test_interpolated_lags(distances, cs):
    wanted = range(int(distances[0]), 2500)
    radii = np.linspace(*distances, 6)[1:]
    interpolation = LagInterpolation(wanted, distances, cs)
    exact = lag_kernels(radii[:, None], np.array(wanted), cs)[:, :, 0]
    error = interpolation.interpolate(exact[..., interpolation.lags - wanted.start]) - exact
    assert (np.abs(error).max(axis=2) <= 1e-7 * np.abs(exact).max(axis=2)).all()
    assert interpolation.lags.size < len(wanted) / 4

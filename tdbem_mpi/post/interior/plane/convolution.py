"""Two ways to convolve kernels with densities in time: for a few times, and for most of them.

A density is (rows, N + 2): times 0 to N + 1. A kernel runs from lag -1. Both ways give "columns",
which may be summed and scaled by real numbers before `finish` turns them into times.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from tdbem_mpi.arrays import Floats, Ints


class Direct:
    """One matrix product with the densities' past; a column for each time."""

    def __init__(self, steps: Ints) -> None:
        self.steps = steps
        self.lags = int(steps.max()) + 2
        self.columns = len(steps)

    def kernel(self, values: Floats) -> np.ndarray:
        return values

    def density(self, values: Floats) -> np.ndarray:
        backward = np.zeros((len(values), 2 * self.lags))
        backward[:, : self.lags] = values[:, self.lags - 1 :: -1]
        windows = sliding_window_view(backward, self.lags, axis=1)
        return np.ascontiguousarray(windows[:, self.lags - 2 - self.steps]).reshape(-1, self.lags)

    def convolve(self, kernels: np.ndarray, density: np.ndarray) -> Floats:
        """(shells, powers, rows, columns) from prepared kernels (shells, powers, ...)."""
        product = kernels.reshape(-1, self.lags) @ density.T
        return product.reshape(*kernels.shape[:2], -1, self.columns)

    def finish(self, columns: Floats) -> Floats:
        return columns


class Spectral(Direct):
    """Products of Fourier transforms; two columns for each frequency."""

    def __init__(self, steps: Ints) -> None:
        super().__init__(steps)
        self.size = fft.next_fast_len(2 * self.lags, real=True)
        self.columns = 2 * (self.size // 2 + 1)

    def kernel(self, values: Floats) -> np.ndarray:
        return fft.rfft(values, self.size)

    def density(self, values: Floats) -> np.ndarray:
        return np.ascontiguousarray(fft.rfft(values[:, : self.lags], self.size))

    def convolve(self, kernels: np.ndarray, density: np.ndarray) -> Floats:
        return (kernels[:, :, None] * density).view(np.float64)

    def finish(self, columns: Floats) -> Floats:
        return fft.irfft(columns.view(np.complex128), self.size)[..., self.steps + 1]


def plan(steps: Ints) -> list[Direct]:
    """Convolutions that give the `steps` in order, each in bounded memory."""
    lags = int(steps.max()) + 2
    if len(steps) > max(64, lags // 3):
        return [Spectral(steps)]
    most = min(max(2**19 // lags, 8), 128)
    return [Direct(part) for part in np.array_split(steps, -(-len(steps) // most))]

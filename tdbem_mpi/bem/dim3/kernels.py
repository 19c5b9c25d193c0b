"""The fundamental solution of 3D elastodynamics, as functions of the distance r and the lag.

Lengths are in units of cP dt, and the density is 1. With e = (x - y) / r, the fundamental solution,
integrated k times in time, is

    G[k] = a_k I + b_k e e^T,    4 pi a_k = -J_k / r^3 + p_k^S / (cS^2 r),
                                 4 pi b_k = 3 J_k / r^3 + p_k^P / r - p_k^S / (cS^2 r),

with p_k^c = (t - r/c)+^(k-1) / (k-1)!, and J_k the integral of s (t - s)+^(k-1) / (k-1)! from r to
r/cS. The scalar waves are g_c[k] = p_k^c / (4 pi r) and gamma_c[k] = -d g_c[k] / dr.

The stored blocks of V, K and W hold kernels with k = 1, 2 and 3, and take as many differences in
time (see bem/history/increment_form.py). That turns each p_k into a B-spline of k steps, so nothing
cancels at late lags, and all is zero outside r - 1 < lag < r/cS + 2.
"""

import math

from tdbem_mpi.arrays import Floats
from tdbem_mpi.runtime.compiled import inner

# The thirteen kernels: those of V, then of K, then of W. Ak and Bk are a_k and b_k; EPk and ESk are
# gamma_P[k] and gamma_S[k]; FP and FS are g_P[1] and g_S[1]; CURL is g_S[3].
A1, B1, A2, B2, EP2, ES2, A3, B3, EP3, ES3, FP, FS, CURL = range(13)
KERNELS = 13
_GAUSS = 0.5 / math.sqrt(3)  # the two Gauss points of an interval lie this far from its middle


@inner
def _splines(x: float) -> tuple[float, float, float, float, float, float]:
    """The uniform B-splines N1, N2, N3 at x, and then the derivatives N2', N3' and N3''.

    Nk has the degree k - 1 and the support [0, k].
    """
    if 0 <= x < 1:
        return 1.0, x, x * x / 2, 1.0, x, 1.0
    if 1 <= x < 2:
        return 0.0, 2 - x, 0.75 - (x - 1.5) ** 2, -1.0, 3 - 2 * x, -2.0
    if 2 <= x < 3:
        return 0.0, 0.0, (3 - x) ** 2 / 2, 0.0, x - 3, 1.0
    return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0


@inner
def _between_fronts(r: float, lag: int, cs: float) -> tuple[float, float, float]:
    """J_k / r^2 for k = 1, 2 and 3: the near field, which lasts from the P front to the S front.

    The integrand is a cubic on each step, so two Gauss points for each are exact.
    """
    first = second = third = 0.0
    for step in range(lag - 2, lag + 1):
        low = max(r, step)
        high = min(r / cs, step + 1)
        for offset in (-_GAUSS, _GAUSS):
            if low < high:
                s = (low + high) / 2 + offset * (high - low)
                splines = _splines(lag + 1 - s)
                weight = s * (high - low) / (2 * r * r)
                first += weight * splines[0]
                second += weight * splines[1]
                third += weight * splines[2]
    return first, second, third


@inner
def radial_kernels(r: float, lag: int, cs: float, out: Floats) -> None:
    """Write the thirteen scalar kernels at the distance r and one lag into `out`.

    They are scaled to be free of singularities: EP2, ES2, EP3 and ES3 by 4 pi r^2, and the others
    by 4 pi r.
    """
    p = _splines(lag + 1 - r)
    s = _splines(lag + 1 - r / cs)
    near = _between_fronts(r, lag, cs)
    for k, a in enumerate((A1, A2, A3)):
        shear = s[k] / (cs * cs)
        out[a] = shear - near[k]
        out[a + 1] = 3 * near[k] + p[k] - shear
    out[EP2] = p[1] + r * p[3]
    out[ES2] = s[1] + r / cs * s[3]
    out[EP3] = p[2] + r * p[4]
    out[ES3] = s[2] + r / cs * s[4]
    out[FP] = p[5]
    out[FS] = s[5]
    out[CURL] = s[2]

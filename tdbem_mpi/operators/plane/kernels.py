"""The fundamental solution of plane elastodynamics, integrated analytically in time.

Units make the density, the P speed and the time step 1, so only `cs` remains. For a wave speed c,
R = cT, q = sqrt(R^2 - r^2) and L = log((R + q)/r). The k-fold time integral of the solution is

    G[k] = a_k I + b_k (2 e e^T - I),
    a_k = (f_k^P + f_k^S / cs^(k+1)) / (4 pi),    b_k = (d_k^P - d_k^S / cs^(k+1)) / (4 pi).

Twelve radial functions make up V, K and W. They are grouped by the geometric factor they carry:

    0..4    a_1, a_2, a_3, and -f_1/(2 pi) for P and S          1
    5..7    b_1, b_2, b_3                                       2 e e^T - I
    8..11   r e_k / (2 pi c^(k-1)) for 2P, 2S, 3P and 3S        e / r,  where e_k = -df_k/dr
"""

import math

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.runtime.compiled import kernel

KERNELS = 12
A1, A2, A3, FP, FS, B1, B2, B3, EP2, ES2, EP3, ES3 = range(KERNELS)
# This many steps behind the S front, three points integrate against the hat function to 1e-11.
_LATE = 32
_CHEAP = 128  # up to here, consecutive lags share their terms and lose only four digits
_HAT_POINT, _HAT_WEIGHT = math.sqrt(2 / 5), 5 / 24

Wave = tuple[float, float, float, float, float, float, float, float]


@kernel
def integrated(r: float, reach: float, behind_both: bool) -> Wave:
    """f_1..3, d_1..3, r e_2 and r e_3 of one wave.

    Behind both fronts the 1/r^2 parts of d_k cancel between the waves, and are left out.
    """
    if r >= reach:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    q = math.sqrt((reach - r) * (reach + r))
    log, r2, rq = math.log((reach + q) / r), r * r, reach * q
    if behind_both:
        d1 = -reach / (reach + q)
        d2 = (reach * d1 - q) / 3
        d3 = reach * reach * d1 / 12 - 5 * rq / 24 + r2 * log / 8
    else:
        d1 = rq / r2
        d2 = q * q * q / (3 * r2)
        d3 = d1 * (2 * reach * reach - 5 * r2) / 24 + r2 * log / 8
    f3 = (reach * reach / 2 + r2 / 4) * log - 0.75 * rq
    return log, reach * log - q, f3, d1, d2, d3, q, (rq - r2 * log) / 2


@kernel
def curvature(r: float, reach: float) -> Wave:
    """The second R-derivative of `integrated` behind both fronts."""
    q = math.sqrt((reach - r) * (reach + r))
    total, cube = reach + q, q * q * q
    ratio = (r / total) ** 2
    return (
        -reach / cube,
        1 / q,
        math.log(total / r),
        -ratio * (total + q) / cube,
        ratio / q,
        -reach / total,
        -r * r / cube,
        reach / q,
    )


@kernel
def _add_waves(p: Wave, s: Wave, cs: float, weight_p: float, weight_s: float, out: Floats) -> None:
    of_p, of_s = weight_p / (4 * math.pi), weight_s / (4 * math.pi)
    slow = 1 / cs
    s1 = of_s * slow * slow
    s2, s3 = s1 * slow, s1 * slow * slow
    out[0] += of_p * p[0] + s1 * s[0]
    out[1] += of_p * p[1] + s2 * s[1]
    out[2] += of_p * p[2] + s3 * s[2]
    out[3] -= 2 * of_p * p[0]
    out[4] -= 2 * of_s * s[0]
    out[5] += of_p * p[3] - s1 * s[3]
    out[6] += of_p * p[4] - s2 * s[4]
    out[7] += of_p * p[5] - s3 * s[5]
    out[8] += 2 * of_p * p[6]
    out[9] += 2 * of_s * slow * s[6]
    out[10] += 2 * of_p * p[7]
    out[11] += 2 * s1 * s[7]


@kernel
def lag_kernels(radii: Floats, lags: Ints, cs: float) -> Floats:
    """X(l + 1) - 2 X(l) + X(l - 1) for the twelve kernels X: (radii, lags, 12).

    The difference loses digits as l^2, so late lags integrate X'' against the hat function.
    """
    out = np.zeros((radii.size, lags.size, KERNELS))
    recent = np.zeros((3, KERNELS))  # X at time T sits in row T % 3
    for i, r in enumerate(radii):
        held = np.full(3, -2)
        for j, lag in enumerate(lags):
            if lag + 1 <= r:
                continue
            in_a_row = j > 0 and lags[j - 1] == lag - 1 and lag < _CHEAP
            if lag > r / cs + _LATE and not in_a_row:
                for side in (-1, 0, 1):
                    t = lag + side * _HAT_POINT
                    w = _HAT_WEIGHT if side else 1 - 2 * _HAT_WEIGHT
                    p, s = curvature(r, t), curvature(r, cs * t)
                    _add_waves(p, s, cs, w, w * cs * cs, out[i, j])
                continue
            for time in range(lag - 1, lag + 2):
                if held[time % 3] != time:
                    held[time % 3] = time
                    for k in range(KERNELS):
                        recent[time % 3, k] = 0.0
                    both = r < cs * time
                    p, s = integrated(r, 1.0 * time, both), integrated(r, cs * time, both)
                    _add_waves(p, s, cs, 1.0, 1.0, recent[time % 3])
            before, now, after = (lag - 1) % 3, lag % 3, (lag + 1) % 3
            for k in range(KERNELS):
                out[i, j, k] = recent[after, k] - 2 * recent[now, k] + recent[before, k]
    return out

"""Distances between elements, and between runs of elements. Points are complex numbers."""

import math

import numpy as np

from tdbem_mpi.arrays import Complexes, Floats, Ints
from tdbem_mpi.runtime.compiled import kernel


@kernel
def _to_segment(point: complex, start: complex, end: complex) -> float:
    """The squared distance."""
    along, offset = end - start, point - start
    s = (offset.real * along.real + offset.imag * along.imag) / (along.real**2 + along.imag**2)
    if s > 0:
        offset = point - end if s >= 1 else offset - s * along
    return offset.real**2 + offset.imag**2


@kernel
def pair_distances(ends: Complexes, i: int, j: int) -> tuple[float, float]:
    """The least and greatest distance between two rows of `ends` (elements, 2) that don't cross."""
    nearest, farthest = math.inf, 0.0
    for a in range(2):
        nearest = min(nearest, _to_segment(ends[i, a], ends[j, 0], ends[j, 1]))
        nearest = min(nearest, _to_segment(ends[j, a], ends[i, 0], ends[i, 1]))
        for b in range(2):
            between = ends[i, a] - ends[j, b]
            farthest = max(farthest, between.real**2 + between.imag**2)
    return math.sqrt(nearest), math.sqrt(farthest)


@kernel
def run_distances(ends: Complexes, runs: Ints) -> Floats:
    """The same, (2, count), for `runs` (count, 4): start and stop of two ranges of elements."""
    out = np.empty((2, runs.shape[0]))
    for k in range(runs.shape[0]):
        nearest, farthest = math.inf, 0.0
        for i in range(runs[k, 0], runs[k, 1]):
            for j in range(runs[k, 2], runs[k, 3]):
                near, far = pair_distances(ends, i, j)
                nearest, farthest = min(nearest, near), max(farthest, far)
        out[0, k], out[1, k] = nearest, farthest
    return out


@kernel
def first_lag(nearest: float) -> int:
    """Earlier lags are zero: the P front has not arrived."""
    return int(nearest + 1e-9)

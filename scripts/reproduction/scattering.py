"""A plane wave on a circular or spherical cavity: series of Bessel functions in the Laplace domain.

The radius, the density and cP are 1. The wave runs along x, moves along x or y, and first touches
the wall at t = 0. Results are on the wall, in the plane z = 0, at angles from the x axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import eval_gegenbauer, eval_legendre, ive, kve

from tdbem_mpi.arrays import Complexes, Floats

_DAMPING = 9  # over one period of the transform, which is twice the run


class Wall(NamedTuple):
    time: Floats
    displacement: Floats  # (times, angles, 2)
    hoop: Floats | None  # (times, angles): the stress along a circle


class _Radial(NamedTuple):
    """A function of r and its slope on the wall, (frequencies, orders)."""

    value: Complexes
    slope: Complexes


def _incoming(k: Complexes, n: Floats, d: int) -> _Radial:
    """The terms of exp(-k (x + 1)) in cos(n theta) or P_n(cos theta)."""
    weight = (-1) ** n * (2.0 - (n == 0) if d == 2 else (2 * n + 1) * np.sqrt(np.pi / (2 * k)))
    value, higher = (weight * ive(n + d / 2 - j, k) * np.exp(k.real - k) for j in (1, 0))
    return _Radial(value, k * higher + n * value)


def _outgoing(k: Complexes, n: Floats, d: int) -> _Radial:
    ratios = [kve(d / 2, k) / kve(d / 2 - 1, k)]  # the functions themselves would overflow
    for order in n[1:]:
        ratios.append(1 / ratios[-1] + (2 * order + d - 2) / k)
    slope = n - k * np.hstack(ratios)
    return _Radial(np.ones(slope.shape, complex), slope)


def _mode(kind: str, radial: _Radial, s: Complexes, n: Floats, d: int, cs: float) -> Complexes:
    """From a potential Z Y: u_r and the normal traction over Y; u_theta and the shear over Y'."""
    z, slope = radial
    mu = cs**2
    degree = n * (n + d - 2)
    if kind == "P":
        normal = s**2 * z + 2 * mu * (degree * z - (d - 1) * slope)
        return np.array([slope, normal, z, 2 * mu * (slope - z)])
    shear = s**2 * z + 2 * mu * ((degree - (d - 2)) * z - slope)
    return np.array([degree * z, 2 * mu * degree * (slope - z), (d - 2) * z + slope, shear])


def _harmonics(kind: str, n: Floats, angles: Floats, d: int) -> tuple[Floats, Floats, Floats]:
    """Y, its derivative Y' and Y / sin(theta), each (orders, angles)."""
    n = n[:, None]
    cos = np.cos(angles)
    sin = np.sin(angles)
    if d == 2:
        even = np.cos(n * angles)
        odd = np.sin(n * angles)
        return (even, -n * odd, 0 * odd) if kind == "P" else (odd / np.maximum(n, 1), even, 0 * odd)
    value = eval_legendre(n, cos)
    slope = eval_gegenbauer(np.maximum(n - 1, 0), 1.5, cos) * (n > 0)
    if kind == "P":
        return value, -sin * slope, 0 * slope
    return sin * slope, n * (n + 1) * value - cos * slope, slope


def _response(kind: str, s: Complexes, angles: Floats, d: int, cs: float) -> Complexes:
    """u_r, u_theta and a circle's hoop strain (3, frequencies, angles), for an impulse."""
    n = np.arange(int(1.2 * abs(s).max() / cs) + 12)
    degree = n * (n + d - 2)
    k = s / (1 if kind == "P" else cs)
    incoming = _incoming(k, n, d)
    scale = ((n > 0) / np.maximum(degree, 1) if (kind, d) == ("S", 3) else 1) / s**2
    total = scale * _mode(kind, incoming, s, n, d, cs)
    p = _mode("P", _outgoing(s, n, d), s, n, d, cs)
    q = _mode("S", _outgoing(s / cs, n, d), s, n, d, cs)
    of_p = total[3] * q[1] - total[1] * q[3]
    of_q = total[1] * p[3] - total[3] * p[1]
    total += (of_p * p + of_q * q) / (p[1] * q[3] - p[3] * q[1])
    y, slope, over_sine = _harmonics(kind, n, angles, d)
    outward = total[0] @ y
    around = total[2] @ slope
    if kind == "S" and d == 3:  # the part that twists the wall
        free = _outgoing(k, n, d)
        twist = incoming.value - (incoming.slope - incoming.value) / (free.slope - 1)
        around -= (k * scale * twist) @ over_sine
    return np.array([outward, around, (total[0] - degree * total[2]) @ y])


def on_wall(
    kind: str,
    pulse: Callable[[Floats], Floats],
    end: float,
    angles: Floats,
    d: int,
    samples: int = 128,
    cs: float = 3**-0.5,
) -> Wall:
    """Return the wall's response at `samples` times up to `end`; a jump is spread over a few."""
    step = end / samples
    time = step * (np.arange(2 * samples) + 0.5)
    decay = np.exp(-_DAMPING * time / (2 * end))
    spectrum = np.fft.rfft(pulse(time) * decay)
    spectrum *= np.exp(-16 * np.linspace(0, 1, samples + 1) ** 8)
    s = (_DAMPING + 2j * np.pi * np.arange(samples + 1))[:, None] / (2 * end)
    spectra = spectrum[:, None] * _response(kind, s, angles, d, cs)
    outward, around, strain = (np.fft.irfft(spectra, axis=1) / decay[:, None])[:, : samples + 1]
    moved = (outward + 1j * around) * np.exp(1j * angles)
    hoop = 4 * cs**2 * (1 - cs**2) * strain if d == 2 else None
    return Wall(time[: samples + 1], np.stack([moved.real, moved.imag], axis=-1), hoop)

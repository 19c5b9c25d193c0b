"""Hertz's impact and Pekeris's point force, and a case for the latter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi import Result
from tdbem_mpi.arrays import Floats

RADIUS, DENSITY, YOUNG, POISSON, SPEED = 0.01, 7850.0, 210e9, 0.3, 1.0  # of the examples' ball


class Impact(NamedTuple):
    force: float  # at the peak
    duration: float
    pressure: float

    def errors(self, result: Result) -> Floats:
        force = result.contact_force[:, 2]
        duration = np.count_nonzero(force) * result.time[1]
        return np.array([force.max(), duration, result["contacts/peak_pressure"].max()]) / self - 1


def _modulus(elastic_bodies: int) -> float:
    return YOUNG / (1 - POISSON**2) / elastic_bodies


def hertz(elastic_bodies: int) -> Impact:
    """Return Hertz's closed form for the ball on a rigid flat (1) or a steel half-space (2)."""
    modulus = _modulus(elastic_bodies)
    duration = 5.08692 * RADIUS * (DENSITY / modulus) ** 0.4 * SPEED**-0.2
    force = 3.02953 * RADIUS**2 * DENSITY**0.6 * modulus**0.4 * SPEED**1.2
    return Impact(force, duration, 1.5 * force / (np.pi * RADIUS * SPEED * duration / 2.94328))


def radiated_fraction() -> float:
    """Return the fraction of the ball's energy that Hertz's force radiates into the half-space.

    It is 4.036 B E*^1.2 v^0.6 / (rho^1.2 cS^3), with B = 0.1372 for Poisson's ratio 0.3.
    """
    cs = (YOUNG / (2 * (1 + POISSON)) / DENSITY) ** 0.5
    return float(4.036 * 0.1372 * _modulus(2) ** 1.2 * SPEED**0.6 / (DENSITY**1.2 * cs**3))


def measured_radiation(result: Result) -> float:
    """Return the radiated fraction of the energy in `ball-drop`, from force times velocity.

    The surface's motion is an indentation, which follows the force, plus a part that follows the
    force's rate. Only that part takes energy away, and it is uniform over a region that is small
    beside the wavelength (400 mm). So it is read 4 to 10 mm from the contact, where little is left
    of the indentation and of its numerical damping.
    """
    x, y, z = result.points.T
    ring = (z == 0) & (np.abs(np.hypot(x, y) - 0.007) < 0.003)
    sinking = -np.diff(result.displacement[:, ring, 2].mean(axis=1))
    energy = 2 / 3 * np.pi * RADIUS**3 * DENSITY * SPEED**2
    return float(result.contact_force[1:, 2] @ sinking / energy)


def pekeris(force: Callable[[Floats], Floats], time: Floats, distance: float) -> Floats:
    """Return Pekeris's surface motion along a normal force: mu = cS = 1, Poisson's ratio 1/4."""
    q = 3**0.5
    g = ((3 + 3**0.5) / 4) ** 0.5
    # The response to a step is infinite at the Rayleigh wave, g; these delays take that out.
    root = (np.arange(2000) + 0.5) / 2000
    delays = g - (g - 1 / q) * root**2
    weights = 2 * (g - 1 / q) * root / root.size
    rayleigh = 6 - np.sqrt((3 * q + 5) / (g**2 - delays**2))
    early = np.sqrt((3 * q - 5) / (delays**2 - (3 - q) / 4)) - q / np.sqrt(delays**2 - 0.25)
    step = np.where(delays < 1, (rayleigh + early) / 2, rayleigh) / (16 * np.pi)
    before = time[:, None] - distance * delays
    rates = (force(before + 1e-5) - force(before - 1e-5)) / 2e-5
    return np.asarray(
        rates @ (step * weights) + 3 * force(time - distance * g) / (8 * np.pi * distance)
    )


def point_force(end: float) -> dict[str, Any]:
    """Return the case of a point force that lasts 16, with a probe at the distance 7."""
    return {
        "material": {"density": 1, "cp": 3**0.5, "cs": 1},
        "geometry": {"shape": "half-space", "from": [-3, -3], "to": [9, 3], "h": 1},
        "time": {"end": end},
        "force": {"at": [0, 0, 0], "value": [0, 0, "-1e-3 * H(16 - t) * sin(pi*t/16)^2"]},
        "probe": {"name": "surface", "at": [7, 0, 0]},
    }


def point_force_errors(result: Result) -> tuple[float, float]:
    """The relative L2 error, and the largest error after the pulse over the peak."""
    exact = pekeris(lambda t: -1e-3 * np.sin(np.pi * np.clip(t, 0, 16) / 16) ** 2, result.time, 7)
    error = result.probes["surface"][:, 2] - exact
    late = np.abs(error[result.time > 25]).max() / np.abs(exact).max()
    return float(np.linalg.norm(error) / np.linalg.norm(exact)), float(late)

"""Check the estimate of accuracy against the true errors of problems with exact solutions.

    python scripts/check_accuracy.py

Each problem is solved on coarse and fine meshes. None may be over 10% off without a warning, and
none within 2% may warn. An error is the largest over time, relative to the signal's largest value.
A probe is read in the middle of each step too.
It takes about a minute.
"""

import logging
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ive, kve

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from problems import box, difference, floor
from reproduction.scattering import on_wall
from wave_cases import CS, MATERIAL, cavity, wave

from tdbem_mpi import Result, solve
from tdbem_mpi.arrays import Floats

MU = CS**2  # the density and cP of all problems are 1
ROD = {"density": 1, "young": 1, "poisson": 0}
AMPLITUDE = 1e-4
Transform = Callable[[Any], Any]  # of the Laplace variable s


class Problem(NamedTuple):
    name: str
    case: dict[str, Any]
    error: Callable[[Result], float]


class Pulse(NamedTuple):
    """A Hann window of this duration, filled with so many cycles of a sine, or with none."""

    duration: float
    cycles: int = 0

    @property
    def formula(self) -> str:
        window = f"{AMPLITUDE} * sin(pi * min(t / {self.duration}, 1))^2"
        carrier = f" * sin(2*pi * {self.cycles} * t / {self.duration})"
        return window + carrier if self.cycles else window

    def __call__(self, time: Floats) -> Floats:
        phase = np.pi * np.clip(time / self.duration, 0, 1)
        carrier = np.sin(2 * self.cycles * phase) if self.cycles else 1
        return np.asarray(AMPLITUDE * np.sin(phase) ** 2 * carrier)


def against(transfer: Transform, pulse: Pulse, axis: int) -> Callable[[Result], float]:
    """Return the error of the probe's component `axis`, given its exact transfer function."""

    def error(result: Result) -> float:
        period = 2 * result.time[-1]
        time = np.linspace(0, period, int(32 * (pulse.cycles + 1) * period / pulse.duration) + 512)
        decay = 8 / period
        s = decay + 2j * np.pi * np.fft.rfftfreq(time.size, time[1])
        spectrum = np.fft.rfft(pulse(time) * np.exp(-decay * time)) * transfer(s)
        exact = np.fft.irfft(spectrum, time.size) * np.exp(decay * time)
        times = np.linspace(0, result.time[-1], 2 * result.time.size - 1)
        computed = np.interp(times, result.time, result.probes["p"][:, axis])
        return float(difference(computed, CubicSpline(time, exact)(times)))

    return error


def loaded(geometry: dict[str, Any], end: float, at: list[float], **load: Any) -> dict[str, Any]:
    """Return a case with one [[boundary]] table `load`, and the probe "p"."""
    case = {"material": MATERIAL, "geometry": geometry, "time": {"end": end}}
    return case | {"boundary": [load], "probe": [{"name": "p", "at": at}]}


def rods() -> Iterator[Problem]:
    """A pulse runs to and fro in a free rod of length 2."""
    for h, end, pulse in (
        (0.25, 5, Pulse(1.5, 1)),
        (0.25, 30, Pulse(8, 2)),
        (0.125, 30, Pulse(3, 2)),
        (0.125, 8, Pulse(6, 1)),
        (0.0625, 8, Pulse(3, 1)),
    ):
        case = loaded(box(0.5, 2, h), end, [0.25, 2], on="bottom", pressure=pulse.formula)
        error = against(lambda s: 1 / (s * np.sinh(2 * s)), pulse, 1)
        yield Problem(f"rod, h = {h}, to t = {end}", case | {"material": ROD}, error)


def shaken_layers() -> Iterator[Problem]:
    """The base of a layer of depth 1 is shaken sideways."""
    pulse = Pulse(10, 1)
    for step, end in ((1.0, 80), (0.5, 30), (0.125, 40), (0.25, 12)):
        case = loaded(box(1, 1, 0.125), end, [0.5, 1], on="bottom", displacement=[pulse.formula, 0])
        case["boundary"].append({"on": ["left", "right"], "displacement": ["free", 0]})
        case["time"]["step"] = step
        error = against(lambda s: 1 / np.cosh(s / CS), pulse, 0)
        yield Problem(f"layer, step = {step}, to t = {end}", case, error)


def _strip_load(compliance: Callable[[Any, Any], Any], width: float, x: float) -> Transform:
    """Return the transfer function at x of a Gaussian pressure, by summing over wavenumbers."""
    k = (np.arange(1500) + 0.5) * 7 / (1500 * width)
    weights = width / np.sqrt(np.pi) * np.exp(-((k * width / 2) ** 2)) * np.cos(k * x) * 2 * k[0]
    return lambda s: -compliance(k, s[:, None]) @ weights


def _half_plane(k: Floats, s: Any) -> Any:
    """Return the surface's deflection under a pressure of wavenumber k (Lamb 1904)."""
    p = np.sqrt(k**2 + s**2)
    q = np.sqrt(k**2 + s**2 / MU)
    return p * s**2 / (MU**2 * ((k**2 + q**2) ** 2 - 4 * k**2 * p * q))


def _plate(k: Floats, s: Any) -> Any:
    """Return the same for a free plate of thickness 1, as the sum of its even and odd parts."""
    p = np.sqrt(k**2 + s**2)
    q = np.sqrt(k**2 + s**2 / MU)
    even = (k**2 + q**2) ** 2 / np.tanh(p / 2) - 4 * k**2 * p * q / np.tanh(q / 2)
    odd = (k**2 + q**2) ** 2 * np.tanh(p / 2) - 4 * k**2 * p * q * np.tanh(q / 2)
    return p * s**2 / MU**2 * (1 / even + 1 / odd) / 2


def surface_waves() -> Iterator[Problem]:
    """A Rayleigh wave, about 1 long, runs along a half-plane."""
    pulse = Pulse(4, 2)
    pressure = f"exp(-(x/0.25)^2) * {pulse.formula}"
    for h, x in ((0.25, 3), (0.125, 2), (0.125, 10), (0.0625, 8), (0.04, 2), (0.03125, 4)):
        geometry = {"shape": "half-plane", "from": -1, "to": x + 1, "h": h}
        case = loaded(geometry, 5 + 1.9 * x, [x, 0], on="surface", pressure=pressure)
        error = against(_strip_load(_half_plane, 0.25, x), pulse, 1)
        yield Problem(f"Rayleigh wave, h = {h}, at {x}", case, error)


def plates() -> Iterator[Problem]:
    """A bending wave runs along a plate, of which one half is meshed."""
    pulse = Pulse(40, 2)
    pressure = f"exp(-(x/1.5)^2) * {pulse.formula}"
    for h, x in ((2, 8), (1, 16), (0.5, 8), (0.25, 4)):
        geometry = box(x + 24, 1, h)
        case = loaded(geometry, 45 + x, [x, 1], on="top", pressure=pressure)
        case["boundary"].append({"on": "left", "displacement": [0, "free"]})
        case["time"]["step"] = 0.5
        error = against(_strip_load(_plate, 1.5, x), pulse, 1)
        yield Problem(f"plate, h = {h}, at {x}", case, error)


def _radial(d: int, bounded: bool) -> Transform:
    """Return the radial displacement of a disk, a ball or a cavity of radius 1 under a pressure."""

    def transfer(s: Any) -> Any:
        bessel = ive if bounded else kve
        ratio = bessel(d / 2 - 1, s) / bessel(d / 2, s)
        return 1 / (2 * (d - 1) * MU - s * ratio) if bounded else 1 / (2 * (d - 1) * MU + s * ratio)

    return transfer


def round_bodies() -> Iterator[Problem]:
    """A pulse of pressure makes a disk or a ball ring, or widens a cavity."""
    for d, bounded, elements, step, end in (
        (2, True, 16, 0.4, 30),
        (2, True, 32, 0.2, 40),
        (2, True, 64, 0.05, 12),
        (2, False, 12, 1.0, 8),
        (2, False, 48, 0.125, 8),
        (3, True, 80, 0.4, 20),
        (3, False, 80, 1.0, 8),
        (3, False, 320, 0.2, 5),
    ):
        pulse = Pulse(3)
        geometry = {"shape": "disk" if d == 2 else "sphere", "radius": 1, "elements": elements}
        geometry["domain"] = "interior" if bounded else "exterior"
        case = loaded(geometry, end, [1, 0, 0][:d], on="boundary", pressure=pulse.formula)
        case["time"]["step"] = step
        name = f"{geometry['domain']} {geometry['shape']}, {elements} elements"
        yield Problem(name, case, against(_radial(d, bounded), pulse, 0))


def _radiated(d: int, distance: float) -> Transform:
    """Return the radial displacement at a distance from the centre of that cavity."""

    def transfer(s: Any) -> Any:
        decay = kve(d / 2, distance * s) / kve(d / 2, s) * np.exp((1 - distance) * s)
        return _radial(d, bounded=False)(s) * decay * distance ** (1 - d / 2)

    return transfer


def blasts() -> Iterator[Problem]:
    """A pulse of pressure in a cavity is heard inside the body."""
    pulse = Pulse(8)
    for d, elements in ((2, 8), (2, 48), (3, 80)):
        shape = "disk" if d == 2 else "sphere"
        geometry = {"shape": shape, "radius": 1, "elements": elements, "domain": "exterior"}
        case = loaded(geometry, 16, [6, 0, 0][:d], on="boundary", pressure=pulse.formula)
        case["time"]["step"] = 0.25
        name = f"blast in a {shape}, {elements} elements"
        yield Problem(name, case, against(_radiated(d, 6), pulse, 0))


def _deflection_error(result: Result) -> float:
    """Return the error at the end of a cantilever 8 long and 1 deep (Timoshenko's beam)."""
    exact = AMPLITUDE / 100 * (4 * 8**3 + 8 * 2 * 6 / 5)
    return float(abs(result.probes["p"][-1, 2] / exact - 1))


def cantilevers() -> Iterator[Problem]:
    """A cantilever starts from equilibrium under a shear on its end."""
    for h in (1, 0.5):
        geometry = {"shape": "box", "from": [0, 0, 0], "to": [8, 1, 1], "h": h}
        case = loaded(geometry, 0.5, [8, 0.5, 0.5], on="right", traction=[0, 0, AMPLITUDE / 100])
        case["boundary"].append({"on": "left", "displacement": [0, 0, 0]})
        case["time"]["start"] = "equilibrium"
        yield Problem(f"cantilever, h = {h}", case | {"material": ROD}, _deflection_error)


def _wall_error(kind: str, pulse: Pulse) -> Callable[[Result], float]:
    """Return the error of the displacement of a cavity's wall, in the plane z = 0."""

    def error(result: Result) -> float:
        nodes = np.abs(result.points[:, 2:]).sum(axis=1) < 1e-9
        x, y = result.points[nodes, :2].T
        d = result.points.shape[1]
        exact = on_wall(kind, pulse, result.time[-1], np.arctan2(y, x), d, 48)
        expected = CubicSpline(exact.time, exact.displacement)(result.time)
        return float(difference(result.displacement[:, nodes, :2], expected))

    return error


def scattered_waves() -> Iterator[Problem]:
    """A plane wave strikes a cavity."""
    for kind, d, elements, pulse in (
        ("P", 2, 16, Pulse(4, 2)),
        ("P", 2, 64, Pulse(6, 1)),
        ("S", 2, 32, Pulse(4, 2)),
        ("S", 2, 48, Pulse(3, 3)),
        ("S", 2, 128, Pulse(4, 1)),
        ("S", 3, 80, Pulse(4, 1)),
    ):
        incident = wave(kind, pulse.formula, d, origin=[-1, 0, 0][:d])
        name = f"{kind} wave on a cavity in {d}D, {elements} elements"
        yield Problem(name, cavity(elements, incident, 10, d), _wall_error(kind, pulse))


def _rebound_error(result: Result) -> float:
    """Return the error at the far end of a rod of length 2 that hits a floor at t = 0."""
    exact = AMPLITUDE * (np.abs(result.time - 2) - 2)
    return float(difference(result.probes["p"][:, 1], exact))


def impacts() -> Iterator[Problem]:
    """A rod hits a floor end on."""
    for h, step in ((0.5, 0.25), (0.25, 0.25), (0.0625, 0.0625)):
        case = {
            "material": ROD,
            "geometry": box(0.5, 2, h),
            "time": {"end": 6, "step": step},
            "motion": {"velocity": [0, -AMPLITUDE]},
            "contact": [floor()],
            "probe": [{"name": "p", "at": [0, 2]}],
        }
        yield Problem(f"impact of a rod, h = {h}", case, _rebound_error)


def _punch_error(result: Result) -> float:
    """Return the error of the final force on a flat punch of radius 1 (Boussinesq 1885)."""
    return float(abs(abs(result.contact_force[-1, 2]) / (4 * MU * AMPLITUDE / 0.75) - 1))


def punches() -> Iterator[Problem]:
    """A flat circular punch is pressed slowly into a half-space."""
    depth = f"{AMPLITUDE} * sin(pi/2 * min(t/20, 1))^2"
    for h in (0.75, 0.5):
        case = {
            "material": MATERIAL,
            "geometry": {"shape": "half-space", "from": [-1.5, -1.5], "to": [1.5, 1.5], "h": h},
            "time": {"end": 40, "step": 1.0},
            "contact": [{"on": "surface", "clearance": f"where(x^2 + y^2 < 1.001, -{depth}, 1)"}],
        }
        yield Problem(f"flat punch, h = {h}", case, _punch_error)


def all_problems() -> Iterator[Problem]:
    for family in (
        rods,
        shaken_layers,
        surface_waves,
        plates,
        round_bodies,
        blasts,
        cantilevers,
        scattered_waves,
        impacts,
        punches,
    ):
        yield from family()


def main() -> int:
    logging.getLogger("tdbem_mpi").setLevel(logging.ERROR)
    failures = 0
    print(f"{'':48} {'error':>7} {'estimate':>8}")
    for name, case, measure in all_problems():
        result = solve(case)
        assert result.summary is not None
        error = measure(result)
        warned = bool(result.summary["warnings"])
        failed = error < 0.02 if warned else error > 0.1
        failures += failed
        verdict = ("warns" if warned else "") + ("  FAILED" if failed else "")
        estimate = result.summary["accuracy"]["error"]
        print(f"{name:48} {error:7.1%} {estimate:8.1%}  {verdict}", flush=True)
    print(f"FAILED: {failures}" if failures else "All within their limits")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())

"""Compute the reference values that have no closed form, with no code of tdbem_mpi.

    python scripts/reference_values.py [PART ...]

The parts take about a minute together. fem_baseline.py gives the references of the contact
problems, and docs/verification/checks.md lists the source of every reference.
"""

import sys
from pathlib import Path

import numpy as np
from checking import run_parts
from fem import lamb as lamb_problem
from fem import solid_steps, solids
from fem.triangles import Array
from fem_baseline import assemble
from numpy.typing import NDArray
from scipy.special import jv
from skfem import MeshQuad

Complex = NDArray[np.complex128]
DATA = Path(__file__).parents[1] / "tests" / "data"

# The cracks have mu = cS = a = 1 and Poisson's ratio 1/4.
CRACK_CP = 3**0.5
RAYLEIGH_SPEED = (2 - 2 / 3**0.5) ** 0.5
CRACK_TIMES = np.array([1, 1.5, 2, 3, 4, 6])
# The stored values, as in tests/support/known_cracks.py: at CRACK_TIMES, and a line's peak.
LINE = {
    "I": (0.7897, 0.977, 1.149, 1.225, 1.128, 0.975, 1.3072),
    "II": (1.0393, 1.116, 1.122, 1.079, 1.010, 1.002, 1.1762),
}
PENNY = 1.087, 1.231, 1.301, 0.946, 0.929, 1.017
CHEN_PEAK = 2.66


def laplace_points(period: float, highest_frequency: float) -> Complex:
    """Return the points s of a Fourier series inversion, whose aliasing error is exp(-12)."""
    return 12 / period + 1j * np.arange(0, highest_frequency, 2 * np.pi / period)


def inverse_laplace(s: Complex, values: Complex, times: Array) -> Array:
    """Return the function of time with this transform. A filter suppresses Gibbs's ringing."""
    weights = np.exp(-16 * (s.imag / s[-1].imag) ** 8) * s[1].imag / np.pi
    weights[0] /= 2
    return np.asarray((np.exp(np.outer(times, s)) @ (weights * values)).real)


def rayleigh_function(k: Array, s: complex, cp: float) -> tuple[Complex, Complex, Complex]:
    """Return Rayleigh's function for cS = 1, and the P and S waves' rates of decay with depth."""
    p_rate = np.sqrt(k**2 + (s / cp) ** 2)
    s_rate = np.sqrt(k**2 + s**2)
    return (2 * k**2 + s**2) ** 2 - 4 * k**2 * p_rate * s_rate, p_rate, s_rate


def sudden_load_intensity(mode: str, first_order: float) -> tuple[Complex, Complex]:
    """Return s, and the transform of K over its static value after a sudden load on the faces.

    This is Galerkin's method in the Laplace domain. The basis functions of the displacement jump
    have the tip's square root, and their transforms in space are Bessel functions of the orders
    `first_order` + 2 m: 1 for a line, and 3/2 for a penny. They make the static matrix diagonal.
    """
    s = laplace_points(period=20, highest_frequency=120)
    orders = first_order + 2 * np.arange(80)
    dk = 0.1
    k = np.arange(dk / 2, 700, dk)
    bessel = jv(orders[:, None], k)
    load = np.eye(orders.size)[0] / (2 * first_order)
    transform = np.empty_like(s)
    for index, point in enumerate(s):
        rayleigh, p_rate, s_rate = rayleigh_function(k, point, CRACK_CP)
        stiffness = rayleigh / (point**2 * (p_rate if mode == "I" else s_rate))
        excess = stiffness / (2 * (1 - CRACK_CP**-2) * k) - 1  # over the static stiffness
        matrix = np.diag(1 / (2 * orders)) + (bessel * (excess * dk / k)) @ bessel.T
        transform[index] = np.linalg.solve(matrix, load) @ (-1) ** np.arange(orders.size) / point
    return s, transform


def agrees(label: str, computed: Array, stored: tuple[float, ...]) -> bool:
    print(f"{label}:", *(f"{value:.4f}" for value in computed))
    return bool(np.allclose(computed, stored, rtol=2e-3))


def line() -> bool:
    """K peaks in a square-root cusp, when the Rayleigh wave from the other tip arrives.

    The filter rounds the cusp by an amount that falls as the root of the highest frequency, so the
    peak is extrapolated from inversions with fewer terms.
    """
    cusp = np.array([2 / RAYLEIGH_SPEED])
    passed = True
    for mode, stored in LINE.items():
        s, transform = sudden_load_intensity(mode, first_order=1)
        terms = np.arange(s.size // 2, s.size)
        rounded = [inverse_laplace(s[:n], transform[:n], cusp)[0] for n in terms]
        peak = np.polyfit(terms**-0.5, rounded, 1)[-1]
        factors = np.r_[inverse_laplace(s, transform, CRACK_TIMES), peak]
        passed &= agrees(f"Line, mode {mode}", factors, stored)
    return passed


def penny() -> bool:
    s, transform = sudden_load_intensity("I", first_order=1.5)
    return agrees("Penny, mode I", inverse_laplace(s, transform, CRACK_TIMES), PENNY)


def chen_peak(cells: int) -> tuple[float, float]:
    """Return the peak of K_I over its static value in Chen's plate, and its time.

    A quarter of the plate has bilinear elements, so many to a millimetre, with a lumped mass and
    central differences. K comes from the virtual crack closure integral. The units are millimetres
    and microseconds, with density 1 and a tension of 1.
    """
    half_length = 2.4
    poisson = 0.3
    mu = 76.92 / 5  # 76.92 GPa over 5000 kg/m^3
    cp = (mu * (2 - 2 * poisson) / (1 - 2 * poisson)) ** 0.5
    h = 1 / cells
    mesh = MeshQuad.init_tensor(h * np.arange(10 * cells + 1), h * np.arange(20 * cells + 1))
    stiffness, mass = assemble(mesh, cp, mu**0.5)
    x, y = mesh.p
    free = np.column_stack([x > 0, (y > 0) | (x < half_length - h / 2)])
    load = np.zeros(free.shape)
    load[:, 1] = np.where(y > 20 - h / 2, mass / (h / 2), 0)  # the top nodes' tributary lengths
    tip = np.hypot(x - half_length, y).argmin()
    behind = np.hypot(x - half_length + h, y).argmin()
    dt = 0.9 * h / cp
    rate = dt * free / mass[:, None]
    u = np.zeros(free.shape)
    velocity = -rate * load / 2  # half a step before the load comes on
    release_rates = []
    for _ in range(round(7.5 / dt)):
        internal = (stiffness @ u.ravel()).reshape(-1, 2)
        release_rates.append(-internal[tip, 1] * u[behind, 1] / h)
        velocity += rate * (load - internal)
        u += dt * velocity
    peak = np.sqrt(max(release_rates) * 2 * mu / (1 - poisson) / (np.pi * half_length))
    return float(peak), float(dt * np.argmax(release_rates))


def chen() -> bool:
    for cells in (5, 10, 20):
        peak, time = chen_peak(cells)
        print(f"Chen's plate, {cells} cells a millimetre: {peak:.4f} at {time:.3f} microseconds")
    return abs(peak / CHEN_PEAK - 1) < 0.01


def lamb() -> bool:
    """Sum Lamb's solution over wavenumbers, and compare it with tests/data/lamb.csv."""
    table = np.genfromtxt(DATA / "lamb.csv", delimiter=",", names=True)
    cs = lamb_problem.CS
    s = laplace_points(period=4, highest_frequency=800)
    width = 10 * np.pi  # of the Ricker pulse, which peaks at t = 0.15
    pulse = -(np.pi**0.5) * s**2 / (2 * width**3) * np.exp((s / (2 * width)) ** 2 - 0.15 * s)
    dk = 2e-4
    k = np.arange(dk / 2, 1, dk)
    taper = np.exp(-30 * k**8)  # it acts on wavenumbers that only matter close to the force
    scale = lamb_problem.FORCE * pulse / (np.pi * lamb_problem.DENSITY * cs**2) * dk
    slowed = s[:, None] / cs
    rayleigh, p_rate, s_rate = rayleigh_function(k, slowed, lamb_problem.CP / cs)
    horizontal = taper * k * (2 * p_rate * s_rate - 2 * k**2 - slowed**2) / rayleigh
    vertical = taper * slowed**2 * p_rate / rayleigh
    errors = []
    for x in (640, 1280):
        for axis, transform in (("x", horizontal @ np.sin(k * x)), ("y", vertical @ np.cos(k * x))):
            stored = table[f"u{axis}_r{x}"]
            computed = inverse_laplace(s, scale * transform, table["t"])
            errors.append(np.linalg.norm(computed - stored) / np.linalg.norm(stored))
    print(f"Lamb's problem: the stored histories differ by at most {max(errors):.1e}")
    return max(errors) < 1e-3


def cube() -> bool:
    """Check that trilinear elements converge to tests/data/cube.csv, which has 80 cells a side."""
    table = np.genfromtxt(DATA / "cube.csv", delimiter=",", names=True)
    for cells in (10, 20, 40):
        run = solid_steps.solve(solids.cube(cells, order=1))
        stored = np.array([table[f"u{axis}_{name}"] for name in run.probes for axis in "xyz"])
        computed = [np.interp(table["t"], run.time, u) for at in run.probes.values() for u in at.T]
        error = np.linalg.norm(computed - stored) / np.linalg.norm(stored)
        print(f"Cube, {cells} cells a side: the stored histories differ by {error:.1e}")
    return bool(error < 5e-3)


if __name__ == "__main__":
    sys.exit(run_parts(__doc__, [line, penny, chen, lamb, cube]))

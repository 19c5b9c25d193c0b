"""The examples as finite element problems, with n cells per unit length."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import Delaunay
from skfem import Mesh, MeshQuad, MeshTri

from fem.triangles import Array, depths, triangulate

Signal = Callable[[Array], Array]
EPS = 1e-9
CASES = ["ex3_test1", "ex3_test2", "ex3_bounce", "ex4", "ex2_test1", "ex2_test2", "boulder"]
BOULDER = ((0, 0), (1, 0), (0.97, 0.35), (0.85, 0.65), (0.62, 0.88), (0.17, 0.8), (0.03, 0.45))


@dataclass
class Problem:
    """Nodal force load * amplitude(t); constraint u >= lower + floor(t), per component."""

    mesh: Mesh
    cp: float
    cs: float
    end: float
    probes: dict[str, tuple[float, float]]
    amplitude: Signal = np.ones_like
    floor: Signal = np.zeros_like
    smooth: bool = False  # the amplitude has no jumps

    def __post_init__(self) -> None:
        count = self.mesh.p.shape[1]
        self.load = np.zeros((count, 2))
        self.lower = np.full((count, 2), -np.inf)
        self.clamped = np.zeros(count, dtype=bool)

    def add_traction(self, on: NDArray[np.bool_], traction: tuple[float, float]) -> None:
        """Consistent nodal forces of a uniform traction on one straight run of nodes."""
        nodes = np.flatnonzero(on)
        nodes = nodes[np.argsort(self.mesh.p[:, nodes].sum(axis=0))]
        half = np.outer(np.hypot(*np.diff(self.mesh.p[:, nodes])) / 2, traction)
        self.load[nodes[:-1]] += half
        self.load[nodes[1:]] += half


def span(a: float, b: float, n: int) -> Array:
    return np.linspace(a, b, round((b - a) * n) + 1)


def square(case: str, n: int) -> Problem:
    mesh = MeshQuad.init_tensor(span(-0.5, 0.5, n), span(-0.5, 0.5, n))
    x, y = mesh.p
    probes = dict(
        bottom=(0, -0.5), right=(0.5, 0), top=(0, 0.5), left=(-0.5, 0), top_right=(0.5, 0.5)
    )
    p = Problem(mesh, 1.0, 0.5**0.5, 4.0 if case == "ex3_bounce" else 6.0, probes)
    p.lower[x < -0.5 + EPS, 0] = p.lower[y < -0.5 + EPS, 1] = 0.0
    p.add_traction(y > 0.5 - EPS, (0, -0.1))
    if case == "ex3_test2":
        p.add_traction(x > 0.5 - EPS, (-0.1, 0))
    if case == "ex3_bounce":  # the first pulse pulls upwards
        p.amplitude = lambda t: -((-1.0) ** np.floor(10 * t)) * (t < 0.9)
    return p


def disk(case: str, n: int) -> Problem:
    rings = n // 5  # ring k carries 6k nodes, one of them straight below the centre
    circles = [
        -1j * k / n * np.exp(2j * np.pi * np.arange(6 * k) / (6 * k)) for k in range(1, rings + 1)
    ]
    z = np.concatenate([[0], *circles])
    points = np.array([z.real, z.imag])
    mesh = MeshTri(points, np.ascontiguousarray(Delaunay(points.T).simplices.T))
    p = Problem(mesh, 2.0, 1.0, 2.0, dict(bottom=(0, -0.2), top=(0, 0.2), right=(0.2, 0)))
    p.lower[-6 * rings :, 1] = -z.imag[-6 * rings :]
    p.floor = lambda t: 4 * np.sqrt(1 - 1.5 * (np.minimum(t, 1.3) - 0.5) ** 2) - 4
    return p


def half_plane(case: str, n: int) -> Problem:
    # Cell size (1 + d / 0.1) / n at distance d from the patch; first echo at t = 1.6.
    far = np.geomspace(0.1, 1.7, round(0.1 * n * np.log(17)) + 1) - 0.1
    mesh = MeshQuad.init_tensor(np.r_[-0.2 - far[:0:-1], span(-0.2, 0.2, n), 0.2 + far[1:]], far)
    x, y = mesh.p
    p = Problem(mesh, 2.0, 1.0, 1.5, dict(mid=(0, 0), x01=(0.1, 0)))
    p.clamped = (y < EPS) & (abs(x) > 0.2 - EPS)
    p.lower[(y < EPS) & ~p.clamped, 1] = 0.0
    p.add_traction((y < EPS) & (abs(x) < 0.2 + EPS), (0, 1))
    omega, switch = (8 * np.pi, 0.1875) if case == "ex2_test1" else (16 * np.pi, 0.21875)
    p.amplitude = lambda t: np.where(t < switch, -np.sin(omega * t), 1.0)
    return p


def boulder(case: str, n: int) -> Problem:
    """tdbem_mpi/examples/boulder.toml: Young's modulus 1 and Poisson's ratio 0.3."""
    points, triangles = triangulate(BOULDER, 1 / n)
    mesh = MeshTri(np.ascontiguousarray(points.T), np.ascontiguousarray(triangles.T))
    probes = dict(heel=BOULDER[0], toe=BOULDER[1], nose=BOULDER[3], back=BOULDER[6])
    p = Problem(mesh, (0.7 / (1.3 * 0.4)) ** 0.5, (1 / 2.6) ** 0.5, 4.0, probes, smooth=True)
    on_side = depths(BOULDER, points) < EPS
    foot = on_side[0]
    top = on_side[4]
    p.lower[foot, 1] = 0.0
    dx, dy = np.subtract(BOULDER[5], BOULDER[4])
    p.add_traction(top, (-dy / np.hypot(dx, dy), dx / np.hypot(dx, dy)))
    p.amplitude = lambda t: 1e-3 * np.sin(np.pi * t) ** 2 * (t < 1)
    return p


BUILDERS = dict(ex2=half_plane, ex3=square, ex4=disk, boulder=boulder)


def problem(case: str, n: int) -> Problem:
    return BUILDERS[case.split("_")[0]](case, n)

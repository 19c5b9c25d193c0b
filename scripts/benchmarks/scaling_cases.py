"""The case files of the scaling benchmark. At size 1, each takes about a minute on one rank.

The size multiplies the number of elements along an edge, or of disks along a row.
"""

from collections.abc import Callable
from importlib.resources import files

import numpy as np

STEEL = "{ density = 7850.0, young = 210e9, poisson = 0.3 }"


def ball(size: float) -> str:
    """A steel ball hits a half-space obliquely, with friction. Both meshes are graded."""
    refine = f"[{{ at = [0, 0, 0], radius = 0.45e-3, h = {0.06e-3 / size} }}]"
    return f"""
[bodies.ball]
material = {STEEL}
motion = {{ velocity = [0.3, 0, -1] }}
[bodies.ball.geometry]
shape = "sphere"
center = [0, 0, 0.01]
radius = 0.01
h = {min(0.003 / size, 0.006)}
refine = {refine}
[bodies.ground]
material = {STEEL}
[bodies.ground.geometry]
shape = "half-space"
from = [-0.002, -0.002]
to = [0.002, 0.002]
h = 0.002
refine = {refine}
[time]
end = 75e-6
[[contact]]
on = "ball.boundary"
against = "ground.surface"
friction = {{ coulomb = 0.3 }}
"""


def equilibrium(size: float) -> str:
    """A steel cube rests on a rough floor under its weight, and is then pushed."""
    return f"""
material = {STEEL}
geometry = {{ shape = "box", from = [0, 0, 0], to = [1, 1, 1], h = {1 / round(17 * size)} }}
time = {{ end = 3e-4, start = "equilibrium" }}
motion = {{ gravity = [0, 0, -9.81] }}
[[boundary]]
on = "left"
pressure = "4e4 * sin(pi * t / 3e-4)^2"
[[contact]]
on = "bottom"
plane = {{ normal = [0, 0, 1], offset = 0 }}
friction = {{ coulomb = 0.3 }}
"""


def tpv3(size: float) -> str:
    """The shipped earthquake, on a lattice with slip weakening."""
    text = files("tdbem_mpi").joinpath("examples/tpv3.toml").read_text()
    return text.replace("h = 187.5", f"h = {15e3 / round(80 * size)}")


def disks(size: float) -> str:
    """Disks of unequal radii and random velocities, on a grid of 20 x 10, hit their neighbours."""
    columns = max(round(20 * size), 2)
    rows = max(round(10 * size), 1)
    rng = np.random.default_rng(0)
    bodies = []
    contacts = []
    for i, j in np.ndindex(columns, rows):
        vx, vy = rng.uniform(-0.01, 0.01, 2)
        radius = rng.uniform(0.497, 0.4995)
        bodies.append(f"""
[bodies.d{i}_{j}]
material = {{ density = 1, young = 1, poisson = 0.3 }}
motion = {{ velocity = [{vx}, {vy}] }}
geometry = {{ shape = "disk", center = [{i}, {j}], radius = {radius}, elements = 64 }}""")
        for k, m in ((i + 1, j), (i, j + 1)):
            if k < columns and m < rows:
                contacts.append(f"""
[[contact]]
on = "d{i}_{j}.boundary"
against = "d{k}_{m}.boundary"
""")
    return "time = { end = 30, step = 0.04 }" + "".join(bodies + contacts)


CASES: dict[str, Callable[[float], str]] = {
    case.__name__: case for case in (ball, equilibrium, tpv3, disks)
}

"""The ball's impact in CalculiX: implicit steps, linear bricks, and its own penalty contact.

It chooses its steps, up to a longest: with fixed ones the contact diverges. The contact is from
node to surface, since the peak of the other kind depends strongly on the penalty.
"""

import os
import re
import subprocess
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from fem import solids
from fem.hexahedra import ELEMENTS

_ABAQUS_ORDER = np.array([0, 4, 6, 2, 1, 5, 7, 3])
_FACES = (0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)
_MM, _MPA, _TONNES_PER_MM3 = 1e3, 1e-6, 1e-12  # its default tolerances suit these units
_PENALTY = 20  # times Young's modulus over the radius of the contact


class FailedError(Exception):
    """CalculiX gave up, or ran out of time."""


def _rows(rows: Iterable[Iterable[float]], first: int = 1) -> str:
    numbered = ((number, *row) for number, row in enumerate(rows, first))
    return "\n".join(", ".join(f"{value:.12g}" for value in row) for row in numbered)


def _deck(ball: solids.Solid, steps: int) -> str:
    points = ball.points * _MM
    steel = ball.material
    rule = ELEMENTS[1]
    volumes = np.linalg.det(np.einsum("qia,caj->cqij", rule.slopes, points[ball.cells])).sum(axis=1)
    cells = ball.cells[:, _ABAQUS_ORDER]
    cells = np.where(volumes[:, None] < 0, np.roll(cells, 4, axis=1), cells)
    density = steel.density * _TONNES_PER_MM3 * ball.volume * _MM**3 / np.abs(volumes).sum()
    # Faces with all their corners on the sphere, near its lowest point.
    patch = solids.PATCH * _MM
    radius = solids.RADIUS * _MM
    skin = np.abs(np.linalg.norm(points - [0, 0, radius], axis=1) - radius) < 1e-9
    skin &= np.linalg.norm(points, axis=1) < 3 * patch
    faces = np.argwhere(skin[cells[:, _FACES]].all(axis=2)) + 1
    slave = "\n".join(f"{cell}, S{face}" for cell, face in faces)
    floor = np.array([(x, y, z) for z in (-1, 0) for x, y in ((-1, -1), (1, -1), (1, 1), (-1, 1))])
    longest = ball.end / steps
    return f"""*NODE, NSET=BALL
{_rows(points)}
*NODE, NSET=FLOOR
{_rows(floor * radius, len(points) + 1)}
*ELEMENT, TYPE=C3D8, ELSET=ALL
{_rows([*(cells + 1), len(points) + 1 + np.arange(8)])}
*MATERIAL, NAME=STEEL
*ELASTIC
{steel.young * _MPA:g}, {steel.poisson}
*DENSITY
{density:.9e}
*SOLID SECTION, ELSET=ALL, MATERIAL=STEEL
*SURFACE, NAME=SLAVE
{slave}
*SURFACE, NAME=MASTER
{len(cells) + 1}, S2
*SURFACE INTERACTION, NAME=HARD
*SURFACE BEHAVIOR, PRESSURE-OVERCLOSURE=LINEAR
{_PENALTY * steel.young * _MPA / patch:.6e}, 0.1
*CONTACT PAIR, INTERACTION=HARD, TYPE=NODE TO SURFACE, SMALL SLIDING
SLAVE, MASTER
*BOUNDARY
FLOOR, 1, 3
*INITIAL CONDITIONS, TYPE=VELOCITY
BALL, 3, {-ball.speed * _MM}
*STEP, INC=1000
*DYNAMIC
{longest:.9e}, {ball.end:.9e}, {longest * 1e-6:.9e}, {longest:.9e}
*CONTACT PRINT
CSTR
*END STEP
"""


def solve(ball: solids.Solid, steps: int, limit: float) -> tuple[float, float]:
    """The peak pressure, and the seconds that the program took on one thread."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "ball.inp").write_text(_deck(ball, steps))
        began = time.perf_counter()
        try:
            done = subprocess.run(
                ["ccx", "ball"],
                cwd=folder,
                env=dict(os.environ, OMP_NUM_THREADS="1"),
                capture_output=True,
                text=True,
                timeout=limit,
            )
        except subprocess.TimeoutExpired:
            raise FailedError(f"it took over {limit:g} s") from None
        seconds = time.perf_counter() - began
        if done.returncode or "*ERROR" in done.stdout:
            raise FailedError(
                " ".join(done.stdout.partition("*ERROR")[2].split())[:200] or "it crashed"
            )
        printed = Path(folder, "ball.dat").read_text()
    pressures = re.findall(r"^\s*\d+\s+(\S+E\S+)", printed, re.MULTILINE)
    return max(map(float, pressures)) / _MPA, seconds

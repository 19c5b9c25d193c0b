"""Check the solver in 3D against exact solutions, and over long runs.

    python scripts/check_solids.py [PART ...]

The tests run the coarsest of these meshes. All parts take about five minutes.
"""

import sys
from pathlib import Path

from checking import run_parts

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import solid_problems as problems


def cavity() -> bool:
    errors = {count: problems.cavity_error(count) for count in (80, 320, 720, 1280)}
    print("Cavity, by triangles:", ", ".join(f"{n}: {e:.2e}" for n, e in errors.items()))
    return errors[720] < 4e-3 and errors[1280] < errors[320] / 3.5


def frequencies() -> bool:
    errors = problems.frequency_errors(720)
    print("Free sphere, 720 triangles:", ", ".join(f"{k} {e:+.2%}" for k, e in errors.items()))
    return max(map(abs, errors.values())) < 5e-3


def bar() -> bool:
    errors = {cells: problems.bar_error(cells) for cells in (3, 5, 8)}
    print("Bar:", ", ".join(f"h = 1/{n}: {e:.2%}" for n, e in errors.items()))
    return errors[5] < 0.03


def cube() -> bool:
    errors = {cells: problems.cube_error(cells) for cells in (4, 6, 8, 12)}
    print("Cube:", ", ".join(f"h = 1/{n}: {e:.2%}" for n, e in errors.items()))
    return errors[12] < errors[8] < 0.035


def stability() -> bool:
    bounded = True
    for geometry in (problems.sphere(180), problems.cuboid(1 / 4)):
        for ratio in (0.5, 1, 3):
            speeds, drift = problems.free_vibration(geometry, ratio, 20_000)
            print(
                f"Free {geometry['shape']}, cP dt/h = {ratio}, 20,000 steps: vibration",
                *(f"{speed:.1e}" for speed in speeds),
                f"by fifths; the rigid velocity changes by {drift:.0e}",
            )
            bounded &= speeds[-1] <= max(speeds[1], 1e-6) and drift < 1e-3
    return bounded


if __name__ == "__main__":
    sys.exit(run_parts(__doc__, [cavity, frequencies, bar, cube, stability]))

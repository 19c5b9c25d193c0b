"""Test the passivity of the 3D operator on seeded bodies; see tests/support/passivity.py.

usage: check_passivity.py [FIRST [STOP]]    the range of seeds, by default 0 to 100
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from passivity import KINDS, least_dissipation, seeded_body

from tdbem_mpi import load_case


def main(first: int = 0, stop: int = 100) -> int:
    """Print a line for each body, and return 1 if any is not passive."""
    failures = 0
    print("seed kind     triangles support Poisson cP dt/h  least eigenvalue at kS h")
    for seed in range(first, stop):
        with tempfile.TemporaryDirectory() as folder:
            case = seeded_body(seed, Path(folder))
            mesh = load_case(case).bodies[0].mesh
            least, phase = least_dissipation(case)
        cp = case["material"]["cp"]
        poisson = (cp**2 - 2) / (2 * cp**2 - 2)
        ratio = cp * case["time"]["step"] / np.median(mesh.sizes)
        failures += least < 0
        print(
            f"{seed:4} {KINDS[seed % len(KINDS)]:8} {len(mesh.elements):9}"
            f" {'yes' if 'boundary' in case else 'no':7} {poisson:7.4f} {ratio:7.2f}"
            f" {least:17.1e} {phase:7.2f}{'  NOT PASSIVE' if least < 0 else ''}",
            flush=True,
        )
    print(f"{stop - first - failures} of {stop - first} bodies are passive.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

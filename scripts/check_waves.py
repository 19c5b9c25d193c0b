"""Check plane waves on a circular and a spherical cavity against their series solutions.

    python scripts/check_waves.py

The tests run the coarsest of these meshes. It takes about a minute.
"""

import logging
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from wave_cases import HOOP, hoop_errors, wall_error

MESHES = {2: (32, 64, 128), 3: (80, 320, 720)}


def main() -> int:
    logging.getLogger("tdbem_mpi").setLevel(logging.ERROR)
    passed = True
    for tractions in ("solved", "zero"):
        print(f'free_traction = "{tractions}"')
        for elements in (64, 128):
            errors = hoop_errors(elements, free_traction=tractions)
            listed = ", ".join(f"{error:+.2%}" for error in errors)
            print(f"  A step P wave, {elements} elements: hoop stress at t = {[*HOOP]}: {listed}")
            passed &= tractions == "zero" or np.abs(errors).max() < 0.005
        for d, counts in MESHES.items():
            for kind in "PS":
                errors = [wall_error(kind, n, d, free_traction=tractions) for n in counts]
                listed = ", ".join(f"{error:.1e}" for error in errors)
                print(f"  A smooth {kind} wave in {d}D, {counts} elements: {listed}", flush=True)
                passed &= errors[-1] < errors[0] / 5
    print("All within their limits" if passed else "FAILED")
    return not passed


if __name__ == "__main__":
    sys.exit(main())

"""Check the stress intensity factors against known ones.

    python scripts/check_cracks.py [PART ...]

The tests run the coarsest of these meshes. All parts take about two minutes.
reference_values.py computes the references that have no closed form.
"""

import sys
from pathlib import Path

import numpy as np
from checking import run_parts

from tdbem_mpi import solve

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import known_cracks as known


def _worst(errors: np.ndarray) -> np.ndarray:
    """Return the error of largest magnitude over the tips (axis 0), with its sign."""
    return np.take_along_axis(errors, abs(errors).argmax(axis=0)[None], axis=0)[0]


def _percent(errors: np.ndarray) -> str:
    return " ".join(f"{error:+.2%}" for error in np.ravel(errors))


def line() -> bool:
    worst = {}
    for count, grading in ((10, 0), (20, 0), (40, 0), (80, 0), (20, 5), (32, 5), (40, 5)):
        errors = _worst(known.line_errors(solve(known.line_case(count, grading))))
        worst[count, grading] = abs(errors).max()
        for mode, own in zip(("I ", "II"), errors, strict=True):
            print(f"Line, {count} elements, grading {grading}, mode {mode}:", _percent(own))
    return max(worst[40, 0], worst[32, 5], worst[40, 5]) < 0.01


def arc() -> bool:
    errors = {grading: _worst(known.arc_errors(20, grading)) for grading in (0, 5)}
    for grading, own in errors.items():
        print(f"Arc at rest, 20 elements, grading {grading}, modes I and II:", _percent(own))
    return abs(np.array(list(errors.values()))).max() < 0.01


def penny() -> bool:
    worst = {}
    for rings, grading in ((5, 0), (10, 0), (5, 2), (8, 2)):
        errors = _worst(known.penny_errors(solve(known.penny_case(rings, grading))))
        worst[rings, grading] = abs(errors).max()
        print(f"Penny, {rings} rings, grading {grading}:", _percent(errors))
        print("  at rest, modes I to III:", _percent(known.sheared_penny_errors(rings, grading)))
    return max(worst[5, 2], worst[8, 2]) < 0.03


def chen() -> bool:
    peak, time = known.chen_peak(solve("chen-plate"))
    print(f"Chen's plate: {peak:.4f} at {time:.3f} microseconds")
    return abs(peak / 2.66 - 1) < 0.02


def edge() -> bool:
    meshes = (10, 0), (20, 0), (20, 5)
    errors = [known.edge_error(solve(known.edge_case(n, grading=g))) for n, g in meshes]
    for (count, grading), error in zip(meshes, errors, strict=True):
        print(f"Edge crack, {count} elements, grading {grading}: {error:+.2%}")
    return max(map(abs, errors)) < 0.02


if __name__ == "__main__":
    sys.exit(run_parts(__doc__, [line, arc, penny, chen, edge]))

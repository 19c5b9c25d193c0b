"""Compare the example tpv3 with a reference solution of the SCEC/USGS benchmark.

    python scripts/check_tpv3.py REFERENCE.csv [H]

The file has a header, and the columns t, slip in plane and slip antiplane, at the example's probes.
The figures in docs/verification/checks.md use the public boundary integral solution of G. Ely's
Coseis, with cells of 100 m. H is the element size in metres.
"""

import argparse
from pathlib import Path

import numpy as np

from tdbem_mpi import load_case, solve

PASSED = 0.1  # m of slip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("reference", type=Path)
    parser.add_argument("h", type=float, nargs="?")
    options = parser.parse_args()
    time, *slips = np.loadtxt(options.reference, delimiter=",", skiprows=1, unpack=True)
    result = solve(load_case("tpv3", {"crack.0.h": options.h} if options.h else None))
    for name, given in zip(("inplane", "antiplane"), slips, strict=True):
        ours = np.interp(time, result.time, result.probes[name][:, 0])
        error = np.linalg.norm(ours - given) / np.linalg.norm(given)
        arrivals = [np.interp(PASSED, np.maximum.accumulate(slip), time) for slip in (ours, given)]
        print(
            f"{name}: L2 error {error:.2%}; passes {PASSED} m at {arrivals[0]:.3f} s"
            f" ({arrivals[1]:.3f}), ends at {ours[-1]:.3f} m ({given[-1]:.3f})"
        )


if __name__ == "__main__":
    main()

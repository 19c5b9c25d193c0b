#!/usr/bin/env python3
"""Reproduce the numerical results of Aimi, Di Credico and Gimperlein, "Time domain boundary
elements for elastodynamic contact", and run the benchmarks that have exact solutions.

Writes the figures and tables.md. Runs are cached in DIR/runs, so a repeat only draws again.
It also runs under mpirun.
"""

import argparse
import sys
from pathlib import Path

from reproduction import benchmarks, disk, half_space, plane_wave, slit, square, sweeps
from reproduction.workspace import WORLD, Workspace

from tdbem_mpi.cli import is_root
from tdbem_mpi.errors import TdbemError


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "-o", "--output", type=Path, default="out/paper", metavar="DIR", help="default: out/paper"
    )
    parser.add_argument("--quick", action="store_true", help="every figure, on coarse meshes")
    options = parser.parse_args()
    space = Workspace(options.output, options.quick)
    try:
        for part in (plane_wave, slit, square, disk, sweeps, benchmarks, half_space):
            part.reproduce(space)
        space.save_tables()
    except TdbemError as error:
        if is_root():
            print(f"reproduce_paper.py: {error}", file=sys.stderr, flush=True)
        WORLD.Barrier()
        return error.status
    return 0


if __name__ == "__main__":
    sys.exit(main())

"""Print the figures of docs/verification/benchmarks.md. Run it on a quiet machine.

    .venv/bin/python scripts/benchmark.py [PART ...] [-o FOLDER] [--rounds N] [--against PATH]

The part "accuracy" stands for all comparisons with finite elements. The parts that start with
"large" take up to 10 GB and six minutes each, and run only when they are named.
Both sides of a ratio are timed in this run, without imports and compilation. It needs the dev
tools (scripts/test.sh installs them), two cores and 5 GB. GetFEM and CalculiX are left out
unless Debian's python3-getfem and calculix-ccx are installed.
"""

import argparse
import logging
import os
from pathlib import Path

COMPARISONS = ("slit", "disk", "square", "boulder", "getfem")
SOLIDS = ("ball", "cube", "cavity", "calculix")
RESOURCES = ("parallel", "search", "memory", "series", "triangles", "growth", "tpv3")
LARGE = ("large", "large-solid", "large-lattice")
PARTS = ("accuracy", *COMPARISONS, "lamb", *SOLIDS, *RESOURCES, *LARGE)
ONE_MACHINE = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_btl_vader_single_copy_mechanism": "none",
    "OMPI_MCA_oob_tcp_if_include": "lo",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("-o", type=Path, default=Path("out"), help="folder for the plot")
    parser.add_argument(
        "--rounds", type=int, default=5, metavar="N", help="of each comparison (default: 5)"
    )
    parser.add_argument(
        "--against",
        type=Path,
        metavar="PATH",
        help="a checkout of another version of tdbem_mpi, to time in the comparisons too",
    )
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error("give --rounds 1 or more")
    if options.against and not (options.against / "tdbem_mpi" / "__init__.py").is_file():
        parser.error(f"--against: {options.against} holds no tdbem_mpi/. Give a checkout's root")
    if not set(options.parts) <= set(PARTS):
        parser.error(f"choose parts from {', '.join(PARTS)}")
    # Before NumPy and MPI load: one thread for every solver, ours and the others.
    os.environ.update(ONE_MACHINE | dict(os.environ), OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    from benchmarks import (
        accuracy,
        half_plane,
        lattices,
        resources,
        series,
        solid_accuracy,
        solid_resources,
    )

    logging.getLogger("tdbem_mpi").setLevel(logging.ERROR)
    options.o.mkdir(parents=True, exist_ok=True)
    actions = {
        "parallel": lambda: resources.run_parallel(options.rounds),
        "large": resources.run_large,
        "triangles": lambda: solid_resources.run_parallel(options.rounds),
        "large-solid": lambda: solid_resources.run_large(5000, 12),
        "growth": lambda: lattices.run_growth(options.rounds),
        "tpv3": lambda: lattices.run_fault(options.rounds),
        "large-lattice": lattices.run_large,
        "search": resources.run_search,
        "memory": resources.run_memory,
        "series": series.run,
    }
    parts = options.parts or PARTS[: -len(LARGE)]
    comparisons = [part for part in COMPARISONS if part in parts or "accuracy" in parts]
    if comparisons:
        accuracy.run(comparisons, options.o, options.rounds, options.against)
    if "lamb" in parts or "accuracy" in parts:
        half_plane.run(options.rounds)
    solid_accuracy.run(SOLIDS if "accuracy" in parts else parts, options.rounds)
    for part in parts:
        if part in actions:
            actions[part]()


if __name__ == "__main__":
    main()

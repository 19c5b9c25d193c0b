"""Run seeded scenes of colliding disks and polygons, and check what must hold in every one.

    python scripts/check_scenes.py [--scenes 200]

It goes on until so many scenes have had several impacts. Those with one are checked too.
"""

import argparse
import logging
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from scenes import LIMITS, measure


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenes", type=int, default=200)
    wanted = parser.parse_args().scenes
    logging.getLogger("tdbem_mpi").setLevel(logging.ERROR)  # the meshes are coarse on purpose
    figures = []
    impacts = []
    while sum(count > 1 for count in impacts) < wanted:
        found, count = measure(seed=len(figures))
        figures.append(found)
        impacts.append(count)
    print(f"{len(figures)} scenes with {min(impacts)} to {max(impacts)} impacts")
    failed = False
    for name, limit in LIMITS.items():
        values = [scene[name] for scene in figures]
        over = [seed for seed, value in enumerate(values) if not value < limit]
        print(f"{name}: at most {max(values):.2g}; seeds over {limit:g}: {over or 'none'}")
        failed |= bool(over)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

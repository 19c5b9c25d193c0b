"""Run seeded scenes of colliding disks and polygons, and check what must hold in every one.

python scripts/check_scenes.py [--scenes 200]
"""

import argparse
import logging
import statistics
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from scenes import LIMITS, measure


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenes", type=int, default=200)
    seeds = range(parser.parse_args().scenes)
    logging.getLogger("tdbem_mpi").setLevel(logging.ERROR)  # the meshes are coarse on purpose
    figures, impacts = zip(*map(measure, seeds), strict=True)
    print(f"impacts a scene: {min(impacts)} to {max(impacts)}, median {statistics.median(impacts)}")
    failed = False
    for name, limit in LIMITS.items():
        values = [scene[name] for scene in figures]
        over = [seed for seed in seeds if not values[seed] < limit]
        print(f"{name}: at most {max(values):.2g}; seeds over {limit:g}: {over or 'none'}")
        failed |= bool(over)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

"""Kill runs at random moments, and check that each then resumes to the unbroken run's result.

    python scripts/check_kills.py [--rounds 200] [--seed 0]

All rounds use one output name on 2 ranks. The killed runs write a checkpoint after every step.
"""

import argparse
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np

from tdbem_mpi import Result, open_result

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from processes import Launch, execute, python

CASE = ["square-2", "--set", "geometry.h=0.25", "--set", "time.end=12"]
COMPARED = ("displacement", "traction", "work", "contact/force", "contact/gap")
VICTIMS = ("one rank", "all ranks", "the launcher", "everything")
TOLERANCE = 1e-9


def run_command(output: Path, *flags: str) -> list[str]:
    return python("-m", "tdbem_mpi", "run", *CASE, "-o", output, *flags, ranks=2)


def check(done: subprocess.CompletedProcess[str]) -> str:
    """The messages of a run that must have succeeded."""
    if done.returncode:
        sys.exit(f"A run ended with status {done.returncode}:\n{done.stderr}")
    return done.stderr


def kill(launch: Launch, victim: str, chance: random.Random) -> None:
    launcher = [launch.process.pid] if launch.process.poll() is None else []
    ranks = launch.ranks() or launcher  # so early that there is no rank yet
    victims = {
        "one rank": chance.sample(ranks, min(1, len(ranks))),
        "all ranks": ranks,
        "the launcher": launcher,
        "everything": launch.members(),
    }
    launch.kill(victims[victim])


def kill_and_resume(output: Path, delay: float, victim: str, chance: random.Random) -> str | None:
    """Return what the resumed run started from, or None if the run ended before the kill."""
    output.unlink()
    with Launch(run_command(output, "--checkpoint-every", "0")) as launch:
        with suppress(subprocess.TimeoutExpired):
            check(launch.finish(delay))
            return None
        kill(launch, victim, chance)
        with suppress(subprocess.TimeoutExpired):  # a launcher may miss a rank's very early death
            launch.process.wait(10)
        log = check(execute(run_command(output, "--resume")))  # orphaned ranks may still be there
    if "Resumed" not in log:
        return "the beginning"
    return "a checkpoint" if f"of {output}.checkpoint" in log else "the result"


def difference(result: Result, unbroken: Result) -> float:
    """The largest relative difference in any compared history."""
    parts = [
        np.abs(result[key] - unbroken[key]).max() / np.abs(unbroken[key]).max() for key in COMPARED
    ]
    return float(np.max(parts))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    chance = random.Random(options.seed)
    starts = Counter[str]()
    worst = 0.0
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "out.h5")
        check(execute(run_command(output)))  # this also compiles the kernels
        unbroken = open_result(output)
        began = time.monotonic()
        check(execute(run_command(output, "--checkpoint-every", "0")))
        duration = time.monotonic() - began
        for number in range(1, options.rounds + 1):
            start = None
            duration *= 1.03  # so that the kills reach the end when the machine slows down
            while start is None:
                delay = chance.uniform(0, duration)
                victim = chance.choice(VICTIMS)
                start = kill_and_resume(output, delay, victim, chance)
                if start is None:  # too late, which does not count
                    duration = delay
            error = difference(open_result(output), unbroken)
            story = f"killed {victim} at {delay:.2f} s, resumed from {start}"
            print(f"{number}: {story}, off by {error:.0e}", flush=True)
            if not error <= TOLERANCE:
                sys.exit("The resumed run differs from the unbroken one.")
            if leftovers := set(Path(folder).iterdir()) - {output}:
                sys.exit(f"Left behind: {sorted(leftovers)}")
            starts[start] += 1
            worst = max(worst, error)
    print(f"All {options.rounds} runs match to {worst:.0e}. They resumed from: {dict(starts)}")


if __name__ == "__main__":
    main()

"""Time the tdbem_mpi of any checkout in a process of its own, through its public API alone.

Run as a program, this file is that process: it answers each line of JSON with another.
"""

import json
import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

# From a case file and overrides to seconds, elements, time (step,) and probes {name: (step, 2)}.
Solver = Callable[[Path, Mapping[str, Any]], dict[str, Any]]
ANSWER = "answer: "  # sets an answer apart from whatever the libraries print
BUDGET = 0.1  # seconds; a shorter run is repeated, and the best time counts


@contextmanager
def solver_of(checkout: Path) -> Iterator[Solver]:
    """The process lives across the rounds, so it imports and compiles only once."""
    with subprocess.Popen(
        [sys.executable, __file__, str(checkout)],
        env=dict(os.environ, PYTHONPATH=str(checkout)),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def solve(case: Path, overrides: Mapping[str, Any]) -> dict[str, Any]:
            print(json.dumps([str(case), overrides]), file=process.stdin, flush=True)
            for line in process.stdout:
                if line.startswith(ANSWER):
                    return json.loads(line.removeprefix(ANSWER))
            raise SystemExit(f"The solver in {checkout} failed on {case.name} with {overrides}.")

        yield solve


def serve(checkout: Path) -> None:
    import tdbem_mpi

    if Path(tdbem_mpi.__file__).resolve().parent != (checkout / "tdbem_mpi").resolve():
        raise SystemExit(f"Python loads {tdbem_mpi.__file__}, and not the package in {checkout}.")
    logging.getLogger("tdbem_mpi").setLevel(logging.ERROR)
    compiled = set()
    for line in sys.stdin:
        case, overrides = json.loads(line)
        if "large_strains" in Path(case).read_text():  # it changes no number, and is a newer key
            overrides["large_strains"] = None
        if case not in compiled:
            tdbem_mpi.solve(tdbem_mpi.load_case(case, overrides))
            compiled.add(case)
        seconds: list[float] = []
        while sum(seconds) < BUDGET:
            began = time.perf_counter()
            result = tdbem_mpi.solve(tdbem_mpi.load_case(case, overrides))
            seconds.append(time.perf_counter() - began)
        answer = {
            "seconds": min(seconds),
            "elements": len(result.elements),
            "time": result.time.tolist(),
            "probes": {name: history.tolist() for name, history in result.probes.items()},
        }
        print(ANSWER + json.dumps(answer), flush=True)


if __name__ == "__main__":
    serve(Path(sys.argv[1]))

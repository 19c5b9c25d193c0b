"""Time one case in a fresh process, or under mpirun; print the figures as JSON.

Usage: python worker.py '{"case": ..., "overrides": ..., "repeats": ...}'
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.linalg.blas import dgemm

from tdbem_mpi import load_case, solve
from tdbem_mpi.model.case import Case
from tdbem_mpi.solver.memory import estimate_memory
from tdbem_mpi.solver.simulation import compile_once, simulation

COMM = MPI.COMM_WORLD
WARM_UP = {2: ("square-1", {"geometry.h": 0.25}), 3: ("sphere-cavity", {"geometry.elements": 20})}


def peak_bytes() -> float:
    status = Path("/proc/self/status").read_text()
    return 1024.0 * int(status.split("VmHWM:")[1].split()[0])


def dgemm_rate() -> float:
    """Of SciPy's BLAS, on a large square product."""
    a = np.ones((1200, 1200), order="F")
    best = np.inf
    for _ in range(5):
        began = time.perf_counter()
        dgemm(1.0, a, a)
        best = min(best, time.perf_counter() - began)
    return float(2 * 1200**3 / best)


def _clock(owner: Any, name: str, seconds: list[float]) -> None:
    """Append the duration of every call of a method to `seconds`."""
    method = getattr(owner, name)

    def clocked(*arguments: Any) -> Any:
        began = time.perf_counter()
        value = method(*arguments)
        seconds.append(time.perf_counter() - began)
        return value

    setattr(owner, name, clocked)


def timed(case: Case) -> dict[str, float]:
    COMM.Barrier()
    began = time.perf_counter()
    with simulation(case, COMM) as run:
        assembled = time.perf_counter()
        system = run.system
        histories: list[float] = []
        searches: list[float] = []
        _clock(system, "next_step", histories)
        if run.loop.contact:
            _clock(run.loop.contact.obstacles, "write_constraints", searches)
        while not run.finished:
            run.advance()
        done = time.perf_counter()
        stores = system.history.stores
        return {
            "history": sum(histories),
            "search": sum(searches),
            "assembly": assembled - began,
            "steps": done - assembled,
            "total": done - began,
            "flops": COMM.allreduce(2 * sum(store.multiplications for store in stores)),
            "predicted": estimate_memory(case, run.dofs).total(COMM.size),
        }


def main(request: dict[str, Any]) -> None:
    case = load_case(request["case"], request["overrides"])
    solve(load_case(*WARM_UP[case.dimension]))  # loads the compiled code
    compile_once(case, COMM)  # and that of lattices
    runs = [timed(case)]
    peak = COMM.allreduce(peak_bytes())
    runs += [timed(case) for _ in range(request["repeats"] - 1)]
    best = {name: min(run[name] for run in runs) for name in runs[0]}
    COMM.Barrier()
    figures = best | {"peak": peak, "dgemm": COMM.allreduce(dgemm_rate())}
    if COMM.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))

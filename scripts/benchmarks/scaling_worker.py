"""Run one case file as `tdbem run` does, and store what each rank has used, by phase, as JSON.

Usage: mpirun -n N python scaling_worker.py WARM_UP.toml CASE.toml RESULT.h5 FIGURES.json

mpi_clock.c must be preloaded. The phases are the solver's PETSc events.
"""

import ctypes
import gc
import json
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from mpi4py import MPI

from tdbem_mpi.runtime import petsc

PROCESS = ctypes.CDLL(None)
COUNTERS = [
    ctypes.c_double.in_dll(PROCESS, f"mpi_{name}")
    for name in ("seconds", "messages", "collectives", "bytes")
]
BEFORE_STEPS = ("Equilibrium", "Assembly")  # these phases include the events inside them


def memory(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return 1024.0 * int(status.split(f"{field}:")[1].split()[0])


def counters() -> np.ndarray:
    """Return the computing time without waits, the messages, the collectives and their bytes."""
    waiting, *sent = (counter.value for counter in COUNTERS)
    return np.array([time.thread_time() - waiting, *sent])


class Meter:
    """Charges the counters to the innermost phase, and notes the peak memory of each stage."""

    def start(self) -> None:
        gc.collect()
        PROCESS.malloc_trim(0)
        self.interpreter = memory("VmRSS") - memory("RssShmem")
        self.phases = ["Other"]
        self.used: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(COUNTERS)))
        self.peaks: dict[str, float] = {}
        self.end_stage("Set-up")
        self.peaks.clear()
        self.last = counters()

    def charge(self) -> None:
        now = counters()
        outermost = self.phases[:2][-1]
        self.used[outermost if outermost in BEFORE_STEPS else self.phases[-1]] += now - self.last
        self.last = now

    def end_stage(self, name: str) -> None:
        own = memory("VmHWM") - memory("RssShmem")  # MPI's buffers are common to all ranks
        self.peaks[name] = max(self.peaks.get(name, 0), own - self.interpreter)
        Path("/proc/self/clear_refs").write_text("5")  # resets that high-water mark


METER = Meter()


class Phase:
    """Stands in for a PETSc event."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __enter__(self) -> None:
        METER.charge()
        if self.name in BEFORE_STEPS:
            METER.end_stage("Set-up")
        METER.phases.append(self.name)

    def __exit__(self, *_: object) -> None:
        METER.charge()
        METER.phases.pop()
        if self.name in BEFORE_STEPS:
            METER.end_stage(self.name)


def main(warm_up: str, case: str, result: str, figures: str) -> None:
    petsc.event = Phase  # before the solver's modules import it
    from tdbem_mpi.cli import main as tdbem

    comm = MPI.COMM_WORLD
    for path in (warm_up, case):
        comm.Barrier()
        METER.start()
        began = time.perf_counter()
        if tdbem(["run", path, "-o", result, "--checkpoint-every", "inf"]):
            raise SystemExit(1)
    METER.charge()
    METER.end_stage("Steps")
    used = {name: values.tolist() for name, values in METER.used.items()}
    ranks = comm.gather({"used": used, "peaks": METER.peaks, "wall": time.perf_counter() - began})
    if comm.rank == 0:
        Path(figures).write_text(json.dumps(ranks))


if __name__ == "__main__":
    main(*sys.argv[1:])

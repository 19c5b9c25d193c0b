"""Timing, errors and the report's lines."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tdbem_mpi.arrays import Floats

T = TypeVar("T")
ROOT = Path(__file__).resolve().parents[2]


def best_time(action: Callable[[], T], budget: float = 3.0) -> tuple[T, float]:
    """The shortest of up to 15 runs, as many as fit the budget in seconds."""
    times: list[float] = []
    while len(times) < 15 and sum(times) < budget:
        began = time.perf_counter()
        value = action()
        times.append(time.perf_counter() - began)
    return value, min(times)


def probe_error(reference: str, times: Floats, probes: Mapping[str, Floats]) -> float:
    """Relative L2 norm over time and the boundary probes, against tests/data/REFERENCE.csv."""
    table = np.genfromtxt(ROOT / "tests" / "data" / f"{reference}.csv", delimiter=",", names=True)
    exact = np.array(
        [table[f"u{axis}_{name}"] for name, u in probes.items() for axis in "xyz"[: u.shape[1]]]
    )
    found = [np.interp(table["t"], times, u) for history in probes.values() for u in history.T]
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


def in_worker(
    case: Any, overrides: Mapping[str, Any], ranks: int = 1, repeats: int = 1
) -> dict[str, float]:
    request = json.dumps({"case": case, "overrides": overrides, "repeats": repeats})
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, str(Path(__file__).with_name("worker.py")), request]
    done = subprocess.run(command, env=dict(os.environ), capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"A benchmark run failed:\n{done.stderr}")
    return dict(json.loads(done.stdout.splitlines()[-1]))


def report(
    what: str, value: float, relation: str = "", target: float = 0.0, note: str = ""
) -> None:
    verdict = ""
    if relation:
        met = value >= target if relation == ">=" else value <= target
        verdict = f"  (target {relation} {target:g}: {'met' if met else 'MISSED'})"
    print(f"  {what:<66}{value:9.3g}{note}{verdict}", flush=True)

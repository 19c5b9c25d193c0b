"""Measure how a run divides among ranks, on a machine that may have fewer cores than ranks.

    .venv/bin/python scripts/scaling.py [CASE ...] [--ranks 1 4 16] [--size 1] [-o FOLDER]

For each number of ranks it prints, by phase, the computing time of the slowest rank and the peak
memory of the fullest, and then the messages of a step. Computing time is CPU time outside MPI, so
it leaves out the waits. Memory is without the interpreter, the kernels and MPI's shared buffers.
The other results are compared with the first. From three runs on, it fits the cost model.
It needs Open MPI and a C compiler, and at size 1 about 10 GB.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from benchmark import ONE_MACHINE
from benchmarks.cost_model import fit_amdahl, network_seconds
from benchmarks.scaling_cases import CASES

from tdbem_mpi import load_case, open_result
from tdbem_mpi.bem.dofs import make_dof_map
from tdbem_mpi.solver.memory import estimate_memory

BENCHMARKS = Path(__file__).resolve().with_name("benchmarks")
WARM_UP_SIZE = 0.15
PHASES = ("Equilibrium", "Assembly", "History", "Solve", "Contact", "Output", "Other")
STEP_PHASES = ("History", "Solve", "Contact")
STAGES = ("Set-up", "Equilibrium", "Assembly", "Steps")
PREDICTED_RANKS = np.array([16.0, 64.0, 256.0])
Ranks = list[dict[str, Any]]  # what each rank of a run has used


def build_clock(folder: Path) -> Path:
    library = folder.resolve() / "mpi_clock.so"
    source = BENCHMARKS / "mpi_clock.c"
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", library, "-ldl"], check=True)
    return library


def measure(warm_up: Path, case: Path, result: Path, ranks: int, clock: Path) -> Ranks:
    figures = result.with_suffix(".json")
    launcher = ["mpirun", "--oversubscribe", "--bind-to", "none", "-n", str(ranks)]
    worker = [sys.executable, "-m", "mpi4py", BENCHMARKS / "scaling_worker.py"]
    environment = ONE_MACHINE | dict(os.environ) | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [*launcher, "-x", f"LD_PRELOAD={clock}", *worker, warm_up, case, result, figures],
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise SystemExit(f"The run on {ranks} rank(s) failed:\n{done.stderr}")
    return list(json.loads(figures.read_text()))


def used(run: Ranks, phases: tuple[str, ...]) -> np.ndarray:
    """Return each rank's seconds, messages, collectives and bytes in some phases, (ranks, 4)."""
    return np.array([[r["used"].get(name, [0] * 4) for name in phases] for r in run]).sum(axis=1)


def peak(run: Ranks, stages: tuple[str, ...]) -> float:
    return float(max(rank["peaks"].get(name, 0) for rank in run for name in stages))


def difference(first: Path, second: Path) -> float:
    """Return the largest relative difference of two results' displacements or contact forces."""
    a, b = open_result(first), open_result(second)
    names = ("displacement", "contacts/force")
    return max(np.abs(a[name] - b[name]).max() / np.abs(a[name]).max() for name in names)


def row(label: str, values: Any, layout: str = ".2f") -> None:
    print(f"  {label:<44}" + "".join(f"{value:10{layout}}" for value in values))


def report_model(ranks: np.ndarray, seconds: np.ndarray, sent: np.ndarray, steps: int) -> None:
    """Fit the cost model to the runs, and print what it predicts."""
    law = fit_amdahl(ranks, seconds)
    row("cost model over measured time", law.seconds(ranks) / seconds)
    print(f"  PREDICTION, from {law.repeated:.2f} s + {law.divided:.1f} s / ranks")
    network = steps * network_seconds(ranks, sent, PREDICTED_RANKS)
    row("    ranks", PREDICTED_RANKS, ".0f")
    row("    network, s", network)
    row("    speed-up", law.seconds(np.ones(1)) / (law.seconds(PREDICTED_RANKS) + network), ".1f")


def report(path: Path, runs: list[Ranks], results: list[Path]) -> None:
    case = load_case(path)
    dofs = make_dof_map(case)
    counts = [len(run) for run in runs]
    print(f"{path.stem}: {dofs.size} unknowns, {case.steps} steps")
    row("ranks", counts, "d")
    seconds = np.array([used(run, PHASES)[:, 0].max() for run in runs])
    row("computing time of the slowest rank, s", seconds)
    for name in PHASES:
        row(f"    {name}", [used(run, (name,))[:, 0].max() for run in runs])
    row("    the first run's time over this", seconds[0] / seconds)
    row("    mean of the ranks", [used(run, PHASES)[:, 0].mean() for run in runs])
    row("wall-clock time, s", [run[0]["wall"] for run in runs])
    peaks = np.array([peak(run, STAGES) for run in runs])
    row("peak memory of the fullest rank, MB", peaks / 1e6, ".0f")
    for name in STAGES:
        row(f"    {name}", [peak(run, (name,)) / 1e6 for run in runs], ".0f")
    row("    the first run's memory over this", peaks[0] / peaks)
    predicted = [estimate_memory(case, dofs).of_one_rank(count) / 1e6 for count in counts]
    row("    predicted", predicted, ".0f")
    sent = np.array([used(run, STEP_PHASES).max(axis=0) / case.steps for run in runs])
    row("a step, on the busiest rank: messages", sent[:, 1], ".0f")
    row("    collective operations", sent[:, 2], ".0f")
    row("    kB sent", sent[:, 3] / 1e3, ".0f")
    row("difference from the first result", [difference(results[0], r) for r in results], ".0e")
    if len(runs) > 2:
        report_model(np.array(counts, float), seconds, sent[:, 1:], case.steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 4, 16], metavar="N")
    parser.add_argument("--size", type=float, default=1.0, help="elements along an edge, relative")
    parser.add_argument("-o", type=Path, default=Path("out"), help="folder for cases and results")
    options = parser.parse_args()
    if not set(options.cases) <= set(CASES):
        parser.error(f"choose cases from {', '.join(CASES)}")
    options.o.mkdir(parents=True, exist_ok=True)
    clock = build_clock(options.o)
    for name in options.cases or CASES:
        warm_up = options.o / f"{name}-warm-up.toml"
        warm_up.write_text(CASES[name](WARM_UP_SIZE))
        case = options.o / f"{name}.toml"
        case.write_text(CASES[name](options.size))
        results = [options.o / f"{name}-{ranks}.h5" for ranks in options.ranks]
        runs = [
            measure(warm_up, case, result, ranks, clock)
            for result, ranks in zip(results, options.ranks, strict=True)
        ]
        report(case, runs, results)
        sys.stdout.flush()


if __name__ == "__main__":
    main()

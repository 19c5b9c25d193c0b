"""Time to a given accuracy, against finite elements and against another version of the solver."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import fem_baseline
import numpy as np
from fem.problems import problem
from matplotlib.figure import Figure

from benchmarks import curves
from benchmarks.checkout import BUDGET, Solver, solver_of
from benchmarks.curves import Ladder, Point, Rounds
from benchmarks.ladders import COMPARISONS, DISK, Comparison
from benchmarks.measure import ROOT, best_time

OURS = "tdbem"
AGAINST = "against"
BASELINE = "baseline"
GETFEM = "GetFEM"
STYLES = {OURS: "o-", BASELINE: "s--"}
GETFEM_SECONDS = 10
GETFEM_ROUNDS = 3


def _boundary_elements(case: Comparison, solver: Solver, settings: Mapping[str, Any]) -> Point:
    run = solver(ROOT / "tdbem_mpi" / "examples" / f"{case.example}.toml", settings)
    probes = {name: np.array(history) for name, history in run["probes"].items()}
    setting = f"{run['elements']} elements, {len(run['time']) - 1} steps"
    if "geometry.h" in settings:
        setting = f"h = {settings['geometry.h']:.3g}, {setting}"
    return Point(setting, case.error(np.array(run["time"]), probes), run["seconds"])


def _baseline(case: Comparison, cells: int) -> Point:
    (columns, info), seconds = best_time(partial(fem_baseline.solve, case.baseline, cells), BUDGET)
    names = [key[3:] for key in columns if key.startswith("ux_") and key != "ux_com"]
    probes = {n: np.column_stack([columns[f"ux_{n}"], columns[f"uy_{n}"]]) for n in names}
    setting = f"{cells} cells per unit, {info['steps']} steps"
    return Point(setting, case.error(columns["t"], probes), seconds)


def _ladders(case: Comparison, solvers: Mapping[str, Solver]) -> dict[str, Ladder]:
    return {
        name: [partial(_boundary_elements, case, solver, settings) for settings in case.settings]
        for name, solver in solvers.items()
    }


def _report(measured: Mapping[str, Rounds], peer: str, error: float, least: float | None) -> None:
    curves.report_ratio(measured, peer, OURS, error, least)
    if AGAINST in measured:
        curves.report_ratio(measured, peer, AGAINST, error)
        curves.report_ratio(measured, AGAINST, OURS, error)


def _against_baseline(
    case: Comparison, solvers: Mapping[str, Solver], rounds: int
) -> dict[str, Rounds]:
    print(f"{case.example}: time to a given error, one core, {rounds} rounds", flush=True)
    for cells in case.cells:  # makes and keeps the unstructured meshes, which are not timed
        problem(case.baseline, cells)
    ladders = _ladders(case, solvers)
    ladders[BASELINE] = [partial(_baseline, case, cells) for cells in case.cells]
    measured = curves.alternate(ladders, rounds)
    curves.show(measured)
    for error, least in case.targets.items():
        _report(measured, BASELINE, error, least)
    return measured


def _against_getfem(solvers: Mapping[str, Solver], rounds: int) -> None:
    """At the best error that GetFEM reaches when refined until a run takes GETFEM_SECONDS."""
    print(f"disk: time to GetFEM's best error, one core, {rounds} rounds", flush=True)
    try:
        from benchmarks import getfem_disk
    except ImportError:
        print("  GetFEM is not installed (Debian: python3-getfem), so it is left out.")
        return

    def rung(rings: int) -> Point:
        (time, probes), seconds = best_time(partial(getfem_disk.solve, rings, 32 * rings), BUDGET)
        return Point(f"{rings} rings", DISK.error(time, probes), seconds)

    errors = {}
    for rings in (6, 10, 14, 18, 21, 24, 28, 32, 40):
        point = rung(rings)
        errors[rings] = point.error
        if point.seconds > GETFEM_SECONDS:
            break
    best = min(errors, key=errors.__getitem__)

    def best_rung() -> Point:
        return rung(best)._replace(error=errors[best])  # rounding must not move it off the target

    measured = curves.alternate(_ladders(DISK, solvers) | {GETFEM: [best_rung]}, rounds)
    curves.show(measured)
    _report(measured, GETFEM, errors[best], 10)


def _draw(panels: Mapping[str, Mapping[str, Rounds]], path: Path) -> None:
    columns = min(len(panels), 2)
    rows = (len(panels) + 1) // 2
    figure = Figure(figsize=(4.5 * columns, 3.6 * rows), layout="constrained")
    for number, (part, measured) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, columns, number)
        for solver, style in STYLES.items():
            curve = curves.envelope(curves.medians(measured[solver]))
            axes.loglog([p.seconds for p in curve], [p.error for p in curve], style, label=solver)
        for error in COMPARISONS[part].targets:
            axes.axhline(error, color="0.6", linewidth=0.8)
        axes.set_title(COMPARISONS[part].example)
        axes.set(xlabel="seconds on one core", ylabel="relative error at the probes")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.legend()
    figure.savefig(path, dpi=110)


def run(parts: Sequence[str], folder: Path, rounds: int, against: Path | None) -> None:
    """Run the comparisons named, and draw those with the baseline into one figure."""
    panels = {}
    with ExitStack() as stack:
        solvers = {OURS: stack.enter_context(solver_of(ROOT))}
        if against:
            print(f"'{AGAINST}' is the solver in {against}")
            solvers[AGAINST] = stack.enter_context(solver_of(against.resolve()))
        for part in parts:
            if part == "getfem":
                _against_getfem(solvers, min(rounds, GETFEM_ROUNDS))
            else:
                panels[part] = _against_baseline(COMPARISONS[part], solvers, rounds)
    if panels:
        _draw(panels, folder / "work-precision.png")

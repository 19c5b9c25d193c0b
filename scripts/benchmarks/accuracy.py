"""Time to a given accuracy, against finite elements. Each side runs a ladder of meshes."""

from pathlib import Path
from typing import Any, NamedTuple

import fem_baseline
import numpy as np
from matplotlib.figure import Figure

from benchmarks.measure import best_time, probe_error, report
from tdbem_mpi import load_case, solve


class Point(NamedTuple):
    setting: str
    error: float
    seconds: float


Ladders = dict[str, list[Point]]
SLIT = [
    {"geometry.h": 0.4 / count, "geometry.grading": 2, "time.end": 1.5, "time.step": 1.5 / steps}
    for count, steps in ((4, 24), (8, 40), (12, 48), (12, 60), (16, 80), (24, 120))
]
DISK = [
    {"geometry.elements": count, "time.step": 2 / steps}
    for count, steps in ((32, 120), (48, 160), (64, 240), (80, 320), (104, 420), (128, 560))
]


def _ours(name: str, settings: dict[str, Any]) -> Point:
    result, seconds = best_time(lambda: solve(load_case(name, settings)))
    setting = f"{len(result.elements)} elements, {len(result.time) - 1} steps"
    return Point(setting, probe_error(name, result.time, result.probes), seconds)


def _baseline(name: str, case: str, cells: int) -> Point:
    (columns, _), seconds = best_time(lambda: fem_baseline.solve(case, cells))
    names = [key[3:] for key in columns if key.startswith("ux_") and key != "ux_com"]
    probes = {n: np.column_stack([columns[f"ux_{n}"], columns[f"uy_{n}"]]) for n in names}
    return Point(f"{cells} cells per unit", probe_error(name, columns["t"], probes), seconds)


def _getfem() -> list[Point]:
    """Refine until a run takes over a minute."""
    try:
        from benchmarks import getfem_disk
    except ImportError:
        print("  GetFEM is not installed (Debian: python3-getfem), so it is left out.")
        return []
    points: list[Point] = []
    for rings in (6, 10, 14, 18, 21, 24, 28, 32, 40):
        (time, probes), seconds = best_time(lambda n=rings: getfem_disk.solve(n, 32 * n), 1e-9)
        points.append(Point(f"{rings} rings", probe_error("disk", time, probes), seconds))
        if seconds > 60:
            break
    return points


def _time_to(points: list[Point], error: float) -> float:
    return min((point.seconds for point in points if point.error <= error), default=np.inf)


def _show(ladders: Ladders) -> None:
    for solver, points in ladders.items():
        for point in points:
            print(f"    {solver:<10}{point.setting:<28}{point.error:9.2e}{point.seconds:9.3f} s")


def _draw(panels: dict[str, tuple[Ladders, float]], path: Path) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (title, (ladders, target)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for (solver, points), style in zip(ladders.items(), ("o-", "s--", "^:"), strict=False):
            axes.loglog([p.seconds for p in points], [p.error for p in points], style, label=solver)
        axes.axhline(target, color="0.6", linewidth=0.8)
        axes.set(title=title, xlabel="seconds on one core", ylabel="relative error at the probes")
        axes.legend()
    figure.savefig(path, dpi=110)


def run(folder: Path) -> None:
    print("Time to a given accuracy, one core")
    solve(load_case("disk", {"geometry.elements": 16}))  # loads the compiled code
    fem_baseline.solve("ex4", 20)
    slit = {
        "tdbem": [_ours("slit-1", settings) for settings in SLIT],
        "baseline": [_baseline("slit-1", "ex2_test1", n) for n in (160, 240, 320, 340, 400, 480)],
    }
    _show(slit)
    ratio = _time_to(slit["baseline"], 4e-3) / _time_to(slit["tdbem"], 4e-3)
    report("slit-1 to 4e-3: baseline time over ours", ratio, ">=", 5)
    disk = {
        "tdbem": [_ours("disk", settings) for settings in DISK],
        "baseline": [_baseline("disk", "ex4", n) for n in (80, 160, 240, 260, 280, 300, 400)],
        "GetFEM": _getfem(),
    }
    _show(disk)
    for error, relation in ((6e-4, ">="), (2e-3, "")):
        ratio = _time_to(disk["baseline"], error) / _time_to(disk["tdbem"], error)
        report(f"disk to {error:g}: baseline time over ours", ratio, relation, 1)
    if disk["GetFEM"]:
        best = min((p for p in disk["GetFEM"] if p.seconds <= 60), key=lambda p: p.error)
        ratio = best.seconds / _time_to(disk["tdbem"], best.error)
        report(f"disk to {best.error:.1e}: GetFEM's time over ours", ratio, ">=", 10)
    _draw({"slit-1": (slit, 4e-3), "disk": (disk, 6e-4)}, folder / "work-precision.png")


def run_square() -> None:
    """Plane waves along a structured grid suit explicit finite elements best."""
    print("Where finite elements win: square-1 against its exact solution, to t = 4")

    def error(time: Any, top: Any) -> float:
        t = np.linspace(0, 4, 1601)
        exact = -0.1 * (2 - np.abs(t - 2))
        return float(np.linalg.norm(np.interp(t, time, top) - exact) / np.linalg.norm(exact))

    ladders: Ladders = {"tdbem": [], "baseline": []}
    for h in (0.1, 0.05, 0.025):
        result, seconds = best_time(lambda h=h: solve(load_case("square-1", {"geometry.h": h})))
        ladders["tdbem"].append(
            Point(f"h = {h}", error(result.time, result.probes["top"][:, 1]), seconds)
        )
    for cells in (20, 40, 80):
        (columns, _), seconds = best_time(lambda n=cells: fem_baseline.solve("ex3_test1", n))
        ladders["baseline"].append(
            Point(f"h = {1 / cells}", error(columns["t"], columns["uy_top"]), seconds)
        )
    _show(ladders)
    target = max(points[-1].error for points in ladders.values())
    ratio = _time_to(ladders["tdbem"], target) / _time_to(ladders["baseline"], target)
    report(f"top displacement to {target:.1e}: our time over the baseline's", ratio)

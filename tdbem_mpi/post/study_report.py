"""The report of a refinement study: a text table, a CSV file and a figure.

A study's folder has a result file for each level. A file counts only if its case matches.
"""

import csv
import io
import math
from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from tdbem_mpi.errors import CaseError, StorageError
from tdbem_mpi.io.checkpoint import holds
from tdbem_mpi.io.result import map_result
from tdbem_mpi.model.case import Case
from tdbem_mpi.post.convergence import (
    Convergence,
    history_changes,
    measure_convergence,
    with_tolerance,
)

# The columns of every study, with their formats in the text table.
_FORMATS = {
    "h": ".4g",
    "dt": ".4g",
    "elements": "d",
    "steps": "d",
    "work": ".7g",
    "energy_error": ".3e",
    "energy_order": ".2f",
    "l2_error": ".3e",
    "l2_order": ".2f",
}


def _rows(study: Convergence, show: Callable[[str, float], str], blank: str) -> list[list[str]]:
    """Return the table's heading and rows. `show(column, value)` formats; NaN becomes `blank`."""
    columns = {name: getattr(study, name) for name in _FORMATS} | study.quantities
    columns |= study.history_changes
    rows = [["level", *columns]]
    for level in range(len(study.h)):
        values = {name: column[level] for name, column in columns.items()}
        cells = [blank if math.isnan(v) else show(name, v) for name, v in values.items()]
        rows.append([str(level), *cells])
    return rows


def as_text(study: Convergence) -> str:
    """Return the study's table in aligned columns, followed by its notes."""
    rows = _rows(study, lambda name, value: format(value, _FORMATS.get(name, ".6g")), "-")
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    return "\n".join([*lines, "", *study.notes, ""])


def as_csv(study: Convergence) -> str:
    """Return the study's table as CSV, with all digits."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(_rows(study, lambda _, v: repr(v), ""))
    return text.getvalue()


def mark_levels(axes: Axes, h: list[float]) -> None:
    """Make both axes logarithmic, with a tick at each of the element sizes `h`."""
    axes.set(xscale="log", yscale="log", xlabel="largest element, h")
    axes.set_xticks(h, [f"{size:.3g}" for size in h])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.grid(alpha=0.3)


def _draw_errors(axes: Axes, h: list[float], errors: list[float], order: float, label: str) -> None:
    """Draw the errors against the mesh size, with a guide line of slope `order`."""
    axes.set_ylabel(label)
    shown = [(size, error) for size, error in zip(h, errors, strict=True) if error > 0]
    if not shown:
        axes.text(0.5, 0.5, "zero on every level", ha="center", transform=axes.transAxes)
        return
    axes.plot(*zip(*shown, strict=True), "o-", label="measured")
    if math.isfinite(order):
        size, error = shown[-1]
        guide = [0.7 * error * (other / size) ** order for other in h]
        axes.plot(h, guide, "--", color="gray", label=f"last order, {order:.2f}")
    mark_levels(axes, h)
    axes.legend()


def as_figure(study: Convergence) -> Figure:
    """Return the log-log plots of the squared energy error and of the L2 error."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left = figure.add_subplot(1, 2, 1)
    right = figure.add_subplot(1, 2, 2)
    only_in_time = study.h[0] == study.h[-1]
    sizes = study.dt if only_in_time else study.h
    _draw_errors(left, sizes, study.energy_error, study.energy_order[-1], "squared energy error")
    _draw_errors(right, sizes, study.l2_error, study.l2_order[-1], "L2 error of the displacement")
    if only_in_time:
        left.set_xlabel("time step")
        right.set_xlabel("time step")
    return figure


def write_report(study: Convergence, folder: Path) -> None:
    """Write study.txt, study.csv and study.png into `folder`."""
    try:
        (folder / "study.txt").write_text(as_text(study), encoding="utf-8")
        (folder / "study.csv").write_text(as_csv(study), encoding="utf-8")
        as_figure(study).savefig(folder / "study.png", dpi=150)
    except OSError as error:
        raise StorageError(
            f"{error.filename or folder}: cannot write the study's report ({error.strerror}). "
            "Fix that, then repeat the command; finished levels are not run again."
        ) from error


def level_path(folder: Path, level: int) -> Path:
    return folder / f"level-{level}.h5"


def measure_files(cases: Sequence[Case], paths: Sequence[Path]) -> Convergence:
    """Compare the levels' result files, with the exact displacement if every body has one."""
    exact = [body.exact for body in cases[-1].bodies if body.exact is not None]
    complete = len(exact) == len(cases[-1].bodies)
    return measure_convergence([map_result(path) for path in paths], exact if complete else None)


def has_settled(folder: Path, level: int, tolerance: float) -> bool:
    """Return whether a level's probes and forces differ from the last by under the `tolerance`."""
    coarse = map_result(level_path(folder, level - 1))
    fine = map_result(level_path(folder, level))
    return all(change < tolerance for change in history_changes(coarse, fine).values())


def collect_levels(cases: Sequence[Case], folder: Path, tolerance: float | None = None) -> str:
    """Print and write the report of the levels that are finished in `folder`.

    It stops at the first level that is missing, and raises a CaseError that names that level.
    If the last level misses a given `tolerance`, return the sentence that says so; otherwise "".
    """
    paths = [level_path(folder, level) for level in range(len(cases))]
    shortfall = ""
    finished = 0
    while finished < len(cases) and holds(paths[finished], cases[finished]):
        finished += 1
    if finished >= 2:
        study = measure_files(cases[:finished], paths[:finished])
        if tolerance is not None:
            results = [map_result(path) for path in paths[:finished]]
            study, settled = with_tolerance(study, results, tolerance)
            shortfall = "" if settled else study.notes[-1]
        print(as_text(study), end="", flush=True)
        write_report(study, folder)
    if finished < len(cases):
        path = paths[finished]
        problem = "holds another case, or is damaged" if path.is_file() else "is missing"
        raise CaseError(
            f"{path}: level {finished} of {cases[0].source} {problem}. Give the CASE, --set and "
            f"--refine that it was run with, or run it with --level {finished} in place of "
            "--collect."
        )
    return shortfall

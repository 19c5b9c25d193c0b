"""The folder of a sweep: which file belongs to which case, and the table sweep.csv."""

import csv
import itertools
import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.errors import CaseError, StoppedError, TdbemError
from tdbem_mpi.io.checkpoint import read_stored_case, set_aside_if_damaged
from tdbem_mpi.io.result import map_result
from tdbem_mpi.model.case import Case

TABLE_NAME = "sweep.csv"
_LOG = logging.getLogger("tdbem_mpi")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would evaluate such a text

Cells = dict[str, float | str]  # by heading
Outcome = Mapping[str, Any] | TdbemError | None  # a case's summary or error; None while unfinished


@dataclass
class Row:
    """One combination of the varied values, and what has become of it."""

    values: Cells  # of the varied keys
    case: Case | None = None  # None if it was refused
    file: str = ""  # the name of its result in the folder
    outcome: Outcome = None

    @property
    def status(self) -> int:
        """The exit status of a single run that has come as far."""
        if self.outcome is None:
            return StoppedError.status
        return self.outcome.status if isinstance(self.outcome, TdbemError) else 0


class CaseFile(NamedTuple):
    """The file of one case, and what an earlier sweep has left of that case."""

    name: str
    resumable: bool = False  # whether it has a checkpoint
    outcome: Outcome = None


def _result_name(path: Path) -> str:
    return path.name.removesuffix(".checkpoint")


def _as_text(document: Mapping[str, Any] | None) -> str:
    return json.dumps(document, sort_keys=True)


def _stored_files(folder: Path, cases: Sequence[Case | None]) -> dict[int, Path]:
    """Return the result, or else the checkpoint, that stores exactly each case, by its index."""
    wanted: dict[str, list[int]] = {}
    for index, case in enumerate(cases):
        if case is not None:
            wanted.setdefault(_as_text(case.document), []).append(index)
    found = {}
    taken = set()
    for path in [*sorted(folder.glob("case-*.h5")), *sorted(folder.glob("case-*.h5.checkpoint"))]:
        name = _result_name(path)
        if name in taken or not path.is_file():
            continue
        if waiting := wanted.get(_as_text(read_stored_case(path))):
            found[waiting.pop(0)] = path
            taken.add(name)
    return found


def _examine(folder: Path, name: str, stored: Path | None) -> CaseFile:
    """Return the state of a case whose result is `name`, and which the file `stored` holds."""
    path = folder / name
    if stored != path:
        set_aside_if_damaged(path)
        if path.is_file():
            _LOG.warning(f"{path} is of another case, and will be replaced.")
        return CaseFile(name, resumable=stored is not None)
    try:
        return CaseFile(name, outcome=map_result(path).summary)
    except CaseError as error:
        return CaseFile(name, outcome=error)


def find_files(folder: Path, cases: Sequence[Case | None]) -> list[CaseFile]:
    """Return the file of each case of a sweep. A case that was refused is None.

    A case keeps the file that stores it, wherever the case now stands in the sweep. The others take
    the first names that are left.
    """
    stored = _stored_files(folder, cases)
    taken = {_result_name(path) for path in stored.values()}
    names = (f"case-{number:03}.h5" for number in itertools.count())
    free = (name for name in names if name not in taken)
    files = []
    for index, case in enumerate(cases):
        name = _result_name(stored[index]) if index in stored else next(free)
        files.append(_examine(folder, name, stored.get(index)) if case else CaseFile(name))
    return files


def _figures(summary: Mapping[str, Any]) -> Cells:
    """Return the numbers of a run's summary, under the headings that other tables give them."""
    cells: Cells = {}
    for name, contact in summary["contacts"].items():
        for figure in ("peak_force", "peak_pressure", "duration", "impacts"):
            cells[f"{figure}_{name}"] = contact[figure]
    for name, body in summary["bodies"].items():
        for prefix, values in (("v", body["velocity"]), ("spin", body["spin"])):
            axes = "xyz" if np.ndim(values) else [""]
            for axis, value in zip(axes, np.ravel(values).tolist(), strict=False):
                cells[f"{prefix}{axis}_{name}"] = value
        cells[f"rigid_energy_{name}"] = body["rigid_energy"]
    for name, modes in summary.get("cracks", {}).items():
        for mode, peak in modes.items():
            cells[f"peak_{mode}_{name}"] = peak["peak"]
    return cells


def _report(row: Row) -> Cells:
    """Return the last cells of a row, which say how far its figures can be trusted."""
    cells: Cells = {"status": row.status}
    if row.case is not None:
        cells["dt"] = row.case.step
    if row.outcome is None:
        return cells | {"message": "not finished"}
    if isinstance(row.outcome, TdbemError):
        return cells | {"message": str(row.outcome)}
    warnings = row.outcome["warnings"]
    error = row.outcome["accuracy"]["error"]
    cells |= {"rough_error": error, "warnings": len(warnings), "file": row.file}
    return cells | {"message": warnings[0] if warnings else ""}


def _inert(cell: float | str) -> float | str:
    """Put an apostrophe before a text that a spreadsheet would take for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def write_table(folder: Path, rows: Sequence[Row]) -> None:
    """Write or replace sweep.csv. A case that has no result has no figures."""
    from tdbem_mpi.post.files import replacing  # it starts MPI, which a dry run must not

    figures = [_figures(row.outcome) if isinstance(row.outcome, Mapping) else {} for row in rows]
    headings = [*rows[0].values, *dict.fromkeys(itertools.chain(*figures))]
    headings += ["rough_error", "dt", "warnings", "status", "file", "message"]
    with (
        replacing(folder / TABLE_NAME) as scratch,
        scratch.open("w", newline="", encoding="utf-8", errors="backslashreplace") as stream,
    ):
        writer = csv.writer(stream)
        writer.writerow(map(_inert, headings))
        for row, numbers in zip(rows, figures, strict=True):
            cells = row.values | numbers | _report(row)
            writer.writerow(_inert(cells.get(heading, "")) for heading in headings)

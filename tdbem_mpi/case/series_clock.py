"""The clock of a record: as instruments state it above the values, and against that of the run."""

import re
from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.schema import Series
from tdbem_mpi.case.series_cells import TableError, split_rows, to_number
from tdbem_mpi.runtime.messages import BadKeyError

_STEP = r"(?P<interval>[-+]?[0-9]*\.?[0-9]+(?:[ED][-+]?[0-9]+)?)"
_PEER = (
    re.compile(rf"(?i)\bNPTS *= *(?P<count>[0-9]{{1,12}})[ ,;]*DT *= *{_STEP}"),
    re.compile(rf"(?im)^[ #]*(?P<count>[0-9]{{1,12}})[ ,\t]+{_STEP}[ ,\t]+NPTS *, *DT\b"),
)
_LABVIEW = re.compile(r"(?m)^Delta_X([\t,;])")
_OSCILLOSCOPE = re.compile(r"(?im)^X,.*,Start,Increment,*\nSequence,.*")


@dataclass(frozen=True)
class StatedClock:
    """What a file says about its times. `starts` and `intervals` hold one cell for each column."""

    line: int  # the last of the statement
    intervals: tuple[str, ...]
    starts: tuple[str, ...] = ()
    count: int | None = None  # of values
    separator: str | None = None
    numbered: bool = False  # the first column counts the samples

    def interval(self, column: int | None) -> float:
        interval = self._number(self.intervals, column)
        if interval <= 0:
            raise TableError(
                f"states no positive interval in line {self.line}. "
                "Add interval = the time between two values."
            )
        return interval

    def start(self, column: int | None) -> float:
        return self._number(self.starts, column)

    def _number(self, cells: tuple[str, ...], column: int | None) -> float:
        own = cells[column] if column is not None and column < len(cells) else ""
        cell = own or next(filter(None, cells), "0")
        return to_number(cell.replace(",", "."), self.line, ".")  # instruments group no digits


def _labview_row(name: str, head: str, separator: str) -> tuple[str, ...]:
    rows = split_rows(head, separator)
    return next((("", *row.cells[1:]) for row in rows if row.cells[0] == name), ())


def stated_clock(head: str) -> StatedClock | None:
    def line_of(match: re.Match[str]) -> int:
        return head.count("\n", 0, match.end()) + 1

    for pattern in _PEER:
        if "NPTS" in head.upper() and (found := pattern.search(head)):
            return StatedClock(line_of(found), (found["interval"],), count=int(found["count"]))
    if found := _LABVIEW.search(head):
        intervals = _labview_row("Delta_X", head, found[1])
        starts = _labview_row("X0", head, found[1])
        return StatedClock(line_of(found), intervals, starts, separator=found[1])
    if found := _OSCILLOSCOPE.search(head):
        start, interval = found[0].rstrip(", ").split(",")[-2:]
        return StatedClock(line_of(found), (interval.strip(),), (start.strip(),), numbered=True)
    return None


def run_times(record_times: Floats, keys: Series, end: float, key: str) -> tuple[Floats, float]:
    """A record's times on the clock of a run from 0 to `end`, and the rounding in them."""
    scaled = record_times * keys.time_scale

    def slack(offset: float) -> float:
        return 1e-9 * end + 4e-16 * abs(offset)

    def covers(offset: float) -> bool:
        first, last = scaled[[0, -1]] + offset
        return bool(first <= slack(offset) and last >= end - slack(offset))

    offset = keys.time_offset or 0.0
    times = scaled + offset
    misses = not covers(offset) and (times[0] >= end or times[-1] <= 0)
    if covers(offset) or (keys.outside != "refuse" and not misses):
        return times, slack(offset)

    to_zero = 0.0 - float(scaled[0])
    shift = f"time_offset = {np.format_float_positional(to_zero, trim='-')}"
    extend = 'outside = "zero" or "hold"'
    if misses:
        advice = f"To start the run with the record, set {shift}"
        if keys.outside == "refuse" and not covers(to_zero):
            advice += f" and {extend}"
    elif covers(to_zero):
        advice = f"To start the run with the record, set {shift}; to keep its clock, add {extend}"
    else:
        advice = f"Add {extend}"
    raise BadKeyError(
        key,
        f"'{keys.file}' covers t = {times[0]:.12g} to {times[-1]:.12g}, but the run goes from 0 to "
        f"{end:.12g}. {advice}. If its times are in another unit, set time_scale first.",
    )

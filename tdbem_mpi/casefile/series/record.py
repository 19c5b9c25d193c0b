"""Time series from text files, as spreadsheets and instruments save them.

The first lines give the layout and the columns. The numbers are then read in pieces.

Records without times. Nothing in them shows a value too many or too few, so look for signs.

The clock of a record: as instruments state it above the values, and against that of the run.
"""

import csv
import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.casefile.schema import Series
from tdbem_mpi.casefile.series.cells import (
    TableError,
    plain_typography,
    seconds_in,
    split_rows,
    to_number,
)
from tdbem_mpi.casefile.series.table import (
    Body,
    Columns,
    Header,
    Layout,
    Numbers,
    choose_columns,
    find_layout,
    find_separator,
    too_many_cells,
)
from tdbem_mpi.runtime.messages import BadKeyError
from tdbem_mpi.runtime.text import decode_in_pieces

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


def _check_no_gaps(numbers: Numbers) -> None:
    """In one column an empty cell is a blank line, and all later values would come early."""
    steps = np.diff(numbers.lines)
    gaps = np.flatnonzero(steps > steps.min())
    if gaps.size:
        raise TableError(
            f"has no value in line {numbers.lines[gaps[0]] + 1}, and no times to tell whether one "
            "is missing. Fill in or remove that line."
        )


def blank_remarks(head: str, layout: Layout) -> tuple[str, ...]:
    first, second = (row.line for row in layout.rows[:2])
    blank = layout.header.names and not head.split("\n")[first - 2].strip(' \t",;')
    if blank and second == first + 1:
        return (f"has no value in line {first - 1}, so its record starts in line {first}.",)
    return ()


def _check_no_times(numbers: Numbers, interval: float) -> None:
    """Wrapped values whose rows begin with steps of the interval are rather a table with times."""
    values = numbers.table[:, 0]
    firsts = values[np.r_[True, np.diff(numbers.lines) > 0]]
    if 2 < len(firsts) < len(values) and np.allclose(np.diff(firsts), interval, 1e-3, 0):
        raise TableError(
            "seems to have times in its first column. If so, remove interval; if all numbers are "
            "values, put one in each line."
        )


def _stated_values(numbers: Numbers, clock: StatedClock | None) -> Floats:
    """The values without the zeros that may pad the last row beyond the stated count."""
    values = numbers.table[:, 0]
    if clock is None or clock.count is None or clock.count == len(values):
        return values
    in_last_row = 1 < clock.count < len(values) and numbers.lines[clock.count] == numbers.lines[-1]
    if in_last_row and not values[clock.count :].any():
        return values[: clock.count]
    raise TableError(
        f"has {len(values)} values, but line {clock.line} says {clock.count}. "
        "Get the whole file again, or correct NPTS."
    )


def _check_no_title(layout: Layout, count: int) -> None:
    """Programs often write the count of values, or other numbers, in a row above them."""
    first, *rest = layout.rows
    if layout.header.names or len(rest) < 2:
        return
    found = f"has numbers in line {first.line} that may be a title. If so, put # before it"
    if len(first.cells) != len(rest[0].cells):
        raise TableError(f"{found}; else put equally many values in each line but the last.")
    if first.cells[0] == str(count - len(first.cells)):
        raise TableError(f"{found}; else write {first.cells[0]} as {first.cells[0]}e0.")


def at_interval(
    numbers: Numbers,
    layout: Layout,
    column: int | None,
    clock: StatedClock | None,
    interval: float | None,
) -> tuple[Floats, Floats]:
    """The times and values, at the case's `interval` or else by the file's `clock`."""
    start = 0.0
    if interval is None:
        assert clock is not None
        start = clock.start(column)
        interval = clock.interval(column)
    if column is not None:
        _check_no_gaps(numbers)
    if clock is None and column is None:
        _check_no_times(numbers, interval)
    if clock is None and (column is None or len(layout.filled) == 1):
        _check_no_title(layout, len(numbers.table))
    values = _stated_values(numbers, clock)
    return start + interval * np.arange(len(values)), values


_HEAD_LETTERS = 2**20
_HEAD_LINES = 2000


class Record(NamedTuple):
    times: Floats  # as in the file, before time_scale and time_offset
    values: Floats
    remarks: tuple[str, ...] = ()  # notices, worded to follow the file's name


def _head(content: bytes) -> str:
    text = next(decode_in_pieces(content, _HEAD_LETTERS), "")
    if "\0" in text:
        raise csv.Error("it is binary")
    return plain_typography("\n".join(text.split("\n", _HEAD_LINES)[:_HEAD_LINES]))


def _layout(head: str, clock: StatedClock | None, keys: Series) -> Layout:
    skipped = clock.line if clock and not clock.numbered else 0
    below = head.split("\n", skipped)[-1]
    commas_are_decimal = keys.decimal == "," and keys.interval is not None
    separator = (clock and clock.separator) or find_separator(below, commas_are_decimal)
    layout = find_layout(head, separator, skipped, keys)
    if clock and clock.numbered:
        names = head.split("\n")[clock.line - 2].split(",")
        return replace(layout, header=Header(clock.line - 1, names, certain=True))
    return layout


def _width(layout: Layout, keys: Series) -> int:
    """The most cells that a row may have. Unequal rows may be decimals split at their commas."""
    unnamed_pairs = len(layout.header.names) < 2 and layout.filled == [0, 1]
    if keys.interval and not keys.decimal and unnamed_pairs and layout.commas_may_be_decimal:
        row = next(row for row in layout.rows if len(row.cells) == 2)
        raise TableError(
            f"has '{','.join(row.cells)[:70]}' in line {row.line}, which may be one decimal or "
            'two values. Say which with decimal = "," or ".".'
        )
    width = len(layout.header.names)
    if not width:
        uniform = layout.commas_may_be_decimal and not keys.interval and keys.decimal != "."
        width = len(layout.rows[0].cells) if uniform else layout.filled[-1] + 1
    for row in layout.rows:
        if len(row.cells) > width:
            raise too_many_cells(row, layout.separator)
    return width


def _could_be_times(values: Floats) -> bool:
    return bool((values[1:] >= values[:-1]).all() and (values[2:] > values[:-2]).all())


def _check_times(numbers: Numbers, columns: Columns, keys: Series, layout: Layout) -> None:
    times, values = numbers.table.T
    rising = _could_be_times(values) and values[-1] > values[0]
    if columns.by_position and rising and _could_be_times(times):
        raise TableError(
            "has two rising columns, and neither is named as the time. Give time = 1 or time = 2."
        )
    backward = np.flatnonzero(times[1:] < times[:-1])
    repeated = np.flatnonzero(times[2:] == times[:-2])
    if backward.size:
        problem = f"goes back in time in line {numbers.lines[backward[0] + 1]}. "
        if backward.tolist() == [0]:
            problem += f"If line {numbers.lines[0]} is a title, put # before it. "
        advice = "Sort the rows by time."
    elif repeated.size:
        problem = f"has one time thrice, up to line {numbers.lines[repeated[0] + 2]}. "
        advice = "Save it with more digits."
    else:
        return
    if keys.time is None and not layout.header.certain:
        if rising and columns.value is not None:
            advice += f" If its times are in column {columns.value + 1}, give that as time."
        else:
            advice += " If it has no times, add interval = the time between two values."
    raise TableError(problem + advice)


def _unit_remarks(header: Header, column: int, keys: Series) -> tuple[str, ...]:
    """A case may be in any units, so times are never converted unasked."""
    for labels in (header.names, header.units):
        size = seconds_in(labels[column]) if column < len(labels) else None
        if size not in (None, 1.0) and "time_scale" not in keys.model_fields_set:
            return (
                f"has times in '{labels[column]}', which are used as they stand. Set time_scale = "
                f"{size:g} if the case is in seconds, or 1 if it is in that unit.",
            )
    return ()


def _read(content: bytes, keys: Series) -> Record:
    head = _head(content)
    clock = stated_clock(head)
    layout = _layout(head, clock, keys)
    width = _width(layout, keys)
    numbered = clock is not None and clock.numbered and keys.interval is None
    stated = keys.model_copy(update={"time": keys.time or 1}) if numbered else keys
    columns = choose_columns(layout, stated, clock is not None)
    wanted = tuple(i for i in (columns.time, columns.value) if i is not None)
    body = Body(content, layout.rows[0].line, layout.separator, wanted or None, width)
    numbers = body.read(keys.decimal)
    if len(numbers.table) < 2:
        raise TableError("has fewer than two rows of numbers. Give at least two.")
    if columns.time is None:
        times, values = at_interval(numbers, layout, columns.value, clock, keys.interval)
        lone = columns.value is not None and len(layout.rows) > 1
        return Record(times, values, blank_remarks(head, layout) if lone else ())
    _check_times(numbers, columns, keys, layout)
    times, values = numbers.table.T
    if clock is not None and numbered:
        times = clock.start(None) + clock.interval(None) * times
    return Record(times, values, _unit_remarks(layout.header, columns.time, keys))


def read_series(content: bytes, keys: Series, key: str) -> Record:
    """The times and values that the case's `keys` ask of a file."""
    if keys.time is not None and keys.interval is not None:
        raise BadKeyError(key, "it has time and interval. Remove one of them.")
    try:
        return _read(content, keys)
    except TableError as error:
        raise BadKeyError(key, f"'{keys.file}' {error}") from None
    except csv.Error as error:
        raise BadKeyError(key, f"'{keys.file}' is not CSV ({error}). Save it as CSV.") from None

"""Time series from text files, as spreadsheets and instruments save them.

    __init__.py  `read_series`, and the times: from a column, a fixed interval or the file's title
    layout.py    where the header and the data are, and which columns to read
    cells.py     the spellings of numbers, and the reading of the rows

A file without a column of times cannot show that a value is missing or that a title was read as
data. So it is searched for signs of both, and refused if there are any.
"""

import csv
import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.casefile.schema import Series
from tdbem_mpi.casefile.series.cells import (
    NumberReader,
    Numbers,
    TableError,
    plain_typography,
    split_rows,
    to_number,
    too_many_cells,
)
from tdbem_mpi.casefile.series.layout import (
    Columns,
    FileLayout,
    Header,
    choose_columns,
    find_layout,
    find_separator,
    seconds_in,
    surely_names_times,
)
from tdbem_mpi.diagnostics.before_run import blank_first_value, unconverted_time_unit
from tdbem_mpi.runtime.messages import BadKeyError
from tdbem_mpi.runtime.text import decode_in_pieces

# The layout is judged from the head of the file: at most so many characters and lines.
_HEAD_LETTERS = 2**20
_HEAD_LINES = 2000
# Titles that state the sampling interval: of PEER's ground motion records, of LabVIEW's measurement
# files, and of oscilloscopes.
_STEP = r"(?P<interval>[-+]?[0-9]*\.?[0-9]+(?:[ED][-+]?[0-9]+)?)"
_PEER = (
    re.compile(rf"(?i)\bNPTS *= *(?P<count>[0-9]{{1,12}})[ ,;]*DT *= *{_STEP}"),
    re.compile(rf"(?im)^[ #]*(?P<count>[0-9]{{1,12}})[ ,\t]+{_STEP}[ ,\t]+NPTS *, *DT\b"),
)
_LABVIEW = re.compile(r"(?m)^Delta_X([\t,;])")
_OSCILLOSCOPE = re.compile(r"(?im)^X,.*,Start,Increment,*\nSequence,.*")


class Record(NamedTuple):
    """The samples of a time series, as read from its file."""

    times: Floats  # as in the file, before time_scale and time_offset
    values: Floats
    remarks: tuple[str, ...] = ()  # warnings, worded to follow the file's name


@dataclass(frozen=True)
class Sampling:
    """The sampling interval and the start time, as the title of an instrument's file states them.

    The title is the text above the column names and the data.
    `intervals` and `starts` hold the text of one cell for each column, or of one for all.
    """

    line: int  # the last line of the title that states it
    intervals: tuple[str, ...]
    starts: tuple[str, ...] = ()
    count: int | None = None  # of values
    separator: str | None = None
    numbered: bool = False  # the first column counts the samples

    def interval(self, column: int | None) -> float:
        """Return the time between two values of a column. Refuse one that is not positive."""
        interval = self._number(self.intervals, column)
        if interval <= 0:
            raise TableError(
                f"states no positive interval in line {self.line}. "
                "Add interval = the time between two values."
            )
        return interval

    def start(self, column: int | None) -> float:
        """Return the time of a column's first value, or 0 if the file states none."""
        return self._number(self.starts, column)

    def _number(self, cells: tuple[str, ...], column: int | None) -> float:
        """Return the number in the column's own cell, or else in the first that is filled, or 0."""
        own = cells[column] if column is not None and column < len(cells) else ""
        cell = own or next(filter(None, cells), "0")
        return to_number(cell.replace(",", "."), self.line, ".")  # instruments group no digits


def _labview_row(name: str, head: str, separator: str) -> tuple[str, ...]:
    """Return the cells of the row `name` in the first lines of a LabVIEW file, name blanked."""
    rows = split_rows(head, separator)
    return next((("", *row.cells[1:]) for row in rows if row.cells[0] == name), ())


def _stated_sampling(head: str) -> Sampling | None:
    """Return the sampling that a file's first lines, `head`, state in a known format, or None."""

    def line_of(match: re.Match[str]) -> int:
        return head.count("\n", 0, match.end()) + 1

    for pattern in _PEER:
        found = pattern.search(head) if "NPTS" in head.upper() else None
        if found:
            return Sampling(line_of(found), (found["interval"],), count=int(found["count"]))
    if found := _LABVIEW.search(head):
        intervals = _labview_row("Delta_X", head, found[1])
        starts = _labview_row("X0", head, found[1])
        return Sampling(line_of(found), intervals, starts, separator=found[1])
    if found := _OSCILLOSCOPE.search(head):
        start, interval = found[0].rstrip(", ").split(",")[-2:]
        return Sampling(line_of(found), (interval.strip(),), (start.strip(),), numbered=True)
    return None


def run_times(record_times: Floats, keys: Series, end: float, key: str) -> tuple[Floats, float]:
    """Return a record's times after time_scale and time_offset, and their rounding error.

    `keys` is the case's table for this series, and `key` its dotted name for messages. Refuse a
    record that does not cover the run from 0 to `end`, unless `keys.outside` says how to extend
    it. Always refuse a record that misses the run entirely.
    """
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
        advice = (
            f"To start the run with the record, set {shift}; to keep its own times, add {extend}"
        )
    else:
        advice = f"Add {extend}"
    raise BadKeyError(
        key,
        f"'{keys.file}' covers t = {times[0]:.12g} to {times[-1]:.12g}, but the run goes from 0 to "
        f"{end:.12g}. {advice}. If its times are in another unit, set time_scale first.",
    )


def _check_no_gaps(numbers: Numbers) -> None:
    """Refuse a blank line among values without times: all later values might come too early."""
    steps = np.diff(numbers.lines)
    gaps = np.flatnonzero(steps > steps.min())
    if gaps.size:
        raise TableError(
            f"has no value in line {numbers.lines[gaps[0]] + 1}, and no times to tell whether one "
            "is missing. Fill in or remove that line."
        )


def _blank_line_warnings(head: str, layout: FileLayout) -> tuple[str, ...]:
    """Return a warning if a blank line after the header may stand for a missing first value."""
    first, second = (row.line for row in layout.rows[:2])
    blank = layout.header.names and not head.split("\n")[first - 2].strip(' \t",;')
    if blank and second == first + 1:
        return (blank_first_value(first),)
    return ()


def _check_no_times(numbers: Numbers, interval: float) -> None:
    """Refuse to read all cells as values if the first column advances by just the `interval`.

    Such a file is more likely a table of times and values.
    """
    values = numbers.table[:, 0]
    firsts = values[np.r_[True, np.diff(numbers.lines) > 0]]
    if 2 < len(firsts) < len(values) and np.allclose(np.diff(firsts), interval, 1e-3, 0):
        raise TableError(
            "seems to have times in its first column. If so, remove interval; if all numbers are "
            "values, put one in each line."
        )


def _stated_values(numbers: Numbers, sampling: Sampling | None) -> Floats:
    """Return the values, and refuse them if the file's title states another count.

    Zeros that pad the last row beyond that count are dropped.
    """
    values = numbers.table[:, 0]
    if sampling is None or sampling.count is None or sampling.count == len(values):
        return values
    in_last_row = (
        1 < sampling.count < len(values) and numbers.lines[sampling.count] == numbers.lines[-1]
    )
    if in_last_row and not values[sampling.count :].any():
        return values[: sampling.count]
    raise TableError(
        f"has {len(values)} values, but line {sampling.line} says {sampling.count}. "
        "Get the whole file again, or correct NPTS."
    )


def _check_no_title(layout: FileLayout, count: int) -> None:
    """Refuse a first row of numbers that looks like a title, such as the `count` of values."""
    first, *rest = layout.rows
    if layout.header.names or len(rest) < 2:
        return
    found = f"has numbers in line {first.line} that may be a title. If so, put # before it"
    if len(first.cells) != len(rest[0].cells):
        raise TableError(f"{found}; else put equally many values in each line but the last.")
    if first.cells[0] == str(count - len(first.cells)):
        raise TableError(f"{found}; else write {first.cells[0]} as {first.cells[0]}e0.")


def _evenly_sampled(
    numbers: Numbers,
    layout: FileLayout,
    column: int | None,
    sampling: Sampling | None,
    interval: float | None,
) -> tuple[Floats, Floats]:
    """Return the times and values of a file without a column of times.

    The times follow from the case's `interval`, or else from the `sampling` that the file states.
    `column` holds the values; None means that all cells are values, row by row.
    """
    start = 0.0
    if interval is None:
        assert sampling is not None
        start = sampling.start(column)
        interval = sampling.interval(column)
    if column is not None:
        _check_no_gaps(numbers)
    if sampling is None and column is None:
        _check_no_times(numbers, interval)
    if sampling is None and (column is None or len(layout.filled) == 1):
        _check_no_title(layout, len(numbers.table))
    values = _stated_values(numbers, sampling)
    return start + interval * np.arange(len(values)), values


def _read_head(content: bytes) -> str:
    """Return the first lines of a file as text. Raise csv.Error for a binary file."""
    text = next(decode_in_pieces(content, _HEAD_LETTERS), "")
    if "\0" in text:
        raise csv.Error("it is binary")
    return plain_typography("\n".join(text.split("\n", _HEAD_LINES)[:_HEAD_LINES]))


def _read_layout(head: str, sampling: Sampling | None, keys: Series) -> FileLayout:
    """Return the layout of a file, below any title that states its `sampling`."""
    skipped = sampling.line if sampling and not sampling.numbered else 0
    below = head.split("\n", skipped)[-1]
    commas_are_decimal = keys.decimal == "," and keys.interval is not None
    separator = (sampling and sampling.separator) or find_separator(below, commas_are_decimal)
    layout = find_layout(head, separator, skipped, keys)
    if sampling and sampling.numbered:
        names = head.split("\n")[sampling.line - 2].split(",")
        return replace(layout, header=Header(sampling.line - 1, names, certain=True))
    return layout


def _row_width(layout: FileLayout, keys: Series) -> int:
    """Return the most cells that a data row may have. Refuse a longer row in `layout.rows`.

    Rows of unequal length may be decimal numbers that were split at their commas.
    """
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
    """Return whether values never decrease, and none occurs more than twice (twice is a jump)."""
    return bool((values[1:] >= values[:-1]).all() and (values[2:] > values[:-2]).all())


def _check_times(numbers: Numbers, columns: Columns, keys: Series, layout: FileLayout) -> None:
    """Refuse times out of order, or a guessed time column if both columns could be times."""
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
        problem = f"has the same time three times, up to line {numbers.lines[repeated[0] + 2]}. "
        advice = "Save it with more digits."
    else:
        return
    if keys.time is None and not surely_names_times(layout.header, columns.time or 0):
        if rising and columns.value is not None:
            advice += f" If its times are in column {columns.value + 1}, give that as time."
        else:
            advice += " If it has no times, add interval = the time between two values."
    raise TableError(problem + advice)


def _unit_warnings(header: Header, column: int, keys: Series) -> tuple[str, ...]:
    """Return a warning if the time column names a unit other than seconds, with no time_scale.

    A case may be in any units, so times are never converted unless it asks for that.
    """
    for labels in (header.names, header.units):
        size = seconds_in(labels[column]) if column < len(labels) else None
        if size is not None and size != 1.0 and "time_scale" not in keys.model_fields_set:
            return (unconverted_time_unit(labels[column], size),)
    return ()


def _read(content: bytes, keys: Series) -> Record:
    """Read a time series, or raise TableError or csv.Error."""
    head = _read_head(content)
    sampling = _stated_sampling(head)
    layout = _read_layout(head, sampling, keys)
    width = _row_width(layout, keys)
    numbered = sampling is not None and sampling.numbered and keys.interval is None
    stated = keys.model_copy(update={"time": keys.time or 1}) if numbered else keys
    columns = choose_columns(layout, stated, sampling is not None)
    wanted = tuple(i for i in (columns.time, columns.value) if i is not None)
    reader = NumberReader(content, layout.rows[0].line, layout.separator, wanted or None, width)
    numbers = reader.read(keys.decimal)
    if len(numbers.table) < 2:
        raise TableError("has fewer than two rows of numbers. Give at least two.")
    if columns.time is None:
        times, values = _evenly_sampled(numbers, layout, columns.value, sampling, keys.interval)
        lone = columns.value is not None and len(layout.rows) > 1
        return Record(times, values, _blank_line_warnings(head, layout) if lone else ())
    _check_times(numbers, columns, keys, layout)
    times, values = numbers.table.T
    if sampling is not None and numbered:
        times = sampling.start(None) + sampling.interval(None) * times
    return Record(times, values, _unit_warnings(layout.header, columns.time, keys))


def read_series(content: bytes, keys: Series, key: str) -> Record:
    """Return the times and values in the `content` of a time series file.

    `keys` is the case's table that says how to read the file, and `key` is the dotted name of that
    table, for messages.
    """
    if keys.time is not None and keys.interval is not None:
        raise BadKeyError(
            key,
            "it has both time (a column of times) and interval (a fixed time between values)."
            " Remove one of them.",
        )
    try:
        return _read(content, keys)
    except TableError as error:
        raise BadKeyError(key, f"'{keys.file}' {error}") from None
    except csv.Error as error:
        raise BadKeyError(key, f"'{keys.file}' is not CSV ({error}). Save it as CSV.") from None

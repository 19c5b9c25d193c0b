"""Time series from text files, as spreadsheets and instruments save them.

The first lines give the layout and the columns. The numbers are then read in pieces.
"""

import csv
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.schema import Series
from tdbem_mpi.case.series_body import Body, Numbers, too_many_cells
from tdbem_mpi.case.series_cells import TableError, plain_typography
from tdbem_mpi.case.series_clock import StatedClock, stated_clock
from tdbem_mpi.case.series_columns import Columns, choose_columns
from tdbem_mpi.case.series_interval import at_interval, blank_remarks
from tdbem_mpi.case.series_layout import Header, Layout, find_layout, find_separator
from tdbem_mpi.case.series_names import seconds_in
from tdbem_mpi.runtime.messages import BadKeyError
from tdbem_mpi.runtime.text import decode_in_pieces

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

"""Which columns of a series file hold the times and the values."""

from typing import NamedTuple

from tdbem_mpi.case.schema import Series
from tdbem_mpi.case.series_cells import TableError
from tdbem_mpi.case.series_layout import Layout
from tdbem_mpi.case.series_names import names_abscissa, names_values, time_columns
from tdbem_mpi.runtime.messages import brief, match_name, suggest

_NAME_TIME = 'time = "NAME" or its number from 1'
_ADD_INTERVAL = "add interval = the time between two values"


class Columns(NamedTuple):
    """Counted from 0."""

    time: int | None  # None: the values come at a fixed interval
    value: int | None  # None: all cells are values, row by row
    by_position: bool = False  # there are names, but only their order tells which is the time


def _column(wanted: str | int, header: list[str]) -> int:
    if isinstance(wanted, int):
        return wanted - 1
    names = [name for name in header if name]
    found = match_name(wanted, names)
    if sum(name.casefold() == wanted.casefold() for name in names) > 1 and names.count(wanted) != 1:
        raise TableError(f"has several columns {brief(wanted)}. Give the column's number.")
    if found is None:
        advice = suggest(wanted, names) if names else "It has no header with a name for each."
        raise TableError(f"has no column {brief(wanted)}. {advice} A number from 1 also works.")
    return header.index(found)


def _stated(wanted: str | int | None, layout: Layout) -> int | None:
    if wanted is None:
        return None
    column = _column(wanted, layout.header.names)
    if column not in layout.filled:
        numbers = ", ".join(str(i + 1) for i in layout.numeric)
        raise TableError(f"has nothing in column {brief(wanted)}. Choose from: {numbers}.")
    return column


def _only_other(time: int | None, layout: Layout) -> int:
    others = [i for i in layout.numeric if i != time] or [i for i in layout.filled if i != time]
    if len(others) != 1:
        raise TableError('has no single column of values. Name one: column = "...".')
    return others[0]


def _named_times(layout: Layout, value: int | None) -> list[int]:
    header, filled = layout.header, layout.filled
    named = time_columns(header.names, header.units)
    return [i for i in named if i in filled and i != value]


def _values_only(layout: Layout, value: int | None) -> Columns:
    if value is not None:
        return Columns(None, value)
    if _named_times(layout, None):
        raise TableError(
            "has a column of times. Remove interval, or name the values to be read at that "
            'interval: column = "...".'
        )
    if len(layout.filled) == 1:
        return Columns(None, layout.filled[0])
    if not layout.header.names:
        return Columns(None, None)
    if len(layout.numeric) == 1:
        return Columns(None, layout.numeric[0])
    raise TableError(
        f'has several named columns. Name one: column = "...". If line {layout.header.line} is a '
        "title, and all numbers are one record, put # before it."
    )


def _unnamed_time(layout: Layout, value: int | None) -> tuple[int, bool]:
    """The first of two columns, and whether that is in doubt."""
    filled, header = layout.filled, layout.header
    unfilled_times = time_columns(header.names, header.units) and not _named_times(layout, None)
    if len(filled) == 1 or unfilled_times:
        raise TableError(f"has values but no times. Add a column of times, or {_ADD_INTERVAL}.")
    names = [header.names[i] if i < len(header.names) else "" for i in filled]
    if len(filled) > 2 or names_values(names[0]) or value == filled[0]:
        raise TableError(
            f"has several columns, and no single one named as the time. Give {_NAME_TIME}. "
            f"If it has no times, {_ADD_INTERVAL}."
        )
    plain = value is not None or names_abscissa(names[0]) or names_values(names[1])
    return filled[0], (any(names) or header.unmatched) and not plain


def choose_columns(layout: Layout, keys: Series, has_own_interval: bool) -> Columns:
    value = _stated(keys.column, layout)
    time = _stated(keys.time, layout)
    named = _named_times(layout, value)
    if keys.interval is not None or (has_own_interval and time is None and not named):
        return _values_only(layout, value)
    by_position = False
    if time is None and len(named) == 1:
        time = named[0]
    elif time is None:
        time, by_position = _unnamed_time(layout, value)
    if layout.filled == [time] and time in named:
        raise TableError("has times but no values. Add a column of values.")
    if layout.filled == [time]:
        raise TableError(f"has only one column. If it has no times, {_ADD_INTERVAL}.")
    if value is None:
        value = _only_other(time, layout)
    if value == time:
        raise TableError("would give times and values from one column. Set time and column.")
    return Columns(time, value, by_position)

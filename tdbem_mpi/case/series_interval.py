"""Records without times. Nothing in them shows a value too many or too few, so look for signs."""

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.series_body import Numbers
from tdbem_mpi.case.series_cells import TableError
from tdbem_mpi.case.series_clock import StatedClock
from tdbem_mpi.case.series_layout import Layout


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
        start, interval = clock.start(column), clock.interval(column)
    if column is not None:
        _check_no_gaps(numbers)
    if clock is None and column is None:
        _check_no_times(numbers, interval)
    if clock is None and (column is None or len(layout.filled) == 1):
        _check_no_title(layout, len(numbers.table))
    values = _stated_values(numbers, clock)
    return start + interval * np.arange(len(values)), values

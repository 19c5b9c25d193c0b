"""Time series from CSV files, as spreadsheets and instruments save them."""

import csv
import io
import re
from collections import Counter

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.schema import LARGEST, Series
from tdbem_mpi.runtime.messages import BadKeyError, brief, match_name, suggest

Row = tuple[int, list[str]]  # a line number and its cells

_SEPARATORS = ("\t", ";", "|", ",", " ")  # on a tie the first wins: a comma may be decimal
_NUMERIC = re.compile(r"[-+]?[.,]?[0-9][0-9.,' ]*(?:[eE][-+]?[0-9]+)?")
_ERROR_CELL = re.compile(r"#(N/?[AV]|[A-Z/0]+[!?]|#{2,})")  # such as #DIV/0!
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_NUMBER = {
    decimal: re.compile(
        rf"[-+]?(?:[1-9][0-9]{{0,2}}(?:[{group}' ][0-9]{{3}})+|[0-9]*)"
        rf"(?:[{decimal}][0-9]*)?(?:[eE][-+]?[0-9]+)?"
    )
    for decimal, group in (".,", ",.")
}
_TYPOGRAPHY = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\N{NARROW NO-BREAK SPACE}": " "}
)


class _TableError(Exception):
    pass


def _split(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    return [(line, cells) for line, cells in rows if any(cells)]


def _is_comment(cells: list[str]) -> bool:
    failed = _ERROR_CELL.fullmatch(cells[0]) and any(cells[1:])
    return cells[0].startswith("#") and not failed


def _numbers_in(cells: list[str]) -> int:
    return sum(_NUMERIC.fullmatch(cell) is not None for cell in cells)


def _rows(text: str) -> tuple[list[Row], str]:
    """The rows that are not blank, and the separator that gives most rows two numbers or more."""
    text = text.translate(_TYPOGRAPHY)
    sample = "\n".join(text.split("\n", 2000)[:2000])
    separator = max(
        _SEPARATORS, key=lambda s: sum(_numbers_in(cells) > 1 for _, cells in _split(sample, s))
    )
    return _split(text, separator), separator


def _header_and_data(rows: list[Row], table: Series, spaced: bool) -> tuple[list[str], list[Row]]:
    """The header is the first row that names the wanted columns, or the last above the numbers."""
    wanted = {name.casefold() for name in (table.time, table.column) if isinstance(name, str)}
    for index, (_, cells) in enumerate(rows):
        names = [cell.lstrip("# ") for cell in cells[spaced and cells[0] == "#" :]]
        given = {name.casefold() for name in names if name}
        if wanted and wanted <= given and sum(map(bool, names)) > 1:
            data = [row for row in rows[index + 1 :] if not _is_comment(row[1])]
            units = bool(data) and not any(re.match(r"[-+.,]*[0-9]", cell) for cell in data[0][1])
            return names, data[units:]
    plain = [row for row in rows if not _is_comment(row[1])]
    first = next((i for i, (_, cells) in enumerate(plain) if _numbers_in(cells) > 1), len(plain))
    while first and _NUMERIC.fullmatch(next(cell for cell in plain[first - 1][1] if cell)):
        first -= 1  # a damaged row of data, which must not pass for a header
    if first == len(plain):
        raise _TableError("has no rows with a time and a value. Save it as CSV with two columns.")
    return plain[first - 1][1] if first else [], plain[first:]


def _column(wanted: str | int, header: list[str]) -> int:
    if isinstance(wanted, int):
        return wanted - 1
    names = [name for name in header if name]
    found = match_name(wanted, names)
    if sum(name.casefold() == wanted.casefold() for name in names) > 1 and names.count(wanted) != 1:
        raise _TableError(f"has several columns {brief(wanted)}. Give the column's number.")
    if found is None:
        advice = suggest(wanted, names) if names else "It has no header with a name for each."
        raise _TableError(f"has no column {brief(wanted)}. {advice} A number from 1 also works.")
    return header.index(found)


def _columns(table: Series, header: list[str], data: list[Row]) -> tuple[int, int]:
    filled = sorted({i for _, cells in data for i, cell in enumerate(cells) if cell})
    if header and filled[-1] >= len(header):
        line = next(line for line, cells in data if any(cells[len(header) :]))
        raise _TableError(
            f"has more cells in line {line} than in its header. "
            "With decimal commas, separate the columns with semicolons."
        )
    value = None if table.column is None else _column(table.column, header)
    if table.time is None:
        named = [i for i in filled if header and re.match(r"(?i)(t|time)\b", header[i])]
        if len(named) != 1 and len(filled) > 2:
            raise _TableError('has several columns. Name the one with the times: time = "...".')
        time = named[0] if len(named) == 1 else filled[0]
    else:
        time = _column(table.time, header)
    if value is None:
        others = [i for i in filled if i != time]
        if len(others) != 1:
            raise _TableError('has no single column of values. Name one: column = "...".')
        value = others[0]
    if value == time:
        raise _TableError("would give times and values from one column. Set time and column.")
    return time, value


def _decimal_mark(cells: list[tuple[int, str]], separator: str) -> str:
    """The mark that the cells prove. 1,234 alone proves nothing: it may be a thousand."""
    votes: Counter[str] = Counter()
    doubtful = []
    for line, cell in cells:
        if _THOUSANDS.fullmatch(cell):
            doubtful.append((line, cell))
        elif len(fits := [mark for mark in ".," if _NUMBER[mark].fullmatch(cell)]) == 1:
            votes.update(fits)
    if votes:
        return votes.most_common(1)[0][0]
    for line, cell in doubtful:
        if "," in cell or separator == ";":
            raise _TableError(
                f"has {brief(cell)} in line {line}, which may be a decimal or a thousand. "
                'Say which with decimal = "." or ",".'
            )
    return "."


def _number(line: int, cell: str, decimal: str) -> float:
    if _NUMERIC.fullmatch(cell) and _NUMBER[decimal].fullmatch(cell):
        value = float(re.sub(rf"[^-+0-9eE{decimal}]", "", cell).replace(",", "."))
        if abs(value) <= LARGEST:
            return value
    raise _TableError(
        f"has {brief(cell) if cell else 'an empty cell'} in line {line}, where a plain number "
        f"with the decimal mark '{decimal}' belongs. Correct or remove that line."
    )


def _read(text: str, table: Series) -> tuple[Floats, Floats]:
    rows, separator = _rows(text)
    header, data = _header_and_data(rows, table, separator == " ")
    if len(data) < 2:
        raise _TableError("has fewer than two rows of numbers. Give at least two.")
    if separator == " " and sum(map(bool, header)) != sum(map(bool, data[0][1])):
        header = []  # names with spaces in them cannot be matched to their columns
    columns = _columns(table, header, data)
    cells = [(line, row[i] if i < len(row) else "") for line, row in data for i in columns]
    decimal = table.decimal or _decimal_mark(cells, separator)
    times, values = np.reshape([_number(*cell, decimal) for cell in cells], (-1, 2)).T
    backward = np.flatnonzero(np.diff(times) < 0)
    if backward.size:
        line = data[backward[0] + 1][0]
        raise _TableError(f"goes back in time in line {line}. Sort the rows by time.")
    repeated = np.flatnonzero(times[2:] == times[:-2])
    if repeated.size:
        line = data[repeated[0] + 2][0]
        raise _TableError(f"has one time thrice, up to line {line}. Save it with more digits.")
    return times, values


def read_series(text: str, table: Series, key: str) -> tuple[Floats, Floats]:
    """The times and values of the columns that `table` asks for."""
    try:
        if "\0" in text:
            raise csv.Error("it is binary")
        return _read(text, table)
    except _TableError as error:
        raise BadKeyError(key, f"'{table.file}' {error}") from None
    except csv.Error as error:
        raise BadKeyError(key, f"'{table.file}' is not CSV ({error}). Save it as CSV.") from None

"""The numbers of a series file, piece by piece.

NumPy reads each piece that is regular. Any other piece is read cell by cell, which understands
more spellings and finds the line of a fault. Both ways give the same numbers.

Where the titles, the header and the numbers of a series file are, judged by its first lines.

Which columns of a series file hold the times and the values.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.casefile.schema import LARGEST, Series
from tdbem_mpi.casefile.series import cells
from tdbem_mpi.casefile.series.cells import (
    SPACES,
    Row,
    TableError,
    has_time_word,
    is_number,
    names_abscissa,
    names_values,
    seconds_in,
    split_rows,
    time_columns,
    time_rank,
)
from tdbem_mpi.runtime.messages import brief, match_name, suggest
from tdbem_mpi.runtime.text import decode_in_pieces

_PIECE_LETTERS = 2**17


class Numbers(NamedTuple):
    table: Floats  # (rows, columns that were asked for), or (values, 1) if wrapped
    lines: Ints  # (rows,) the line of each row of the table


@dataclass(frozen=True)
class Body:
    content: bytes
    first_line: int
    separator: str
    columns: tuple[int, ...] | None  # None: the record is wrapped over all columns
    width: int  # the most cells that a row may have

    def read(self, decimal: str | None) -> Numbers:
        decimal = decimal or self._decimal_mark()
        parts = []
        for line, text in self._pieces():
            numbers = self._read_regular(line, text, decimal)
            if numbers is None:
                respelled = cells.respell_fortran(text, self.separator)
                numbers = self._read_regular(line, respelled, decimal)
            parts.append(numbers or self._read_cells(line, text, decimal))
        tables, lines = zip(*parts, strict=True)
        return Numbers(np.concatenate(tables), np.concatenate(lines))

    def _pieces(self) -> Iterator[tuple[int, str]]:
        """The text from the first row of numbers on, with the line at which each piece starts."""
        line = 1
        for text in decode_in_pieces(self.content, _PIECE_LETTERS):
            codes = np.frombuffer(text.encode(), dtype=np.uint8)  # far quicker than text.count
            following = line + int(np.count_nonzero(codes == ord("\n")))
            skip = max(self.first_line - line, 0)
            rest = text.split("\n", skip)[skip:]
            if rest and rest[0].strip():
                yield line + skip, cells.plain_typography(rest[0])
            line = following

    def _rows(self, line: int, text: str) -> Iterator[Row]:
        return (row for row in cells.split_rows(text, self.separator, line) if not row.is_comment)

    def _wanted(self, row: Row) -> list[str]:
        return row.cells if self.columns is None else [row.cell(i) for i in self.columns]

    def _decimal_mark(self) -> str:
        """The mark that most cells prove, in the first piece where any does."""
        doubt = None
        for index, (line, text) in enumerate(self._pieces()):
            has_comma = "," in text and (self.separator != "," or '"' in text)
            if not has_comma and not ("." in text and (index == 0 or self.separator == ";")):
                continue
            votes: Counter[str] = Counter()
            for row in self._rows(line, text):
                for cell in self._wanted(row):
                    votes.update(cells.proven_mark(cell) or "")
                    if cells.may_be_thousands(cell) and ("," in cell or self.separator == ";"):
                        doubt = doubt or f"{brief(cell)} in line {row.line}"
                if votes.total() > 100:
                    break
            if votes:
                return votes.most_common(1)[0][0]
        if doubt:
            raise TableError(
                f"has {doubt}, which may be a decimal or a thousand. "
                'Say which with decimal = "." or ",".'
            )
        return "."

    def _read_regular(self, line: int, text: str, decimal: str) -> Numbers | None:
        """None unless all rows are equally long, with plain numbers where they are wanted."""
        if decimal == ",":
            if self.separator == ",":
                return None
            text = text.replace(".", "?").replace(",", ".")  # a point here groups thousands
        if text.startswith("#") or ("#" in text and "\n#" in text):
            return None
        rows = text.replace("D", "E").replace("d", "e").removesuffix("\n").split("\n")
        delimiter = None if self.separator == SPACES else self.separator
        first = next(row for row in rows if row.strip()).split(delimiter)
        filled = len(first) - (not first[-1].strip())
        wanted = self.columns or tuple(range(filled))
        if not wanted or max(wanted) >= len(first):
            return None
        # Of the other columns, one letter is enough to see whether they are empty.
        fields = np.dtype([(str(i), float if i in wanted else "U1") for i in range(len(first))])
        quote = '"' if '"' in text else None
        try:
            read = np.loadtxt(
                rows, fields, comments=None, delimiter=delimiter, quotechar=quote, ndmin=1
            )
        except ValueError:
            return None
        table = np.column_stack([read[str(i)] for i in wanted])
        lines = line + np.arange(len(rows))
        if len(table) < len(rows):
            lines = lines[[bool(row.strip()) for row in rows]]
        if len(lines) != len(table) or not (np.abs(table) <= LARGEST).all():
            return None
        spare = range(filled if self.columns is None else self.width, len(first))
        if any((read[str(i)] != "").any() for i in spare):
            return None
        if self.columns is None:
            return Numbers(table.reshape(-1, 1), np.repeat(lines, filled))
        return Numbers(table, lines)

    def _read_cells(self, line: int, text: str, decimal: str) -> Numbers:
        numbers: list[float] = []
        lines: list[int] = []
        for row in self._rows(line, text):
            if self.columns is not None and len(row.cells) > self.width:
                raise too_many_cells(row, self.separator)
            numbers += [cells.to_number(cell, row.line, decimal) for cell in self._wanted(row)]
            lines += [row.line] * (len(row.cells) if self.columns is None else 1)
        table = np.array(numbers).reshape(-1, len(self.columns) if self.columns else 1)
        return Numbers(table, np.array(lines, dtype=np.int64))


def too_many_cells(row: Row, separator: str) -> TableError:
    advice = "Remove the extra cells, name them in a header, or put # before a title."
    if separator == ",":
        advice += " With decimal commas, separate the columns with semicolons."
    return TableError(f"has more cells in line {row.line} than in the lines above. {advice}")


_SEPARATORS = ("\t", ";", "|", ",", SPACES)  # on a tie the first wins: a comma may be decimal
_NO_VALUE = re.compile(r"(?i)[-+]?(nan|inf\w*)|n/?a|null|none|err\w*|#.*|\*+|\?+")
_LIKE_A_NUMBER = re.compile(r"[-+(<>~.,]*\d\S*( \w{1,3})?")
_UNIT = re.compile(r"(?i).{0,4}|[(\[].*[)\]]|.*[/^0-9].*|seconds?|volts?|newtons?|sequence")
_TITLE_REMEDY = "If it is a title, put # before it"


@dataclass(frozen=True)
class Header:
    line: int = 0
    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    certain: bool = False  # it names the times, or the columns that the case asks for
    unmatched: bool = False  # it speaks of time, but its words do not line up with the columns


@dataclass(frozen=True)
class Layout:
    separator: str
    header: Header
    rows: list[Row]  # the first rows of numbers

    @property
    def filled(self) -> list[int]:
        return sorted({i for row in self.rows for i, cell in enumerate(row.cells) if cell})

    @property
    def numeric(self) -> list[int]:
        return [i for i in self.filled if any(is_number(row.cell(i)) for row in self.rows)]

    @property
    def commas_may_be_decimal(self) -> bool:
        cells = (cell for row in self.rows for cell in row.cells)
        return self.separator == "," and not any("." in cell or "," in cell for cell in cells)


def find_separator(head: str, commas_are_decimal: bool) -> str:
    """The one that gives the most rows several numbers, and leaves the least text among them."""
    sample = "\n".join(head.rstrip().rsplit("\n", 100)[-100:])

    def merit(separator: str) -> tuple[int, ...]:
        several = text = divided = any_number = 0
        for row in split_rows(sample, separator):
            numbers = sum(is_number(cell) and not cell.endswith(",") for cell in row.cells)
            any_number += numbers > 0
            divided += numbers > 0 and len(row.cells) > 1
            if numbers > 1 and not row.is_comment:
                several += 1
                text += sum(map(bool, row.cells)) - numbers
        return several, -text, divided, any_number

    unquoted = commas_are_decimal and '"' not in sample
    return max((s for s in _SEPARATORS if s != "," or not unquoted), key=merit)


def _number_columns(rows: list[Row]) -> list[int]:
    """The columns that have numbers in the last two rows with any. Titles are far from those."""
    found: list[set[int]] = []
    for row in reversed(rows):
        columns = {i for i, cell in enumerate(row.cells) if is_number(cell)}
        if columns and not row.is_comment:
            found.append(columns)
        if len(found) == 2:
            break
    return sorted(set().union(*found))


def _is_data(row: Row, columns: list[int]) -> bool:
    cells = [row.cell(i) for i in columns if row.cell(i)]
    return bool(cells) and all(map(is_number, cells))


def _names(row: Row, line: str, separator: str, width: int) -> list[str]:
    """The cells of a header. Where spaces separate, they may also stand within a name."""
    if separator != SPACES:
        return [row.cells[0].lstrip("#% "), *row.cells[1:]]
    line = line.strip().lstrip("#% ")
    readings = (
        [cell for row in split_rows(line, SPACES) for cell in row.cells],
        re.split(r"\s+(?![\s(\[])", line),
        re.split(r"\s{2,}|\t|\s*[,;]\s*", line),
    )
    return next((names for names in readings if len(names) == width), [])


def _header(above: list[Row], lines: list[str], separator: str, first: Row, keys: Series) -> Header:
    """The header among the rows `above` the numbers, which begin with `first`."""
    wanted = {name.casefold() for name in (keys.time, keys.column) if isinstance(name, str)}
    width = len(first.cells)
    headers: list[Header] = []  # from the bottom up
    units: list[str] = []
    for row in reversed(above):
        names = _names(row, lines[row.line - 1], separator, width)
        headers.append(Header(row.line, names, units, certain=True))
        if not row.is_comment:
            units = names
    for header in headers:
        given = {name.casefold() for name in header.names}
        if wanted and wanted <= given and len(header.names) >= min(width, 2):
            return header
    nearest = None  # the lowest row that is no comment
    for header, row in zip(headers, reversed(above), strict=True):
        fits = len(header.names) == width if row.is_comment else len(header.names) >= min(width, 2)
        if fits and width > 1 and any(time_rank(name) > 1 for name in header.names):
            return header
        if not row.is_comment:
            nearest = nearest or header
            if not all(map(_UNIT.fullmatch, row.cells)):
                break
    if nearest is None:
        return Header(unmatched=bool(above) and has_time_word(lines[above[-1].line - 1]))
    names = nearest.names
    timed = len(names) > 1 and any(map(time_rank, names))
    if not names or (not timed and any(map(is_number, names))):
        return Header(unmatched=has_time_word(lines[nearest.line - 1]))
    return Header(nearest.line, names, certain=timed)


def _is_damaged_data(row: Row, columns: list[int], header: Header) -> bool:
    """Whether a row with text, right above the numbers, is one of them and no title or units."""
    cells = [row.cell(i) for i in columns if row.cell(i)]
    if not cells or any(time_rank(cell) or seconds_in(cell) for cell in row.cells):
        return False
    if header.certain and row.line <= header.line:
        return False
    if is_number(cells[0]) or all(map(_NO_VALUE.fullmatch, cells)):
        return True
    if len(columns) == len(row.cells) == 1:  # no time would show that a lone value was dropped
        return _LIKE_A_NUMBER.fullmatch(cells[0]) is not None
    if not any(map(is_number, cells)):
        return False
    return header.certain or any(map(_NO_VALUE.fullmatch, cells))


def _runs(rows: list[Row], columns: list[int]) -> list[tuple[list[Row], list[Row]]]:
    """The first unbroken runs of numbers, each with the text above it.

    A title may be a row or two of numbers. A longer run is the record, so the list ends there.
    """
    runs: list[tuple[list[Row], list[Row]]] = []
    above: list[Row] = []
    for row in rows:
        if row.is_comment or not _is_data(row, columns):
            above.append(row)
        elif runs and all(row.is_comment for row in above) and len(runs[-1][1]) > len(above):
            runs[-1][1].append(row)
            above = []
        else:
            runs.append((above, [row]))
            above = []
        if runs and len(runs[-1][1]) > 2:
            break
    return runs


def _check_first_row(layout: Layout) -> None:
    """Words after the numbers of the first row alone may make it a title."""
    first, *rest = layout.rows
    width = max(len(layout.header.names), *(len(row.cells) for row in rest))
    if not all(map(is_number, filter(None, first.cells[width:]))):
        raise TableError(
            f"has numbers and words in line {first.line}. {_TITLE_REMEDY}; else remove the words."
        )


def find_layout(head: str, separator: str, skipped: int, keys: Series) -> Layout:
    """The layout of a file that begins with `head`, of which `skipped` lines are known titles."""
    lines = head.split("\n")
    rows = [row for row in split_rows(head, separator) if row.line > skipped]
    columns = _number_columns(rows)
    runs = _runs(rows, columns)
    if not runs:
        raise TableError("has no rows of numbers. Save it as CSV, with a time and a value in each.")
    headers = [_header(above, lines, separator, run[0], keys) for above, run in runs]
    chosen = next((i for i, header in enumerate(headers) if header.certain), 0)
    above, run = runs[chosen]
    header = headers[chosen]
    for row in reversed([row for row in above if not row.is_comment]):
        if _is_damaged_data(row, columns, header):
            word = next(row.cell(i) for i in columns if row.cell(i) and not is_number(row.cell(i)))
            raise TableError(
                f"has {word[:70]!r} in line {row.line}, where a number belongs. "
                f"{_TITLE_REMEDY}; else correct or remove that line."
            )
        if row.line <= header.line or not header.certain:
            break
    data = [row for row in rows if row.line >= run[0].line and not row.is_comment]
    layout = Layout(separator, header, data)
    if len(header.names) == 1 and len(run[0].cells) > 1 and not layout.commas_may_be_decimal:
        layout = Layout(separator, Header(), data)  # that row is a title
    if len(data) > 1:
        _check_first_row(layout)
    return layout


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
    header = layout.header
    filled = layout.filled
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
    filled = layout.filled
    header = layout.header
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

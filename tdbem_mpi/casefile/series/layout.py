"""The layout of a time series file, judged from its first lines.

A file may begin with titles, comments, a header of column names and a row of units, in any
spreadsheet's or instrument's style. `find_layout` finds the header and the first row of numbers.
`choose_columns` then picks the columns of the times and the values. Where a guess could be wrong
without notice, the file is refused, with the key that would settle the matter.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from tdbem_mpi.casefile.schema import Series
from tdbem_mpi.casefile.series.cells import SPACES, Row, TableError, is_number, split_rows
from tdbem_mpi.runtime.messages import brief, match_name, suggest

_SEPARATORS = ("\t", ";", "|", ",", SPACES)  # on a tie the first wins: a comma may be decimal
# What programs write in place of a missing value.
_NO_VALUE = re.compile(r"(?i)[-+]?(nan|inf\w*)|n/?a|null|none|err\w*|#.*|\*+|\?+")
_LIKE_A_NUMBER = re.compile(r"[-+(<>~.,]*\d\S*( \w{1,3})?")
# A cell that may belong to a row of units, below the names.
_UNIT = re.compile(r"(?i).{0,4}|[(\[].*[)\]]|.*[/^0-9].*|seconds?|volts?|newtons?|sequence")
_TITLE_REMEDY = "If it is a title, put # before it"
_NAME_TIME = 'time = "NAME" or its number from 1'
_ADD_INTERVAL = "add interval = the time between two values"

# Words in the names of columns, in several languages: for times, and for measured values.
_TIME_WORDS = re.compile(
    "times?|timestamp|elapsed|duration|\\w*zeit|dauer|temps|tiempo|tempo|tijd|tid|aika|czas|čas"
    "|zaman|время|时间|時間|時刻|시간"
)
_VALUE_WORDS = re.compile(
    "f[xyz]?|p|u[xyz]?|force|load|pressure|stress|traction|strain|disp|displacement|stroke|velocity"
    "|acc|accel|acceleration|amplitude|signal|value|voltage|volts?|ch|channel|kraft|last|druck|weg"
    "|spannung|wert|pression|fuerza|forza|carga|charge"
)
_SECONDS = {  # units of time, by their length in seconds
    1.0: re.compile("s|secs?|seconds?|sek|sekunden?"),
    1e-3: re.compile("ms|msec|millis|milliseconds?"),
    1e-6: re.compile("[u\N{GREEK SMALL LETTER MU}\N{REPLACEMENT CHARACTER}]s(ec)?|microseconds?"),
    1e-9: re.compile("ns|nsec|nanoseconds?"),
    60.0: re.compile("minutes?"),
}
# A unit such as m/s, which ends with a unit of time but is none.
_RATE = re.compile(r"(?i)(\b(m|mm|cm|km|in|ft|n|kn|rad|deg|1)\s*/|(?<![a-z])per(?![a-z]))")
# The components of a ground motion: north-south, which is no unit of time; east-west or up-down.
_NORTH_SOUTH = re.compile(r"(?<![A-Za-z])(NS|[Nn][-_/. ]S|n[-/]s|S[-_/. ]N)(?![A-Za-z])")
_OTHER_DIRECTION = re.compile(r"(?i)(?<![a-z])(e[-_/. ]?w|w[-_/. ]e|u[-_/. ]?d|east)(?![a-z])")
# Names that instruments give to a first column.
_ABSCISSA = re.compile("x|x axis|n|no|nr|i|index|sample|samples|step|point|frame")


@dataclass(frozen=True)
class Header:
    """The row that names a file's columns, and the row of units below it. Both may be empty."""

    line: int = 0  # counted from 1; 0 if there is no header
    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    certain: bool = False  # it names the times, or the columns that the case asks for
    unmatched: bool = False  # it speaks of time, but its words do not line up with the columns


@dataclass(frozen=True)
class FileLayout:
    """How a time series file is arranged: its cell separator, header and first data rows."""

    separator: str
    header: Header
    rows: list[Row]  # the rows of numbers among the first lines

    @property
    def filled(self) -> list[int]:
        """The columns that have any content in the data rows, counted from 0."""
        return sorted({i for row in self.rows for i, cell in enumerate(row.cells) if cell})

    @property
    def numeric(self) -> list[int]:
        """The columns that have a number in some data row, counted from 0."""
        return [i for i in self.filled if any(is_number(row.cell(i)) for row in self.rows)]

    @property
    def commas_may_be_decimal(self) -> bool:
        """Whether the commas that were taken as separators could be decimal marks, as in 0,5."""
        cells = (cell for row in self.rows for cell in row.cells)
        return self.separator == "," and not any("." in cell or "," in cell for cell in cells)


def _words(name: str) -> list[str]:
    """Split a column's name into lower-case words, without digits and punctuation."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)  # as in ElapsedTime
    return re.findall(r"(?:[^\W\d_]|\N{REPLACEMENT CHARACTER})+", spaced.casefold())


def seconds_in(name: str) -> float | None:
    """Return the seconds in the unit of time that ends a name such as 'Time (ms)', or None."""
    words = _words(name)
    if not words or _RATE.search(name):
        return None
    return next((size for size, unit in _SECONDS.items() if unit.fullmatch(words[-1])), None)


def _names_values(name: str) -> bool:
    """Return whether a column's name suggests measured values, such as a force."""
    return _words(name) != ["x", "value"] and any(map(_VALUE_WORDS.fullmatch, _words(name)))


def _names_direction(name: str, names: Sequence[str]) -> bool:
    """Return whether a column's name is a compass direction. `names` are those of all columns.

    A plain 'ns' means nanoseconds, unless another column is such a direction.
    """
    if _NORTH_SOUTH.search(name) or _OTHER_DIRECTION.search(name):
        return True
    return "".join(_words(name)) == "ns" and any(map(_OTHER_DIRECTION.search, names))


def _names_abscissa(name: str) -> bool:
    """Return whether a column's name is a generic one for a first column, such as 'index'."""
    return _ABSCISSA.fullmatch(" ".join(_words(name))) is not None


def _has_time_word(name: str) -> bool:
    """Return whether a name contains a word for time, in any of the known languages."""
    return any(map(_TIME_WORDS.fullmatch, _words(name)))


def _time_rank(name: str) -> int:
    """Rate how surely a column's name stands for times.

    'Time (ms)' gets 3, 'Total time' 2, 'ms' or 'T' 1, and a name without any such hint 0.
    """
    words = _words(name)
    has_unit = seconds_in(name) is not None
    stem = " ".join(words[:-1] if has_unit else words)
    if name == "T":  # also a temperature, or a traction
        return 1
    if stem in ("t", "x value") or _TIME_WORDS.fullmatch(stem):  # X_Value is LabVIEW's
        return 3
    if _names_values(name):
        return 0
    if _has_time_word(name):
        return 2
    return int(has_unit)


def surely_names_times(header: Header, column: int) -> bool:
    """Return whether a column's name has a word for time, and not just a hint such as a unit."""
    return column < len(header.names) and _time_rank(header.names[column]) > 1


def _time_columns(names: Sequence[str], units: Sequence[str]) -> list[int]:
    """Return the columns whose names, or failing that whose units, best suggest times."""
    ranks = [_time_rank(name) for name in names]
    for column, name in enumerate(names):
        if ranks[column] == 1 and _names_direction(name, names):
            ranks[column] = 0
    if not any(ranks):
        ranks = [int(seconds_in(unit) is not None) for unit in units]
    return [column for column, rank in enumerate(ranks) if 0 < rank == max(ranks)]


def find_separator(head: str, commas_are_decimal: bool) -> str:
    """Return the cell separator of a file that begins with the text `head`.

    It is the one that splits the most rows into several numbers, and leaves the least text among
    them. If `commas_are_decimal`, a comma can separate cells only in a file with quoted cells.
    """
    sample = "\n".join(head.rstrip().rsplit("\n", 100)[-100:])

    def score(separator: str) -> tuple[int, ...]:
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
    return max((s for s in _SEPARATORS if s != "," or not unquoted), key=score)


def _number_columns(rows: list[Row]) -> list[int]:
    """Return the columns that hold numbers in the last two numeric rows, far below any title."""
    found: list[set[int]] = []
    for row in reversed(rows):
        columns = {i for i, cell in enumerate(row.cells) if is_number(cell)}
        if columns and not row.is_comment:
            found.append(columns)
        if len(found) == 2:
            break
    return sorted(set().union(*found))


def _is_data(row: Row, columns: list[int]) -> bool:
    """Return whether a row has numbers, and nothing else, in these columns."""
    cells = [row.cell(i) for i in columns if row.cell(i)]
    return bool(cells) and all(map(is_number, cells))


def _names(row: Row, line: str, separator: str, width: int) -> list[str]:
    """Return the column names in a header's row, whose text is `line`.

    If spaces are the separator, they may also stand within a name. Several ways to split the line
    are then tried, until one gives `width` names; if none does, there are no names.
    """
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
    """Find the header among the rows `above` the numbers, which begin with the row `first`.

    `lines` are the file's first lines as text. In order of preference, the header is a row with the
    names that the case's table `keys` asks for, a row that names a time column, or the last row
    that is not a comment.
    """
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
        if fits and width > 1 and any(_time_rank(name) > 1 for name in header.names):
            return header
        if not row.is_comment:
            nearest = nearest or header
            if not all(map(_UNIT.fullmatch, row.cells)):
                break
    if nearest is None:
        return Header(unmatched=bool(above) and _has_time_word(lines[above[-1].line - 1]))
    names = nearest.names
    timed = len(names) > 1 and any(map(_time_rank, names))
    if not names or (not timed and any(map(is_number, names))):
        return Header(unmatched=_has_time_word(lines[nearest.line - 1]))
    return Header(nearest.line, names, certain=timed)


def _is_damaged_data(row: Row, columns: list[int], header: Header) -> bool:
    """Return whether a row just above the numbers is a faulty data row rather than a title.

    `columns` are those that hold numbers in the data rows.
    """
    cells = [row.cell(i) for i in columns if row.cell(i)]
    if not cells or any(_time_rank(cell) or seconds_in(cell) for cell in row.cells):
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


def _number_blocks(rows: list[Row], columns: list[int]) -> list[tuple[list[Row], list[Row]]]:
    """Return the first blocks of consecutive numeric rows, as pairs (text rows above, block).

    A title may be a row or two of numbers. A longer block is the data, so the list ends there.
    `columns` are those that hold numbers in the data rows.
    """
    blocks: list[tuple[list[Row], list[Row]]] = []
    above: list[Row] = []
    for row in rows:
        if row.is_comment or not _is_data(row, columns):
            above.append(row)
        elif blocks and all(row.is_comment for row in above) and len(blocks[-1][1]) > len(above):
            blocks[-1][1].append(row)
            above = []
        else:
            blocks.append((above, [row]))
            above = []
        if blocks and len(blocks[-1][1]) > 2:
            break
    return blocks


def _check_first_row(layout: FileLayout) -> None:
    """Refuse a first data row with extra words after its numbers, since it may be a title."""
    first, *rest = layout.rows
    width = max(len(layout.header.names), *(len(row.cells) for row in rest))
    if not all(map(is_number, filter(None, first.cells[width:]))):
        raise TableError(
            f"has numbers and words in line {first.line}. {_TITLE_REMEDY}; else remove the words."
        )


def find_layout(head: str, separator: str, skipped: int, keys: Series) -> FileLayout:
    """Return the layout of a file that begins with `head`. Its first `skipped` lines are titles."""
    lines = head.split("\n")
    rows = [row for row in split_rows(head, separator) if row.line > skipped]
    columns = _number_columns(rows)
    blocks = _number_blocks(rows, columns)
    if not blocks:
        raise TableError("has no rows of numbers. Save it as CSV, with a time and a value in each.")
    headers = [_header(above, lines, separator, block[0], keys) for above, block in blocks]
    best = next((i for i, header in enumerate(headers) if header.certain), 0)
    above, block = blocks[best]
    header = headers[best]
    for row in reversed([row for row in above if not row.is_comment]):
        if _is_damaged_data(row, columns, header):
            word = next(row.cell(i) for i in columns if row.cell(i) and not is_number(row.cell(i)))
            raise TableError(
                f"has {word[:70]!r} in line {row.line}, where a number belongs. "
                f"{_TITLE_REMEDY}; else correct or remove that line."
            )
        if row.line <= header.line or not header.certain:
            break
    data = [row for row in rows if row.line >= block[0].line and not row.is_comment]
    layout = FileLayout(separator, header, data)
    if len(header.names) == 1 and len(block[0].cells) > 1 and not layout.commas_may_be_decimal:
        layout = FileLayout(separator, Header(), data)  # that row is a title
    if len(data) > 1:
        _check_first_row(layout)
    return layout


class Columns(NamedTuple):
    """The columns of a file that hold the times and the values, counted from 0."""

    time: int | None  # None: the values come at a fixed interval
    value: int | None  # None: all cells are values, row by row
    by_position: bool = False  # there are names, but only their order tells which is the time


def _column(wanted: str | int, header: list[str]) -> int:
    """Return the index from 0 of a column that the case gives by name, or by its number from 1."""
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


def _stated_column(wanted: str | int | None, layout: FileLayout) -> int | None:
    """Return the index of the column that the case asks for, if any. Refuse an empty column."""
    if wanted is None:
        return None
    column = _column(wanted, layout.header.names)
    if column not in layout.filled:
        numbers = ", ".join(str(i + 1) for i in layout.numeric)
        raise TableError(f"has nothing in column {brief(wanted)}. Choose from: {numbers}.")
    return column


def _only_value_column(time: int | None, layout: FileLayout) -> int:
    """Return the only data column other than `time`, or refuse the file if there are several."""
    others = [i for i in layout.numeric if i != time] or [i for i in layout.filled if i != time]
    if len(others) != 1:
        raise TableError('has no single column of values. Name one: column = "...".')
    return others[0]


def _named_times(layout: FileLayout, value: int | None) -> list[int]:
    """Return the non-empty columns, other than column `value`, whose names best suggest times."""
    header = layout.header
    filled = layout.filled
    named = _time_columns(header.names, header.units)
    return [i for i in named if i in filled and i != value]


def _values_only(layout: FileLayout, value: int | None) -> Columns:
    """Choose the column of values in a file whose samples come at a fixed interval.

    `value` is the column that the case asks for, if any.
    """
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


def _unnamed_time(layout: FileLayout, value: int | None) -> tuple[int, bool]:
    """Take the first of two columns as the times, when no name marks them.

    Also return whether that is a guess, because the columns have names that do not support it.
    `value` is the column of values that the case asks for, if any.
    """
    filled = layout.filled
    header = layout.header
    unfilled_times = _time_columns(header.names, header.units) and not _named_times(layout, None)
    names = [header.names[i] if i < len(header.names) else "" for i in filled]
    only_directions = all(_names_direction(name, names) for name in names)
    if len(filled) == 1 or unfilled_times or only_directions:
        raise TableError(f"has values but no times. Add a column of times, or {_ADD_INTERVAL}.")
    first_is_measured = _names_values(names[0]) or _names_direction(names[0], names)
    if len(filled) > 2 or first_is_measured or value == filled[0]:
        raise TableError(
            f"has several columns, and no single one named as the time. Give {_NAME_TIME}. "
            f"If it has no times, {_ADD_INTERVAL}."
        )
    plain = value is not None or _names_abscissa(names[0]) or _names_values(names[1])
    return filled[0], (any(names) or header.unmatched) and not plain


def choose_columns(layout: FileLayout, keys: Series, has_own_interval: bool) -> Columns:
    """Choose the columns of times and values, from the case's `keys` and else from the header.

    `has_own_interval` tells that the file's title states its sampling interval.
    """
    value = _stated_column(keys.column, layout)
    time = _stated_column(keys.time, layout)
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
        value = _only_value_column(time, layout)
    if value == time:
        raise TableError("would give times and values from one column. Set time and column.")
    return Columns(time, value, by_position)

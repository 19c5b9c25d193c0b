"""Where the titles, the header and the numbers of a series file are, judged by its first lines."""

import re
from dataclasses import dataclass, field

from tdbem_mpi.case.schema import Series
from tdbem_mpi.case.series_cells import SPACES, Row, TableError, is_number, split_rows
from tdbem_mpi.case.series_names import has_time_word, seconds_in, time_rank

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

"""The cells of a time series file, and the reading of its numbers.

Numbers may have a decimal point or comma, grouped thousands, or Fortran's exponents. The file is
read in pieces. NumPy reads each piece that is regular. Any other piece is read cell by cell, which
understands more spellings and finds the line of a fault. Both give the same numbers.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.casefile.schema import LARGEST
from tdbem_mpi.runtime.messages import brief
from tdbem_mpi.runtime.text import decode_in_pieces

_PIECE_LETTERS = 2**17  # characters read at a time; it bounds the memory beside the numbers
SPACES = " "  # as a separator: any run of spaces and tabs
_ERROR_CELL = re.compile(r"#(N/?[AV]|[A-Z/0]+[!?])")  # such as #DIV/0!
# Either a decimal or a thousand, such as 1,234.
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# A number for each decimal mark. The other mark, a space or an apostrophe may group its thousands.
_NUMBER = {
    decimal: re.compile(
        rf"[-+]?(?=[{decimal}]?[0-9])(?:[1-9][0-9]{{0,2}}(?:[{group}' ][0-9]{{3}})+|[0-9]*)"
        rf"(?:[{decimal}][0-9]*)?(?:[eEdD][-+]?[0-9]+)?"
    )
    for decimal, group in (".,", ",.")
}
# Fortran leaves out the letter of an exponent that has three digits: 1.0-103.
_BARE_EXPONENT = re.compile(r"(\.[0-9]+)([-+][1-3][0-9]{2})(?![0-9.eEdD])")
# In fields of fixed width a minus sign may take the only space: 1.0E-03-2.0E-03.
_TOUCHING = re.compile(r"(\.[0-9]*(?:[eEdD][-+]?[0-9]+)?)(?=[-+][0-9]*\.)")
_RUN_TOGETHER = re.compile(r"[-+]?[0-9]*\.[-+0-9eEdD]{3,}\.[-+.0-9eEdD]*")
_TIME_OF_DAY = re.compile(r"[0-9]:[0-9]{2}|[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]{2}")


class TableError(Exception):
    """A fault in a time series file. The message is worded to follow the file's name."""


class Row(NamedTuple):
    """One line of the file, split into cells."""

    line: int  # counted from 1
    cells: list[str]  # without the empty ones at the end

    def cell(self, column: int) -> str:
        """Return the text of the cell in a column, counted from 0, or "" beyond the row's end."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        """Whether the row starts with #, other than as a spreadsheet's #DIV/0! or ####."""
        first = self.cells[0]
        overflow = len(first) > 2 and not first.strip("#") and is_number(self.cell(1))
        return first.startswith("#") and not overflow and not _ERROR_CELL.fullmatch(first)


def plain_typography(text: str) -> str:
    """Replace typographic minus signs and no-break spaces by their ASCII forms."""
    text = text.replace("\N{MINUS SIGN}", "-")
    return text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{NARROW NO-BREAK SPACE}", " ")


def respell_fortran(text: str, separator: str) -> str:
    """Insert the exponent letters and the spaces that Fortran's fixed formats leave out."""
    text = _BARE_EXPONENT.sub(r"\1E\2", text)
    return _TOUCHING.sub(r"\1 ", text) if separator == SPACES else text


def split_rows(text: str, separator: str, first_line: int = 1) -> Iterator[Row]:
    """Yield the rows of `text` that are not blank, numbered from `first_line`.

    A quoted cell ends with its line, so that a stray quotation mark cannot hide later rows.
    """
    text = respell_fortran(text, separator)
    if separator == SPACES:
        text = text.replace("\t", " ")
    for number, line in enumerate(text.split("\n"), first_line):
        if '"' in line:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        else:
            cells = line.split(None if separator == SPACES else separator)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(number, cells)


def is_number(cell: str) -> bool:
    """Return whether a cell is a number, with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def may_be_thousands(cell: str) -> bool:
    """Return whether a cell such as 1,234 or 1.234 could be a decimal or grouped thousands."""
    return _THOUSANDS.fullmatch(cell) is not None


def proven_mark(cell: str) -> str | None:
    """Return "." or "," if a cell is a number only with that decimal mark, and else None."""
    fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
    return fits[0] if len(fits) == 1 and not may_be_thousands(cell) else None


def to_number(cell: str, line: int, decimal: str) -> float:
    """Convert a cell with the `decimal` mark to a number, or raise TableError naming its `line`."""
    if _NUMBER[decimal].fullmatch(cell):
        digits = cell.replace("," if decimal == "." else ".", "").replace("'", "").replace(" ", "")
        value = float(digits.replace(",", ".").lower().replace("d", "e"))
        if abs(value) <= LARGEST:
            return value
    found = f"has {brief(cell) if cell else 'an empty cell'} in line {line}"
    if _TIME_OF_DAY.search(cell):
        raise TableError(
            f"{found}, a date or time of day where a number belongs. Save the times as elapsed "
            "time, or give interval and column in place of time."
        )
    if _RUN_TOGETHER.fullmatch(cell) and not is_number(cell):
        raise TableError(f"{found}: numbers that run together. Put a space between them.")
    raise TableError(
        f"{found}, where a plain number with the decimal mark '{decimal}' belongs. "
        "Correct or remove that line."
    )


class Numbers(NamedTuple):
    """The numbers that were read from a file, with their lines for messages."""

    table: Floats  # (rows, columns that were asked for), or (values, 1) if all cells are read
    lines: Ints  # (rows,) the line of each row of the table


@dataclass(frozen=True)
class NumberReader:
    """Reads some columns of numbers from a file whose layout is known."""

    content: bytes  # the whole file
    first_line: int  # of the numbers, counted from 1
    separator: str
    columns: tuple[int, ...] | None  # those to read; None if all cells are values, row by row
    width: int  # the most cells that a row may have

    def read(self, decimal: str | None) -> Numbers:
        """Read all rows. If the `decimal` mark is None, it is found from the numbers."""
        decimal = decimal or self._decimal_mark()
        parts = []
        for line, text in self._pieces():
            numbers = self._read_regular(line, text, decimal)
            if numbers is None:
                respelled = respell_fortran(text, self.separator)
                numbers = self._read_regular(line, respelled, decimal)
            parts.append(numbers or self._read_cells(line, text, decimal))
        tables, lines = zip(*parts, strict=True)
        return Numbers(np.concatenate(tables), np.concatenate(lines))

    def _pieces(self) -> Iterator[tuple[int, str]]:
        """Yield the text from the first row of numbers on, as pieces (first line number, text)."""
        line = 1
        for text in decode_in_pieces(self.content, _PIECE_LETTERS):
            codes = np.frombuffer(text.encode(), dtype=np.uint8)  # far quicker than text.count
            following = line + int(np.count_nonzero(codes == ord("\n")))
            skip = max(self.first_line - line, 0)
            rest = text.split("\n", skip)[skip:]
            if rest and rest[0].strip():
                yield line + skip, plain_typography(rest[0])
            line = following

    def _rows(self, line: int, text: str) -> Iterator[Row]:
        """Yield the rows, other than comments, of a piece of text that starts at `line`."""
        return (row for row in split_rows(text, self.separator, line) if not row.is_comment)

    def _wanted(self, row: Row) -> list[str]:
        """Return those cells of a row that are to be read."""
        return row.cells if self.columns is None else [row.cell(i) for i in self.columns]

    def _decimal_mark(self) -> str:
        """Return the decimal mark, by a vote among the cells that are numbers with only one mark.

        The first piece of the file that has such cells decides. Without any, the mark is ".",
        unless an ambiguous cell such as 1,234 makes this raise TableError.
        """
        ambiguous = None
        for index, (line, text) in enumerate(self._pieces()):
            has_comma = "," in text and (self.separator != "," or '"' in text)
            if not has_comma and not ("." in text and (index == 0 or self.separator == ";")):
                continue
            votes: Counter[str] = Counter()
            for row in self._rows(line, text):
                for cell in self._wanted(row):
                    votes.update(proven_mark(cell) or "")
                    if may_be_thousands(cell) and ("," in cell or self.separator == ";"):
                        ambiguous = ambiguous or f"{brief(cell)} in line {row.line}"
                if votes.total() > 100:
                    break
            if votes:
                return votes.most_common(1)[0][0]
        if ambiguous:
            raise TableError(
                f"has {ambiguous}, which may be a decimal or a thousand. "
                'Say which with decimal = "." or ",".'
            )
        return "."

    def _read_regular(self, line: int, text: str, decimal: str) -> Numbers | None:
        """Read with NumPy a piece of text that starts at `line`, with the `decimal` mark.

        Return None unless all its rows are equally long, with plain numbers in the wanted columns.
        """
        if decimal == ",":
            if self.separator == ",":
                return None
            text = text.replace(".", "?").replace(",", ".")  # a point here groups thousands
        if text.startswith("#") or ("#" in text and "\n#" in text):
            return None
        rows = text.replace("D", "E").replace("d", "e").removesuffix("\n").split("\n")
        delimiter = None if self.separator == SPACES else self.separator
        first = next(row for row in rows if row.strip()).split(delimiter)
        filled = len(first) if first[-1].strip() else len(first) - 1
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
        extra = range(filled if self.columns is None else self.width, len(first))
        if any((read[str(i)] != "").any() for i in extra):
            return None
        if self.columns is None:
            return Numbers(table.reshape(-1, 1), np.repeat(lines, filled))
        return Numbers(table, lines)

    def _read_cells(self, line: int, text: str, decimal: str) -> Numbers:
        """Read text that starts at `line` cell by cell; raise TableError at the first fault."""
        numbers: list[float] = []
        lines: list[int] = []
        for row in self._rows(line, text):
            if self.columns is not None and len(row.cells) > self.width:
                raise too_many_cells(row, self.separator)
            numbers += [to_number(cell, row.line, decimal) for cell in self._wanted(row)]
            lines += [row.line] * (len(row.cells) if self.columns is None else 1)
        table = np.array(numbers).reshape(-1, len(self.columns) if self.columns else 1)
        return Numbers(table, np.array(lines, dtype=np.int64))


def too_many_cells(row: Row, separator: str) -> TableError:
    """Return the error for a row that is longer than the header or the rows above it."""
    advice = "Remove the extra cells, name them in a header, or put # before a title."
    if separator == ",":
        advice += " With decimal commas, separate the columns with semicolons."
    return TableError(f"has more cells in line {row.line} than in the lines above. {advice}")

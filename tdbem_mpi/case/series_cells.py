"""The cells of a series file, and the ways in which they spell numbers."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from tdbem_mpi.case.schema import LARGEST
from tdbem_mpi.runtime.messages import brief

SPACES = " "  # as a separator: any run of spaces and tabs
_ERROR_CELL = re.compile(r"#(N/?[AV]|[A-Z/0]+[!?])")  # such as #DIV/0!
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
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
    """What is wrong with a file, worded to follow its name."""


class Row(NamedTuple):
    line: int
    cells: list[str]  # without the empty ones at the end

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        first = self.cells[0]
        overflow = len(first) > 2 and not first.strip("#") and is_number(self.cell(1))
        return first.startswith("#") and not overflow and not _ERROR_CELL.fullmatch(first)


def plain_typography(text: str) -> str:
    text = text.replace("\N{MINUS SIGN}", "-")
    return text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{NARROW NO-BREAK SPACE}", " ")


def respell_fortran(text: str, separator: str) -> str:
    text = _BARE_EXPONENT.sub(r"\1E\2", text)
    return _TOUCHING.sub(r"\1 ", text) if separator == SPACES else text


def split_rows(text: str, separator: str, first_line: int = 1) -> Iterator[Row]:
    """The rows that are not blank. A quotation ends with its line, so that it hides no rows."""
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
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def may_be_thousands(cell: str) -> bool:
    return _THOUSANDS.fullmatch(cell) is not None


def proven_mark(cell: str) -> str | None:
    """The decimal mark that a cell proves. 1,234 proves nothing: it may be a thousand."""
    fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
    return fits[0] if len(fits) == 1 and not may_be_thousands(cell) else None


def to_number(cell: str, line: int, decimal: str) -> float:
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

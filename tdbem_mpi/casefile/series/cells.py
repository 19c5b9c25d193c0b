"""The cells of a series file, and the ways in which they spell numbers.

What the name of a column says about its content.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tdbem_mpi.casefile.schema import LARGEST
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


_TIME_WORDS = re.compile(
    "times?|timestamp|elapsed|duration|\\w*zeit|dauer|temps|tiempo|tempo|tijd|tid|aika|czas|čas"
    "|zaman|время|时间|時間|時刻|시간"
)
_VALUE_WORDS = re.compile(
    "f[xyz]?|p|u[xyz]?|force|load|pressure|stress|traction|strain|disp|displacement|stroke|velocity"
    "|acc|accel|acceleration|amplitude|signal|value|voltage|volts?|ch|channel|kraft|last|druck|weg"
    "|spannung|wert|pression|fuerza|forza|carga|charge"
)
_SECONDS = {  # in one of each unit
    1.0: re.compile("s|secs?|seconds?|sek|sekunden?"),
    1e-3: re.compile("ms|msec|millis|milliseconds?"),
    1e-6: re.compile("[u\N{GREEK SMALL LETTER MU}\N{REPLACEMENT CHARACTER}]s(ec)?|microseconds?"),
    1e-9: re.compile("ns|nsec|nanoseconds?"),
    60.0: re.compile("minutes?"),
}
_RATE = re.compile(r"(?i)(\b(m|mm|cm|km|in|ft|n|kn|rad|deg|1)\s*/|(?<![a-z])per(?![a-z]))")
_ABSCISSA = re.compile("x|x axis|n|no|nr|i|index|sample|samples|step|point|frame")


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)  # as in ElapsedTime
    return re.findall(r"(?:[^\W\d_]|\N{REPLACEMENT CHARACTER})+", spaced.casefold())


def seconds_in(name: str) -> float | None:
    """The length of the unit of time with which a name ends, as in 'Time (ms)' or 'time_s'."""
    words = _words(name)
    if not words or _RATE.search(name):
        return None
    return next((size for size, unit in _SECONDS.items() if unit.fullmatch(words[-1])), None)


def names_values(name: str) -> bool:
    return _words(name) != ["x", "value"] and any(map(_VALUE_WORDS.fullmatch, _words(name)))


def names_abscissa(name: str) -> bool:
    return _ABSCISSA.fullmatch(" ".join(_words(name))) is not None


def has_time_word(name: str) -> bool:
    return any(map(_TIME_WORDS.fullmatch, _words(name)))


def time_rank(name: str) -> int:
    """How surely a name stands for times: 3 'Time (ms)', 2 'Total time', 1 'ms' or 'T', else 0."""
    words = _words(name)
    has_unit = seconds_in(name) is not None
    stem = " ".join(words[:-1] if has_unit else words)
    if name == "T":  # also a temperature, or a traction
        return 1
    if stem in ("t", "x value") or _TIME_WORDS.fullmatch(stem):  # X_Value is LabVIEW's
        return 3
    if names_values(name):
        return 0
    if has_time_word(name):
        return 2
    return int(has_unit)


def time_columns(names: Sequence[str], units: Sequence[str]) -> list[int]:
    """The columns that are best named for times."""
    ranks = [time_rank(name) for name in names]
    if not any(ranks):
        ranks = [int(seconds_in(unit) is not None) for unit in units]
    return [column for column, rank in enumerate(ranks) if 0 < rank == max(ranks)]

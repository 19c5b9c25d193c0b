"""The numbers of a series file, piece by piece.

NumPy reads each piece that is regular. Any other piece is read cell by cell, which understands
more spellings and finds the line of a fault. Both ways give the same numbers.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case import series_cells as cells
from tdbem_mpi.case.schema import LARGEST
from tdbem_mpi.case.series_cells import SPACES, Row, TableError
from tdbem_mpi.runtime.messages import brief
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

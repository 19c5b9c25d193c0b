"""What the readers of one case share, and the reading of a value into a `Field`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.series.record import read_series, run_times
from tdbem_mpi.casefile.source import read_named_file
from tdbem_mpi.model import fields, formula
from tdbem_mpi.model.case import Field
from tdbem_mpi.model.fields import Constant, Varying
from tdbem_mpi.runtime.messages import BadKeyError, brief

TIME = ("t",)
SPACE_TIME = ("x", "y", "z", "t")


@dataclass(frozen=True)
class Context:
    source: str  # the case's name in messages
    folder: Path  # where its relative paths start
    end: float
    warnings: list[str] = field(default_factory=list)
    dimension: int = 2
    long_waves: set[str] = field(default_factory=set)  # geometry keys of grounds that get no others

    def read(self, table: schema.Series | schema.Geometry | schema.Crack, key: str) -> bytes:
        """The content of a table's file. Its hash goes into the table, and so into the document."""
        content, digest = read_named_file(table.file or "", self.folder, f"{key}.file")
        if table.sha256 not in (None, digest):
            raise BadKeyError(
                f"{key}.sha256", f"'{table.file}' has changed. Restore it, or remove this key."
            )
        table.sha256 = digest
        return content

    def field(self, value: schema.Value, key: str, variables: Sequence[str]) -> Field:
        """Of the `variables`, z and nz exist only in three dimensions."""
        label = f"{self.source}: {key}"
        variables = formula.in_dimension(variables, self.dimension)
        if isinstance(value, float):
            return Constant(value)
        if isinstance(value, str):
            return self._formula(value, key, variables)
        if isinstance(value, schema.Series):
            scale = self.field(value.scale, f"{key}.scale", variables)
            return self.product(self._series(value, key), scale, key)
        rule = fields.python_rule(label, value, variables, self.dimension)
        used = rule.positional + rule.named
        everywhere = formula.in_dimension(SPACE_TIME, self.dimension)
        if not set(used) <= set(variables) and set(used) != set(everywhere):
            raise BadKeyError(
                key, f"the function takes {', '.join(used)}. Use only {', '.join(variables)} here."
            )
        return Varying(label, rule, used)

    def product(self, first: Field, second: Field, key: str) -> Field:
        if isinstance(first, Constant) and isinstance(second, Constant):
            return Constant(first.value * second.value)
        if second == Constant(1.0):
            return first
        used = {name for part in (first, second) for name in getattr(part, "variables", ())}
        rule: fields.Rule = partial(fields.product_rule, first, second)
        if (left := fields.program_of(first)) and (right := fields.program_of(second)):
            rule = fields.FormulaRule((*left, *right, (np.multiply, 2)))
        return Varying(f"{self.source}: {key}", rule, _in_order(used))

    def _formula(self, text: str, key: str, variables: Sequence[str]) -> Field:
        try:
            program = formula.parse(text, variables)
        except formula.FormulaError as error:
            raise BadKeyError(key, f"in the formula {brief(text)}, {error}") from None
        if len(program) == 1 and isinstance(program[0], float):
            if not math.isfinite(program[0]):
                raise BadKeyError(key, f"{brief(text)} is not finite. Give a finite value.")
            return Constant(program[0])
        used = _in_order({item for item in program if isinstance(item, str)})
        return Varying(f"{self.source}: {key}", fields.FormulaRule(program), used)

    def _series(self, table: schema.Series, key: str) -> Field:
        record = read_series(self.read(table, key), table, key)
        self.warnings.extend(f"{key}: '{table.file}' {remark}" for remark in record.remarks)
        times, slack = run_times(record.times, table, self.end, key)
        # Rounding in a time must not carry it off the end of the record.
        times = np.r_[times[0] - slack, times, times[-1] + slack]
        beyond = 0.0 if table.outside == "zero" else None
        series = fields.Recorded(times, np.pad(record.values, 1, mode="edge"), beyond)
        rule = fields.FormulaRule(("t", (series, 1)))
        return Varying(f"{self.source}: {key}", rule, TIME)


def _in_order(names: set[str]) -> tuple[str, ...]:
    return tuple(name for name in formula.VARIABLES if name in names)

"""`Context`: the state that all stages of loading one case share.

It resolves what a table refers to: a file, a mesh, or a value that varies in space and time.
"""

import math
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.series import read_series, run_times
from tdbem_mpi.casefile.source import read_named_file
from tdbem_mpi.mesh.io import read_mesh_file
from tdbem_mpi.mesh.io.arrays import read_arrays
from tdbem_mpi.mesh.io.gmsh_file import read_gmsh
from tdbem_mpi.mesh.io.raw_mesh import RawMesh
from tdbem_mpi.model import fields, formula
from tdbem_mpi.model.case import Field
from tdbem_mpi.model.fields import Constant, Varying
from tdbem_mpi.runtime.messages import BadKeyError, brief

# The variables that a formula may use.
TIME = ("t",)
SPACE_TIME = ("x", "y", "z", "t")

T = TypeVar("T")
# What each mesh generator has returned, by the generator and its pickled arguments. Loads that are
# given the same dictionary share the meshes that they have in common.
MeshCache = dict[tuple[Callable[..., Any], bytes], Any]


@dataclass(frozen=True)
class Context:
    """What is known of the case that is being loaded, and the warnings collected so far."""

    source: str  # the case's name in messages
    folder: Path  # where its relative paths start
    end: float  # the end time of the run
    warnings: list[str] = field(default_factory=list)
    dimension: int = 2
    # The geometry keys of the half-spaces whose waves are all many elements long.
    long_waves: set[str] = field(default_factory=set)
    meshes: MeshCache = field(default_factory=dict)

    def meshed(self, generator: Callable[..., T], *arguments: Any) -> T:
        """Return `generator(*arguments)`, which is computed only once for equal arguments."""
        key = generator, pickle.dumps(arguments)
        if key not in self.meshes:
            self.meshes[key] = generator(*arguments)
        return self.meshes[key]  # type: ignore[no-any-return]

    def read(self, table: schema.Series | schema.Geometry | schema.Crack, key: str) -> bytes:
        """Return the content of the file that a table names.

        Its hash is written into the table, and so into the stored case, where a resumed run checks
        it.
        """
        content, digest = read_named_file(table.file or "", self.folder, f"{key}.file")
        if table.sha256 not in (None, digest):
            raise BadKeyError(
                f"{key}.sha256", f"'{table.file}' has changed. Restore it, or remove this key."
            )
        table.sha256 = digest
        return content

    def raw_mesh(
        self, table: schema.Geometry | schema.Crack, key: str, h: float | None = None
    ) -> RawMesh:
        """Return the unchecked mesh that a table gives as arrays or in a file, not yet scaled.

        `h` is the size, in the file's own units, to which a CAD drawing is meshed.
        """
        if table.nodes is not None and table.cells is not None:
            if isinstance(table, schema.Crack):
                return read_arrays(table.nodes, table.cells, {}, self.dimension, key, crack=True)
            sides = table.sides if isinstance(table.sides, dict) else {}
            return read_arrays(table.nodes, table.cells, sides, self.dimension, key)
        content = self.read(table, key)
        if self.dimension == 2:  # no other format holds a 2D mesh
            return read_gmsh(content, table.file or "", f"{key}.file")
        return read_mesh_file(content, table.file or "", key, h)

    def field(self, value: schema.Value, key: str, variables: Sequence[str]) -> Field:
        """Return a number, formula, time series or Python callable as a `Field`.

        It may depend only on `variables`, of which z and nz exist only in 3D.
        """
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
        """Return the product of two fields, merged into one constant or formula if possible."""
        if isinstance(first, Constant) and isinstance(second, Constant):
            return Constant(first.value * second.value)
        if second == Constant(1.0):
            return first
        used = {name for part in (first, second) for name in getattr(part, "variables", ())}
        rule: fields.Rule = partial(fields.evaluate_product, first, second)
        left = fields.program_of(first)
        right = fields.program_of(second)
        if left and right:
            rule = fields.FormulaRule((*left, *right, (np.multiply, 2)))
        return Varying(f"{self.source}: {key}", rule, _in_order(used))

    def _formula(self, text: str, key: str, variables: Sequence[str]) -> Field:
        """Parse a formula. One that uses no variable becomes a `Constant`."""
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
        """Return a time series from a CSV file as a piecewise linear function of time."""
        record = read_series(self.read(table, key), table, key)
        self.warnings.extend(f"{key}: '{table.file}' {remark}" for remark in record.remarks)
        times, tolerance = run_times(record.times, table, self.end, key)
        # Rounding in a time must not carry it off the end of the record.
        times = np.r_[times[0] - tolerance, times, times[-1] + tolerance]
        beyond = 0.0 if table.outside == "zero" else None
        series = fields.TimeSeries(times, np.pad(record.values, 1, mode="edge"), beyond)
        rule = fields.FormulaRule(("t", (series, 1)))
        return Varying(f"{self.source}: {key}", rule, TIME)


def _in_order(names: set[str]) -> tuple[str, ...]:
    """Return the names of variables in the order of `formula.VARIABLES`."""
    return tuple(name for name in formula.VARIABLES if name in names)

"""Where the reproduction keeps its runs, figures and tables."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from mpi4py import MPI

from tdbem_mpi import Case, Result, open_result
from tdbem_mpi.casefile.load import refine
from tdbem_mpi.cli.study import solve_once
from tdbem_mpi.post.convergence import Convergence
from tdbem_mpi.post.files import replacing
from tdbem_mpi.post.study_report import measure_files
from tdbem_mpi.runtime.parallel import on_root

WORLD = MPI.COMM_WORLD
Settings = Mapping[str, Any]

SYMMETRIC: Settings = {
    "method.traction_degree": 1,
    "method.multiplier": "element",
    "method.constraint": "mean",
}
NONSYMMETRIC: Settings = {**SYMMETRIC, "method.formulation": "nonsymmetric"}
FORMS = {"symmetric": SYMMETRIC, "non-symmetric": NONSYMMETRIC}
METHODS: dict[str, Settings] = {"paper's method": SYMMETRIC, "default method": {}}


@dataclass(frozen=True)
class Workspace:
    """The folder of cached runs, figures and tables. All methods are collective."""

    folder: Path
    quick: bool
    _tables: list[str] = field(default_factory=list)

    def _solved(self, case: Case) -> Path:
        digest = hashlib.sha256(json.dumps(case.document, sort_keys=True).encode()).hexdigest()
        path = self.folder / "runs" / f"{case.source}-{digest[:12]}.h5"
        solve_once(case, path, WORLD)
        return path

    def solve_case(self, case: Case) -> Result:
        return open_result(self._solved(case))

    def solve(self, example: str, settings: Settings, level: int = 0) -> Result:
        return self.solve_case(refine(example, settings, level))

    def study(self, example: str, settings: Settings, levels: int) -> Convergence:
        """Run a refinement study and measure it. The quick mode stops after three levels."""
        cases = [refine(example, settings, level) for level in range(3 if self.quick else levels)]
        paths = [self._solved(case) for case in cases]
        return on_root(WORLD, lambda: measure_files(cases, paths))

    def save(self, figure: Figure, name: str) -> None:
        def write() -> None:
            with replacing(self.folder / f"{name}.png") as scratch:
                figure.savefig(scratch, format="png", dpi=100)

        on_root(WORLD, write)

    def table(self, title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
        lines.insert(1, "| --- " * len(header) + "|")
        self._tables.append("\n".join([f"## {title}", "", *lines, ""]))

    def save_tables(self) -> None:
        def write() -> None:
            text = "\n".join(self._tables)
            with replacing(self.folder / "tables.md") as scratch:
                scratch.write_text(text, encoding="utf-8")
            print(f"{text}\nThe figures and these tables are in {self.folder}")

        on_root(WORLD, write)

"""The levels of a study on disk. A file stands for a level only if it holds that very case."""

from collections.abc import Sequence
from pathlib import Path

from tdbem_mpi.case.problem import Case
from tdbem_mpi.errors import CaseError
from tdbem_mpi.post.study import report
from tdbem_mpi.post.study.convergence import Convergence, measure
from tdbem_mpi.results.earlier import holds
from tdbem_mpi.results.result import map_result


def level_path(folder: Path, level: int) -> Path:
    return folder / f"level-{level}.h5"


def measure_files(cases: Sequence[Case], paths: Sequence[Path]) -> Convergence:
    """Errors refer to the exact displacement if every body has one."""
    exact = [body.exact for body in cases[-1].bodies if body.exact is not None]
    complete = len(exact) == len(cases[-1].bodies)
    return measure([map_result(path) for path in paths], exact if complete else None)


def collect(cases: Sequence[Case], folder: Path) -> None:
    """Print and write the report, up to the first level that is missing, and then name that."""
    paths = [level_path(folder, level) for level in range(len(cases))]
    finished = [*map(holds, paths, cases), False].index(False)
    if finished >= 2:
        study = measure_files(cases[:finished], paths[:finished])
        print(report.as_text(study), end="", flush=True)
        report.write(study, folder)
    if finished < len(cases):
        path = paths[finished]
        problem = "holds another case, or is damaged" if path.is_file() else "is missing"
        raise CaseError(
            f"{path}: level {finished} of {cases[0].source} {problem}. Give the CASE, --set and "
            f"--refine that it was run with, or run it with --level {finished} in place of "
            "--collect."
        )

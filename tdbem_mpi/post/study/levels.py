"""The levels of a study on disk. A file stands for a level only if it holds that very case."""

import json
import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from tdbem_mpi.api import run_to_file
from tdbem_mpi.case.problem import Case
from tdbem_mpi.errors import CaseError
from tdbem_mpi.post.study import report
from tdbem_mpi.post.study.convergence import Convergence, measure
from tdbem_mpi.results.checkpoint import checkpoint_path
from tdbem_mpi.results.hdf5 import open_result, opened
from tdbem_mpi.runtime.parallel import Comm, on_root
from tdbem_mpi.runtime.progress import messages_to_stderr

_LOG = logging.getLogger("tdbem_mpi")


def level_path(folder: Path, level: int) -> Path:
    return folder / f"level-{level}.h5"


def holds(path: Path, case: Case) -> bool:
    """Whether `path` is a readable result or checkpoint of this case."""
    try:
        with opened(path) as file:
            return bool(json.loads(file.attrs["case"]) == json.loads(json.dumps(case.document)))
    except CaseError:
        return False


def _can_resume(path: Path, case: Case) -> bool:
    checkpoint = checkpoint_path(path)
    if holds(checkpoint, case):
        return True
    with suppress(OSError):  # a folder that cannot be written is the run's to report
        if path.is_file():
            _LOG.warning(f"{path} is of another case, or damaged, and will be replaced.")
        checkpoint.unlink()
    return False


def solve_once(case: Case, path: Path, comm: Comm) -> None:
    """Collective. Leave the case's result in `path`, using what an earlier attempt left."""
    with messages_to_stderr(comm.rank == 0):
        if on_root(comm, lambda: holds(path, case)):
            _LOG.info(f"Kept {path}, which is finished")
            return
        resume = on_root(comm, lambda: _can_resume(path, case))
    run_to_file(case, path, comm, resume)


def measure_files(cases: Sequence[Case], paths: Sequence[Path]) -> Convergence:
    """Errors refer to the exact displacement if every body has one."""
    exact = [body.exact for body in cases[-1].bodies if body.exact is not None]
    complete = len(exact) == len(cases[-1].bodies)
    return measure([open_result(path) for path in paths], exact if complete else None)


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
            f"{path}: level {finished} of {cases[0].source} {problem}. Give the CASE and --set "
            f"that it was run with, or run it with --level {finished} in place of --collect."
        )

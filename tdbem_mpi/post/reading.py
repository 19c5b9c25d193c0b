"""Opening a result for a command that works on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tdbem_mpi.errors import CaseError
from tdbem_mpi.post.interior.probes import with_interior_probes
from tdbem_mpi.results.result import Result, map_result
from tdbem_mpi.runtime.parallel import Comm, shared_errors


@contextmanager
def reading(path: Path, comm: Comm) -> Iterator[Result]:
    """Every rank gets the result. A request that it cannot meet is refused under its name."""
    with shared_errors(comm):
        result = map_result(path)
    try:
        yield with_interior_probes(result, comm)
    except CaseError as error:
        raise CaseError(f"{path}: {error}") from None

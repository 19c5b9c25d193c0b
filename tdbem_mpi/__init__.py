"""Parallel time-domain boundary elements for elastic waves with contact.

The names in `__all__` are the public interface. Every module below is private.
"""

from typing import TYPE_CHECKING, Any

from tdbem_mpi._version import __version__
from tdbem_mpi.api import solve, toeplitz_blocks
from tdbem_mpi.casefile.load import load_case
from tdbem_mpi.errors import CaseError, SolverError
from tdbem_mpi.io.result import Result, open_result
from tdbem_mpi.many import solve_many
from tdbem_mpi.model.case import Case

if TYPE_CHECKING:
    from tdbem_mpi.post.interior import interior_fields

__all__ = [
    "Case",
    "CaseError",
    "Result",
    "SolverError",
    "__version__",
    "interior_fields",
    "load_case",
    "open_result",
    "solve",
    "solve_many",
    "toeplitz_blocks",
]


def __getattr__(name: str) -> Any:
    if name == "interior_fields":  # its module starts MPI, which importing the package must not
        from tdbem_mpi.post.interior import interior_fields

        return interior_fields
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""Parallel time-domain boundary elements for elastic waves with contact.

The names in `__all__` are the public interface. Every module below is private.
"""

from tdbem_mpi._version import __version__
from tdbem_mpi.api import solve
from tdbem_mpi.errors import CaseError, SolverError
from tdbem_mpi.model.case import Case
from tdbem_mpi.model.load import load_case
from tdbem_mpi.results.hdf5 import open_result
from tdbem_mpi.results.result import Result

__all__ = [
    "Case",
    "CaseError",
    "Result",
    "SolverError",
    "__version__",
    "load_case",
    "open_result",
    "solve",
]

"""Helpers for MPI: gathering arrays, raising errors on all ranks, and cyclic distribution.

Importing this module does not start MPI. Whoever has a communicator has started it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from tdbem_mpi.arrays import Floats
from tdbem_mpi.errors import TdbemError, as_out_of_memory

if TYPE_CHECKING:
    from mpi4py import MPI

    Comm = MPI.Intracomm
else:
    Comm = Any

T = TypeVar("T")
_GATHER_TAG = 7301  # arbitrary, but unlikely to be one that a calling script uses


def gather(local: Floats, count: int, comm: Comm) -> Floats:
    """Collective. Return on every rank the whole of an array that is distributed by rows.

    It has `count` rows. `local` holds this rank's, which are those of `owned_range`.
    """
    if comm.size == 1:
        return local
    gathered = np.empty((count, *local.shape[1:]))
    bounds = count * np.arange(comm.size + 1) // comm.size
    comm.Allgatherv(np.ascontiguousarray(local), (gathered, np.diff(bounds) * gathered[0].size))
    return gathered


@contextmanager
def shared_errors(comm: Comm) -> Iterator[None]:
    """Collective. If the `with` block raises on any rank, raise on all, so that none waits forever.

    A rank raises its own error, or else that of the lowest rank that failed. The block must not
    communicate.
    """
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        error = as_out_of_memory(caught) or caught
    report = error
    if error is not None and not isinstance(error, TdbemError):
        report = RuntimeError(f"rank {comm.rank} failed: {error!r}")
    reports = [r for r in comm.allgather(report) if r is not None]
    if error is not None:
        raise error
    if reports:
        raise reports[0]


def on_root(comm: Comm, action: Callable[[], T]) -> T:
    """Collective. Run `action` on rank 0 alone, and give every rank its value or its error."""
    value = None
    with shared_errors(comm):
        if comm.rank == 0:
            value = action()
    return value if comm.size == 1 else comm.bcast(value)  # type: ignore[return-value]


def root_first(comm: Comm, action: Callable[[], object]) -> None:
    """Collective. Run `action` on rank 0, then on the others, which load what rank 0 compiled."""
    with shared_errors(comm):
        if comm.rank == 0:
            action()
    with shared_errors(comm):
        if comm.rank > 0:
            action()


def owned_rows(start: int, comm: Comm, rank: int | None = None) -> slice:
    """Return which rows of a `CyclicArray`, counted from its row `start`, belong to a rank.

    That is this rank, unless another `rank` is given.
    """
    owner = comm.rank if rank is None else rank
    return slice((owner - start) % comm.size, None, comm.size)


def distribute_rows(columns: Floats, start: int, comm: Comm) -> Floats:
    """Collective. Turn a distribution by columns into the cyclic distribution by rows.

    `columns` holds this rank's columns of some consecutive rows, the first of which is the global
    row `start`. Row i goes to rank i mod size. The result is this rank's rows, with all columns.
    """
    if comm.size == 1:
        return columns
    by_owner = [columns[owned_rows(start, comm, rank)] for rank in range(comm.size)]
    return np.hstack(comm.alltoall(by_owner))


@dataclass(frozen=True, eq=False)
class CyclicArray:
    """An array whose row i lives on rank i mod size, so that no rank holds a whole time history."""

    local: NDArray[Any]  # the rows rank, rank + size, ...
    rows: int  # on all ranks together
    comm: Comm

    @staticmethod
    def zeros(shape: tuple[int, ...], dtype: Any, comm: Comm) -> "CyclicArray":
        """Return an array of zeros with the global `shape`."""
        count = len(range(comm.rank, shape[0], comm.size))
        return CyclicArray(np.zeros((count, *shape[1:]), dtype), shape[0], comm)

    @property
    def shape(self) -> tuple[int, ...]:
        """The global shape."""
        return self.rows, *self.local.shape[1:]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.local.dtype

    def put(self, start: int, mine: NDArray[Any]) -> None:
        """Store `mine`, which are this rank's rows among the global rows from `start` on."""
        first = len(range(self.comm.rank, start, self.comm.size))
        self.local[first : first + len(mine)] = mine

    def head(self, rows: int) -> "CyclicArray":
        """Return a view of the first `rows` global rows."""
        count = len(range(self.comm.rank, rows, self.comm.size))
        return CyclicArray(self.local[:count], rows, self.comm)

    def gathered(self, everywhere: bool = True) -> NDArray[Any]:
        """Collective. Return all rows on rank 0, and on the other ranks too if `everywhere`.

        Otherwise those ranks get an empty array.
        """
        comm = self.comm
        if comm.size == 1:
            return self.local
        if comm.rank == 0:
            result = np.empty(self.shape, self.dtype)
            result[:: comm.size] = self.local
            for rank in range(1, comm.size):
                part = np.empty_like(result[rank :: comm.size], order="C")
                comm.Recv(part, rank, _GATHER_TAG)
                result[rank :: comm.size] = part
        else:
            comm.Send(np.ascontiguousarray(self.local), 0, _GATHER_TAG)
            result = np.empty(self.shape if everywhere else 0, self.dtype)
        if everywhere:
            comm.Bcast(result)
        return result

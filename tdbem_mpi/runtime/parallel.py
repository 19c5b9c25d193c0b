"""Helpers that keep the ranks of a communicator in step.

Histories whose rows are dealt to the ranks in turn, so that no rank holds all of them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from tdbem_mpi.arrays import Floats
from tdbem_mpi.errors import TdbemError, as_out_of_memory

T = TypeVar("T")
Comm = MPI.Intracomm


def gather(local: Floats, count: int, comm: Comm) -> Floats:
    """Join the ranks' shares of `count` items, which run along the first axis."""
    if comm.size == 1:
        return local
    whole = np.empty((count, *local.shape[1:]))
    bounds = count * np.arange(comm.size + 1) // comm.size
    comm.Allgatherv(np.ascontiguousarray(local), (whole, np.diff(bounds) * whole[0].size))
    return whole


@contextmanager
def shared_errors(comm: Comm) -> Iterator[None]:
    """Raise on every rank the first error that any rank met. The body must not communicate."""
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
    """Run `action` on rank 0 alone, and give every rank its value or its error."""
    value = None
    with shared_errors(comm):
        if comm.rank == 0:
            value = action()
    return value if comm.size == 1 else comm.bcast(value)  # type: ignore[return-value]


def root_first(comm: Comm, action: Callable[[], object]) -> None:
    """Run `action` on rank 0, then on the others: they load what rank 0 compiled."""
    for mine in (comm.rank == 0, comm.rank > 0):
        with shared_errors(comm):
            if mine:
                action()


_TAG = 7301


def owned_rows(start: int, comm: Comm, rank: int | None = None) -> slice:
    """Which of the rows from `start` on belong to this rank, or to another."""
    return slice(((comm.rank if rank is None else rank) - start) % comm.size, None, comm.size)


def distribute_rows(columns: Floats, start: int, comm: Comm) -> Floats:
    """Collective. From each rank's columns of the rows from `start` on, to its rows of all."""
    if comm.size == 1:
        return columns
    parcels = [columns[owned_rows(start, comm, rank)] for rank in range(comm.size)]
    return np.hstack(comm.alltoall(parcels))


@dataclass(frozen=True, eq=False)
class CyclicArray:
    local: NDArray[Any]  # the rows rank, rank + size, ...
    rows: int  # of the whole
    comm: Comm

    @staticmethod
    def zeros(shape: tuple[int, ...], dtype: Any, comm: Comm) -> "CyclicArray":
        count = len(range(comm.rank, shape[0], comm.size))
        return CyclicArray(np.zeros((count, *shape[1:]), dtype), shape[0], comm)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows, *self.local.shape[1:]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.local.dtype

    def put(self, start: int, mine: NDArray[Any]) -> None:
        """Keep this rank's rows among those from `start` on."""
        first = len(range(self.comm.rank, start, self.comm.size))
        self.local[first : first + len(mine)] = mine

    def head(self, rows: int) -> "CyclicArray":
        count = len(range(self.comm.rank, rows, self.comm.size))
        return CyclicArray(self.local[:count], rows, self.comm)

    def gathered(self, everywhere: bool = True) -> NDArray[Any]:
        """Collective: all rows, on every rank or on rank 0 alone. The others then get none."""
        comm = self.comm
        if comm.size == 1:
            return self.local
        if comm.rank == 0:
            result = np.empty(self.shape, self.dtype)
            result[:: comm.size] = self.local
            for rank in range(1, comm.size):
                part = np.empty_like(result[rank :: comm.size], order="C")
                comm.Recv(part, rank, _TAG)
                result[rank :: comm.size] = part
        else:
            comm.Send(np.ascontiguousarray(self.local), 0, _TAG)
            result = np.empty(self.shape if everywhere else 0, self.dtype)
        if everywhere:
            comm.Bcast(result)
        return result

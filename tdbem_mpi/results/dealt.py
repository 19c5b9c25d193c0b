"""Histories whose rows are dealt to the ranks in turn, so that no rank holds all of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdbem_mpi.arrays import Floats
from tdbem_mpi.runtime.parallel import Comm

_TAG = 7301


def own_rows(start: int, comm: Comm, rank: int | None = None) -> slice:
    """Which of the rows from `start` on belong to this rank, or to another."""
    return slice(((comm.rank if rank is None else rank) - start) % comm.size, None, comm.size)


def deal_rows(columns: Floats, start: int, comm: Comm) -> Floats:
    """Collective. From each rank's columns of the rows from `start` on, to its rows of all."""
    if comm.size == 1:
        return columns
    parcels = [columns[own_rows(start, comm, rank)] for rank in range(comm.size)]
    return np.hstack(comm.alltoall(parcels))


@dataclass(frozen=True, eq=False)
class Dealt:
    local: NDArray[Any]  # the rows rank, rank + size, ...
    rows: int  # of the whole
    comm: Comm

    @staticmethod
    def zeros(shape: tuple[int, ...], dtype: Any, comm: Comm) -> "Dealt":
        count = len(range(comm.rank, shape[0], comm.size))
        return Dealt(np.zeros((count, *shape[1:]), dtype), shape[0], comm)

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

    def head(self, rows: int) -> "Dealt":
        count = len(range(self.comm.rank, rows, self.comm.size))
        return Dealt(self.local[:count], rows, self.comm)

    def whole(self, everywhere: bool = True) -> NDArray[Any]:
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

"""Arrays whose rows are divided unevenly among the ranks, as constraints and contact points are."""

import math
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from tdbem_mpi.arrays import Ints
from tdbem_mpi.runtime.parallel import Comm, distribute_rows, exchange

T = TypeVar("T")


def from_all(value: T, comm: Comm) -> list[T]:
    """Collective. Return the small `value` of every rank. On one rank this costs nothing."""
    if comm.size == 1:
        return [value]
    if not isinstance(value, int | float):
        return comm.allgather(value)
    numbers = np.empty(comm.size)  # a number needs no pickle, which would take two messages
    comm.Allgather(np.array([value], float), numbers)
    return list(map(type(value), numbers.tolist()))


class Ranges:
    """Items that are numbered rank after rank, so that each rank has a contiguous range.

    Attributes:
        owned: this rank's range.
        total: the number of items on all ranks.
    """

    def __init__(self, count: int, comm: Comm) -> None:
        """Collective. This rank has `count` items."""
        self.comm = comm
        self.counts = from_all(count, comm)
        first = sum(self.counts[: comm.rank])
        self.owned = slice(first, first + count)
        self.total = sum(self.counts)

    def gather(self, values: NDArray[Any]) -> NDArray[Any]:
        """Collective. Return the rows of all items on every rank, from this rank's `values`."""
        if self.comm.size == 1:
            return values
        gathered = np.empty((self.total, *values.shape[1:]), values.dtype)
        if gathered.size:
            sizes = np.multiply(self.counts, gathered[0].size)
            self.comm.Allgatherv(np.ascontiguousarray(values), (gathered, sizes))
        return gathered

    def gather_together(self, *arrays: NDArray[Any]) -> list[NDArray[Any]]:
        """Collective. Gather several arrays in one message, in which integers travel as floats."""
        widths = [math.prod(array.shape[1:]) for array in arrays]
        packed = [array.reshape(len(array), w) for array, w in zip(arrays, widths, strict=True)]
        gathered = self.gather(np.concatenate(packed, axis=1, dtype=float))
        return [
            gathered[:, end - width : end].astype(array.dtype).reshape(self.total, *array.shape[1:])
            for array, width, end in zip(arrays, widths, accumulate(widths), strict=True)
        ]


class Ownership:
    """Items with numbers that do not depend on the ranks, each of which has one owner.

    The methods are collective.

    Attributes:
        owned: the ascending numbers of this rank's items.
        total: the number of items on all ranks.
    """

    def __init__(self, owned: Ints, comm: Comm) -> None:
        self.owned = owned
        self._comm = comm
        self._ranges = Ranges(owned.size, comm)
        self.total = self._ranges.total
        self._place = np.argsort(self._ranges.gather(owned))  # of each item, among those ranges
        self._starts = np.cumsum([0, *self._ranges.counts])

    def gather(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the rows of all items on every rank, in order, from those of the owned ones."""
        if self._comm.size == 1:
            return values
        return np.asarray(self._ranges.gather(values)[self._place])

    def by_steps(self, history: NDArray[Any], start: int) -> NDArray[Any]:
        """Turn a history (steps, owned items, ...) into one (this rank's steps, all items, ...).

        Its first step is the row `start` of a `CyclicArray`.
        """
        if self._comm.size == 1:
            return history
        return np.asarray(distribute_rows(history, start, self._comm).take(self._place, axis=1))

    def send(self, records: Any, field: str) -> Any:
        """Send each of the `records` to the owner of the item that its `field` names.

        Return those that this rank gets. Their `field` is then a position among the owned items.
        """
        comm = self._comm
        places = self._place[records[field]]
        owners = np.searchsorted(self._starts, places, side="right") - 1
        records[field] = places - self._starts[owners]
        raw = records.view(np.uint8).reshape(len(records), records.itemsize)  # quicker to send
        received = exchange([raw[owners == rank] for rank in range(comm.size)], comm)
        return np.concatenate(received).reshape(-1).view(records.dtype)

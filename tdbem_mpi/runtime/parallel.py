"""Helpers for MPI: messages of any size, raising errors on all ranks, and cyclic distribution.

MPI counts in 32-bit integers, so a message may not pass 2 GiB. The functions here send what is
larger in pieces. Use them for all that grows with a case, and `comm` itself for a few numbers.

Importing this module does not start MPI. Whoever has a communicator has started it.
"""

import math
import pickle
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from tdbem_mpi.arrays import Floats, Ints, owned_range
from tdbem_mpi.errors import TdbemError, as_out_of_memory

if TYPE_CHECKING:
    from mpi4py import MPI

    Comm = MPI.Intracomm
else:
    Comm = Any

T = TypeVar("T")
_GATHER_TAG = 7301  # arbitrary, but unlikely to be one that a calling script uses
MAX_MESSAGE_BYTES = 2**30  # half of MPI's limit, which leaves room for the framing of pickles
_BUFFER_BYTES = 2**20  # that a rank sends at once in `read_columns`: more memory, or more calls


def _pieces(array: NDArray[Any]) -> list[NDArray[Any]]:
    """Return views that cover a contiguous array, each small enough for one message."""
    assert array.flags.forc
    flat = array.ravel(order="K")
    length = MAX_MESSAGE_BYTES // array.itemsize
    return [flat[start : start + length] for start in range(0, flat.size, length)]


def _broadcast_in_place(array: NDArray[Any], comm: Comm, root: int) -> None:
    """Collective. Overwrite a contiguous `array` with that of the rank `root`."""
    for piece in _pieces(array):
        comm.Bcast(piece, root)


def broadcast(value: T, comm: Comm, root: int = 0) -> T:
    """Collective. Return the `value` of the rank `root`: anything that can be pickled."""
    if comm.size == 1:
        return value
    pickled = bytearray(pickle.dumps(value) if comm.rank == root else 0)
    length = comm.bcast(len(pickled), root)
    pickled = pickled or bytearray(length)
    _broadcast_in_place(np.frombuffer(pickled, np.uint8), comm, root)
    return value if comm.rank == root else pickle.loads(pickled)


def sum_in_place(array: NDArray[Any], comm: Comm) -> None:
    """Collective. Replace a contiguous `array` by its sum over the ranks."""
    from mpi4py import MPI

    for piece in _pieces(array):
        comm.Allreduce(MPI.IN_PLACE, piece)


def exchange(by_rank: Sequence[NDArray[Any]], comm: Comm) -> list[NDArray[Any]]:
    """Collective. Send the array `by_rank[r]` to each rank r. Return the one that each has sent."""
    if comm.size == 1:
        return list(by_rank)
    # MPI's limit is on all that a rank sends in one call, and on all that it receives.
    largest = max(comm.allgather(max(array.nbytes for array in by_rank)))
    rounds = math.ceil(comm.size * largest / MAX_MESSAGE_BYTES)
    if rounds <= 1:
        return comm.alltoall(by_rank)
    shapes = comm.alltoall([array.shape for array in by_rank])
    sent = [np.array_split(array.ravel(), rounds) for array in by_rank]
    received = [comm.alltoall(pieces) for pieces in zip(*sent, strict=True)]
    return [
        np.concatenate([pieces[rank] for pieces in received]).reshape(shape)
        for rank, shape in enumerate(shapes)
    ]


def gather(local: Floats, count: int, comm: Comm) -> Floats:
    """Collective. Return on every rank the whole of an array that is distributed by rows.

    It has `count` rows. `local` holds this rank's, which are those of `owned_range`.
    """
    if comm.size == 1:
        return local
    gathered = np.empty((count, *local.shape[1:]))
    parts = [gathered[owned_range(count, rank, comm.size)] for rank in range(comm.size)]
    if gathered.nbytes <= MAX_MESSAGE_BYTES:
        comm.Allgatherv(np.ascontiguousarray(local), (gathered, [part.size for part in parts]))
        return gathered
    parts[comm.rank][...] = local
    for rank, part in enumerate(parts):
        _broadcast_in_place(part, comm, rank)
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
    return broadcast(value, comm)  # type: ignore[return-value]


def root_first(comm: Comm, action: Callable[[], object]) -> None:
    """Collective. Run `action` on every rank, in turns, so that few compile and the rest load.

    Rank 0 goes first. One rank of each other compute node follows, since a node may have a cache
    of its own. Then come all the rest.
    """
    hosts = comm.allgather(socket.gethostname())
    first_on_node = hosts.index(hosts[comm.rank]) == comm.rank
    for my_turn in (comm.rank == 0, first_on_node and comm.rank > 0, not first_on_node):
        with shared_errors(comm):
            if my_turn:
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
    return np.hstack(exchange(by_owner, comm))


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

    def row_ranges(self, max_bytes: float = math.inf) -> list[range]:
        """Cut the global rows into consecutive ranges, within `max_bytes` and one message each."""
        row_bytes = self.dtype.itemsize * math.prod(self.shape[1:])
        length = max(int(min(max_bytes, MAX_MESSAGE_BYTES)) // max(row_bytes, 1), 1)
        return [range(self.rows)[start : start + length] for start in range(0, self.rows, length)]

    def local_rows(self, rows: range) -> NDArray[Any]:
        """Return a view of this rank's rows among some consecutive global `rows`."""
        first = len(range(self.comm.rank, rows.start, self.comm.size))
        return self.head(rows.stop).local[first:]

    def row(self, index: int) -> NDArray[Any]:
        """Collective. Return the global row `index` on every rank."""
        local, owner = divmod(index, self.comm.size)
        return np.asarray(broadcast(self.local[local : local + 1], self.comm, owner)[0])

    def read_columns(self, wanted: Ints, out: NDArray[Any]) -> None:
        """Collective. Copy all rows of the columns that this rank has `wanted` into `out`."""
        comm = self.comm
        wanted_by_rank = exchange([wanted] * comm.size, comm)
        for rows in self.row_ranges(comm.size * _BUFFER_BYTES):
            local = self.local_rows(rows)
            received = exchange([local[:, columns] for columns in wanted_by_rank], comm)
            for rank, values in enumerate(received):
                out[rows.start : rows.stop][owned_rows(rows.start, comm, rank)] = values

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
                for piece in _pieces(part):
                    comm.Recv(piece, rank, _GATHER_TAG)
                result[rank :: comm.size] = part
        else:
            for piece in _pieces(np.ascontiguousarray(self.local)):
                comm.Send(piece, 0, _GATHER_TAG)
            result = np.empty(self.shape if everywhere else 0, self.dtype)
        if everywhere:
            _broadcast_in_place(result, comm, 0)
        return result

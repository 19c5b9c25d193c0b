"""Helpers that keep the ranks of a communicator in step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from mpi4py import MPI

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

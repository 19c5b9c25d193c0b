"""Loading a case on many ranks: rank 0 reads, meshes and checks it, and the others receive it.

The case travels as a pickle. A user's Python function may not be picklable, so only its key
travels, and each rank puts in the function that it was given under that key.
"""

import io
import pickle
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tdbem_mpi.casefile.context import MeshCache
from tdbem_mpi.casefile.load import refine
from tdbem_mpi.casefile.schema import dotted
from tdbem_mpi.casefile.source import KeyPath, Source, normalise
from tdbem_mpi.errors import CaseError
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.messages import BadKeyError
from tdbem_mpi.runtime.parallel import Comm, on_root, shared_errors
from tdbem_mpi.solver.same_mesh import check_ranks_have_same_mesh

_ROUNDING = 1e-9  # relative; numbers that a script computes may differ so on unlike processors

# What a caller has stated in a mapping and in overrides: each number, word, function and array of
# a mesh, under its origin ("case" or "overrides") and the keys that lead to it.
_Stated = dict[KeyPath, Any]


def load_collectively(
    source: Case | Source,
    comm: Comm,
    overrides: Mapping[str, Any] | None = None,
    level: int = 0,
    what: str = "both",
    meshes: MeshCache | None = None,
) -> Case:
    """Collective. Return on every rank the case that `refine` loads on rank 0 alone.

    Only rank 0 opens files. A refusal is raised on all ranks, also if they state different cases.
    A `Case` is returned as it is, once the ranks have compared their meshes.
    """

    def load() -> Case:
        if isinstance(source, Case):
            return source
        return refine(source, overrides, level, what, meshes)

    if comm.size == 1:
        return load()
    if any(comm.allgather(isinstance(source, Case))):
        with shared_errors(comm):
            case = load()
        check_ranks_have_same_mesh(case, comm)
        return case
    pickled = on_root(comm, lambda: _pack(load(), _stated_values(source, overrides)))
    with shared_errors(comm):
        try:  # rank 0 unpacks too, so that its arrays are laid out like those of the others
            case = _unpack(pickled, _stated_values(source, overrides))
        except BadKeyError as error:
            raise CaseError(f"case on rank {comm.rank}: {error}") from None
    return case


def _leaves(value: Any, path: KeyPath) -> Iterator[tuple[KeyPath, Any]]:
    """Yield the path and the value of all in nested tables and lists, but for names of files."""
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(item, (*path, key))
    elif path[-1] != "file":  # each rank may have written a temporary file of its own
        yield path, value


def _stated_values(source: Case | Source, overrides: Mapping[str, Any] | None) -> _Stated:
    """Return what this rank's caller has stated. The content of a case file is no part of it."""
    stated = dict(_leaves(normalise(source), ("case",))) if isinstance(source, Mapping) else {}
    for key, value in (overrides or {}).items():
        path = tuple(str(key).lower().split("."))
        stated.update(_leaves(normalise(value, path), ("overrides", *path)))
    return stated


def _pack(case: Case, stated: _Stated) -> bytes:
    """Pickle a case and the values that it was made from, with paths in place of functions."""
    paths = {id(value): path for path, value in stated.items() if callable(value)}

    class Pickler(pickle.Pickler):
        def persistent_id(self, item: Any) -> KeyPath | None:
            return paths.get(id(item))

    stream = io.BytesIO()
    Pickler(stream).dump((case, stated))
    return stream.getvalue()


def _unpack(pickled: bytes, stated: _Stated) -> Case:
    """Return rank 0's case with this rank's functions. Refuse it if this rank states another."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, path: KeyPath) -> Any:
            if not callable(stated.get(path)):
                raise _differs(path)
            return stated[path]

    case: Case
    case, on_rank_0 = Unpickler(io.BytesIO(pickled)).load()
    for path in on_rank_0 | stated:
        if not _agree(on_rank_0.get(path), stated.get(path)):
            raise _differs(path)
    return case


def _agree(first: Any, second: Any) -> bool:
    """Return whether two stated values are equal up to rounding. Any two functions agree."""
    if callable(first) or callable(second):
        return callable(first) and callable(second)
    if np.array_equal(first, second):
        return True
    first = np.asarray(first)
    second = np.asarray(second)
    if first.shape != second.shape or {first.dtype.kind, second.dtype.kind} != {"f"}:
        return False
    tolerance = _ROUNDING * np.abs(first[np.isfinite(first)]).max(initial=0)
    return np.allclose(first, second, rtol=0, atol=tolerance, equal_nan=True)


def _differs(path: KeyPath) -> BadKeyError:
    return BadKeyError(
        dotted(path[1:]),
        "it is not as on rank 0. Give all ranks the same case, and seed any random numbers. To"
        " solve a case of its own on each rank, pass comm=MPI.COMM_SELF.",
    )

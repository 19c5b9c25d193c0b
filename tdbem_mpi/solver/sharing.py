"""Which cases can share one assembly. Nothing here starts MPI.

The Toeplitz blocks and the first block's factors are made from three things alone: the `DofMap`,
the number of steps and the `Method`. The first holds the meshes, the materials, the time step, the
dashpots, and which dofs exist and are prescribed. Cases share if all three are equal to the last
bit. No list of harmless case keys is kept, so no new key can lead to a wrong reuse.
"""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tdbem_mpi.bem.dofs import make_dof_map
from tdbem_mpi.errors import CaseError
from tdbem_mpi.model.case import Case


def _contents(value: Any) -> Iterator[bytes]:
    """Yield all that nested dataclasses, mappings, tuples and arrays hold, with its structure."""
    if dataclasses.is_dataclass(value):
        yield from _contents({f.name: getattr(value, f.name) for f in dataclasses.fields(value)})
    elif isinstance(value, Mapping):
        yield from _contents(tuple(value.items()))
    elif isinstance(value, tuple):
        yield f"{len(value)} items;".encode()
        for item in value:
            yield from _contents(item)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape};".encode()
        yield value.tobytes()
    elif isinstance(value, int | float | str | np.generic | None):
        yield f"{value!r};".encode()
    else:
        raise TypeError(f"cannot compare the contents of a {type(value).__name__}")


def assembly_key(case: Case) -> str:
    """Return a hash of all that a case's assembly is made from."""
    digest = hashlib.sha256()
    for piece in _contents((make_dof_map(case), case.steps, case.method)):
        digest.update(piece)
    return digest.hexdigest()


def sharing_groups(cases: Mapping[str, Case]) -> list[list[str]]:
    """Group the names of the `cases` by their assembly, in the order of the first in each group.

    A case whose dofs cannot be numbered is left alone, to be refused when its turn comes.
    """
    groups: dict[str, list[str]] = {}
    for name, case in cases.items():
        try:
            key = assembly_key(case)
        except CaseError:  # a support's value is not finite at some step
            key = name
        groups.setdefault(key, []).append(name)
    return list(groups.values())

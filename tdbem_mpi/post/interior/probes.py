"""The probes that lie inside the bodies."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Ints
from tdbem_mpi.post.interior.fields import Fields, interior_fields
from tdbem_mpi.results.result import Result
from tdbem_mpi.runtime.parallel import Comm


def probe_fields(result: Result, steps: Ints | None, comm: Comm) -> Iterator[tuple[Ints, Fields]]:
    """For each body that holds probes, their indices and their fields. Every rank calls."""
    inside = np.flatnonzero(result["probes/inside"])
    bodies = result["probes/body"][inside]
    for body in np.unique(bodies):
        held = inside[bodies == body]
        at = result["probes/at"][held]
        yield held, interior_fields(result, at, body=int(body), steps=steps, comm=comm)


def with_interior_probes(result: Result, comm: Comm) -> Result:
    """Fill in the displacements of such probes if they are all zero, as in a checkpoint."""
    values = result["probes/displacement"].copy()
    if not values[:, result["probes/inside"] == 1].any():
        for held, fields in probe_fields(result, None, comm):
            values[:, held] = fields.displacement
    return replace(result, _datasets={**result._datasets, "probes/displacement": values})

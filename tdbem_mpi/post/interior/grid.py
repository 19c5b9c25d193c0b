"""The fields on a grid in each body."""

from collections.abc import Sequence
from functools import partial

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.post.boundary.traction import absorbing
from tdbem_mpi.post.interior.cells import Grid
from tdbem_mpi.post.interior.fields import point_fields
from tdbem_mpi.post.interior.plane.grid import make_grid
from tdbem_mpi.post.interior.space.grid import fill
from tdbem_mpi.post.stress import von_mises
from tdbem_mpi.results.result import Part, Result
from tdbem_mpi.runtime.parallel import Comm, on_root

Interior = Sequence[tuple[Grid, dict[str, Floats]]]  # for each body; (times, points, ...) fields


def whole_grid(result: Result, part: Part, comm: Comm) -> Grid:
    """Collective. It fills a body, or a window on an unbounded one."""
    if result._dimension == 2:
        return on_root(comm, partial(make_grid, part.body.mesh))
    return on_root(comm, partial(fill, part.body.mesh, ~absorbing(result, part)))


def grid_fields(
    result: Result, steps: Ints, comm: Comm, names: Sequence[str], grids: Sequence[Grid] = ()
) -> Interior:
    """For each body its grid and the named fields at its points; `stress` brings `von_mises`.

    Without `grids`, each body gets its whole one.
    """
    found = []
    for index, part in enumerate(result._parts):
        grid = grids[index] if grids else whole_grid(result, part, comm)
        fields = point_fields(result, part, grid.points, steps, comm, names)
        if "stress" in fields:
            fields["von_mises"] = von_mises(fields["stress"], part.body.material)
        found.append((grid, fields))
    return found

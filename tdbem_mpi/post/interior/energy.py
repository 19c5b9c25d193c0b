"""The energy inside the bodies: a check on the work that does not hold by construction.

The fields on a grid in each body.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import Part, Result
from tdbem_mpi.mesh.rigid_body import mass_properties
from tdbem_mpi.post.boundary_fields import absorbing
from tdbem_mpi.post.interior.cells import Grid
from tdbem_mpi.post.interior.fields import body_fields, point_fields
from tdbem_mpi.post.interior.grid_2d import make_grid
from tdbem_mpi.post.interior.grid_3d import fill
from tdbem_mpi.post.stress import prestress, strain_energy, von_mises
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


@dataclass(frozen=True, eq=False)
class Energy:
    """Sums over all bodies, in 2D per unit thickness. Exactly, kinetic + strain = supplied."""

    time: Floats
    kinetic: Floats
    strain: Floats
    supplied: Floats  # initial energy, work of gravity and work of the tractions


def energy_balance(result: Result, steps: Ints, comm: Comm) -> Energy:
    """Integrate the fields over each body's grid. Every rank calls."""
    if not all(part.body.mesh.bounded for part in result._parts):
        raise CaseError(
            "the energy check needs bounded bodies, and this result has an unbounded one. Use the "
            "work instead: 'tdbem plot --kind force', or the plain CSV export."
        )
    steps = np.r_[0, steps]  # the start may be strained and displaced
    kinetic = np.zeros(len(steps))
    strain = np.zeros(len(steps))
    supplied = result.work[steps]
    for part in result._parts:
        body = part.body
        material = part.body.material
        grid = whole_grid(result, part, comm)
        gravity = np.add(body.gravity, body.borne_gravity)
        names = ("velocity", "stress", *(["displacement"] if gravity.any() else []))
        if result._dimension == 2:
            points = grid.centroids
            volumes = grid.measures
            fields = body_fields(result, part, points, steps, comm, names)
        else:  # at the points, since there are six tetrahedra for each
            points = grid.points
            fields = point_fields(result, part, points, steps, comm, names)
            volumes = grid.barycentric * mass_properties(body.mesh).volume / grid.measures.sum()
        masses = material.density * volumes
        kinetic += (fields["velocity"] ** 2).sum(axis=-1) @ masses / 2
        # Like the work, the energy is that of the change from a prestress.
        strain += strain_energy(fields["stress"] - prestress(result, points), material) @ volumes
        if gravity.any():
            supplied += (fields["displacement"] - fields["displacement"][0]) @ gravity @ masses
    supplied += kinetic[0] + strain[0]
    return Energy(result.time[steps[1:]], kinetic[1:], strain[1:], supplied[1:])

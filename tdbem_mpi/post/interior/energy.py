"""The energy inside the bodies: a check on the work that does not hold by construction."""

from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.geometry.mass import mass_properties
from tdbem_mpi.post.interior.fields import body_fields, point_fields
from tdbem_mpi.post.interior.grid import whole_grid
from tdbem_mpi.post.prestress import prestress
from tdbem_mpi.post.stress import strain_energy
from tdbem_mpi.results.result import Result
from tdbem_mpi.runtime.parallel import Comm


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
    kinetic, strain, supplied = np.zeros(len(steps)), np.zeros(len(steps)), result.work[steps]
    for part in result._parts:
        body, material = part.body, part.body.material
        grid = whole_grid(result, part, comm)
        gravity = np.add(body.gravity, body.borne_gravity)
        names = ("velocity", "stress", *(["displacement"] if gravity.any() else []))
        if result._dimension == 2:
            points, volumes = grid.centroids, grid.measures
            fields = body_fields(result, part, points, steps, comm, names)
        else:  # at the points, since there are six tetrahedra for each
            points = grid.points
            fields = point_fields(result, part, points, steps, comm, names)
            volumes = grid.shares * mass_properties(body.mesh).volume / grid.measures.sum()
        masses = material.density * volumes
        kinetic += (fields["velocity"] ** 2).sum(axis=-1) @ masses / 2
        # Like the work, the energy is that of the change from a prestress.
        strain += strain_energy(fields["stress"] - prestress(result, points), material) @ volumes
        if gravity.any():
            supplied += (fields["displacement"] - fields["displacement"][0]) @ gravity @ masses
    supplied += kinetic[0] + strain[0]
    return Energy(result.time[steps[1:]], kinetic[1:], strain[1:], supplied[1:])

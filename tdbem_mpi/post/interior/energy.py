"""The energy balance of a run: kinetic plus strain energy, against the energy supplied.

The first two are integrated from the interior fields, so the balance is an independent check of the
work that the solver records.
"""

from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import Result, stored_run
from tdbem_mpi.mesh.rigid_body import mass_properties
from tdbem_mpi.post.interior.fields import point_fields, representation_fields
from tdbem_mpi.post.interior.grids import body_grid
from tdbem_mpi.post.stress import prestress, strain_energy
from tdbem_mpi.runtime.parallel import Comm


@dataclass(frozen=True, eq=False)
class EnergyBalance:
    """Energies (times,) of all bodies together, in 2D per unit thickness.

    For the exact solution, kinetic + strain = supplied.
    """

    time: Floats
    kinetic: Floats
    strain: Floats
    supplied: Floats  # initial energy, work of gravity and work of the tractions


def energy_balance(result: Result, steps: Ints, comm: Comm) -> EnergyBalance:
    """Return the energies at `steps`, by integrating over a grid in each body. Collective."""
    run = stored_run(result)
    if not all(body.mesh.bounded for body in run.bodies):
        raise CaseError(
            "the energy check needs bounded bodies, and this result has an unbounded one. Use the "
            "work instead: 'tdbem plot --kind force', or the plain CSV export."
        )
    steps = np.r_[0, steps]  # the initial state may be strained and displaced
    kinetic = np.zeros(len(steps))
    strain = np.zeros(len(steps))
    supplied = result.work[steps]
    for body in run.bodies:
        grid = body_grid(result, body, comm)
        gravity = np.add(body.model.gravity, body.model.borne_gravity)
        names = ["velocity", "stress"]
        if gravity.any():
            names.append("displacement")
        if run.dimension == 2:
            points = grid.centroids
            volumes = grid.measures
            fields = representation_fields(result, body, points, steps, comm, names)
        else:  # at the grid's points, since there are six tetrahedra for each of them
            points = grid.points
            volumes = grid.nodal_measures * mass_properties(body.mesh).volume / grid.measures.sum()
            fields = point_fields(result, body, points, steps, comm, names)
        masses = body.material.density * volumes
        kinetic += (fields["velocity"] ** 2).sum(axis=-1) @ masses / 2
        # Like the work, the strain energy counts only the change from the prestress.
        stress = fields["stress"] - prestress(result, points)
        strain += strain_energy(stress, body.material) @ volumes
        if gravity.any():
            supplied += (fields["displacement"] - fields["displacement"][0]) @ gravity @ masses
    supplied += kinetic[0] + strain[0]
    return EnergyBalance(result.time[steps[1:]], kinetic[1:], strain[1:], supplied[1:])

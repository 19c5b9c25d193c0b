"""The force and moment of the applied tractions, for a stored run that did not keep them."""

from collections.abc import Sequence

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.fields import scalar_loads
from tdbem_mpi.case.problem import Body
from tdbem_mpi.geometry.rigid import RigidShape, motion_count
from tdbem_mpi.operators.element_loads import ElementLoads

_STEPS = 128  # evaluated at a time


def load_resultants(bodies: Sequence[Body], time: Floats) -> Floats:
    """Their means over the steps between the `time`s, (steps, bodies, motions)."""
    found = np.zeros((time.size - 1, len(bodies), motion_count(bodies[0].mesh.dimension)))
    for index, body in enumerate(bodies):
        mesh = body.mesh
        for load in body.tractions if mesh.bounded else ():
            modes = RigidShape(mesh).modes[mesh.elements[load.elements]]
            for field, direction in scalar_loads(load, mesh.normals[load.elements]):
                integrals = ElementLoads(mesh, load.elements, field)
                weights = np.einsum("endm,ed->enm", modes, direction)
                for start in range(0, time.size - 1, _STEPS):
                    forces = integrals.forces(time[start : start + _STEPS + 1])
                    found[start : start + _STEPS, index] += np.tensordot(forces, weights)
    return found

"""The static field in a body that starts from equilibrium.

Less its weight field, it is u = V psi - K u with Kelvin's kernels.
"""

from collections.abc import Callable

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.problem import Body
from tdbem_mpi.operators.weight import WeightField
from tdbem_mpi.post.stress import COMPONENTS, as_components
from tdbem_mpi.results.result import Part, Result
from tdbem_mpi.runtime.parallel import Comm, gather, shared_errors
from tdbem_mpi.runtime.shares import share

# From a body, its u and psi, and some points to their displacement and stress, side by side.
Representation = Callable[[Body, Floats, Floats, Floats], Floats]


def static_fields(
    result: Result, part: Part, points: Floats, represent: Representation, comm: Comm
) -> dict[str, Floats]:
    """Collective. The `displacement` and `stress` of the first row, each (points, components)."""
    body, mesh, d = part.body, part.body.mesh, result._dimension
    u, psi = result.displacement[0, part.nodes], result.traction[0, part.elements]
    values = np.zeros((len(points), d + len(COMPONENTS[d])))
    if u.any() or psi.any():
        weight = WeightField(body, np.array(body.borne_gravity))
        u = u - weight.displacement(mesh.points) * ~mesh.crack_nodes[:, None]
        psi = psi - weight.traction(psi.shape[1]) * ~mesh.crack_elements[:, None, None]
        with shared_errors(comm):
            mine = represent(body, u, psi, points[share(len(points), comm.rank, comm.size)])
        values = gather(mine, len(points), comm)
        values[:, :d] += weight.displacement(points)
        values[:, d:] += as_components(weight.stress(points))
    return {"displacement": values[:, :d], "stress": values[:, d:]}

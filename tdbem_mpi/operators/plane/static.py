"""The static V, K and W of the plane, from Kelvin's solution.

They have the regularised forms of forms.py. At late times the kernels of V and K tend to those
that W has for ever, so the static column of a tail gives all three.
"""

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.operators.plane.kernels import A1, A2, A3, B1, B2, B3, EP2, EP3, ES2, ES3

_LIMITS = {A3: [A1, A2, A3], B3: [B1, B2, B3], EP3: [EP2, EP3], ES3: [ES2, ES3]}


def datum_distance(mesh: Mesh) -> float:
    """R in the log(R / r) of Kelvin's solution: the diagonal of the mesh's box.

    V is then positive definite. A bounded body does not feel R. In an unbounded one, a net force
    moves nothing at about this distance.
    """
    return float(np.linalg.norm(np.ptp(mesh.points, axis=0)))


def keep_static(table: Floats) -> None:
    """Put the static kernels in the place of lag 0, in a table (kernels, terms, columns) whose
    second column is a tail's limit.
    """
    static = table[:, :, 1].copy()
    table[:] = 0
    for limit, kernels in _LIMITS.items():
        table[kernels, :, 0] = static[limit]

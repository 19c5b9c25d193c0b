"""The boundary data of a body at all times, on the elements that one rank integrates over.

A run that has just finished holds its histories distributed by time, as `CyclicArray`s. The
convolution in time needs them distributed by element, so the ranks exchange them. A stored result
is read in the same parts. Either way, no rank holds a whole history.
"""

from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Floats, Ints, owned_range
from tdbem_mpi.io.result import Result, StoredBody, row_blocks
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.rigid_body import RigidShape
from tdbem_mpi.runtime.parallel import Comm, CyclicArray, shared_errors, sum_in_place


@dataclass(frozen=True, eq=False)
class BoundaryHistory:
    """The displacement u and the traction psi on some elements of a body, at the times 0 to N + 1.

    A mean about the last time N reaches half a step further, so the last step is repeated.
    """

    mesh: Mesh  # those elements, with their nodes numbered from 0
    nodes: Ints  # the number of each of these nodes in the body's mesh
    u: Floats  # (N + 2, nodes, d)
    psi: Floats  # (N + 2, elements, traction_degree + 1, d)
    # (N + 2, 6): the rigid-body motion that fits u on the whole body; of a bounded 3D body only.
    rigid_motion: Floats | None = None


def first_row(history: Floats | CyclicArray) -> Floats:
    """Collective. Return the values of a result's history at time 0."""
    return history.row(0) if isinstance(history, CyclicArray) else history[0]


def _read_columns(history: Floats | CyclicArray, columns: Ints, out: Floats, comm: Comm) -> None:
    """Collective. Copy all rows of some `columns` of a result's history into `out`."""
    if isinstance(history, CyclicArray):
        history.read_columns(columns, out)
        return
    with shared_errors(comm):
        for rows in row_blocks(history):
            out[rows] = history[rows, columns]


def owned_history(result: Result, body: StoredBody, comm: Comm) -> BoundaryHistory:
    """Collective. Return the changes since the start on this rank's range of a body's elements.

    The rigid-body motion without loads is subtracted from u.
    """
    mesh = body.mesh
    elements = np.arange(len(mesh.elements))[owned_range(len(mesh.elements), comm.rank, comm.size)]
    nodes, corners = np.unique(mesh.elements[elements].ravel(), return_inverse=True)
    part = Mesh(mesh.points[nodes], corners.reshape(-1, mesh.dimension), bounded=False)
    times = len(result.time) + 1
    traction_shape = times, len(elements), *result.traction.shape[2:]
    has_boundary = len(mesh.boundary.points) > 0  # the tractions on the faces of a crack cancel
    with shared_errors(comm):
        u = np.empty((times, *part.points.shape))
        psi = np.empty(traction_shape) if has_boundary else np.broadcast_to(0.0, traction_shape)

    _read_columns(result.displacement, body.nodes.start + nodes, u[:-1], comm)
    u[:-1] -= u[0].copy()
    boundary = part.points[~mesh.crack_nodes[nodes]]  # these nodes come first
    for rows in row_blocks(u[:-1]):
        u[rows, : len(boundary)] -= body.model.rigid_body_motion(result.time[rows], boundary)
    u[-1] = 2 * u[-2] - u[-3]
    if has_boundary:
        _read_columns(result.traction, body.elements.start + elements, psi[:-1], comm)
        psi[-1] = psi[-2]
        psi -= psi[0].copy()
    if mesh.dimension == 2 or not mesh.bounded:
        return BoundaryHistory(part, nodes, u, psi)

    # A node between the ranges of two ranks counts for each by its fraction of the elements there.
    fraction = np.bincount(corners) / np.bincount(mesh.elements.ravel())[nodes]
    rigid_motion = np.tensordot(u, RigidShape(mesh).fit[nodes] * fraction[:, None, None])
    sum_in_place(rigid_motion, comm)
    return BoundaryHistory(part, nodes, u, psi, rigid_motion)

"""The bodies' stiffness against slip within one step, which limits how fast friction may weaken.

Let C be the step's compliance, from the shear traction on a contact to its slip, and let the
strength fall by w per length of slip. The step minimises an energy with the Hessian C^-1 - w. That
is convex, and the step has one solution, if w times the largest eigenvalue of C is below 1.

For a flat surface and a smooth slip, C is dt / (rho cS), and twice that for a crack. A slip that
alternates from node to node, a corner and a light body are softer, so the eigenvalue is computed.
"""

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.laws import law_of
from tdbem_mpi.contact.step import Structure
from tdbem_mpi.mesh.elements import LagrangeElement
from tdbem_mpi.model.case import Case, Contact, OtherBody

_POWER_ITERATIONS = 16  # they find the largest eigenvalue to within about 5%, from below
_SAFETY = 0.9  # of the stiffness; it covers that error, and keeps the step well conditioned


def _largest_compliance(
    case: Case, side: Contact | OtherBody, structure: Structure, nodes: Ints
) -> float:
    """Collective. Return the largest eigenvalue of one side's map from shear traction to slip.

    `nodes` are the sorted contact nodes of all ranks.
    """
    mesh = case.bodies[side.body].mesh
    corners = np.searchsorted(nodes, mesh.elements[side.elements] + case.node_starts[side.body])
    lumped = LagrangeElement(case.dimension, 1).lumped_mass(mesh.measures[side.elements])
    weights = np.bincount(corners.ravel(), lumped.ravel(), nodes.size)[:, None]
    normals = np.zeros(structure.free.shape)
    np.add.at(normals, corners, lumped[..., None] * mesh.normals[side.elements, None])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)

    def tangential(vectors: Floats) -> Floats:
        return np.asarray(vectors - normals * (normals * vectors).sum(axis=1, keepdims=True))

    # An irregular start that is the same on any number of ranks.
    slip = tangential(0.3 + np.cos(np.arange(normals.size) ** 2.0).reshape(normals.shape))
    norm = np.sqrt((weights * slip**2).sum())
    for _ in range(_POWER_ITERATIONS):
        if not norm:  # supports hold the whole side
            break
        slip = tangential(structure.responses([weights * slip / norm])[0])
        norm = np.sqrt((weights * slip**2).sum())
    return float(norm)


def max_weakening(case: Case, structure: Structure, nodes: Ints) -> Floats:
    """Collective. Return the most strength that a step may lose per length of slip, (contacts,).

    It is infinite for a contact whose friction does not weaken. `nodes` are the sorted contact
    nodes of all ranks.
    """
    limits = np.full(len(case.contacts), np.inf)
    for index, contact in enumerate(case.contacts):
        if not law_of(contact).slope:
            continue
        compliance = _largest_compliance(case, contact, structure, nodes)
        if isinstance(contact.obstacle, OtherBody):
            compliance += _largest_compliance(case, contact.obstacle, structure, nodes)
        if compliance:
            limits[index] = _SAFETY / compliance
    return limits

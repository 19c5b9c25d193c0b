"""Contact points: the places on a side at which the pressure is found, and recorded."""

from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Case, Circle, Contact, OtherBody, Plane
from tdbem_mpi.geometry.mesh import Mesh

_CORNER = np.cos(np.radians(40.3))  # sides that turn by more meet one wall each
_KINK = np.cos(np.radians(0.53))  # in a crack, sliding around a lesser one hardly overlaps


@dataclass(frozen=True, eq=False)
class Points:
    nodes: Ints  # (points, d), numbered over all bodies: the point lies at their centre
    weight: Floats  # the length or area of boundary that it stands for
    position: Floats  # (points, d)
    inward: Floats  # (points, d): the body's own normal, reversed
    owner: Ints  # (elements of the side, d): the point of each of their corners

    @property
    def count(self) -> int:
        return self.weight.size


def _faces(mesh: Mesh, elements: Ints) -> Ints:
    """For each corner (elements, d), the first corner at its node that faces the same way."""
    nodes = mesh.elements[elements].ravel()
    normals = mesh.curve_normals[elements].reshape(nodes.size, -1)
    faces, waiting = np.empty(nodes.size, np.int64), np.arange(nodes.size)
    least = _KINK if mesh.crack_elements[elements[0]] else _CORNER
    while waiting.size:
        _, first, inverse = np.unique(nodes[waiting], return_index=True, return_inverse=True)
        leaders = waiting[first][inverse]
        alike = (normals[waiting] * normals[leaders]).sum(axis=1) > least
        faces[waiting[alike]], waiting = leaders[alike], waiting[~alike]
    return faces.reshape(elements.size, -1)


def side_points(case: Case, side: Contact | OtherBody, split: bool) -> Points:
    """With `split`, a corner gets a point for each of its sides."""
    mesh, d = case.bodies[side.body].mesh, case.dimension
    corners = mesh.elements[side.elements]
    if case.method.multiplier == "element":
        nodes, owner = corners, np.repeat(np.arange(len(corners)), d).reshape(-1, d)
    else:
        keys = corners * corners.size + (_faces(mesh, side.elements) if split else 0)
        distinct, owner = np.unique(keys, return_inverse=True)
        nodes, owner = np.repeat(distinct[:, None] // corners.size, d, axis=1), owner.reshape(-1, d)
    weight = np.bincount(owner.ravel(), np.repeat(mesh.measures[side.elements] / d, d)).astype(
        float
    )
    inward = np.zeros((weight.size, d))
    np.subtract.at(inward, owner, mesh.curve_normals[side.elements])
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    position = mesh.true_points[nodes].mean(axis=1)
    return Points(nodes + case.node_starts[side.body], weight, position, inward, owner)


def recorded_points(case: Case, contact: Contact) -> Points:
    """Those of the side that a contact names with `on`. A plane or a circle pushes one way only."""
    return side_points(case, contact, not isinstance(contact.obstacle, Plane | Circle))

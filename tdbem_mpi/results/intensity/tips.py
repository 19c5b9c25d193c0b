"""The places at which K is measured. In the plane they are the cracks' ends."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.mesh import Mesh

ROWS = 32  # of nodes behind a tip, whose depths the calibration follows


@dataclass(frozen=True, eq=False)
class Tip:
    """The end of a line, or the middle of an edge on the rim of a surface."""

    nodes: Ints  # (d - 1,): it lies at their centre
    element: int
    frame: Floats  # (d, d): the directions of the jump in modes I, II and III
    half: float  # the distance to the middle of the crack, or to its mouth
    depths: Floats  # (rows,): of the rows of nodes behind it


# Tips, and the map (2 tips, nodes of the body) to the jumps at each one's first two depths.
Sampled = tuple[list[Tip], sp.csr_matrix]


def _walk(mesh: Mesh, element: int, end: int) -> Ints:
    """The elements of a line, from the one whose node number `end` is its tip."""
    chain, onward = [element], mesh.neighbours[:, 1 - end]
    while (following := int(onward[chain[-1]])) != chain[-1]:
        chain.append(following)
    return np.array(chain)


def _tip_normal(mesh: Mesh, chain: Ints, end: int) -> Floats:
    """The crack's own. If its first nodes lie on a curve, that of the curve at the tip."""
    own = mesh.normals[chain[:2]]
    turns = mesh.curve_normals[chain[:2], 1 - end] - own
    normal = turns[0] * turns.any(axis=1).all() - own[0]
    return np.asarray(normal / np.linalg.norm(normal))


def line_tips(mesh: Mesh, elements: Ints) -> Sampled:
    """The starts come first."""
    tips, behind, is_tip = [], [], np.isin(mesh.elements, mesh.tips)
    for end, index in zip(*np.nonzero(is_tip[elements].T), strict=True):
        element = int(elements[index])
        chain = _walk(mesh, element, end)
        depths = np.cumsum(mesh.lengths[chain])
        half = depths[-1] / 2 if is_tip[chain[-1], 1 - end] else depths[-1]
        behind += np.resize(mesh.elements[chain, 1 - end], 2).tolist()
        normal = _tip_normal(mesh, chain, end)
        # At the start both the direction ahead and the upper face are reversed, so K_II is not.
        frame = np.array([normal, [normal[1], -normal[0]]])
        nodes = mesh.elements[element, [end]]
        tips.append(Tip(nodes, element, frame, half, depths[:ROWS]))
    return tips, sp.identity(len(mesh.points), format="csr")[behind]

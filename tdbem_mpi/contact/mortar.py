"""Mortar coupling of two boundary meshes that need not match, for small sliding.

Each element on the `on` side looks along its normal, and is cut where the nearest facing element
of the other body changes. Nodal multipliers use the dual basis of the covered part. A multiplier
then acts on one node of its own side, and a uniform pressure loads both sides uniformly.
"""

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Case, Contact, OtherBody
from tdbem_mpi.errors import CaseError

_FACING = -0.0517  # the largest cosine between the normals of elements that can touch
_LEAST_COVER = 1.3e-3  # of an element; the dual basis of a thinner sliver is ill-conditioned
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


def _depth(element: Floats, own: Floats) -> float:
    """The body's thickness behind the middle of an element, in lengths of that element."""
    along = element[1] - element[0]
    offsets = (own - element[0]) / (along @ along)
    s, behind = offsets @ along - 0.4871, offsets @ np.array([-along[1], along[0]])
    crossed = (s[:, 0] > 0) & (s[:, 1] <= 0)
    depths = (behind[crossed] * s[crossed, ::-1]) @ [1, -1] / np.diff(s[crossed])[:, 0]
    return float(depths[depths > 0].min(initial=np.inf))


def _pieces(
    element: Floats, other: Floats, facing: Ints, overlap: float
) -> tuple[Floats, Floats, Ints, Floats]:
    """Gauss points (pieces, 2) along an element, their weights, and what lies opposite."""
    along = element[1] - element[0]
    offsets = (other[facing] - element[0]) / (along @ along)
    s, height = offsets @ along, offsets @ np.array([along[1], -along[0]])
    seen = (s[:, 0] > 0) & (s[:, 1] < 1)  # facing elements run the other way
    s, height, facing = s[seen], height[seen], facing[seen]
    cuts = np.unique(np.clip(np.r_[s.ravel(), 0, 1], 0, 1))
    fraction = ((cuts[:-1] + cuts[1:])[:, None] / 2 - s[:, 0]) / (s[:, 1] - s[:, 0])
    ahead = height[:, 0] + fraction * (height[:, 1] - height[:, 0])
    ahead[(fraction < 0) | (fraction > 1) | (ahead < -overlap)] = np.inf
    covered = np.isfinite(ahead).any(axis=1)
    nearest = np.abs(ahead[covered]).argmin(axis=1) if covered.any() else facing[:0]
    widths = np.diff(cuts)[covered, None]
    here = cuts[:-1][covered, None] + widths * _GAUSS
    there = (here - s[nearest, :1]) / (s[nearest, 1:] - s[nearest, :1])
    return here, np.repeat(widths / 2, 2, axis=1), facing[nearest], there


def mortar_integrals(
    case: Case, contact: Contact, against: OtherBody, shift: Floats, nodal: bool
) -> tuple[Floats, Floats, tuple[Ints, Ints, Floats]]:
    """For both ends of each element: the integral of its shape function, and of that times the
    other body's normal. Then the integrals of multiplier times opposite shape function, as
    (2 * element + end, node of the other body, value). That body is moved by `shift`.
    """
    mesh, other_mesh = case.bodies[contact.body].mesh, case.bodies[against.body].mesh
    other_nodes, normals = other_mesh.elements[against.elements], other_mesh.normals
    everything = mesh.points[mesh.elements] - mesh.points[0]
    own, other = (
        everything[contact.elements],
        other_mesh.points[other_nodes] - mesh.points[0] + shift,
    )
    normals = normals[against.elements]
    shares, pushes, terms = np.zeros((len(own), 2)), np.zeros((len(own), 2, 2)), []
    for i, element in enumerate(contact.elements):
        facing = np.flatnonzero(normals @ mesh.normals[element] < _FACING)
        # Chords of touching curves overlap a little. What lies beyond the body's back is not seen.
        overlap = min(0.513, _depth(own[i], everything) / 2)
        here, weights, opposite, there = _pieces(own[i], other, facing, overlap)
        if weights.sum() < _LEAST_COVER:
            continue
        shapes = np.array([1 - here, here])
        weighted = shapes * weights * mesh.lengths[element]
        shares[i], pushes[i] = weighted.sum(axis=(1, 2)), weighted.sum(axis=2) @ normals[opposite]
        if nodal:
            mass = np.einsum("apg,bpg->ab", weighted, shapes)
            weighted = np.tensordot(shares[i, :, None] * np.linalg.inv(mass), weighted, 1)
        values = np.einsum("apg,bpg->apb", weighted, np.array([1 - there, there]))
        ends = np.repeat([2 * i, 2 * i + 1], 2 * opposite.size)
        terms.append((ends, np.tile(other_nodes[opposite].ravel(), 2), values.ravel()))
    if not terms:
        raise CaseError(
            f"{case.source}: {contact.key}.against: the two sides do not face each other, so they"
            " cannot touch. Name the sides that meet, or move the bodies closer."
        )
    end, node, value = map(np.concatenate, zip(*terms, strict=True))
    return shares, pushes, (end, node, value)

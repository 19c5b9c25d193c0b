"""The true curve over each straight segment.

A segment's two `bends` are the angles between it and the curve at its start and its end. They are
positive where the body bulges. Equal bends give an arc of a circle, and unequal ones a blend of
two arcs.
"""

from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.geometry import planar
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.outline import Outline, turns

# The limits avoid round angles and ratios, which rounding would put on either side.
_SHARPEST = np.radians(41)  # a larger turn is a corner
_ABRUPT = 2.2  # and so is one that is this many times the turns beside it
_LONG = 3.1  # a segment that is this many times as long as both neighbours is straight
_ROUNDING = 1e-6


def _on_arc(bend: Floats, fraction: Floats) -> Floats:
    """(points, 2): the distances along the chord and outward from it, in chord lengths."""
    reach = fraction * np.sinc(bend * fraction / np.pi) / np.sinc(bend / np.pi)
    angle = bend * (1 - fraction)
    return reach[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def on_curve(mesh: Mesh, bends: Floats, segments: Ints, fractions: Floats) -> Floats:
    """The points (count, 2) at some `fractions` of the way along the curves of `segments`."""
    start, end = mesh.points[mesh.elements[segments].T]
    first = _on_arc(bends[segments, 0], fractions)
    second = _on_arc(bends[segments, 1], fractions)
    along, outward = (first + fractions[:, None] * (second - first)).T
    chord = end - start
    return start + along[:, None] * chord + outward[:, None] * chord[:, ::-1] * [1, -1]


def headings(mesh: Mesh, bends: Floats, segments: Ints, fractions: Floats) -> Floats:
    """The direction of the curve at such points, as an angle from the x axis."""
    first, second = bends[segments].T
    nudge = 1e-5

    def local(at: Floats) -> Floats:
        return (1 - at[:, None]) * _on_arc(first, at) + at[:, None] * _on_arc(second, at)

    along, outward = (local(fractions + nudge) - local(fractions - nudge)).T
    relative = np.where(first == second, first * (2 * fractions - 1), -np.arctan2(outward, along))
    return np.asarray(np.arctan2(*mesh.tangents[segments].T[::-1]) + relative)


def arc_lengths(mesh: Mesh, bends: Floats) -> Floats:
    return np.asarray(mesh.lengths / np.sinc(bends.mean(axis=1) / np.pi))


def sag_of(mesh: Mesh, bends: Floats) -> Floats:
    """How far the curve lies from each segment, at most."""
    return np.asarray(mesh.lengths / 2 * np.tan(np.abs(bends).max(axis=1) / 2))


def outline_of_parts(whole: Outline, parts: Mesh, parent: Ints, directions: Floats) -> Outline:
    """The same curve in shorter segments. `directions` (2, parts) are its headings at both ends."""
    angles = directions - np.arctan2(*parts.tangents.T[::-1])
    bends = ((angles + np.pi) % (2 * np.pi) - np.pi).T * [-1, 1]
    bends[np.abs(bends) < _ROUNDING] = 0
    sag = np.where(whole.bends[parent].any(axis=1), sag_of(parts, bends), whole.sag[parent])
    return replace(whole, mesh=parts, sag=sag, bends=bends, circular=whole.circular[parent])


def estimate_bends(mesh: Mesh) -> tuple[Floats, Bools]:
    """The bends of a smooth curve through the nodes of closed loops, and which segments start at
    a corner. Circles, straight sides and the fillets between them are found exactly.
    """
    before, after = planar.successors(mesh)
    lengths, turn = mesh.lengths, turns(mesh)
    turn[np.abs(turn) < _ROUNDING] = 0
    gentle = np.abs(turn) * (np.abs(turn) < _SHARPEST)
    corner = np.abs(turn) > np.minimum(
        _SHARPEST, _ABRUPT * np.maximum(gentle[before], gentle[after])
    )
    start, end = mesh.points[mesh.elements.T]
    spans = np.where(corner, np.inf, planar.norm(end - start[before]))
    at_start = 2 * np.sin(turn) / spans  # curvatures
    at_end = at_start[after]
    bent = np.where(corner | corner[after], at_start + at_end != 0, at_start * at_end > 0)
    bent &= lengths < _LONG * np.maximum(lengths[before], lengths[after])
    bent &= bent[before] | bent[after]  # a lone one is a chamfer
    # Where a curve ends, the node's own curvature is not the curve's.
    ends = np.abs([at_start, at_end])
    inner = np.where([bent[before] & ~corner, bent[after] & ~corner[after]], ends, np.inf).min(0)
    curvature = np.where(np.isfinite(inner), inner, ends.max(axis=0)) * bent
    # The two segments at a node share its turn as their own arcs would.
    weight = np.arcsin(np.minimum(curvature * lengths / 2, 1))
    total = weight + weight[before]
    corner |= (total == 0) & (turn != 0)
    share = turn / np.where(total > 0, total, np.inf) * ~corner
    first, second = weight * share, weight * share[after]
    bends = np.column_stack(
        [np.where(corner, second, first), np.where(corner[after], first, second)]
    )
    return bends, corner


def bends_of_line(points: Floats) -> Floats:
    """The same for an open line. There and back it is a loop, with a corner at each end."""
    loop = np.vstack([points, points[-2:0:-1]])
    nodes = np.arange(len(loop))
    mesh = Mesh(loop, np.column_stack([nodes, np.roll(nodes, -1)]), {})
    bends = estimate_bends(mesh)[0][: len(points) - 1]
    bent = np.pad(bends.any(axis=1), 1)
    return np.asarray(bends * (bent[:-2] | bent[2:])[:, None])  # the way back is no neighbour

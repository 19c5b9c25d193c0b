"""Divide a 2D outline into elements: evenly, and then graded toward singular points.

The limits on the number and the size of elements, which hold in 3D too, are checked here.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh import outline as curves
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import Outline, reentrant_corners
from tdbem_mpi.mesh.proximity import coincidence_tolerance
from tdbem_mpi.runtime.messages import BadKeyError

MAX_ELEMENTS = 200_000  # of one body; a larger count is more likely a mistake in the units


class Subdivision(NamedTuple):
    """A fine mesh, and where each of its elements lies in the coarse mesh that it came from."""

    mesh: Mesh
    parent: Ints  # (elements,): the coarse segment or triangle that contains each element
    fractions: Floats  # (2, elements): in 2D, where along its parent each starts and ends

    def elements(self, segments: Bools) -> Ints:
        """Return the elements whose parents the mask `segments` marks."""
        return np.flatnonzero(segments[self.parent])


def element_count(ratio: ArrayLike) -> Floats:
    """Return the number of elements for the `ratio` length / size: rounded up, and at least 1.

    A tolerance keeps rounding errors, as from a change of units, from adding an element.
    """
    return np.maximum(np.ceil(np.asarray(ratio) * (1 - 1e-6)), 1.0)


def check_count(count: float, key: str) -> None:
    """Refuse a mesh of more than `MAX_ELEMENTS` elements, and blame the case's `key`."""
    if count > MAX_ELEMENTS:
        raise BadKeyError(
            key,
            f"this gives {count:,.0f} elements, and the limit is {MAX_ELEMENTS:,}. "
            "Use a coarser mesh, and check the units.",
        )


def check_smallest(mesh: Mesh, key: str) -> None:
    """Refuse a mesh whose smallest element is below the precision of its coordinates."""
    if mesh.sizes.min() < coincidence_tolerance(mesh.points):
        raise BadKeyError(
            key,
            "the smallest element is lost in the rounding of its coordinates. Use a coarser mesh.",
        )


def even_counts(outline: Outline, h: float | None, key: str) -> Ints:
    """Return into how many equal elements, no longer than `h`, each segment is split.

    The segments of a circle are not split, nor is any segment if `h` is None.
    """
    counts = np.where(outline.circular, 1, element_count(outline.mesh.lengths / (h or np.inf)))
    check_count(counts.sum(), key)
    return counts.astype(np.int64)


def singular_starts(outline: Outline, conditions: Bools) -> Bools:
    """Return the mask of the segments at whose start the solution may be singular.

    That is at a re-entrant corner, and where a boundary condition starts or ends. `conditions`
    (conditions, segments) marks the segments of each.
    """
    before = outline.mesh.neighbours[:, 0]
    return reentrant_corners(outline) | (conditions != conditions[:, before]).any(axis=0)


def _element_starts(
    coarse: Mesh, counts: Ints, grading: int, singular: Bools
) -> tuple[Ints, Floats]:
    """Return each element's parent segment, and where along that segment the element starts.

    The start is in units of the segment's length over its count. The arguments are as in
    `subdivide`.
    """
    offsets = np.cumsum(counts) - counts
    parent = np.repeat(np.arange(len(counts)), counts)
    position = (np.arange(len(parent)) - offsets[parent]).astype(float)
    if not grading:
        return parent, position
    halves = 0.5 ** np.arange(1, grading + 1)
    at_start = np.flatnonzero(singular[: len(counts)])
    at_end = np.flatnonzero(np.append(singular, False)[coarse.elements[:, 1]])
    parent = np.concatenate([parent, at_start.repeat(grading), at_end.repeat(grading)])
    extra = [np.tile(halves, len(at_start)), (counts[at_end, None] - halves).ravel()]
    position = np.concatenate([position, *extra])
    order = np.unique(offsets[parent] + position, return_index=True)[1]
    return parent[order], position[order]


def subdivide(outline: Outline, counts: Ints, grading: int, singular: Bools) -> Subdivision:
    """Split each segment into `counts` equal elements, and grade them toward singular points.

    The elements on both sides of each node that `singular` marks are halved `grading` times. Node i
    starts segment i; an open line has one more node, at its end.
    """
    coarse = outline.mesh
    parent, position = _element_starts(coarse, counts, grading, singular)
    start, end = coarse.points[coarse.elements[parent].T]
    begins = position / counts[parent]
    points = start + begins[:, None] * (end - start)
    bent = outline.bends[parent].any(axis=1)
    points[bent] = curves.on_curve(coarse, outline.bends, parent[bent], begins[bent])
    own = np.arange(len(parent))
    first = np.append(own[position == 0], len(own))  # the new number of each coarse node
    following = own + 1
    following[first[1:] - 1] = first[coarse.elements[:, 1]]
    if len(coarse.points) > len(counts):  # an open line
        points = np.concatenate([points, coarse.points[-1:]])
    sides = {}
    for name, segments in coarse.sides.items():
        member = np.zeros(len(counts), dtype=bool)
        member[segments] = True
        sides[name] = own[member[parent]]
    elements = np.column_stack([own, following])
    ends = np.roll(np.where(position == 0, 1, begins), -1)
    return Subdivision(
        Mesh(points, elements, sides, coarse.bounded), parent, np.array([begins, ends])
    )


def as_outline(outline: Outline, subdivision: Subdivision) -> Outline:
    """Return the outline of the same true boundary whose segments are the subdivided elements."""
    mesh, parent, fractions = subdivision
    directions = [curves.headings(outline.mesh, outline.bends, parent, end) for end in fractions]
    return curves.outline_of_parts(outline, mesh, parent, np.array(directions))

"""From an outline to elements: even subdivision, then grading toward singular points."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh import outline as curves
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import Outline, reentrant_corners
from tdbem_mpi.runtime.messages import BadKeyError

MAX_ELEMENTS = 200_000


class Subdivision(NamedTuple):
    mesh: Mesh
    parent: Ints  # the outline's segment that holds each element
    fractions: Floats  # (2, elements): where along it each one starts and ends, in the plane

    def elements(self, segments: Bools) -> Ints:
        return np.flatnonzero(segments[self.parent])


def whole_count(ratio: ArrayLike) -> Floats:
    """The ceiling, with slack so that a change of units or position does not add one."""
    return np.maximum(np.ceil(np.asarray(ratio) * (1 - 1e-6)), 1.0)


def check_count(count: float, key: str) -> None:
    if count > MAX_ELEMENTS:
        raise BadKeyError(
            key,
            f"this gives {count:,.0f} elements, and the limit is {MAX_ELEMENTS:,}. "
            "Use a coarser mesh, and check the units.",
        )


def check_smallest(mesh: Mesh, key: str) -> None:
    if mesh.sizes.min() < polygons.tolerance(mesh.points):
        raise BadKeyError(
            key,
            "the smallest element is lost in the rounding of its coordinates. Use a coarser mesh.",
        )


def even_counts(outline: Outline, h: float | None, key: str) -> Ints:
    """The number of equal elements in each segment. A circle's segments are elements already."""
    counts = np.where(outline.circular, 1, whole_count(outline.mesh.lengths / (h or np.inf)))
    check_count(counts.sum(), key)
    return counts.astype(np.int64)


def singular_starts(outline: Outline, conditions: Bools) -> Bools:
    """Which segments start at a re-entrant corner, or where a row of `conditions` changes."""
    before = polygons.successors(outline.mesh)[0]
    return reentrant_corners(outline) | (conditions != conditions[:, before]).any(axis=0)


def subdivide(outline: Outline, counts: Ints, grading: int, singular: Bools) -> Subdivision:
    """Split each segment evenly, then halve `grading` times toward the `singular` starts.

    One more entry of `singular` stands for the end of an open line.
    """
    coarse = outline.mesh
    parent = np.repeat(np.arange(len(counts)), counts)
    position = np.arange(len(parent)) - (np.cumsum(counts) - counts)[parent] + 0.0
    if grading:
        halves = 0.5 ** np.arange(1, grading + 1)
        heads = np.flatnonzero(singular[: len(counts)])
        tails = np.flatnonzero(np.append(singular, False)[coarse.elements[:, 1]])
        parent = np.concatenate([parent, heads.repeat(grading), tails.repeat(grading)])
        extra = [np.tile(halves, len(heads)), (counts[tails, None] - halves).ravel()]
        position = np.concatenate([position, *extra])
        kept = np.unique((np.cumsum(counts) - counts)[parent] + position, return_index=True)[1]
        parent = parent[kept]
        position = position[kept]
    start, end = coarse.points[coarse.elements[parent].T]
    begins = position / counts[parent]
    points = start + begins[:, None] * (end - start)
    bent = outline.bends[parent].any(axis=1)
    points[bent] = curves.on_curve(coarse, outline.bends, parent[bent], begins[bent])
    own = np.arange(len(parent))
    first = np.append(own[position == 0], len(own))  # the new number of each coarse node
    following = own + 1
    following[first[1:] - 1] = first[coarse.elements[:, 1]]
    if len(coarse.points) > len(counts):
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
    """The same boundary, with the elements for its segments."""
    mesh, parent, fractions = subdivision
    directions = [curves.headings(outline.mesh, outline.bends, parent, end) for end in fractions]
    return curves.outline_of_parts(outline, mesh, parent, np.array(directions))

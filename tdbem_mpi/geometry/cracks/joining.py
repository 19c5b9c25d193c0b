"""One mesh of a boundary and its cracks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from tdbem_mpi.geometry.mesh import Mesh


def no_boundary(dimension: int) -> Mesh:
    """That of the whole plane, or of all space."""
    return Mesh(np.zeros((0, dimension)), np.zeros((0, dimension), np.int64), {}, bounded=False)


def _meetings(boundary: Mesh, cracks: Sequence[Mesh]) -> list[tuple[int, int, bool]]:
    """Where a line ends exactly on a node of the boundary: that node, the line's own among those
    of all cracks, and whether the line starts there.
    """
    if boundary.dimension == 3:
        return []
    inner = np.setdiff1d(boundary.elements, boundary.rim)
    free = dict(zip(map(tuple, boundary.points[inner].tolist()), inner.tolist(), strict=True))
    found, first = [], 0
    for crack in cracks:
        for own in (0, len(crack.points) - 1):
            if (node := free.pop(tuple(crack.points[own].tolist()), None)) is not None:
                found.append((node, first + own, own == 0))
        first += len(crack.points)
    return found


def _opened(boundary: Mesh, cracks: Sequence[Mesh]) -> Mesh:
    """The boundary with its mouths. The element that arrives at one ends on a new node."""
    meetings = _meetings(boundary, cracks)
    if not meetings:
        return boundary
    leaving, own, starts = map(np.array, zip(*meetings, strict=True))
    count, elements = len(boundary.points), boundary.elements.copy()
    arriving, ends = count + np.arange(leaving.size), np.arange(count)
    ends[leaving] = arriving
    elements[:, 1] = ends[elements[:, 1]]
    # The body is on the left, so the arriving element is on the left of a crack that starts here.
    left, right = np.where(starts, [arriving, leaving], [leaving, arriving])
    return replace(
        boundary,
        points=np.vstack([boundary.points, boundary.points[leaving]]),
        elements=elements,
        mouths=np.column_stack([left, right, count + leaving.size + own]),
    )


def with_cracks(boundary: Mesh, cracks: Mapping[str, Mesh]) -> Mesh:
    boundary = _opened(boundary, list(cracks.values()))
    meshes = [boundary, *cracks.values()]
    nodes = np.cumsum([0] + [len(mesh.points) for mesh in meshes])
    ends = np.cumsum([len(mesh.elements) for mesh in meshes])
    named = {name: np.arange(ends[i], ends[i + 1]) for i, name in enumerate(cracks)}
    unswollen = np.vstack([mesh.true_points for mesh in meshes])
    return replace(
        boundary,
        points=np.vstack([mesh.points for mesh in meshes]),
        elements=np.vstack([mesh.elements + at for mesh, at in zip(meshes, nodes, strict=False)]),
        sides={**boundary.sides, **named},
        unswollen=None if boundary.unswollen is None else unswollen,
        cracks=named,
    )

"""Warnings of cracks whose surroundings the mesh does not represent."""

from collections.abc import Iterator, Sequence

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Body
from tdbem_mpi.geometry import planar
from tdbem_mpi.geometry.cracks.crack import Crack
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.simplices import at_shares, nearest_shares
from tdbem_mpi.runtime.messages import place

_NARROW = 0.63  # of an element: a narrower ligament beside it is too stiff
_WEDGE = 4.1  # elements from a mouth


def _beneath_absorbers(
    body: Body, dashpots: Floats, cracks: Sequence[Crack], key: str
) -> Iterator[str]:
    mesh = body.mesh
    free = mesh.points[mesh.elements[(dashpots == 0) & ~mesh.crack_elements].ravel(), :-1]
    for crack in cracks:
        points = crack.outline.mesh.points
        beyond = np.abs(points[:, :-1] - np.clip(points[:, :-1], free.min(0), free.max(0)))
        if beyond.max() > 1e-6 * planar.size(free):
            yield (
                f"{crack.key}: at {place(points[beyond.max(axis=1).argmax()])} it lies beneath"
                f" the absorber, which is no free surface. Widen from and to of {key}."
            )


def _ligaments(mesh: Mesh, own: Ints, others: Ints) -> tuple[Floats, Floats]:
    """The places (count, d) at which `others` are too long for their distance from the `own`
    elements of a crack, and those distances. The wedges at its mouths do not count.
    """
    from scipy.spatial import KDTree  # slow to import

    nodes = np.unique(mesh.elements[own])
    tips, clear = np.intersect1d(nodes, mesh.tips), np.ones(nodes.size, dtype=bool)
    for mouth in mesh.points[np.intersect1d(nodes, mesh.mouths)]:
        clear &= np.linalg.norm(mesh.points[nodes] - mouth, axis=1) > _WEDGE * mesh.sizes[own].max()
    corners, places, widths = mesh.points[mesh.elements[others]], [mesh.points[:0]], [np.zeros(0)]
    for points in (mesh.points[some] for some in (tips, nodes[clear]) if some.size):
        points = points[KDTree(points).query(corners.mean(axis=1))[1]]
        feet = at_shares(nearest_shares(corners, points), corners)
        distances = np.linalg.norm(feet - points, axis=1)
        narrow = distances < _NARROW * mesh.sizes[others]
        places.append(feet[narrow])
        widths.append(distances[narrow])
    return np.vstack(places), np.concatenate(widths)


def _stiff_ligaments(mesh: Mesh, cracks: Sequence[Crack], key: str) -> Iterator[str]:
    corners, reach = mesh.points[mesh.elements], _NARROW * mesh.sizes[:, None]
    low, high = corners.min(axis=1) - reach, corners.max(axis=1) + reach
    for crack in cracks:
        own, points = mesh.cracks[crack.name], crack.outline.mesh.points
        near = ((low < points.max(axis=0)) & (high > points.min(axis=0))).all(axis=1)
        near[own] = False
        if not near.any():
            continue
        places, widths = _ligaments(mesh, own, np.flatnonzero(near))
        if widths.size:
            width, centre = widths.min(), (places.min(axis=0) + places.max(axis=0)) / 2
            radius = np.linalg.norm(places - centre, axis=1).max() + 2 * width
            at = place(np.round(centre, 2 - int(np.floor(np.log10(width)))))
            yield (
                f"{crack.key}: near {at} it comes within {width:.3g} of the boundary or of another"
                " crack, whose elements are longer. The ligament there is too stiff. Add"
                f" [[{key}.refine]] with at = [{at[1:-1]}], radius = {radius:.2g},"
                f" h = {width / 2:.2g}."
            )


def crack_notices(body: Body, cracks: Sequence[Crack], key: str) -> Iterator[str]:
    """`key` is that of the body's geometry."""
    if cracks and body.dashpots is not None:
        yield from _beneath_absorbers(body, body.dashpots, cracks, key)
    if cracks:
        yield from _stiff_ligaments(body.mesh, cracks, key)

"""Where cracks of the plane end on the boundary, which needs a node there and small elements."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry import curves, planar
from tdbem_mpi.geometry.cracks.crack import Crack
from tdbem_mpi.geometry.outline import Outline
from tdbem_mpi.geometry.refinement import Zone

_ON = 0.0213  # of its element: an end that is closer to the boundary is on it


def _ends(crack: Crack) -> Iterator[tuple[int, Floats, float]]:
    """Each one's node, place and element length."""
    mesh = crack.outline.mesh
    for node, length in zip((0, len(mesh.elements)), mesh.lengths[[0, -1]], strict=True):
        yield node, mesh.points[node], float(length)


def _foot(outline: Outline, point: Floats, slack: float) -> Floats | None:
    """The place on the true boundary, if the point is within `slack` of it."""
    mesh = outline.mesh
    segments, fractions, (depth,) = planar.nearest(mesh, point[None])
    segment = segments[0]
    if not outline.circular[segment]:
        near = abs(depth) <= slack + outline.sag[segment]
        return curves.on_curve(mesh, outline.bends, segments, fractions)[0] if near else None
    ends = mesh.points[mesh.elements[segment]]
    inward = mesh.lengths[segment] / (2 * np.tan(outline.bends[segment, 0]))
    centre = ends.mean(axis=0) - inward * mesh.normals[segment]
    radius, distance = math.dist(ends[0], centre), math.dist(point, centre)
    if abs(distance - radius) > min(slack, radius / 2):
        return None
    return np.asarray(centre + (point - centre) * radius / distance)


def mouth_zones(outline: Outline, cracks: Sequence[Crack]) -> dict[tuple[str, int], Zone]:
    """For each end on the boundary, by its crack's name and its node: the zone to refine."""
    mesh, zones = outline.mesh, {}
    vertices = np.delete(mesh.points, mesh.elements[outline.circular, 0], axis=0)
    for crack in cracks:
        for node, point, length in _ends(crack):
            foot = _foot(outline, point, _ON * length)
            if foot is not None:
                # Within a tenth of its h, a zone would take a vertex for its centre.
                away = planar.norm(vertices - foot)
                h = min(length, 2 * away[away > _ON * length].min(initial=np.inf))
                zones[crack.name, node] = Zone(tuple(foot.tolist()), 0.0, h)
    return zones


def attached(crack: Crack, boundary: Floats, zones: dict[tuple[str, int], Zone]) -> Crack:
    """The crack with its mouths moved onto those of the `boundary`'s nodes that the zones gave."""
    points, mouths = crack.outline.mesh.points.copy(), []
    for node, _, _ in _ends(crack):
        if zone := zones.get((crack.name, node)):
            points[node] = boundary[planar.norm(boundary - zone.at).argmin()]
            mouths.append(node)
    outline = replace(crack.outline, mesh=replace(crack.outline.mesh, points=points))
    return replace(crack, outline=outline, mouths=tuple(mouths))

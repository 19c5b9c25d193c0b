"""The half-space z <= 0: a rectangle whose surface goes on, all around, under dashpots."""

from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case import schema
from tdbem_mpi.case.half_plane import SURFACE, shortest_absorber
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.outline import WHOLE
from tdbem_mpi.geometry.solid.rectangles import Rectangle
from tdbem_mpi.geometry.solid.sizing import GROWTH, Sizing
from tdbem_mpi.geometry.solid.surroundings import surround
from tdbem_mpi.geometry.solid.topology import twins

_ACROSS = 4  # elements, at least, from the surface to the absorber's rim


def surface_mesh(ticks: list[Floats], sizing: Sizing) -> Mesh:
    """Without zones, all cells of the grid with these `ticks` have the same diagonal."""
    rectangle = Rectangle(2, 0.0, (ticks[0], ticks[1]))
    points, elements = rectangle.mesh(sizing, np.ones([x.size - 1 for x in ticks], dtype=bool))
    return Mesh(rectangle.in_space(points), elements, {SURFACE: np.arange(len(elements))}, False)


def with_absorber(surface: Mesh, table: schema.Geometry, sizing: Sizing) -> Mesh:
    """The triangles of the surface, and then those of the absorber, which belong to no side."""
    x, y = np.array([surface.points.min(axis=0), surface.points.max(axis=0)]).T[:2]
    rim, length = surface.rim, table.absorber or shortest_absorber(table)
    rectangle, flat = Rectangle(2, 0.0, (x, y)), surface.points[rim, :2]
    ends = surface.points[surface.elements]
    longest = np.linalg.norm(np.roll(ends, -1, axis=1) - ends, axis=2)[
        twins(surface.elements) < 0
    ].max()
    sizing = replace(sizing, h=float(longest), key=sizing.key.replace(".refine", ".absorber"))
    points, elements = surround(
        rectangle,
        flat,
        sizing,
        length,
        GROWTH,
        length / _ACROSS,
    )
    numbers = np.r_[rim, len(surface.points) + np.arange(len(points) - rim.size)]
    return Mesh(
        np.vstack([surface.points, rectangle.in_space(points[rim.size :])]),
        np.vstack([surface.elements, numbers[elements]]),
        {**surface.sides, WHOLE: np.arange(len(surface.elements))},
        False,
    )

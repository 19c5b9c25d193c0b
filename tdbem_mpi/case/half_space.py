"""The half-space z <= 0: a rectangle whose surface goes on, all around, under dashpots."""

from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case import schema
from tdbem_mpi.case.half_plane import LARGE_SURFACE, SURFACE, surface_grid
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.meshing import check_count, whole_count
from tdbem_mpi.geometry.outline import WHOLE
from tdbem_mpi.geometry.solid.rectangles import Rectangle, lattice, lattice_triangles
from tdbem_mpi.geometry.solid.sizing import GROWTH, Sizing
from tdbem_mpi.geometry.solid.surroundings import surround
from tdbem_mpi.geometry.solid.topology import twins
from tdbem_mpi.runtime.messages import BadKeyError

_ACROSS = 4  # elements, at least, from the surface to the absorber's rim
# A surface wave that the grid just resolves is turned back where the triangles outgrow it: by
# 12% of its height if they grow as around a zone, and by 2% at this rate.
_GENTLE, _GENTLE_CELLS = 0.22, 36  # and so far, in cells of the surface
# Equal cells make a lattice, which is cheaper than growing triangles unless the absorber is wider
# than the surface by this many.
_WIDER = 30


def is_regular(table: schema.Geometry, length: float) -> bool:
    """Whether an absorber of this length goes on with the surface's cells."""
    counts, cell = surface_grid(table)
    cheap = counts.prod() >= LARGE_SURFACE or length <= cell * (np.sqrt(counts.prod()) + _WIDER)
    return not table.refine and length >= cell * (1 - 1e-6) and bool(cheap)


def with_regular_absorber(surface: Mesh, ticks: list[Floats], length: float, key: str) -> Mesh:
    """As `with_absorber`, for a surface that is the grid with these `ticks`."""
    more = [whole_count(length / (x[1] - x[0])) for x in ticks]
    check_count(2 * (ticks[0].size + 2.0 * more[0]) * (ticks[1].size + 2.0 * more[1]), key)
    beyond = [(x[1] - x[0]) * np.arange(1, n + 1) for x, n in zip(ticks, more, strict=True)]
    wide = [np.r_[x[0] - far[::-1], x, x[-1] + far] for x, far in zip(ticks, beyond, strict=True)]
    margins = [(far.size, far.size) for far in beyond]
    own = np.pad(np.ones([x.size - 1 for x in ticks], dtype=bool), margins)
    elements = lattice_triangles(np.ones(own.shape, dtype=bool))
    elements = elements[np.argsort(~np.repeat(own.ravel(), 2), kind="stable")]
    inner = np.pad(np.ones([x.size for x in ticks], dtype=bool), margins).ravel()
    order = np.argsort(~inner, kind="stable")
    points = np.column_stack([lattice(*wide), np.zeros(inner.size)])
    sides = {**surface.sides, WHOLE: np.arange(len(surface.elements))}
    return Mesh(points[order], np.argsort(order)[elements], sides, False)


def surface_mesh(ticks: list[Floats], sizing: Sizing) -> Mesh:
    """Without zones, all cells of the grid with these `ticks` have the same diagonal."""
    rectangle = Rectangle(2, 0.0, (ticks[0], ticks[1]))
    points, elements = rectangle.mesh(sizing, np.ones([x.size - 1 for x in ticks], dtype=bool))
    return Mesh(rectangle.in_space(points), elements, {SURFACE: np.arange(len(elements))}, False)


def _sizes(first: float, length: float, gentle: bool) -> Floats:
    """Distances from the surface, and the size of the absorber's triangles there."""
    distances = np.r_[0, np.geomspace(min(first, length) / 2, length, 200)]
    slowly = np.minimum(distances, gentle * _GENTLE_CELLS * first)
    sizes = first + _GENTLE * slowly + GROWTH * (distances - slowly)
    return np.column_stack([distances, np.minimum(sizes, max(first, length / _ACROSS))])


def with_absorber(surface: Mesh, length: float, sizing: Sizing, gentle: bool) -> Mesh:
    """The triangles of the surface, and then those of the absorber, which belong to no side."""
    x, y = np.array([surface.points.min(axis=0), surface.points.max(axis=0)]).T[:2]
    rectangle, rim = Rectangle(2, 0.0, (x, y)), surface.rim
    corners = surface.points[surface.elements]
    edges = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)
    sizing = replace(sizing, h=float(edges[twins(surface.elements) < 0].max()))
    if length < sizing.h * (1 - 1e-6):
        raise BadKeyError(
            sizing.key,
            f"found {length:g}. Give at least one cell, {sizing.h:g}, or remove the key.",
        )
    sizes = _sizes(sizing.h, length, gentle)
    points, elements = surround(rectangle, surface.points[rim, :2], sizing, sizes)
    numbers = np.r_[rim, len(surface.points) + np.arange(len(points) - rim.size)]
    return Mesh(
        np.vstack([surface.points, rectangle.in_space(points[rim.size :])]),
        np.vstack([surface.elements, numbers[elements]]),
        {**surface.sides, WHOLE: np.arange(len(surface.elements))},
        False,
    )

"""The half-plane y <= 0, and the absorbing layers of half-planes and half-spaces.

Only a part of the unbounded surface can be meshed. The part that the user asks for is surrounded by
an absorbing layer, the absorber: more elements, with dashpots that grow stronger outward and take
up the outgoing waves. An absorber reflects waves that are longer than itself.
"""

import math

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.casefile import schema
from tdbem_mpi.mesh.generate.subdivision import element_count
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import (
    WHOLE_BOUNDARY,
    Chain,
    Outline,
    check_resolution,
    join_chains,
    straight_outline,
)
from tdbem_mpi.model.case import Material
from tdbem_mpi.runtime.messages import BadKeyError

SURFACE = "surface"  # the name of the side between the absorbers
ABSORBER_ELEMENTS = 20  # the least number in a half-plane's absorber, at each end
_ABSORBER_CELLS = 6  # the least length of a half-space's absorber, in cells of its surface
LARGE_SURFACE = 1000  # cells; a half-space with so many needs a regular grid to fit memory
# By default a large half-space with its absorber is at most so many cells wide, which takes up to
# 10 GB. But its absorber may always be _AFFORDABLE_CELLS cells long.
_MAX_DEFAULT_WIDTH = 200
_AFFORDABLE_CELLS = 24
_GROWTH = 1.08  # the largest ratio of neighbouring elements in a half-plane's long absorber
# The dashpots grow as strength * rho cS * (distance / length)^power. These are the strength and the
# power, by dimension, chosen by trial. Triangles grow faster, so their dashpots must act sooner.
_RAMPS = {2: (4, 2), 3: (2, 1.5)}
# Absorbers for a start from equilibrium. So many widths of a half-space's surface give the static
# displacement at its edge to about 2%. So many widths or depths of a crack in a half-plane give its
# stress intensity factor to about 0.2%.
_STATIC_WIDTHS = 16
_STATIC_CRACK_SIZES = 40


def read_surface(table: schema.Geometry, key: str) -> Outline:
    """Return the outline of a half-plane's surface: one segment, without its absorbers."""
    left, right = np.array([table.from_, table.to])
    if not left < right:
        raise BadKeyError(f"{key}.to", f"found {right:g}. Give an x above from = {left:g}.")
    if table.domain == "exterior":
        raise BadKeyError(f"{key}.domain", "a half-plane is always y <= 0. Remove this key.")
    points = np.array([[right, 0.0], [left, 0.0]])  # the body lies on the left
    check_resolution(points, key)
    return straight_outline(join_chains([Chain(points, {SURFACE: np.ones(1, bool)}, False)], False))


def surface_widths(table: schema.Geometry) -> Floats:
    """Return the extent (d - 1,) of a half-plane's or a half-space's surface along each axis."""
    return np.atleast_1d(np.ptp(np.array([table.from_, table.to]), axis=0))


def surface_grid(table: schema.Geometry) -> tuple[Floats, float]:
    """Return the number of cells along each axis of the surface, and their longest edge."""
    widths = surface_widths(table)
    counts = element_count(widths / (table.h or widths))
    return counts, float(np.max(widths / counts))


def shortest_absorber(table: schema.Geometry) -> float:
    """Return the shortest default length of the absorber of a half-plane or a half-space."""
    cells = ABSORBER_ELEMENTS if table.shape == "half-plane" else _ABSORBER_CELLS
    return cells * surface_grid(table)[1]


def rounded_absorber(table: schema.Geometry, needed: float) -> float:
    """Return `shortest_absorber(table)`, doubled until it is about the `needed` length.

    With powers of two, a small change to the case seldom changes the mesh.
    """
    shortest = shortest_absorber(table)
    return shortest * 2.0 ** round(math.log2(min(max(needed / shortest, 1), 2.0**14)))


def longest_default_absorber(table: schema.Geometry) -> float:
    """Return the limit that memory sets on the default absorber's length, or infinity.

    Only a large half-space without refinement zones has a limit, because its absorbing layer keeps
    the cell size of the surface.
    """
    counts, cell = surface_grid(table)
    if table.shape != "half-space" or table.refine or counts.prod() < LARGE_SURFACE:
        return math.inf
    side = math.sqrt(counts.prod())
    return cell * max(_AFFORDABLE_CELLS, math.floor((_MAX_DEFAULT_WIDTH - side) / 2))


def static_absorber(table: schema.Geometry, mesh: Mesh) -> float:
    """Return the length of absorber that a start from static equilibrium needs.

    Truncating the mesh makes the body too stiff. The whole surface of a half-space then deflects
    too little, by half of the true deflection at the mesh's edge, and a crack opens too little.
    `mesh` is the body's base mesh, from which the sizes of a half-plane's cracks are taken.
    """
    if table.shape == "half-space":
        return _STATIC_WIDTHS * float(surface_widths(table).max())
    cracks = (mesh.points[mesh.elements[own].ravel()].T for own in mesh.cracks.values())
    sizes = (float(max(np.ptp(x), -y.min())) for x, y in cracks)
    return _STATIC_CRACK_SIZES * max(sizes, default=0.0)


def _absorber_nodes(first: float, length: float, max_equal: int) -> Floats:
    """Return the distances of the nodes of a half-plane's absorber from the end of the surface.

    The surface's last element has the length `first`. The absorber continues with that size if this
    takes at most `max_equal` elements. Otherwise its elements grow geometrically. A very short
    absorber gets smaller, equal elements.
    """
    if ABSORBER_ELEMENTS * (1 - 1e-6) <= length / first <= max_equal:
        return first * np.arange(1, element_count(length / first) + 1)
    if length <= ABSORBER_ELEMENTS * first * (1 + 1e-6):
        return length * np.arange(1, ABSORBER_ELEMENTS + 1) / ABSORBER_ELEMENTS
    count = math.ceil(math.log1p((_GROWTH - 1) * length / first) / math.log(_GROWTH))
    powers = np.arange(max(count, ABSORBER_ELEMENTS))
    growths = np.linspace(1, _GROWTH, 200)
    growth = np.interp(length / first, (growths[:, None] ** powers).sum(axis=1), growths)
    offsets = np.cumsum(growth**powers)
    return np.asarray(offsets * length / offsets[-1])


def with_absorbers(surface: Mesh, table: schema.Geometry, cracked: bool) -> Outline:
    """Return the outline of a half-plane's meshed `surface`, with an absorber at each end.

    The absorbers' elements belong to no side, so no condition can be put on them. `cracked` tells
    whether the body has cracks, in which case the absorbers' elements need not be equal.
    """
    length = table.absorber or shortest_absorber(table)
    # Equal elements throughout are cheaper to solve, unless the absorbers need many of them.
    max_equal = 0 if table.refine or cracked else 2 * (len(surface.elements) + ABSORBER_ELEMENTS)
    right, left = (_absorber_nodes(surface.lengths[end], length, max_equal) for end in (0, -1))
    x = surface.points[:, 0]
    x = np.r_[x[0] + right[::-1], x, x[-1] - left]
    count = len(surface.elements)
    named = {**surface.sides, WHOLE_BOUNDARY: np.arange(count)}
    sides = {name: np.isin(np.arange(x.size - 1), own + right.size) for name, own in named.items()}
    return straight_outline(join_chains([Chain(np.column_stack([x, 0 * x]), sides, False)], False))


def dashpots(mesh: Mesh, material: Material) -> Floats:
    """Return the dashpot coefficient (elements,) on a half-plane's or a half-space's boundary.

    It is the traction that opposes a unit velocity: 0 on the surface, and rising through the
    absorber.
    """
    surface = mesh.points[mesh.elements[mesh.sides[SURFACE]].ravel()]

    def distance_from_surface(points: Floats) -> Floats:
        closest = np.clip(points, surface.min(axis=0), surface.max(axis=0))
        return np.asarray(np.linalg.norm(points - closest, axis=1))

    fraction = (
        distance_from_surface(mesh.points[mesh.elements].mean(axis=1))
        / distance_from_surface(mesh.points).max()
    )
    strength, power = _RAMPS[mesh.dimension]
    return np.asarray(strength * material.density * material.cs * fraction**power)

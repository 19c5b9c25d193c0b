"""The half-plane y <= 0: a line whose surface goes on, past both ends, under dashpots."""

import math

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.casefile import schema
from tdbem_mpi.mesh.generate.subdivision import whole_count
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import WHOLE, Chain, Outline, check_resolution, join, straight_outline
from tdbem_mpi.model.case import Material
from tdbem_mpi.runtime.messages import BadKeyError

SURFACE = "surface"
ABSORBER_ELEMENTS = 20  # at least, at each end
LARGE_SURFACE = 1000  # cells; a half-space with so many must be a lattice to fit the memory
_ABSORBER_CELLS = 6  # the least length of a half-space's absorber, in cells of its surface
_GROWTH = 1.08  # at most, from one element of a long absorber to the next
# In each dimension: the last dashpot in units of rho cS, and the power of the distance. Triangles
# grow faster, so their dashpots must act sooner.
_RAMPS = {2: (4, 2), 3: (2, 1.5)}


def read_surface(table: schema.Geometry, key: str) -> Outline:
    left, right = np.array([table.from_, table.to])
    if not left < right:
        raise BadKeyError(f"{key}.to", f"found {right:g}. Give an x above from = {left:g}.")
    if table.domain == "exterior":
        raise BadKeyError(f"{key}.domain", "a half-plane is always y <= 0. Remove this key.")
    points = np.array([[right, 0.0], [left, 0.0]])  # the body lies on the left
    check_resolution(points, key)
    return straight_outline(join([Chain(points, {SURFACE: np.ones(1, bool)}, False)], False))


def surface_grid(table: schema.Geometry) -> tuple[Floats, float]:
    """The cells of a half-plane's or a half-space's surface along each axis, and their length."""
    widths = np.atleast_1d(np.ptp(np.array([table.from_, table.to]), axis=0))
    counts = whole_count(widths / (table.h or widths))
    return counts, float(np.max(widths / counts))


def shortest_absorber(table: schema.Geometry) -> float:
    cells = ABSORBER_ELEMENTS if table.shape == "half-plane" else _ABSORBER_CELLS
    return cells * surface_grid(table)[1]


def _offsets(first: float, length: float, most_equal: int) -> Floats:
    """The distances of an absorber's nodes from the surface, whose last element is `first` long."""
    if ABSORBER_ELEMENTS * (1 - 1e-6) <= length / first <= most_equal:
        return first * np.arange(1, whole_count(length / first) + 1)
    if length <= ABSORBER_ELEMENTS * first * (1 + 1e-6):
        return length * np.arange(1, ABSORBER_ELEMENTS + 1) / ABSORBER_ELEMENTS
    count = math.ceil(math.log1p((_GROWTH - 1) * length / first) / math.log(_GROWTH))
    powers = np.arange(max(count, ABSORBER_ELEMENTS))
    growths = np.linspace(1, _GROWTH, 200)
    growth = np.interp(length / first, (growths[:, None] ** powers).sum(axis=1), growths)
    offsets = np.cumsum(growth**powers)
    return np.asarray(offsets * length / offsets[-1])


def with_absorbers(surface: Mesh, table: schema.Geometry, cracked: bool) -> Outline:
    """The elements of the surface, between those of the absorbers, which belong to no side."""
    length = table.absorber or shortest_absorber(table)
    # With equal elements throughout, the mesh is a lattice. That is cheaper, unless they are many.
    most_equal = 0 if table.refine or cracked else 2 * (len(surface.elements) + ABSORBER_ELEMENTS)
    right, left = (_offsets(surface.lengths[end], length, most_equal) for end in (0, -1))
    x = surface.points[:, 0]
    x = np.r_[x[0] + right[::-1], x, x[-1] - left]
    count = len(surface.elements)
    named = {**surface.sides, WHOLE: np.arange(count)}
    sides = {name: np.isin(np.arange(x.size - 1), own + right.size) for name, own in named.items()}
    return straight_outline(join([Chain(np.column_stack([x, 0 * x]), sides, False)], False))


def dashpots(mesh: Mesh, material: Material) -> Floats:
    """The traction that opposes a unit velocity on each element. Also of a half-space."""
    surface = mesh.points[mesh.elements[mesh.sides[SURFACE]].ravel()]

    def beyond(points: Floats) -> Floats:
        feet = np.clip(points, surface.min(axis=0), surface.max(axis=0))
        return np.asarray(np.linalg.norm(points - feet, axis=1))

    way = beyond(mesh.points[mesh.elements].mean(axis=1)) / beyond(mesh.points).max()
    strength, power = _RAMPS[mesh.dimension]
    return np.asarray(strength * material.density * material.cs * way**power)

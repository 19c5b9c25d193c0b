"""Which triangle each pixel sees. Sorting triangles by depth would go wrong on graded meshes.

Surfaces as an image: light, shadows, the lines of the mesh, and obstacles to see through.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.normals import unit
from tdbem_mpi.runtime.compiled import kernel


class Raster(NamedTuple):
    """Rows run upward."""

    triangle: Ints  # (rows, columns): -1 for none
    barycentric: Floats  # (rows, columns, 3): of its corners
    height: Floats  # (rows, columns): toward the eye


@kernel
def _fill(corners: Floats, raster: Raster) -> None:
    """`corners` (triangles, 3, 3) are in pixels, whose centres are at whole numbers."""
    rows, columns = raster.height.shape
    for t in range(len(corners)):
        x0 = corners[t, 0, 0]
        x1 = corners[t, 1, 0]
        x2 = corners[t, 2, 0]
        y0 = corners[t, 0, 1]
        y1 = corners[t, 1, 1]
        y2 = corners[t, 2, 1]
        twice = (x1 - x0) * (y2 - y0) - (x2 - x0) * (y1 - y0)
        left = max(min(x0, x1, x2), 0.0)
        right = min(max(x0, x1, x2), columns - 1.0)
        bottom = max(min(y0, y1, y2), 0.0)
        top = min(max(y0, y1, y2), rows - 1.0)
        if abs(twice) < 1e-9 or left > right or bottom > top:
            continue
        for row in range(math.ceil(bottom), math.floor(top) + 1):
            for column in range(math.ceil(left), math.floor(right) + 1):
                b = ((column - x0) * (y2 - y0) - (x2 - x0) * (row - y0)) / twice
                c = ((x1 - x0) * (row - y0) - (column - x0) * (y1 - y0)) / twice
                a = 1 - b - c
                height = a * corners[t, 0, 2] + b * corners[t, 1, 2] + c * corners[t, 2, 2]
                if min(a, b, c) > -1e-9 and height > raster.height[row, column]:
                    raster.triangle[row, column] = t
                    raster.height[row, column] = height
                    shares = raster.barycentric[row, column]
                    shares[0] = a
                    shares[1] = b
                    shares[2] = c


class Screen:
    """A parallel projection. The rows of `axes` point right, up and toward the eye, and `view`
    holds two corners in the first two of these coordinates.
    """

    def __init__(self, axes: Floats, view: Floats, pixels: int) -> None:
        self.axes = axes
        self.view = view
        sides = view[1] - view[0]
        self._counts = np.rint(pixels * sides / sides.max()).clip(2).astype(int)
        self.pitch = sides / self._counts

    def in_pixels(self, points: Floats) -> Floats:
        """(..., 3): column, row and height."""
        found = points @ self.axes.T
        found[..., :2] = (found[..., :2] - self.view[0]) / self.pitch - 0.5
        return np.asarray(found)

    def look_at(self, corners: Floats) -> Raster:
        shape = int(self._counts[1]), int(self._counts[0])
        raster = Raster(np.full(shape, -1), np.zeros((*shape, 3)), np.full(shape, -np.inf))
        _fill(self.in_pixels(corners), raster)
        return raster


def axes_toward(eye: Floats) -> Floats:
    """Those of a screen that is seen from this direction, with z up; from above or below, y."""
    right = np.cross([0.0, 0.0, 1.0], eye)
    if np.linalg.norm(right) < 1e-9:
        right = np.array([np.sign(eye[2]), 0.0, 0.0])
    axes = np.array([right, np.cross(eye, right), eye])
    return np.asarray(axes / np.linalg.norm(axes, axis=1, keepdims=True))


_LIGHT = unit(np.array([-0.42, 0.72, 0.55]))  # in the screen's axes
_HALFWAY = unit(_LIGHT + np.array([0, 0, 1]))  # between it and the eye
_VEIL = 0.3  # the opacity of an obstacle in front of a body
_CLEARLY, _FAINTLY = 0.85, 0.25  # that of a crack behind the boundary
_SHADOW_PIXELS = 500


class Surface(NamedTuple):
    corners: Floats  # (triangles, 3, 3)
    normals: Floats  # (triangles, 3, 3)
    values: Floats  # (triangles, 3, ...), linear on each triangle
    paint: Callable[[Floats], Floats]  # from such values to red, green and blue
    lined: bool = False  # whether the edges are drawn


def interpolated(raster: Raster, values: Floats) -> Floats:
    """(pixels that see a triangle, ...) from the `values` (triangles, 3, ...) at the corners."""
    seen = raster.triangle >= 0
    return np.asarray(
        np.einsum("pk,pk...->p...", raster.barycentric[seen], values[raster.triangle[seen]])
    )


def line_strength(screen: Screen, raster: Raster, corners: Floats) -> Floats:
    """For the pixels that see a triangle: 1 on an edge. Lines fade where they would crowd."""
    flat = screen.in_pixels(corners)[..., :2]
    edges = np.roll(flat, -1, axis=1) - np.roll(flat, 1, axis=1)  # opposite each corner
    twice = abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0])
    width = max(raster.height.shape) / 900
    altitudes = twice[:, None] / np.linalg.norm(edges, axis=2).clip(1e-9) / width
    seen = raster.triangle >= 0
    distances = (raster.barycentric[seen] * altitudes[raster.triangle[seen]]).min(axis=1)
    fading = (altitudes.min(axis=1) / 8).clip(0, 1)[raster.triangle[seen]]
    return np.asarray((1.3 - distances).clip(0, 1) * fading)


def _owners(surfaces: Sequence[Surface]) -> Ints:
    return np.repeat(np.arange(len(surfaces)), [len(surface.corners) for surface in surfaces])


def _shaded(screen: Screen, places: Floats, owners: Ints, casters: Sequence[Surface]) -> Floats:
    """1 where another of the `casters` than its owner keeps the light from a place."""
    axes = axes_toward(_LIGHT @ screen.axes)
    flat = places @ axes[:2].T
    view = np.array([flat.min(axis=0), flat.max(axis=0)])
    lamp = Screen(axes, view + screen.pitch * [[-1], [1]], _SHADOW_PIXELS)
    lit = lamp.look_at(np.concatenate([surface.corners for surface in casters]))
    column, row, height = lamp.in_pixels(places).T
    at = np.rint(row).astype(int), np.rint(column).astype(int)
    other = _owners(casters)[lit.triangle[at]] != owners
    return np.asarray(other & (lit.height[at] > height), dtype=float)


def _layer(
    screen: Screen, surfaces: Sequence[Surface], casters: Sequence[Surface], relief: float
) -> tuple[Floats, Floats]:
    """The colours (rows, columns, 3) and the heights of the nearest of the surfaces."""
    corners = np.concatenate([surface.corners for surface in surfaces])
    raster = screen.look_at(corners)
    seen = raster.triangle >= 0
    image = np.ones(raster.barycentric.shape)
    if not seen.any():
        return image, raster.height
    owners = _owners(surfaces)[raster.triangle]
    first = 0
    lines, shadow = np.zeros((2, *seen.shape))
    lines[seen] = line_strength(screen, raster, corners)
    if casters:
        own = owners[seen] if casters is surfaces else np.array(-1)
        shadow[seen] = _shaded(screen, interpolated(raster, corners), own, casters)
    for index, surface in enumerate(surfaces):
        mine = seen & (owners == index)
        part = raster._replace(triangle=np.where(mine, raster.triangle - first, -1))
        first += len(surface.corners)
        # Either side of a triangle may be seen.
        facing = np.where(surface.normals.sum(axis=1) @ screen.axes[2] < -0.8, -1.0, 1.0)
        normals = interpolated(part, surface.normals * facing[:, None, None]) @ screen.axes.T
        normals = unit(normals)
        sun = (normals @ _LIGHT).clip(0)
        if shadow[mine].any():
            blurred = gaussian_filter([shadow * mine, 1.0 * mine], (0, *[max(seen.shape) / 90] * 2))
            sun *= 1 - 0.7 * blurred[0][mine] / blurred[1][mine]
        light = 0.42 + 0.48 * sun + 0.2 * abs(normals[:, 2])
        light = (1 + relief * (light - 1)) * (1 - 0.3 * surface.lined * lines[mine])
        colours = surface.paint(interpolated(part, surface.values))[:, :3]
        gloss = 0.22 * relief * sun * (normals @ _HALFWAY).clip(0) ** 40
        # Dark colours would show no shade.
        colours += (1 - relief) * 0.22 * (sun**2)[:, None] * (1 - colours)
        image[mine] = colours * light[:, None] + gloss[:, None]
    return image, raster.height


def render(
    screen: Screen,
    bodies: Sequence[Surface],
    cracks: Sequence[Surface],
    obstacles: Sequence[Surface],
    mapped: bool,
) -> Floats:
    """(rows, columns, 3) on white. Colours that are `mapped` from values get little shade.

    The faces of `cracks` show through the bodies; faintly, where those are mapped.
    """
    if not bodies:
        return np.asarray(_layer(screen, cracks, (), 0.7)[0].clip(0, 1))
    image, height = _layer(screen, bodies, () if mapped else bodies, 0.4 if mapped else 1.0)
    if cracks:
        faces, depth = _layer(screen, cracks, (), 0.7)
        opacity = np.isfinite(depth)[..., None] * (_FAINTLY if mapped else _CLEARLY)
        image += opacity * (faces - image)
    if obstacles:
        rigid, rigid_height = _layer(screen, obstacles, bodies, 1.0)
        ahead = rigid_height > height + screen.pitch[0] / 2
        opacity = np.where(np.isfinite(height), _VEIL * ahead, 1.0)[..., None]
        image += opacity * (rigid - image)
    return np.asarray(image.clip(0, 1))

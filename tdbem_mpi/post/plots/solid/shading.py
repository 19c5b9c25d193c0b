"""Surfaces as an image: light, shadows, the lines of the mesh, and obstacles to see through."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.solid.facets import unit
from tdbem_mpi.post.plots.solid.raster import Raster, Screen, axes_toward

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
        np.einsum("pk,pk...->p...", raster.shares[seen], values[raster.triangle[seen]])
    )


def line_strength(screen: Screen, raster: Raster, corners: Floats) -> Floats:
    """For the pixels that see a triangle: 1 on an edge. Lines fade where they would crowd."""
    flat = screen.in_pixels(corners)[..., :2]
    edges = np.roll(flat, -1, axis=1) - np.roll(flat, 1, axis=1)  # opposite each corner
    twice = abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0])
    width = max(raster.height.shape) / 900
    altitudes = twice[:, None] / np.linalg.norm(edges, axis=2).clip(1e-9) / width
    seen = raster.triangle >= 0
    distances = (raster.shares[seen] * altitudes[raster.triangle[seen]]).min(axis=1)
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
    seen, image = raster.triangle >= 0, np.ones(raster.shares.shape)
    if not seen.any():
        return image, raster.height
    owners, first = _owners(surfaces)[raster.triangle], 0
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

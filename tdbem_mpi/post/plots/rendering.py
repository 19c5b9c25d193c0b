"""A small renderer of triangles: a depth buffer, with light, shadows and the lines of the mesh.

Matplotlib sorts whole triangles by depth, which goes wrong on graded meshes. Here each pixel finds
the nearest triangle for itself.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.normals import unit
from tdbem_mpi.mesh.topology import opposite_half_edges
from tdbem_mpi.runtime.compiled import kernel

# These, and the factors of light and shade below, were chosen by trial.
_LIGHT = unit(np.array([-0.42, 0.72, 0.55]))  # toward the light, in the screen's axes
_HALFWAY = unit(_LIGHT + np.array([0, 0, 1]))  # between the light and the eye, for highlights
_OBSTACLE_OPACITY = 0.3  # in front of a body
_CRACK_OPACITY = 0.85  # behind a plain boundary
_CRACK_OPACITY_UNDER_FIELD = 0.25  # behind a boundary whose colours show a field
_SHADOW_PIXELS = 500  # along the longer side of the shadow map


class Raster(NamedTuple):
    """Which triangle each pixel of an image shows, and which point of it. Rows run upward."""

    triangle: Ints  # (rows, columns): the nearest to the eye, or -1 for none
    barycentric: Floats  # (rows, columns, 3): of the pixel in that triangle
    height: Floats  # (rows, columns): toward the eye


@kernel
def _fill_raster(corners: Floats, raster: Raster) -> None:
    """Enter triangles into the raster, at the pixels where they are nearer than what it holds.

    `corners` (triangles, 3, 3) hold column, row and height. Pixel centres are at integers.
    """
    rows, columns = raster.height.shape
    for t in range(len(corners)):
        x0 = corners[t, 0, 0]
        x1 = corners[t, 1, 0]
        x2 = corners[t, 2, 0]
        y0 = corners[t, 0, 1]
        y1 = corners[t, 1, 1]
        y2 = corners[t, 2, 1]
        twice_area = (x1 - x0) * (y2 - y0) - (x2 - x0) * (y1 - y0)
        left = max(min(x0, x1, x2), 0.0)
        right = min(max(x0, x1, x2), columns - 1.0)
        bottom = max(min(y0, y1, y2), 0.0)
        top = min(max(y0, y1, y2), rows - 1.0)
        if abs(twice_area) < 1e-9 or left > right or bottom > top:
            continue
        for row in range(math.ceil(bottom), math.floor(top) + 1):
            for column in range(math.ceil(left), math.floor(right) + 1):
                b = ((column - x0) * (y2 - y0) - (x2 - x0) * (row - y0)) / twice_area
                c = ((x1 - x0) * (row - y0) - (column - x0) * (y1 - y0)) / twice_area
                a = 1 - b - c
                height = a * corners[t, 0, 2] + b * corners[t, 1, 2] + c * corners[t, 2, 2]
                if min(a, b, c) > -1e-9 and height > raster.height[row, column]:
                    raster.triangle[row, column] = t
                    raster.height[row, column] = height
                    barycentric = raster.barycentric[row, column]
                    barycentric[0] = a
                    barycentric[1] = b
                    barycentric[2] = c


class Screen:
    """A parallel projection onto an image whose longer side has `pixels` pixels.

    The rows of `axes` (3, 3) point right, up and toward the eye. `view` (2, 2) holds the lower left
    and upper right corner of the image in the first two of these coordinates.
    """

    def __init__(self, axes: Floats, view: Floats, pixels: int) -> None:
        self.axes = axes
        self.view = view
        sides = view[1] - view[0]
        self._counts = np.rint(pixels * sides / sides.max()).clip(2).astype(int)
        self.pitch = sides / self._counts

    def in_pixels(self, points: Floats) -> Floats:
        """Return the column, the row and the height toward the eye of `points` (..., 3)."""
        pixels = points @ self.axes.T
        pixels[..., :2] = (pixels[..., :2] - self.view[0]) / self.pitch - 0.5
        return np.asarray(pixels)

    def rasterise(self, corners: Floats) -> Raster:
        """Return which of the triangles with `corners` (triangles, 3, 3) each pixel shows."""
        shape = int(self._counts[1]), int(self._counts[0])
        raster = Raster(np.full(shape, -1), np.zeros((*shape, 3)), np.full(shape, -np.inf))
        _fill_raster(self.in_pixels(corners), raster)
        return raster


def screen_axes(eye: Floats) -> Floats:
    """Return the axes of a `Screen` seen from the direction `eye`, with z up where possible."""
    right = np.cross([0.0, 0.0, 1.0], eye)
    if np.linalg.norm(right) < 1e-9:
        right = np.array([np.sign(eye[2]), 0.0, 0.0])
    axes = np.array([right, np.cross(eye, right), eye])
    return np.asarray(axes / np.linalg.norm(axes, axis=1, keepdims=True))


class Surface(NamedTuple):
    """Triangles to render, with the values that colour them."""

    corners: Floats  # (triangles, 3, 3)
    normals: Floats  # (triangles, 3, 3)
    values: Floats  # (triangles, 3, ...), linear on each triangle
    paint: Callable[[Floats], Floats]  # from such values to red, green and blue
    show_edges: bool = False  # whether the lines of the mesh are drawn


def solid_colour(
    corners: Floats, colour: tuple[float, ...], normals: Floats | None = None
) -> Surface:
    """Return triangles (count, 3, 3) as a surface of one colour; without `normals`, faceted."""
    if normals is None:
        facet = unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
        normals = facet[:, None].repeat(3, axis=1)
    return Surface(corners, normals, corners[..., 0], lambda x: np.tile(colour, (len(x), 1)))


def quad_triangles(a: Floats, b: Floats, c: Floats, d: Floats) -> Floats:
    """Return two triangles (count, 3, 3) for each quadrilateral with these corners (..., 3)."""
    return np.stack([a, b, c, a, c, d], axis=-2).reshape(-1, 3, 3)


def free_edges(triangles: Ints) -> Ints:
    """Return the nodes (edges, 2) of the edges that belong to only one of the triangles."""
    edges = np.dstack([triangles, np.roll(triangles, -1, axis=1)])
    return edges[opposite_half_edges(triangles) < 0]


def pixel_values(raster: Raster, values: Floats) -> Floats:
    """Interpolate corner `values` (triangles, 3, ...) at the pixels that show a triangle."""
    covered = raster.triangle >= 0
    return np.asarray(
        np.einsum("pk,pk...->p...", raster.barycentric[covered], values[raster.triangle[covered]])
    )


def edge_strength(screen: Screen, raster: Raster, corners: Floats) -> Floats:
    """Return how strongly to draw the mesh's lines at each pixel that shows a triangle: 0 to 1.

    The lines fade where triangles are so small that they would crowd.
    """
    projected = screen.in_pixels(corners)[..., :2]
    edges = np.roll(projected, -1, axis=1) - np.roll(projected, 1, axis=1)  # opposite each corner
    twice_area = abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0])
    width = max(raster.height.shape) / 900
    altitudes = twice_area[:, None] / np.linalg.norm(edges, axis=2).clip(1e-9) / width
    covered = raster.triangle >= 0
    distances = (raster.barycentric[covered] * altitudes[raster.triangle[covered]]).min(axis=1)
    fading = (altitudes.min(axis=1) / 8).clip(0, 1)[raster.triangle[covered]]
    return np.asarray((1.3 - distances).clip(0, 1) * fading)


def _surface_indices(surfaces: Sequence[Surface]) -> Ints:
    """Return the index of each triangle's surface, for the triangles of all surfaces in turn."""
    return np.repeat(np.arange(len(surfaces)), [len(surface.corners) for surface in surfaces])


def _in_shadow(
    screen: Screen, positions: Floats, owners: Ints, casters: Sequence[Surface]
) -> Floats:
    """Return 1 for the `positions` (count, 3) that lie in a shadow, and 0 for the others.

    `casters` are the surfaces that throw shadows. `owners` gives the index among them of the
    surface that each position lies on, or -1; no surface shadows itself.
    """
    axes = screen_axes(_LIGHT @ screen.axes)
    projected = positions @ axes[:2].T
    view = np.array([projected.min(axis=0), projected.max(axis=0)])
    from_light = Screen(axes, view + screen.pitch * [[-1], [1]], _SHADOW_PIXELS)
    lit = from_light.rasterise(np.concatenate([surface.corners for surface in casters]))
    column, row, height = from_light.in_pixels(positions).T
    at = np.rint(row).astype(int), np.rint(column).astype(int)
    other = _surface_indices(casters)[lit.triangle[at]] != owners
    return np.asarray(other & (lit.height[at] > height), dtype=float)


def _render_layer(
    screen: Screen, surfaces: Sequence[Surface], casters: Sequence[Surface], contrast: float
) -> tuple[Floats, Floats]:
    """Return the lit colours (rows, columns, 3) and the heights of the nearest of the surfaces.

    `casters` are the surfaces that throw shadows. A height is measured toward the eye. `contrast`,
    from 0 to 1, scales the light and shade.
    """
    corners = np.concatenate([surface.corners for surface in surfaces])
    raster = screen.rasterise(corners)
    covered = raster.triangle >= 0
    image = np.ones(raster.barycentric.shape)
    if not covered.any():
        return image, raster.height
    owners = _surface_indices(surfaces)[raster.triangle]
    first = 0
    lines = np.zeros(covered.shape)
    shadow = np.zeros(covered.shape)
    lines[covered] = edge_strength(screen, raster, corners)
    if casters:
        own = owners[covered] if casters is surfaces else np.array(-1)  # none shadows itself
        shadow[covered] = _in_shadow(screen, pixel_values(raster, corners), own, casters)
    for index, surface in enumerate(surfaces):
        mask = covered & (owners == index)
        masked = raster._replace(triangle=np.where(mask, raster.triangle - first, -1))
        first += len(surface.corners)
        # Either side of a triangle may be seen.
        facing = np.where(surface.normals.sum(axis=1) @ screen.axes[2] < -0.8, -1.0, 1.0)
        normals = pixel_values(masked, surface.normals * facing[:, None, None]) @ screen.axes.T
        normals = unit(normals)
        diffuse = (normals @ _LIGHT).clip(0)
        if shadow[mask].any():
            blurred = gaussian_filter(
                [shadow * mask, 1.0 * mask], (0, *[max(covered.shape) / 90] * 2)
            )
            diffuse *= 1 - 0.7 * blurred[0][mask] / blurred[1][mask]
        light = 0.42 + 0.48 * diffuse + 0.2 * abs(normals[:, 2])
        light = 1 + contrast * (light - 1)
        if surface.show_edges:
            light *= 1 - 0.3 * lines[mask]
        colours = surface.paint(pixel_values(masked, surface.values))[:, :3]
        highlight = 0.22 * contrast * diffuse * (normals @ _HALFWAY).clip(0) ** 40
        # Dark colours would show no shade.
        colours += (1 - contrast) * 0.22 * (diffuse**2)[:, None] * (1 - colours)
        image[mask] = colours * light[:, None] + highlight[:, None]
    return image, raster.height


def render(
    screen: Screen,
    bodies: Sequence[Surface],
    cracks: Sequence[Surface],
    obstacles: Sequence[Surface],
    shows_field: bool,
) -> Floats:
    """Return an RGB image (rows, columns, 3) of bodies, cracks and obstacles on white.

    Cracks show through the bodies, and bodies through the obstacles. If the bodies' colours show a
    field (`shows_field`), they get little shade, and cracks are only faint.
    """
    if not bodies:
        return np.asarray(_render_layer(screen, cracks, (), 0.7)[0].clip(0, 1))
    image, height = _render_layer(
        screen, bodies, () if shows_field else bodies, 0.4 if shows_field else 1.0
    )
    if cracks:
        faces, depth = _render_layer(screen, cracks, (), 0.7)
        opacity = np.isfinite(depth)[..., None] * (
            _CRACK_OPACITY_UNDER_FIELD if shows_field else _CRACK_OPACITY
        )
        image += opacity * (faces - image)
    if obstacles:
        rigid, rigid_height = _render_layer(screen, obstacles, bodies, 1.0)
        ahead = rigid_height > height + screen.pitch[0] / 2
        opacity = np.where(np.isfinite(height), _OBSTACLE_OPACITY * ahead, 1.0)[..., None]
        image += opacity * (rigid - image)
    return np.asarray(image.clip(0, 1))

"""Triangles for what has no mesh: rigid obstacles, and the cut edges of open ground."""

from collections.abc import Callable

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.solid.facets import unit
from tdbem_mpi.post.plots.obstacles import Obstacle, Profile, Round, Wall
from tdbem_mpi.post.plots.solid.raster import axes_toward
from tdbem_mpi.post.plots.solid.shading import Surface

_GREY = 0.88, 0.88, 0.87
_SQUARES = 8  # across a plane that slides


def _plain(corners: Floats, colour: tuple[float, ...], normals: Floats | None = None) -> Surface:
    if normals is None:
        flat = unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
        normals = flat[:, None].repeat(3, axis=1)
    return Surface(corners, normals, corners[..., 0], lambda x: np.tile(colour, (len(x), 1)))


def _halved(a: Floats, b: Floats, c: Floats, d: Floats) -> Floats:
    """The triangles (count, 3, 3) of quadrilaterals with these corners (..., 3)."""
    return np.stack([a, b, c, a, c, d], axis=-2).reshape(-1, 3, 3)


def skirt(rim: Floats, outer: Floats, down: Floats, colour: tuple[float, ...]) -> Surface:
    """A block around open ground: a top from the edges of its `rim` (edges, 2, 3) to the `outer`
    ones, and walls that hang from those.
    """
    (start, end), (first, last) = rim.swapaxes(0, 1), outer.swapaxes(0, 1)
    top, walls = _halved(end, start, first, last), _halved(last, first, first + down, last + down)
    return _plain(np.vstack([top, walls]), colour)


def _chequer(wall: Wall, tangents: Floats, pitch: float) -> Callable[[Floats], Floats]:
    def paint(places: Floats) -> Floats:
        odd = np.floor((places - wall.point) @ tangents.T / pitch).sum(axis=1) % 2
        return np.outer(1 - 0.1 * odd * wall.slides, _GREY)

    return paint


def _plate(wall: Wall, box: Floats) -> Surface:
    """A slab that reaches a little beyond the `box`."""
    tangents, size = axes_toward(wall.normal)[:2], np.ptp(box, axis=0).max()
    middle = box.mean(axis=0)
    middle = middle - (middle - wall.point) @ wall.normal * wall.normal
    halves = abs(tangents) @ (box[1] - box[0]) / 2 + 0.15 * size
    top = middle + np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * halves @ tangents
    back = top - 0.04 * size * wall.normal
    sides = _halved(np.roll(top, -1, axis=0), top, back, np.roll(back, -1, axis=0))
    corners = np.vstack([_halved(*top), _halved(*back[::-1]), sides])
    paint = _chequer(wall, tangents, 2 * halves.max() / _SQUARES)
    return _plain(corners, _GREY)._replace(values=corners, paint=paint)


def _ball(sphere: Round, box: Floats) -> Surface:
    """Its rings close up toward the `box`, which may show only a small cap."""
    toward = box.mean(axis=0) - sphere.center
    axes = axes_toward(unit(toward) if toward.any() else np.eye(3)[2])
    polar, turn = np.meshgrid(np.pi * np.linspace(0, 1, 81) ** 2, np.linspace(0, 2 * np.pi, 97))
    n = (
        np.dstack([np.sin(polar) * np.cos(turn), np.sin(polar) * np.sin(turn), np.cos(polar)])
        @ axes
    )
    normals = _halved(n[:-1, :-1], n[:-1, 1:], n[1:, 1:], n[1:, :-1])
    return _plain(sphere.center + sphere.radius * normals, _GREY, normals)


def profile_corners(profile: Profile, elements: Ints) -> Floats:
    """The triangles of a clearance: those of the `elements` with points at all corners."""
    point = np.full(elements.max() + 1, -1)
    point[profile.nodes] = np.arange(len(profile.nodes))
    triangles = point[elements]
    return profile.face[triangles[(triangles >= 0).all(axis=1)]]


def obstacle_surface(obstacle: Obstacle, box: Floats, elements: Ints) -> Surface:
    """`box` holds what is shown, and `elements` are the result's."""
    if isinstance(obstacle, Wall):
        return _plate(obstacle, box)
    if isinstance(obstacle, Round):
        return _ball(obstacle, box)
    return _plain(profile_corners(obstacle, elements), _GREY)

"""The final mesh of a three-dimensional body: halved for a study, and swollen if it is a sphere."""

from collections.abc import Sequence

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.default_step import Draft, bodies_of
from tdbem_mpi.case.fields import unchecked
from tdbem_mpi.case.problem import Circle, Clearance, Contact, Plane, field_at
from tdbem_mpi.geometry.mass import mass_properties
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.meshing import Subdivision
from tdbem_mpi.geometry.simplices import at_shares, nearest_shares
from tdbem_mpi.geometry.solid.facets import unit
from tdbem_mpi.geometry.solid.splitting import Surface, quartered
from tdbem_mpi.geometry.solid.swelling import Ball


def _walls_of_body(ball: Ball, other: Draft, reach: float, meets: bool) -> Floats:
    """Where another body is within `reach` of the sphere, and the place where it `meets` it."""
    if other.layout.ball is not None:
        arm = other.layout.ball.centre - ball.centre
        distance = np.linalg.norm(arm) - other.layout.ball.radius
        arms = unit(arm[None]) * distance  # a cavity's wall lies the other way
    else:
        mesh = other.layout.boundary.outline.mesh
        corners = mesh.points[mesh.elements] - ball.centre
        arms = at_shares(nearest_shares(corners, np.zeros(3)), corners)
    distances = np.linalg.norm(arms, axis=1)
    nearest = (meets & (distances <= distances.min() * (1 + 1e-9))) | (distances < ball.radius)
    close = ~nearest & (distances < ball.radius + reach)
    return np.vstack([ball.radius * unit(arms[nearest]), arms[close]])


def _room(
    index: int, ball: Ball, mesh: Mesh, drafts: Sequence[Draft], contacts: Sequence[Contact]
) -> Floats:
    """How far each node may rise, for the sphere to touch its obstacles where the true one does.

    A wall is a plane that the nodes stay behind, given by its foot as seen from the centre.
    """
    reach = 4 * float(ball.wanted_lifts(mesh).max())
    directions = unit(mesh.points - ball.centre)
    own = [contact for contact in contacts if index in bodies_of(contact)]
    room, walls = np.full(len(directions), np.inf), [np.zeros((0, 3))]
    for obstacle in (contact.obstacle for contact in own):
        if isinstance(obstacle, Plane):
            walls.append(-ball.radius * np.array([obstacle.normal]))
        elif isinstance(obstacle, Circle):
            centre = np.array([[part(0.0, 0.0, 0.0) for part in obstacle.center]])
            walls.append(ball.radius * unit(centre - ball.centre))
        elif isinstance(obstacle, Clearance):
            left = field_at(unchecked(obstacle.room), mesh.points + reach * directions, 0.0)
            room = np.where(left < 0, 0, room)
    for other, draft in enumerate(drafts):
        if other != index:
            meets = any(other in bodies_of(contact) for contact in own)
            walls.append(_walls_of_body(ball, draft, reach, meets))
    for wall in np.vstack(walls):
        if wall.any():
            limits = (wall @ wall) / np.maximum(directions @ wall, 1e-9 * ball.radius)
            room = np.minimum(room, np.maximum(limits - ball.radius, 0))
    return room


def solid_mesh(
    index: int,
    drafts: Sequence[Draft],
    contacts: Sequence[Contact],
    level: int,
    key: str,
    notices: list[str],
) -> tuple[Subdivision, Floats]:
    """The mesh, and how far the true surface may lie from each of its elements."""
    layout = drafts[index].layout.boundary
    surface = Surface(layout.outline.mesh, layout.outline.sag, layout.normals)
    for _ in range(level):
        surface = quartered(surface)
    mesh, ball = surface.mesh, layout.ball
    parent = np.arange(len(mesh.elements)) // 4**level
    # A cavity has no mass to keep, and its wall moves four times more accurately on the sphere.
    if ball is None or ball.exterior:
        return Subdivision(mesh, parent, np.zeros((2, 0))), surface.sag
    room = _room(index, ball, mesh, drafts, contacts)
    # Zones that cover most of the sphere must rise too.
    swollen = ball.swollen(mesh, np.where(ball.in_zones(mesh), 0, room)) or ball.swollen(mesh, room)
    if swollen is None:
        lack = 1 - mass_properties(mesh).volume / ball.volume
        notices.append(
            f"{key}: the sphere is too closely enclosed to keep its volume, and its triangles "
            f"lack {lack:.2%} of it. Lower h to lose less."
        )
    mesh = swollen or mesh
    return Subdivision(mesh, parent, np.zeros((2, 0))), ball.sag(mesh)

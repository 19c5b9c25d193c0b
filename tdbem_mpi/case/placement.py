"""Checks of the contacts: each is stated once, and its body starts outside its obstacle."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.conditions import ROUND
from tdbem_mpi.case.conflicts import nodes_of, sample
from tdbem_mpi.case.problem import Circle, Clearance, Contact, Faces, OtherBody, Plane, history_of
from tdbem_mpi.geometry import planar
from tdbem_mpi.geometry.locate import nearest
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.simplices import at_shares, nearest_shares
from tdbem_mpi.runtime.messages import BadKeyError, brief, place

DEEPEST_FIT = 0.1  # of a body's size; a deeper overlap at a static start is a mistake
_FIT_ADVICE = ' For a press fit, set time.start = "equilibrium".'


def _circle_gaps(
    mesh: Mesh, contact: Contact, circle: Circle, times: Floats
) -> tuple[Floats, Floats]:
    """Each element's point that is nearest to the circle at the start, and its gap."""
    *path, radius = (history_of(field, times) for field in (*circle.center, circle.radius))
    key = f"{contact.key}.{ROUND[mesh.dimension]}"
    if radius.min() <= 0:
        raise BadKeyError(
            f"{key}.radius",
            f"it is {radius.min():g} at t = {times[radius.argmin()]:g}. Keep it positive.",
        )
    center, corners = np.array(path)[:, 0], mesh.points[mesh.elements[contact.elements]]
    shares = nearest_shares(corners, center)
    points = at_shares(shares, corners)
    gaps = np.linalg.norm(points - center, axis=1) - radius[0]
    # The chords of a hollow curve cut into a circle that fits it.
    normals = mesh.curve_normals[contact.elements]
    for a, b in combinations(range(mesh.dimension), 2):
        hollow = ((normals[:, a] - normals[:, b]) * (corners[:, b] - corners[:, a])).sum(axis=1)
        gaps += 0.6 * shares[:, a] * shares[:, b] * np.maximum(hollow, 0)
    if gaps.min() >= 0 and nearest(mesh, center[None]).depth[0] > 0:
        raise BadKeyError(
            f"{key}.center",
            f"the obstacle starts inside the body, at {place(center)}. Move it outside.",
        )
    return points, gaps


def check_obstacle(mesh: Mesh, contact: Contact, times: Floats, preloaded: bool) -> None:
    """A `preloaded` body may start a little inside its obstacle, as in a press fit."""
    obstacle = contact.obstacle
    if isinstance(obstacle, Faces):
        return
    mesh = mesh.boundary
    points = mesh.points[nodes_of(mesh, contact.elements)]
    if isinstance(obstacle, Plane):
        # With the normal reversed, a side passes the test while its body is behind the plane.
        if (mesh.normals[contact.elements] @ obstacle.normal).min() > 1e-6:
            points = mesh.points
        gaps = points @ obstacle.normal - obstacle.height(times)[0]
        name, advice = "plane", "Point the normal toward the body, so that normal . x >= offset."
    elif isinstance(obstacle, Clearance):
        gaps = sample(obstacle.room, points, times)[0]
        name, advice = "clearance", "Make the clearance 0 or more at t = 0."
    elif isinstance(obstacle, Circle):
        points, gaps = _circle_gaps(mesh, contact, obstacle, times)
        name, advice = ROUND[mesh.dimension], "Move the center away, or reduce the radius."
    else:
        return
    fit = DEEPEST_FIT * planar.size(mesh.points)
    if gaps.min() < -(fit if preloaded else planar.tolerance(mesh.points)):
        if gaps.min() > -fit:
            advice += _FIT_ADVICE
        raise BadKeyError(
            f"{contact.key}.{name}",
            f"the body starts inside this obstacle, by {-gaps.min():.3g} at "
            f"{place(points[gaps.argmin()])}. {advice}",
        )


def check_repeats(contacts: Sequence[Contact]) -> None:
    """A constraint that is stated twice has no unique multiplier, and a name no one meaning."""
    for contact in contacts:
        if not contact.name.strip() or any(
            other.name == contact.name for other in contacts if other is not contact
        ):
            raise BadKeyError(
                f"{contact.key}.name",
                f"found {brief(contact.name)}. Give each contact a name of its own.",
            )
    for first, second in combinations(contacts, 2):
        a, b = first.obstacle, second.obstacle
        if isinstance(a, OtherBody) and isinstance(b, OtherBody):
            one = {first.body: first.elements, a.body: a.elements}
            two = {second.body: second.elements, b.body: b.elements}
        elif a == b:
            one, two = {first.body: first.elements}, {second.body: second.elements}
        else:
            continue
        if one.keys() == two.keys() and all(np.isin(one[i], two[i]).any() for i in one):
            raise BadKeyError(
                second.key, f"it repeats {first.key} on the same sides. State each contact once."
            )

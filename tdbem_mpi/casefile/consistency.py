"""Checks that a body's conditions can hold together, on a sample of the times.

Checks of the contacts: each is stated once, and its body starts outside its obstacle.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.casefile.conditions import ROUND
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.proximity import nearest
from tdbem_mpi.mesh.simplices import closest_barycentric, from_barycentric
from tdbem_mpi.model.case import (
    Body,
    Circle,
    Clearance,
    Contact,
    CrackFaces,
    DirichletCondition,
    Field,
    OtherBody,
    Plane,
    Traction,
    field_at,
    history_of,
)
from tdbem_mpi.model.fields import Constant
from tdbem_mpi.runtime.messages import BadKeyError, brief, format_point

_ROUNDING = 1e-9  # of the largest value, as in sin(pi)


def sample(field: Field, points: Floats, times: Floats, normals: Floats | None = None) -> Floats:
    """Values of shape (times or 1, points). A value that is not finite is refused on the way."""
    return field_at(field, points, times[:, None], normals) + np.zeros((1, len(points)))


def nodes_of(mesh: Mesh, elements: Ints) -> Ints:
    return np.flatnonzero(np.bincount(mesh.elements[elements].ravel()))


def middles(mesh: Mesh, elements: Ints) -> Floats:
    return np.asarray(mesh.points[mesh.elements[elements]].mean(axis=1))


def fixed_components(body: Body) -> Bools:
    """(elements, d): where a displacement is prescribed."""
    fixed = np.zeros(body.mesh.elements.shape, dtype=bool)
    for displacement in body.displacements:
        fixed[displacement.elements] |= [part is not None for part in displacement.components]
    return fixed


def _fixed_by(body: Body, element: int, axis: int) -> str:
    return next(
        d.key
        for d in body.displacements
        if element in d.elements and d.components[axis] is not None
    )


def _check_start(mesh: Mesh, displacement: DirichletCondition, times: Floats) -> None:
    points = mesh.points[nodes_of(mesh, displacement.elements)]
    for axis, component in enumerate(displacement.components):
        if component is None or component == Constant(0.0):
            continue
        values = np.abs(sample(component, points, times))
        # A pulse such as a Gaussian starts near zero, never at it.
        if values[0].max() > 1e-6 * values.max():
            raise BadKeyError(
                f"{displacement.key}[{axis}]",
                f"its size is {values[0].max():g} at t = 0 at {format_point(points[values[0].argmax()])}, "
                'but a body starts undeformed. Ramp it up from 0, as in "0.01 * min(t/0.1, 1)",'
                ' or set time.start = "equilibrium".',
            )


def _check_agreement(
    mesh: Mesh, first: DirichletCondition, second: DirichletCondition, times: Floats
) -> None:
    nodes = [nodes_of(mesh, displacement.elements) for displacement in (first, second)]
    shared = mesh.points[np.intersect1d(nodes[0], nodes[1], assume_unique=True)]
    for name, a, b in zip("xyz", first.components, second.components, strict=False):
        if a is None or b is None or a == b or not len(shared):
            continue
        scale = max(
            np.abs(sample(part, mesh.points[own], times)).max()
            for part, own in zip((a, b), nodes, strict=True)
        )
        apart = np.abs(sample(a, shared, times) - sample(b, shared, times))
        if apart.max() > 1e-6 * scale:
            when, node = np.unravel_index(apart.argmax(), apart.shape)
            raise BadKeyError(
                second.key,
                f"it conflicts with {first.key}: they differ in {name} at {format_point(shared[node])} "
                f'at t = {times[when]:g}. Make them agree there, or leave one "free".',
            )


def _check_traction(body: Body, traction: Traction, fixed: Bools, times: Floats) -> None:
    mesh = body.mesh
    elements = traction.elements
    points = middles(mesh, elements)
    normals = mesh.normals[elements]
    load = np.array([np.abs(sample(c, points, times, normals)).max(0) for c in traction.components])
    # A load may be singular where it ends, as under a punch, but not at a node within it.
    ends = np.r_[np.delete(mesh.elements, elements, axis=0).ravel(), mesh.rim, mesh.tips]
    rows, corners = np.nonzero(~np.isin(mesh.elements[elements], ends))
    within = mesh.points[mesh.elements[elements[rows], corners]]
    for component in traction.components:
        sample(component, within, times[-1:], normals[rows])
    clash = fixed[elements] & (1e-6 * load.max() < load.T)
    clash |= fixed[elements].all(axis=1, keepdims=True) & (not clash.any())
    for index, axis in np.argwhere(clash):
        raise BadKeyError(
            traction.key,
            f"it conflicts with {_fixed_by(body, elements[index], axis)}, which fixes {'xyz'[axis]}"
            f' at {format_point(points[index])}. Remove one, or make that component "free".',
        )


def _check_line_ends(body: Body, fixed: Bools, times: Floats, key: str) -> None:
    mesh = body.mesh
    last = len(mesh.boundary.elements) - 1
    for element, node, neighbour in ((0, 0, 1), (last, last + 1, last)):
        moving = (
            component
            for displacement in body.displacements
            if element in displacement.elements
            for component in displacement.components
            if component is not None and component != Constant(0.0)
        )
        values = (np.abs(sample(part, mesh.points[[node, neighbour]], times)) for part in moving)
        if not fixed[element].all() or any(v[:, 0].max() > _ROUNDING * v.max() for v in values):
            raise BadKeyError(
                f"{key}.sides",
                f"the line's end at {format_point(mesh.points[node])} is not clamped. "
                "Give both end sides a [[boundary]] with displacement = [0, 0].",
            )


def check_body(body: Body, times: Floats, geometry_key: str, preloaded: bool) -> None:
    """`times` starts at 0. A `preloaded` body starts deformed."""
    fixed = fixed_components(body)
    for displacement in () if preloaded else body.displacements:
        _check_start(body.mesh, displacement, times)
    for first, second in combinations(body.displacements, 2):
        _check_agreement(body.mesh, first, second, times)
    for traction in body.tractions:
        _check_traction(body, traction, fixed, times)
    if body.mesh.rim.size and body.dashpots is None:
        _check_line_ends(body, fixed, times, geometry_key)
    for component in body.exact or ():
        sample(component, body.mesh.points, times[[1, -1]])


def check_contact(body: Body, contact: Contact) -> None:
    """A rigid obstacle must push on a component that is free to move. Another body can yield."""
    fixed = fixed_components(body)[contact.elements]
    if not fixed.any() or isinstance(contact.obstacle, OtherBody):
        return
    points = middles(body.mesh, contact.elements)
    push = body.mesh.normals[contact.elements]
    if isinstance(contact.obstacle, Plane):
        push = np.broadcast_to(contact.obstacle.normal, push.shape)
    elif isinstance(contact.obstacle, Circle):
        push = points - [part(0.0, 0.0, 0.0) for part in contact.obstacle.center]
    blocked = np.linalg.norm(push * ~fixed, axis=1) <= 1e-6 * np.linalg.norm(push, axis=1)
    if contact.friction is not None and contact.friction.value > 0:
        blocked = np.asarray(fixed.any(axis=1))
    for index in np.flatnonzero(blocked & fixed.any(axis=1)):
        other = _fixed_by(body, contact.elements[index], int(fixed[index].argmax()))
        raise BadKeyError(
            contact.key,
            f"it conflicts with {other} at {format_point(points[index])}: both act on the same "
            "component. Put them on different sides.",
        )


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
    center = np.array(path)[:, 0]
    corners = mesh.points[mesh.elements[contact.elements]]
    shares = closest_barycentric(corners, center)
    points = from_barycentric(shares, corners)
    gaps = np.linalg.norm(points - center, axis=1) - radius[0]
    # The chords of a hollow curve cut into a circle that fits it.
    normals = mesh.curve_normals[contact.elements]
    for a, b in combinations(range(mesh.dimension), 2):
        hollow = ((normals[:, a] - normals[:, b]) * (corners[:, b] - corners[:, a])).sum(axis=1)
        gaps += 0.6 * shares[:, a] * shares[:, b] * np.maximum(hollow, 0)
    if gaps.min() >= 0 and nearest(mesh, center[None]).depth[0] > 0:
        raise BadKeyError(
            f"{key}.center",
            f"the obstacle starts inside the body, at {format_point(center)}. Move it outside.",
        )
    return points, gaps


def check_obstacle(mesh: Mesh, contact: Contact, times: Floats, preloaded: bool) -> None:
    """A `preloaded` body may start a little inside its obstacle, as in a press fit."""
    obstacle = contact.obstacle
    if isinstance(obstacle, CrackFaces):
        return
    mesh = mesh.boundary
    points = mesh.points[nodes_of(mesh, contact.elements)]
    if isinstance(obstacle, Plane):
        # With the normal reversed, a side passes the test while its body is behind the plane.
        if (mesh.normals[contact.elements] @ obstacle.normal).min() > 1e-6:
            points = mesh.points
        gaps = points @ obstacle.normal - obstacle.height(times)[0]
        name = "plane"
        advice = "Point the normal toward the body, so that normal . x >= offset."
    elif isinstance(obstacle, Clearance):
        gaps = sample(obstacle.clearance, points, times)[0]
        name = "clearance"
        advice = "Make the clearance 0 or more at t = 0."
    elif isinstance(obstacle, Circle):
        points, gaps = _circle_gaps(mesh, contact, obstacle, times)
        name = ROUND[mesh.dimension]
        advice = "Move the center away, or reduce the radius."
    else:
        return
    fit = DEEPEST_FIT * polygons.size(mesh.points)
    if gaps.min() < -(fit if preloaded else polygons.tolerance(mesh.points)):
        if gaps.min() > -fit:
            advice += _FIT_ADVICE
        raise BadKeyError(
            f"{contact.key}.{name}",
            f"the body starts inside this obstacle, by {-gaps.min():.3g} at "
            f"{format_point(points[gaps.argmin()])}. {advice}",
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
        a = first.obstacle
        b = second.obstacle
        if isinstance(a, OtherBody) and isinstance(b, OtherBody):
            one = {first.body: first.elements, a.body: a.elements}
            two = {second.body: second.elements, b.body: b.elements}
        elif a == b:
            one = {first.body: first.elements}
            two = {second.body: second.elements}
        else:
            continue
        if one.keys() == two.keys() and all(np.isin(one[i], two[i]).any() for i in one):
            raise BadKeyError(
                second.key, f"it repeats {first.key} on the same sides. State each contact once."
            )

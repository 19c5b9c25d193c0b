"""Checks of where things are: bodies outside their obstacles, and probes within their bodies."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case import schema
from tdbem_mpi.case.conflicts import middles, nodes_of, sample
from tdbem_mpi.case.problem import Body, Circle, Clearance, Contact, OtherBody, Plane, Probe
from tdbem_mpi.case.sides import find_body
from tdbem_mpi.geometry import planar
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.outline import turns
from tdbem_mpi.runtime.messages import BadKeyError, brief, place

_DEEPEST_FIT = 0.1  # of a body's size; a deeper overlap at a static start is a mistake
_FIT_ADVICE = ' For a press fit, set time.start = "equilibrium".'


def _circle_gaps(
    mesh: Mesh, contact: Contact, circle: Circle, times: Floats
) -> tuple[Floats, Floats]:
    """Each element's point that is nearest to the circle at the start, and its gap."""
    x, y, radius = (
        sample(f, np.zeros((1, 2)), times)[:, 0] for f in (*circle.center, circle.radius)
    )
    if radius.min() <= 0:
        raise BadKeyError(
            f"{contact.key}.circle.radius",
            f"it is {radius.min():g} at t = {times[radius.argmin()]:g}. Keep it positive.",
        )
    center = np.array([x[0], y[0]])
    start, end = mesh.points[mesh.elements[contact.elements].T]
    along = end - start
    fraction = np.clip(((center - start) * along).sum(axis=1) / (along**2).sum(axis=1), 0, 1)
    points = start + fraction[:, None] * along
    # The chords of a hollow curve cut into a circle that fits it.
    normals = mesh.curve_normals[contact.elements]
    hollow = np.maximum(((normals[:, 0] - normals[:, 1]) * along).sum(axis=1), 0)
    gaps = planar.norm(points - center) - radius[0] + 0.6 * fraction * (1 - fraction) * hollow
    if gaps.min() >= 0 and planar.nearest(mesh, center[None]).depth[0] > 0:
        raise BadKeyError(
            f"{contact.key}.circle.center",
            f"the obstacle starts inside the body, at {place(center)}. Move it outside.",
        )
    return points, gaps


def check_obstacle(mesh: Mesh, contact: Contact, times: Floats, preloaded: bool) -> None:
    """A `preloaded` body may start a little inside its obstacle, as in a press fit."""
    obstacle = contact.obstacle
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
        name, advice = "circle", "Move the center away, or reduce the radius."
    else:
        return
    fit = _DEEPEST_FIT * planar.size(mesh.points)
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


def _point_within(guest: Mesh, host: Mesh, slack: float) -> Floats | None:
    # Points just below the surface also find two bodies whose boundaries coincide.
    below = middles(guest, np.arange(len(guest.elements))) - 2 * slack * guest.normals
    points = np.concatenate([guest.points, below[2 * slack < guest.lengths]])
    if host.bounded:
        boxed = (points > host.points.min(axis=0)) & (points < host.points.max(axis=0))
        points = points[boxed.all(axis=1)]
    if not len(points):
        return None
    # On huge meshes a sample must do; the search for crossings still sees every element.
    points = points[:: 1 + len(points) * len(host.elements) // 10**7]
    depth = planar.nearest(host, points).depth
    return points[depth.argmax()] if depth.max() > slack else None


def _overlap(first: Mesh, second: Mesh, slack: float) -> Floats | None:
    for guest, host in ((first, second), (second, first)):
        if (point := _point_within(guest, host, slack)) is not None:
            return point
    start, end = np.concatenate([mesh.points[mesh.elements.T] for mesh in (first, second)], axis=1)
    for i, j in planar.close_pairs(start, end, 0.0):
        if (point := planar.crossing(start[i], end[i], start[j], end[j], slack)) is not None:
            return point
    return None


def check_apart(bodies: Sequence[Body], sags: Sequence[Floats], fits: Sequence[Contact]) -> None:
    """Bodies may touch. The chords of a hollow curve cut into a body that fits it; that passes.

    So does a slight overlap of two bodies that one of the `fits` presses apart.
    """
    fitted = [
        {bodies[fit.body], bodies[fit.obstacle.body]}
        for fit in fits
        if isinstance(fit.obstacle, OtherBody)
    ]
    boxes = {body: (body.mesh.points.min(axis=0), body.mesh.points.max(axis=0)) for body in bodies}
    for (first, sag_a), (second, sag_b) in combinations(zip(bodies, sags, strict=True), 2):
        low, high = zip(boxes[first], boxes[second], strict=True)
        if (
            first.mesh.bounded
            and second.mesh.bounded
            and any(np.maximum(*low) >= np.minimum(*high))
        ):
            continue
        slack = max(planar.tolerance(body.mesh.points) for body in (first, second))
        for body, sag in ((first, sag_a), (second, sag_b)):
            hollow = turns(body.mesh) < 0
            slack += 1.01 * sag[hollow].max(initial=0.0)
        if {first, second} in fitted:
            slack += _DEEPEST_FIT * min(planar.size(body.mesh.points) for body in (first, second))
        point = _overlap(first.mesh, second.mesh, slack)
        if point is not None:
            raise BadKeyError(
                f"bodies.{second.name}.geometry",
                f"the body starts inside '{first.name}': they overlap at {place(point)}. "
                'Move them apart; they may touch. A press fit needs time.start = "equilibrium", a '
                "[[contact]] between them, and a slight overlap.",
            )


def _probe_bodies(tables: Sequence[schema.Probe], bodies: Sequence[Body]) -> list[int]:
    names = [body.name for body in bodies]
    taken: set[str] = set()
    owners = []
    for i, table in enumerate(tables):
        if not table.name.strip() or table.name in taken:
            raise BadKeyError(
                f"probe[{i}].name", f"found {brief(table.name)}. Give each probe a name of its own."
            )
        taken.add(table.name)
        if table.body is None and len(bodies) > 1:
            raise BadKeyError(
                f"probe[{i}].body", f"it is missing. Name one of: {', '.join(names)}."
            )
        owners.append(0 if table.body is None else find_body(table.body, names, f"probe[{i}].body"))
    return owners


def read_probes(
    tables: Sequence[schema.Probe], bodies: Sequence[Body], sags: Sequence[Floats]
) -> tuple[Probe, ...]:
    owners = _probe_bodies(tables, bodies)
    probes = {}
    for owner in sorted(set(owners)):
        mesh = bodies[owner].mesh
        own = [i for i, body in enumerate(owners) if body == owner]
        found = planar.nearest(mesh, np.array([tables[i].at for i in own]))
        # Coordinates typed to six digits still count as on the boundary.
        slack = 1e-6 * planar.size(mesh.points) + planar.tolerance(mesh.points)
        for i, element, fraction, depth in zip(own, *found, strict=True):
            name, at = tables[i].name, tables[i].at
            if abs(depth) <= slack + sags[owner][element]:
                probes[i] = Probe(name, owner, at, int(element), (1 - fraction, fraction))
            elif depth > 0:
                probes[i] = Probe(name, owner, at, None)
            else:
                start, end = mesh.points[mesh.elements[element]]
                foot = place(start + fraction * (end - start))
                raise BadKeyError(
                    f"probe[{i}].at",
                    f"the probe '{name}' at {place(at)} is outside the body. Move it inside, or "
                    f"onto the boundary, which is nearest at {foot}.",
                )
    return tuple(probes[i] for i in range(len(tables)))

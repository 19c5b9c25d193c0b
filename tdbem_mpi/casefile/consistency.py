"""Refusals of conditions that contradict each other, or the initial state.

Loads, supports and obstacles may depend on time, so they are checked at a sample of the run's
times. Sampling a field also refuses any value that is not finite.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.proximity import (
    bounding_diagonal,
    closest_barycentric,
    closest_points,
    coincidence_tolerance,
    from_barycentric,
)
from tdbem_mpi.model.case import (
    CIRCLE_KEYS,
    Body,
    Circle,
    Clearance,
    Contact,
    CrackFaces,
    DirichletCondition,
    OtherBody,
    Plane,
    Traction,
    history_of,
)
from tdbem_mpi.model.fields import Constant, element_centres, fixed_components, sample_field
from tdbem_mpi.runtime.messages import BadKeyError, body_key, brief, format_point

# The deepest initial penetration of a press fit, over the body's size. More is taken as a mistake.
MAX_INTERFERENCE = 0.1
_ROUNDING = 1e-9  # a value below this fraction of the largest counts as zero, like sin(pi)


def _nodes_of(mesh: Mesh, elements: Ints) -> Ints:
    """Return the sorted nodes of some elements."""
    return np.flatnonzero(np.bincount(mesh.elements[elements].ravel()))


def _fixed_by(body: Body, element: int, axis: int) -> str:
    """Return the key of the first Dirichlet condition on component `axis` of an element."""
    return next(
        d.key
        for d in body.displacements
        if element in d.elements and d.components[axis] is not None
    )


def _check_starts_at_zero(mesh: Mesh, displacement: DirichletCondition, times: Floats) -> None:
    """Refuse a prescribed displacement that is not zero at t = 0."""
    points = mesh.points[_nodes_of(mesh, displacement.elements)]
    for axis, component in enumerate(displacement.components):
        if component is None or component == Constant(0.0):
            continue
        values = np.abs(sample_field(component, points, times))
        # A pulse such as a Gaussian starts near zero, never at it.
        if values[0].max() > 1e-6 * values.max():
            where = format_point(points[values[0].argmax()])
            raise BadKeyError(
                f"{displacement.key}[{axis}]",
                f"this displacement already has the size {values[0].max():g} at t = 0, at {where},"
                ' but a body starts undeformed. Ramp it up from 0, as in "0.01 * min(t/0.1, 1)",'
                ' or set time.start = "equilibrium".',
            )


def _check_agreement(
    mesh: Mesh, first: DirichletCondition, second: DirichletCondition, times: Floats
) -> None:
    """Refuse two Dirichlet conditions that prescribe different values at a common node."""
    nodes = [_nodes_of(mesh, displacement.elements) for displacement in (first, second)]
    shared = mesh.points[np.intersect1d(nodes[0], nodes[1], assume_unique=True)]
    for name, a, b in zip("xyz", first.components, second.components, strict=False):
        if a is None or b is None or a == b or not len(shared):
            continue
        scale = max(
            np.abs(sample_field(part, mesh.points[own], times)).max()
            for part, own in zip((a, b), nodes, strict=True)
        )
        difference = np.abs(sample_field(a, shared, times) - sample_field(b, shared, times))
        if difference.max() > 1e-6 * scale:
            when, node = np.unravel_index(difference.argmax(), difference.shape)
            raise BadKeyError(
                second.key,
                f"it conflicts with {first.key}: the two prescribe different displacements in"
                f" {name} at {format_point(shared[node])}, a node that they share, at t ="
                f' {times[when]:g}. Make them agree there, or leave that component "free" in one.',
            )


def _check_traction(body: Body, traction: Traction, fixed: Bools, times: Floats) -> None:
    """Refuse a traction on a component that the mask `fixed` (elements, d) marks as prescribed."""
    mesh = body.mesh
    elements = traction.elements
    points = element_centres(mesh, elements)
    normals = mesh.normals[elements]
    load = np.array(
        [np.abs(sample_field(c, points, times, normals)).max(0) for c in traction.components]
    )
    # A load may be singular where it ends, as under a punch, but must be finite at inner nodes.
    ends = np.r_[np.delete(mesh.elements, elements, axis=0).ravel(), mesh.rim, mesh.tips]
    rows, corners = np.nonzero(~np.isin(mesh.elements[elements], ends))
    within = mesh.points[mesh.elements[elements[rows], corners]]
    for component in traction.components:
        sample_field(component, within, times[-1:], normals[rows])
    conflict = fixed[elements] & (1e-6 * load.max() < load.T)
    if not conflict.any():  # even a zero traction makes no sense where all components are fixed
        conflict |= fixed[elements].all(axis=1, keepdims=True)
    if conflict.any():
        index, axis = np.argwhere(conflict)[0]
        raise BadKeyError(
            traction.key,
            f"it conflicts with {_fixed_by(body, elements[index], axis)}, which fixes {'xyz'[axis]}"
            f" at {format_point(points[index])}: a component can have a traction or a displacement,"
            ' but not both. Remove one, or make that component of the displacement "free".',
        )


def _check_line_ends(body: Body, fixed: Bools, times: Floats) -> None:
    """Refuse an open line unless both its end nodes are held at zero displacement."""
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
        values = (
            np.abs(sample_field(part, mesh.points[[node, neighbour]], times)) for part in moving
        )
        if not fixed[element].all() or any(v[:, 0].max() > _ROUNDING * v.max() for v in values):
            raise BadKeyError(
                body_key(body.name, "geometry.sides"),
                f"the line's end at {format_point(mesh.points[node])} is not clamped, as both ends"
                " of an open line must be. Give both end sides a [[boundary]] with"
                " displacement = [0, 0].",
            )


def check_body(body: Body, times: Floats, preloaded: bool) -> None:
    """Refuse a body whose loads and supports conflict, or are not finite, at the sampled `times`.

    `times` starts at 0. A `preloaded` body starts from static equilibrium, so it may start
    deformed.
    """
    fixed = fixed_components(body)
    if not preloaded:
        for displacement in body.displacements:
            _check_starts_at_zero(body.mesh, displacement, times)
    for first, second in combinations(body.displacements, 2):
        _check_agreement(body.mesh, first, second, times)
    for traction in body.tractions:
        _check_traction(body, traction, fixed, times)
    if body.mesh.rim.size and body.dashpots is None:
        _check_line_ends(body, fixed, times)
    for component in body.exact or ():
        sample_field(component, body.mesh.points, times[[1, -1]])


def check_contact(body: Body, contact: Contact) -> None:
    """Refuse a rigid obstacle whose force would act on a prescribed displacement component.

    Without friction, one free component along the force is enough. A contact between two bodies is
    never refused, since the other body can give way.
    """
    fixed = fixed_components(body)[contact.elements]
    if not fixed.any() or isinstance(contact.obstacle, OtherBody):
        return
    points = element_centres(body.mesh, contact.elements)
    direction = body.mesh.normals[contact.elements]
    if isinstance(contact.obstacle, Plane):
        direction = np.broadcast_to(contact.obstacle.normal, direction.shape)
    elif isinstance(contact.obstacle, Circle):
        direction = points - [part(0.0, 0.0, 0.0) for part in contact.obstacle.center]
    blocked = np.linalg.norm(direction * ~fixed, axis=1) <= 1e-6 * np.linalg.norm(direction, axis=1)
    if contact.friction is not None and contact.friction.has_friction:
        blocked = np.asarray(fixed.any(axis=1))
    conflict = blocked & fixed.any(axis=1)
    if conflict.any():
        index = conflict.argmax()
        other = _fixed_by(body, contact.elements[index], int(fixed[index].argmax()))
        raise BadKeyError(
            contact.key,
            f"it conflicts with {other} at {format_point(points[index])}: the contact force would"
            " act on a component whose displacement is prescribed. Put the two on different sides.",
        )


def _circle_gaps(
    mesh: Mesh, contact: Contact, circle: Circle, times: Floats
) -> tuple[Floats, Floats]:
    """Return each contact element's closest point and gap to a rigid circle or sphere at t = 0.

    Refuse a radius that is not positive, and an obstacle that lies entirely inside the body.
    """
    *path, radius = (history_of(field, times) for field in (*circle.center, circle.radius))
    key = f"{contact.key}.{CIRCLE_KEYS[mesh.dimension]}"
    if radius.min() <= 0:
        raise BadKeyError(
            f"{key}.radius",
            f"it is {radius.min():g} at t = {times[radius.argmin()]:g}. Keep the obstacle's radius"
            " positive throughout the run.",
        )
    center = np.array(path)[:, 0]
    corners = mesh.points[mesh.elements[contact.elements]]
    barycentric = closest_barycentric(corners, center)
    points = from_barycentric(barycentric, corners)
    gaps = np.linalg.norm(points - center, axis=1) - radius[0]
    # The flat elements of a concave boundary cut into a circle that fits it, so add to each gap
    # the distance from the element to the true boundary.
    normals = mesh.true_normals[contact.elements]
    for a, b in combinations(range(mesh.dimension), 2):
        concavity = ((normals[:, a] - normals[:, b]) * (corners[:, b] - corners[:, a])).sum(axis=1)
        gaps += 0.6 * barycentric[:, a] * barycentric[:, b] * np.maximum(concavity, 0)
    if gaps.min() >= 0 and closest_points(mesh, center[None]).depth[0] > 0:
        raise BadKeyError(
            f"{key}.center",
            f"the obstacle starts inside the body, at {format_point(center)}. Move it outside.",
        )
    return points, gaps


def check_obstacle(mesh: Mesh, contact: Contact, times: Floats, preloaded: bool) -> None:
    """Refuse a body that penetrates a rigid obstacle at t = 0.

    A `preloaded` body, which starts from static equilibrium, may penetrate a little, as in a press
    fit.
    """
    obstacle = contact.obstacle
    if isinstance(obstacle, CrackFaces):
        return
    mesh = mesh.boundary
    points = mesh.points[_nodes_of(mesh, contact.elements)]
    if isinstance(obstacle, Plane):
        # If the normal was given reversed, the side may be clear while the body is behind the
        # plane. So test all nodes when the whole side faces along the normal.
        if (mesh.normals[contact.elements] @ obstacle.normal).min() > 1e-6:
            points = mesh.points
        gaps = points @ obstacle.normal - obstacle.height(times)[0]
        name = "plane"
        advice = "Point the normal toward the body, so that normal . x >= offset."
    elif isinstance(obstacle, Clearance):
        gaps = sample_field(obstacle.clearance, points, times)[0]
        name = "clearance"
        advice = "Make the clearance 0 or more at t = 0."
    elif isinstance(obstacle, Circle):
        points, gaps = _circle_gaps(mesh, contact, obstacle, times)
        name = CIRCLE_KEYS[mesh.dimension]
        advice = "Move the center away, or reduce the radius."
    else:
        return
    interference = MAX_INTERFERENCE * bounding_diagonal(mesh.points)
    if gaps.min() < -(interference if preloaded else coincidence_tolerance(mesh.points)):
        if gaps.min() > -interference:
            advice += ' For a press fit, set time.start = "equilibrium".'
        raise BadKeyError(
            f"{contact.key}.{name}",
            f"the body starts inside this obstacle, by {-gaps.min():.3g} at "
            f"{format_point(points[gaps.argmin()])}. {advice}",
        )


def _sides_of(contact: Contact) -> dict[int, Ints]:
    """Return the elements that take part in a contact, by the index of their body."""
    sides = {contact.body: contact.elements}
    if isinstance(contact.obstacle, OtherBody):
        sides[contact.obstacle.body] = contact.obstacle.elements
    return sides


def _is_repeat(first: Contact, second: Contact) -> bool:
    """Return whether two contacts of the same bodies state a constraint twice."""
    between_bodies = all(isinstance(own.obstacle, OtherBody) for own in (first, second))
    if not between_bodies and first.obstacle != second.obstacle:
        return False
    others = _sides_of(second)
    return all(np.isin(own, others[body]).any() for body, own in _sides_of(first).items())


def check_repeats(contacts: Sequence[Contact]) -> None:
    """Refuse contacts with the same name, and the same contact stated twice.

    A constraint that is stated twice has no unique multiplier.
    """
    uses = Counter(contact.name for contact in contacts)
    for contact in contacts:
        if not contact.name.strip() or uses[contact.name] > 1:
            raise BadKeyError(
                f"{contact.key}.name",
                f"found {brief(contact.name)}. Give each contact a name of its own.",
            )
    # Only contacts that have their bodies and an element in common are compared.
    contacts_at: dict[tuple[tuple[int, ...], int], list[int]] = defaultdict(list)
    for index, contact in enumerate(contacts):
        sides = _sides_of(contact)
        bodies = tuple(sorted(sides))
        earlier: set[int] = set()
        for element in set(sides[bodies[0]].tolist()):
            earlier.update(contacts_at[bodies, element])
            contacts_at[bodies, element].append(index)
        for other in sorted(earlier):
            if _is_repeat(contacts[other], contact):
                raise BadKeyError(
                    contact.key,
                    f"it repeats {contacts[other].key} on the same sides. State each contact once.",
                )

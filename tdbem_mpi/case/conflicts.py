"""Checks that a body's conditions can hold together, on a sample of the times."""

from itertools import combinations

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.case.fields import Constant
from tdbem_mpi.case.problem import (
    Body,
    Circle,
    Contact,
    Displacement,
    Field,
    OtherBody,
    Plane,
    Traction,
    field_at,
)
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.runtime.messages import BadKeyError, place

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


def _check_start(mesh: Mesh, displacement: Displacement, times: Floats) -> None:
    points = mesh.points[nodes_of(mesh, displacement.elements)]
    for axis, component in enumerate(displacement.components):
        if component is None or component == Constant(0.0):
            continue
        values = np.abs(sample(component, points, times))
        # A pulse such as a Gaussian starts near zero, never at it.
        if values[0].max() > 1e-6 * values.max():
            raise BadKeyError(
                f"{displacement.key}[{axis}]",
                f"its size is {values[0].max():g} at t = 0 at {place(points[values[0].argmax()])}, "
                'but a body starts undeformed. Ramp it up from 0, as in "0.01 * min(t/0.1, 1)",'
                ' or set time.start = "equilibrium".',
            )


def _check_agreement(mesh: Mesh, first: Displacement, second: Displacement, times: Floats) -> None:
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
                f"it conflicts with {first.key}: they differ in {name} at {place(shared[node])} "
                f'at t = {times[when]:g}. Make them agree there, or leave one "free".',
            )


def _check_traction(body: Body, traction: Traction, fixed: Bools, times: Floats) -> None:
    mesh, elements = body.mesh, traction.elements
    points, normals = middles(mesh, elements), mesh.normals[elements]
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
            f' at {place(points[index])}. Remove one, or make that component "free".',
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
                f"the line's end at {place(mesh.points[node])} is not clamped. "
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
    points, push = middles(body.mesh, contact.elements), body.mesh.normals[contact.elements]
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
            f"it conflicts with {other} at {place(points[index])}: both act on the same "
            "component. Put them on different sides.",
        )

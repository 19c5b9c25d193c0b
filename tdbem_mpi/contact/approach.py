"""When and where two bodies will meet, estimated before the run from their free flight."""

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.problem import MAX_STEPS, Case, Contact, OtherBody, Plane
from tdbem_mpi.geometry.planar import norm, project


def _flight(case: Case, index: int, meeting: Contact, time: Floats) -> Floats:
    """A body's path, as far as its supports and its other contacts let it fly."""
    body = case.bodies[index]
    others = [
        contact
        for contact in case.contacts
        if contact is not meeting and index in (contact.body, getattr(contact.obstacle, "body", -1))
    ]
    path = body.rigid_motion(time)
    if not all(isinstance(contact.obstacle, Plane) for contact in others):
        path = time[:, None] * np.array(body.velocity)  # it may be resting on one of them
    for contact in others:
        if isinstance(plane := contact.obstacle, Plane):
            nodes = body.mesh.points[body.mesh.elements[contact.elements]]
            room = (nodes @ plane.normal).min() - plane.height(np.zeros(1))[0]
            path = path + np.outer(np.maximum(-room - path @ plane.normal, 0), plane.normal)
    for support in body.displacements:
        path = path * [component is None for component in support.components]
    return path


def relative_flight(case: Case, contact: Contact, against: OtherBody, time: Floats) -> Floats:
    """The other body's path as seen from the contact's own, (times, 2)."""
    return _flight(case, against.body, contact, time) - _flight(case, contact.body, contact, time)


def _distance(points: Floats, ends: Floats) -> float:
    """The least distance between points (count, 2) and segments (count, 2, 2)."""
    blocks = np.array_split(points, 1 + len(points) // 128)
    return float(min(norm(project(b[:, None], ends[:, 0], ends[:, 1])[1]).min() for b in blocks))


def time_of_touch(case: Case, contact: Contact, against: OtherBody) -> float:
    """When free flight brings the two sides close; 0 if it never does.

    The search ignores the end time, so that a resumed run pairs the sides as before.
    """
    mesh, other_mesh = case.bodies[contact.body].mesh, case.bodies[against.body].mesh
    own = mesh.points[mesh.elements[contact.elements]] - mesh.points[0]
    other = other_mesh.points[other_mesh.elements[against.elements]] - mesh.points[0]
    time = case.step * np.r_[0, np.geomspace(1, MAX_STEPS, 4000)]
    path = relative_flight(case, contact, against, time)
    travel = np.r_[0, np.cumsum(np.hypot(*np.diff(path, axis=0).T))]
    close, at = 0.0113 * mesh.lengths[contact.elements].min(), 0.0
    while at < travel[-1]:
        moved = other + np.array([np.interp(at, travel, along) for along in path.T])
        gap = min(_distance(own.reshape(-1, 2), moved), _distance(moved.reshape(-1, 2), own))
        if gap < close:
            return float(np.interp(at, travel, time)) if at else 0.0
        at += gap  # they cannot meet sooner
    return 0.0

"""Whether a body turns so far that its frozen lever arms and its linear kinematics matter."""

import numpy as np

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.case.problem import Body, Faces
from tdbem_mpi.geometry.rigid import RigidShape, rigid_modes
from tdbem_mpi.marching.review.run import Run, body_label, sides_of

_SHIFT = 0.1  # of a lever arm, against the body's width across the force
_LARGE = 0.3  # radians
_SHARE = 0.05  # of all the impulse on a body, that may act with a wrong arm


def _swept(turn: Floats, arms: Floats) -> Floats:
    """How far a `turn`, or one for each, moves the `arms` (count, d)."""
    return np.asarray((rigid_modes(arms)[..., arms.shape[1] :] @ turn[..., None])[..., 0])


def _is_round(body: Body, shape: RigidShape, turn: Floats) -> bool:
    """Whether a turn about this axis leaves the body's outline where it is."""
    mesh = body.mesh.boundary
    arms = shape.arms[mesh.elements].reshape(-1, mesh.dimension)
    outward = (_swept(turn, arms) * mesh.curve_normals.reshape(arms.shape)).sum(axis=1)
    most = 0.39 * np.linalg.norm(turn) * np.linalg.norm(arms, axis=1)
    return bool((np.abs(outward) < most).all())


def _shifts(shape: RigidShape, turns: Floats, forces: Floats) -> Floats:
    """How far each turn shifts a force's lever arm, over the body's width that way.

    The body's length along the force and that width are taken from its moments of inertia.
    """
    along = forces / np.linalg.norm(forces, axis=1, keepdims=True)
    across = _swept(turns, along)
    tilts = np.linalg.norm(across, axis=1)
    length, width = (np.einsum("sa,ab,sb->s", v, shape.second_moments, v) for v in (along, across))
    slenderness = tilts * np.sqrt(length / np.maximum(width, 1e-300))
    return np.asarray(tilts * np.maximum(slenderness, _SHIFT / _LARGE))


def _if_it_counts(wrong: Bools, impulse: Floats) -> Bools:
    return wrong & (impulse > 0) & (impulse @ wrong > _SHARE * impulse.sum())


def _wrong_rows(run: Run, index: int, shape: RigidShape, spin: Floats, turns: Floats) -> Bools:
    """Collective. The rows in which the turn of a body falsifies the result."""
    case, body = run.case, run.case.bodies[index]
    angle = np.linalg.norm(turns, axis=1)
    free = not body.displacements and _is_round(body, shape, turns[angle.argmax()])
    wrong = (angle > _LARGE) & (not free)
    for number, contact in enumerate(case.contacts):
        outer = not isinstance(contact.obstacle, Faces)
        if outer and any(side.body == index for side in sides_of(contact)):
            forces = run.whole("contacts/force")[:, number]
            size, shift = np.linalg.norm(forces, axis=1), np.zeros(len(forces))
            shift[size > 0] = _shifts(shape, turns[size > 0], forces[size > 0])
            wrong |= _if_it_counts((shift > _SHIFT) | (angle > _LARGE), size)
    if body.tractions or body.forces:
        change = np.diff(run.whole("bodies/velocity")[:, index], axis=0)
        push = np.linalg.norm(change - case.step * np.array(body.gravity), axis=1)
        twist = np.linalg.norm(np.diff(spin, axis=0), axis=1) * np.abs(shape.arms).max()
        wrong |= _if_it_counts(angle > _LARGE, np.append(0, push + twist))
    return wrong


def large_turns(run: Run) -> list[str]:
    """Collective."""
    case, found = run.case, []
    for index, shape in enumerate(run.shapes):
        spin = run.whole("bodies/spin")[:, index].reshape(case.steps + 1, -1)
        turns = (np.cumsum(spin, axis=0) - (spin + spin[0]) / 2) * case.step
        angle = np.linalg.norm(turns, axis=1)
        if shape is None or angle.max() < 1e-4:
            continue
        wrong = _wrong_rows(run, index, shape, spin, turns)
        if wrong.any():
            row = int(wrong.argmax())
            found.append(
                f"Rotation matters: {body_label(case.bodies[index])} turns by up to"
                f" {angle.max():.2g} rad, but its lever arms and loads stay those of the"
                " start, so it cannot tip over or roll on. The result holds until it has turned by"
                f" {angle[row]:.2g} rad. Set time.end = {0.98 * max(row - 1, 1) * case.step:.3g},"
                " and go on from there with a new case of the turned body."
            )
    return found

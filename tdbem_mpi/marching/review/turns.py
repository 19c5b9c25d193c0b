"""Whether a body turns so far that its frozen lever arms and its linear kinematics matter."""

import numpy as np

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.case.problem import Body
from tdbem_mpi.geometry.rigid import RigidShape
from tdbem_mpi.marching.review.run import Run, body_label, sides_of

_SHIFT = 0.1  # of a lever arm, against the body's width across the force
_LARGE = 0.3  # radians
_SHARE = 0.05  # of all the impulse on a body, that may act with a wrong arm


def _is_round(body: Body, shape: RigidShape) -> bool:
    """Whether a turn leaves the body's outline where it is."""
    arms = shape.arms[body.mesh.elements]
    radial = np.abs(np.einsum("end,ed->en", arms, body.mesh.normals))
    return bool((radial > 0.92 * np.linalg.norm(arms, axis=2)).all())


def _slenderness(shape: RigidShape, forces: Floats) -> Floats:
    """The body's length along each force over its width across it, by its moments of inertia."""
    d = forces.shape[1]
    second = shape.second_moments
    along = np.einsum("sa,ab,sb->s", forces, second, forces) / (forces**2).sum(axis=1)
    return np.asarray(np.sqrt(along * (d - 1) / (np.trace(second) - along)))


def _if_it_counts(wrong: Bools, impulse: Floats) -> Bools:
    return wrong & (impulse > 0) & (impulse @ wrong > _SHARE * impulse.sum())


def _wrong_rows(run: Run, index: int, shape: RigidShape, spin: Floats, angle: Floats) -> Bools:
    """Collective. The rows in which the turn of a body falsifies the result."""
    case, body = run.case, run.case.bodies[index]
    wrong = (angle > _LARGE) & (bool(body.displacements) or not _is_round(body, shape))
    for number, contact in enumerate(case.contacts):
        if any(side.body == index for side in sides_of(contact)):
            forces = run.whole("contacts/force")[:, number]
            size, shift = np.linalg.norm(forces, axis=1), angle.copy()
            shift[size > 0] *= np.maximum(_slenderness(shape, forces[size > 0]), _SHIFT / _LARGE)
            wrong |= _if_it_counts(shift > _SHIFT, size)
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
        angle = np.linalg.norm(np.cumsum(spin, axis=0) - (spin + spin[0]) / 2, axis=1) * case.step
        if shape is None or angle.max() < 1e-4:
            continue
        wrong = _wrong_rows(run, index, shape, spin, angle)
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

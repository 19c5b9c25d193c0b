"""Warnings, after a run, that the motion has left the range of linear kinematics.

The solver assumes small strains and small rotations: all equations hold on the undeformed body.
"""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Bools, Floats, off_round
from tdbem_mpi.diagnostics.contact_patch import MIN_CONTACT_POINTS
from tdbem_mpi.diagnostics.finished_run import FinishedRun, Note, body_label
from tdbem_mpi.mesh.features import local_edges
from tdbem_mpi.mesh.rigid_body import RigidShape, rigid_modes
from tdbem_mpi.model.case import Body, CrackFaces

# The limits beyond which linear kinematics count as violated. All are chosen by trial.
_MAX_STRAIN = 0.05
_MAX_BENDING = 0.3  # radians: the rotation of an edge, relative to the body as a whole
_MAX_ROTATION = 0.3  # radians: the rotation of the body as a whole
_MAX_ARM_ERROR = 0.1  # the error of a force's lever arm, over the body's width across the force
_MAX_WRONG_IMPULSE = 0.05  # the fraction of an impulse that may act with a wrong lever arm
# A zone of large strain is more than a singular point if its core is this many elements wide, or
# covers this fraction of the boundary; or if the zone with its rim covers the last fraction.
_CORE_ELEMENTS = off_round(2, 0.1)
_CORE_FRACTION = off_round(0.1, 0.01)
_ZONE_FRACTION = 0.45
# A body is round about an axis if a rotation moves its surface along the normal by less than this
# fraction of |rotation| times the distance from the centre of mass.
_ROUNDNESS = off_round(0.4, -0.01)


def _is_widespread(body: Body, large: Bools) -> Bools:
    """Return for each time step whether the elements marked as `large` form a sizable zone.

    `large` (steps, elements) marks large strain or rotation. A singular point gives large strains
    in the elements beside it, however small the load. So the outermost elements of each zone are
    removed, and the core that remains is measured.
    """
    mesh = body.mesh
    outside = np.zeros((len(large), len(mesh.points)), dtype=bool)  # nodes of unmarked elements
    rows, elements = np.nonzero(~large)
    outside[rows[:, None], mesh.elements[elements]] = True
    core = ~outside[:, mesh.elements].any(axis=2) @ mesh.measures
    measures = mesh.measures if body.dashpots is None else mesh.measures[body.dashpots == 0]
    total = measures.sum()
    limit = min(_CORE_ELEMENTS ** (mesh.dimension - 1) * measures.max(), _CORE_FRACTION * total)
    return np.asarray((core > limit) | (large @ mesh.measures > _ZONE_FRACTION * total))


def _strain_and_bending(body: Body, u: Floats) -> tuple[float, float]:
    """Return the largest axial strain and the largest rotation of any edge of a body's mesh.

    `u` (rows, nodes, d) is the deformation. Only those rows count in which the strain or the
    rotation exceeds its limit over a sizable zone; without any, both values are 0.
    """
    mesh = body.mesh
    start, end = (mesh.elements[:, corners] for corners in local_edges(mesh).T)
    along = mesh.points[end] - mesh.points[start]
    lengths = np.linalg.norm(along, axis=2, keepdims=True)
    if 2 * np.sqrt(mesh.dimension) * np.abs(u).max(initial=0) < _MAX_STRAIN * lengths.min():
        return 0.0, 0.0
    slope = (u[:, end] - u[:, start]) / lengths  # (rows, elements, edges, d)
    axial = np.einsum("sekd,ekd->sek", slope, along / lengths)
    bending = np.sqrt(np.abs(np.einsum("sekd,sekd->sek", slope, slope) - axial**2)).max(axis=2)
    strain = np.abs(axial).max(axis=2)
    large = (strain > _MAX_STRAIN) | (bending > _MAX_BENDING)
    rows = np.flatnonzero(large.any(axis=1))
    rows = rows[_is_widespread(body, large[rows])]
    return strain[rows].max(initial=0), bending[rows].max(initial=0)


def _strain_under_contacts(run: FinishedRun, body: int) -> float:
    """Collective. Return the largest compressive strain beneath a body's resolved contact patches.

    It is estimated as the mean contact pressure over rho cP^2.
    """
    case = run.case
    material = case.bodies[body].material
    pressure = 0.0
    for index in run.contacts_of_body[body]:
        rows = run.gathered("contacts/pressed")[:, index] >= MIN_CONTACT_POINTS[case.dimension]
        force = np.linalg.norm(run.gathered("contacts/force")[rows, index], axis=1)
        area = run.gathered("contacts/area")[rows, index]
        pressure = max(pressure, (force / area).max(initial=0))
    return pressure / (material.density * material.cp**2)


def large_strains(run: FinishedRun) -> Iterator[str]:
    """Collective. Warn of the most strained body, if strains are large away from singularities."""
    bodies = run.case.bodies
    largest = np.zeros((len(bodies), 2))  # the strain and the bending of each body
    for index, body in enumerate(bodies):
        for chunk in run.chunks():
            found = _strain_and_bending(body, run.deformation(index, chunk))
            largest[index] = np.maximum(largest[index], found)
        compression = _strain_under_contacts(run, index)
        if compression > _MAX_STRAIN:
            largest[index, 0] = max(largest[index, 0], compression)
    run.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    if not largest.any():
        return
    if run.case.large_strains_intended:
        yield Note(
            "The strains of this case are not meant to be small: it tests the linear equations."
        )
        return
    worst = int(np.round(largest[:, 0], 6).argmax())
    strain, bending = largest[worst]
    findings = []
    if strain > 1e-3 * bending:
        findings.append(f"is strained by up to {strain:.2g}")
    if bending > _MAX_BENDING:
        findings.append(f"bends by up to {bending:.2g} rad")
    yield (
        f"Strains are not small: {body_label(bodies[worst])} {', and '.join(findings)}. The result"
        " is that of linear elasticity, which holds only for strains of a few percent. Either"
        " the loads or speeds are too large, perhaps by their units, or the solution has grown"
        " falsely; a run with half the step and half the h tells which. If such strains are meant,"
        ' put large_strains = "intended" at the top of the case.'
    )


def _rotation_displacement(rotation: Floats, arms: Floats) -> Floats:
    """Return the displacement under a small rotation: the cross product of `rotation` and `arms`.

    `arms` (count, d) are positions relative to the centre of rotation. `rotation` has 1 component
    in 2D and 3 in 3D. There is one rotation for all arms, or one for each.
    """
    return np.asarray((rigid_modes(arms)[..., arms.shape[1] :] @ rotation[..., None])[..., 0])


def _is_round(body: Body, shape: RigidShape, rotation: Floats) -> bool:
    """Return whether a body is about symmetric around the axis of `rotation`, as a disk is."""
    mesh = body.mesh.boundary
    arms = shape.arms[mesh.elements].reshape(-1, mesh.dimension)
    normals = mesh.true_normals.reshape(arms.shape)
    outward = (_rotation_displacement(rotation, arms) * normals).sum(axis=1)
    limit = _ROUNDNESS * np.linalg.norm(rotation) * np.linalg.norm(arms, axis=1)
    return bool((np.abs(outward) < limit).all())


def _lever_arm_errors(shape: RigidShape, rotations: Floats, forces: Floats) -> Floats:
    """Return how much each rotation changes the lever arm of its force (rows, d).

    The change is relative to the body's width across the force. That width and the length along
    the force come from the body's second moments, so a slender column is the most sensitive.
    """
    along = forces / np.linalg.norm(forces, axis=1, keepdims=True)
    across = _rotation_displacement(rotations, along)
    tilts = np.linalg.norm(across, axis=1)
    length, width = (np.einsum("sa,ab,sb->s", v, shape.second_moments, v) for v in (along, across))
    slenderness = tilts * np.sqrt(length / np.maximum(width, 1e-300))
    return np.asarray(tilts * np.maximum(slenderness, _MAX_ARM_ERROR / _MAX_ROTATION))


def _if_significant(wrong: Bools, impulse: Floats) -> Bools:
    """Return the mask of the time steps that are marked `wrong` and have a nonzero `impulse`.

    The mask is all False if those steps hold no more than 5% of the total impulse.
    """
    if impulse @ wrong > _MAX_WRONG_IMPULSE * impulse.sum():
        return wrong & (impulse > 0)
    return np.zeros_like(wrong)


def _rows_spoilt_by_rotation(
    run: FinishedRun, index: int, shape: RigidShape, spin: Floats, rotations: Floats
) -> Bools:
    """Collective. Return the mask of the time steps in which body `index` has rotated too far.

    `spin` is its angular velocity at each step, and `rotations` the time integral of that. A round
    body may rotate by any angle, as long as no contact or load acts on it.
    """
    case = run.case
    body = case.bodies[index]
    angle = np.linalg.norm(rotations, axis=1)
    too_far = angle > _MAX_ROTATION
    if not body.displacements and _is_round(body, shape, rotations[angle.argmax()]):
        wrong = np.zeros_like(too_far)
    else:
        wrong = too_far.copy()
    for number in run.contacts_of_body[index]:
        if not isinstance(case.contacts[number].obstacle, CrackFaces):
            forces = run.gathered("contacts/force")[:, number]
            size = np.linalg.norm(forces, axis=1)
            errors = np.zeros(len(forces))
            errors[size > 0] = _lever_arm_errors(shape, rotations[size > 0], forces[size > 0])
            wrong |= _if_significant((errors > _MAX_ARM_ERROR) | too_far, size)
    if body.tractions or body.forces:  # their impulse shows in the change of the rigid-body motion
        change = np.diff(run.gathered("bodies/velocity")[:, index], axis=0)
        linear = np.linalg.norm(change - case.step * np.array(body.gravity), axis=1)
        angular = np.linalg.norm(np.diff(spin, axis=0), axis=1) * np.abs(shape.arms).max()
        wrong |= _if_significant(too_far, np.append(0, linear + angular))
    return wrong


def large_rotations(run: FinishedRun) -> Iterator[str]:
    """Collective. Warn of bodies that rotate so far that their unrotated geometry is wrong."""
    case = run.case
    for index, shape in enumerate(run.shapes):
        spin = run.gathered("bodies/spin")[:, index].reshape(case.steps + 1, -1)
        rotations = (np.cumsum(spin, axis=0) - (spin + spin[0]) / 2) * case.step  # trapezoidal rule
        angle = np.linalg.norm(rotations, axis=1)
        if shape is None or angle.max() < 1e-4:
            continue
        wrong = _rows_spoilt_by_rotation(run, index, shape, spin, rotations)
        if wrong.any():
            row = int(wrong.argmax())
            yield (
                f"Rotation matters: {body_label(case.bodies[index])} rotates by up to"
                f" {angle.max():.2g} rad, but the solver assumes small rotations. Lever arms and"
                " load directions stay as they were at the start, so the body cannot tip over or"
                f" roll on. That spoils the result from {angle[row]:.2g} rad on, if not before. Set"
                f" time.end = {0.98 * max(row - 1, 1) * case.step:.3g}, and continue from there"
                " with a new case of the rotated body."
            )

"""Whether the strains are small, apart from singular points.

Whether a body turns so far that its frozen lever arms and its linear kinematics matter.
"""

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.diagnostics.contact_patch import ENOUGH_POINTS
from tdbem_mpi.diagnostics.finished_run import FinishedRun, body_label, sides_of
from tdbem_mpi.mesh.features import edges_of
from tdbem_mpi.mesh.rigid_body import RigidShape, rigid_modes
from tdbem_mpi.model.case import Body, CrackFaces

_STRAIN, _BENDING = 0.05, 0.3  # the second in radians, against the body as a whole


def _widespread(body: Body, large: Bools) -> Bools:
    """For each row of `large` (rows, elements), whether it marks more than singular points.

    Such a point spoils the elements beside it, however small. So the rim of each marked zone is
    taken off, and what remains must be large against the coarsest element or the whole boundary.
    """
    mesh = body.mesh
    calm = np.zeros((len(large), len(mesh.points)), dtype=bool)
    rows, elements = np.nonzero(~large)
    calm[rows[:, None], mesh.elements[elements]] = True
    core = ~calm[:, mesh.elements].any(axis=2) @ mesh.measures
    measures = mesh.measures if body.dashpots is None else mesh.measures[body.dashpots == 0]
    total = measures.sum()
    enough = min(2.1 ** (mesh.dimension - 1) * measures.max(), 0.11 * total)
    return np.asarray((core > enough) | (large @ mesh.measures > 0.45 * total))


def _largest(body: Body, u: Floats) -> tuple[float, float]:
    """The greatest stretch and turn of an edge, in the rows of `u` in which they are widespread."""
    mesh = body.mesh
    start, end = (mesh.elements[:, places] for places in edges_of(mesh).T)
    along = mesh.points[end] - mesh.points[start]
    lengths = np.linalg.norm(along, axis=2, keepdims=True)
    if 2 * np.sqrt(mesh.dimension) * np.abs(u).max(initial=0) < _STRAIN * lengths.min():
        return 0.0, 0.0
    slope = (u[:, end] - u[:, start]) / lengths  # (rows, elements, edges, d)
    stretch = np.einsum("sekd,ekd->sek", slope, along / lengths)
    turn = np.sqrt(np.abs(np.einsum("sekd,sekd->sek", slope, slope) - stretch**2)).max(axis=2)
    stretch = np.abs(stretch).max(axis=2)
    large = (stretch > _STRAIN) | (turn > _BENDING)
    rows = np.flatnonzero(large.any(axis=1))
    rows = rows[_widespread(body, large[rows])]
    return stretch[rows].max(initial=0), turn[rows].max(initial=0)


def _under_contacts(run: FinishedRun, body: int) -> float:
    """Collective. The greatest strain from the mean pressure of a resolved patch."""
    case = run.case
    largest = 0.0
    material = case.bodies[body].material
    for index, contact in enumerate(case.contacts):
        if any(side.body == body for side in sides_of(contact)):
            rows = run.gathered("contacts/pressed")[:, index] >= ENOUGH_POINTS[case.dimension]
            force = np.linalg.norm(run.gathered("contacts/force")[rows, index], axis=1)
            largest = max(
                largest, (force / run.gathered("contacts/area")[rows, index]).max(initial=0)
            )
    return largest / (material.density * material.cp**2)


def large_strains(run: FinishedRun) -> list[str]:
    """Collective. At most one warning, on the body that is strained most."""
    bodies = run.case.bodies
    largest = np.zeros((len(bodies), 2))
    for index, body in enumerate(bodies):
        for chunk in run.chunks():
            found = _largest(body, run.deformation(index, chunk))
            largest[index] = np.maximum(largest[index], found)
        if (pressed := _under_contacts(run, index)) > _STRAIN:
            largest[index, 0] = max(largest[index, 0], pressed)
    run.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    if not largest.any():
        return []
    worst = int(np.round(largest[:, 0], 6).argmax())
    strain, turn = largest[worst]
    parts = [f"is strained by up to {strain:.2g}"] if strain > 1e-3 * turn else []
    parts += [f"bends by up to {turn:.2g} rad"] if turn > _BENDING else []
    return [
        f"Strains are not small: {body_label(bodies[worst])} {', and '.join(parts)}"
        ". The result is that of linear elasticity, which holds for a few percent. Check the"
        ' loads and their units, or put large_strains = "intended" at the top of the case.'
    ]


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


def _wrong_rows(
    run: FinishedRun, index: int, shape: RigidShape, spin: Floats, turns: Floats
) -> Bools:
    """Collective. The rows in which the turn of a body falsifies the result."""
    case = run.case
    body = run.case.bodies[index]
    angle = np.linalg.norm(turns, axis=1)
    free = not body.displacements and _is_round(body, shape, turns[angle.argmax()])
    wrong = (angle > _LARGE) & (not free)
    for number, contact in enumerate(case.contacts):
        outer = not isinstance(contact.obstacle, CrackFaces)
        if outer and any(side.body == index for side in sides_of(contact)):
            forces = run.gathered("contacts/force")[:, number]
            size = np.linalg.norm(forces, axis=1)
            shift = np.zeros(len(forces))
            shift[size > 0] = _shifts(shape, turns[size > 0], forces[size > 0])
            wrong |= _if_it_counts((shift > _SHIFT) | (angle > _LARGE), size)
    if body.tractions or body.forces:
        change = np.diff(run.gathered("bodies/velocity")[:, index], axis=0)
        push = np.linalg.norm(change - case.step * np.array(body.gravity), axis=1)
        twist = np.linalg.norm(np.diff(spin, axis=0), axis=1) * np.abs(shape.arms).max()
        wrong |= _if_it_counts(angle > _LARGE, np.append(0, push + twist))
    return wrong


def large_turns(run: FinishedRun) -> list[str]:
    """Collective."""
    case = run.case
    found = []
    for index, shape in enumerate(run.shapes):
        spin = run.gathered("bodies/spin")[:, index].reshape(case.steps + 1, -1)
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

"""Whether the strains are small, apart from singular points."""

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.case.problem import Body
from tdbem_mpi.geometry.features import edges_of
from tdbem_mpi.marching.review.patches import ENOUGH_POINTS
from tdbem_mpi.marching.review.run import Run, body_label, sides_of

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


def _under_contacts(run: Run, body: int) -> float:
    """Collective. The greatest strain from the mean pressure of a resolved patch."""
    case, largest = run.case, 0.0
    material = case.bodies[body].material
    for index, contact in enumerate(case.contacts):
        if any(side.body == body for side in sides_of(contact)):
            rows = run.whole("contacts/pressed")[:, index] >= ENOUGH_POINTS[case.dimension]
            force = np.linalg.norm(run.whole("contacts/force")[rows, index], axis=1)
            largest = max(largest, (force / run.whole("contacts/area")[rows, index]).max(initial=0))
    return largest / (material.density * material.cp**2)


def large_strains(run: Run) -> list[str]:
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

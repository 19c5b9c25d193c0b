"""Whether the faces of a crack pass through each other, where no contact keeps them apart."""

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.marching.review.run import Run, coordinates, first_greatest, quoted

_OF_JUMP = 0.05  # of the crack's greatest jump
_OF_DEFORMATION = 1e-3  # of the body's; a crack that the load leaves shut has only errors to show


def _depths(run: Run, body: int, elements: Ints, u: Floats) -> Floats:
    """n . jump at the centres of some elements, (rows, elements)."""
    mesh = run.case.bodies[body].mesh
    jumps = u[:, mesh.elements[elements]].mean(axis=2)
    return np.asarray(np.einsum("sed,ed->se", jumps, mesh.normals[elements]))


def _crossing(run: Run, body: int, name: str, elements: Ints) -> list[str]:
    mesh, own = run.case.bodies[body].mesh, run.own("displacement")[:, run.nodes(body)]
    nodes, deepest = np.unique(mesh.elements[mesh.cracks[name]]), np.zeros(run.case.steps + 1)
    allowed = 0.0
    for chunk in run.chunks():
        u = np.abs(run.deformation(body, chunk))
        deepest[run.rows_of(chunk)] = _depths(run, body, elements, own[chunk]).max(axis=1)
        scales = _OF_JUMP * u[:, nodes].max(initial=0), _OF_DEFORMATION * u.max(initial=0)
        allowed = max(allowed, *scales)
    deepest = run.comm.allreduce(deepest)
    rounding = 1e-12 * mesh.diameters[elements].max()
    serious = deepest > max(run.comm.allreduce(allowed, MPI.MAX), rounding)
    if not serious.any():
        return []
    row = int(serious.argmax())
    u = run.row("displacement", row)[None, run.nodes(body)]
    element = elements[first_greatest(_depths(run, body, elements, u)[0])]
    at = coordinates(mesh.points[mesh.elements[element]].mean(axis=0), mesh.sizes[element])
    side = ".".join(filter(None, [run.case.bodies[body].name, name]))
    return [
        f"The faces of crack '{name}' pass through each other at t = {row * run.case.step:.4g},"
        f" near ({at}), and the depth reaches {deepest.max():.3g}. Add a [[contact]] with on ="
        f" {quoted(side)}; or, if the crack is a slit with room to close, give it overlap ="
        ' "intended".'
    ]


def crossed_faces(run: Run) -> list[str]:
    """Collective."""
    case, found = run.case, []
    for index, body in enumerate(case.bodies):
        loose = body.mesh.crack_elements.copy()
        for contact in (contact for contact in case.contacts if contact.body == index):
            loose[contact.elements] = False
        for name, elements in body.mesh.cracks.items():
            if name not in case.overlaps_intended and loose[elements].any():
                found += _crossing(run, index, name, elements[loose[elements]])
    return found

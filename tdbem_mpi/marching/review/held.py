"""Contact points that a support holds, so that no pressure can keep them out of the obstacle."""

import numpy as np

from tdbem_mpi.marching.review.run import Run, contact_label


def pierced_supports(run: Run) -> list[str]:
    """Collective. Unlike the search for overlaps, this also sees a clearance."""
    case = run.case
    if case.method.constraint != "end" or not any(body.displacements for body in case.bodies):
        return []
    group = run.whole("contact/group")
    pierced = np.zeros(group.size, dtype=bool)
    for chunk in run.chunks():
        moved = np.abs(run.own("displacement")[chunk]).max(axis=(1, 2))
        scale = np.maximum(moved, 1e-6 * case.bodies[0].mesh.diameters[0])
        inside = run.own("contact/gap")[chunk] < -0.01 * scale[:, None]
        pierced |= (inside & (run.own("contact/pressure")[chunk] == 0)).any(axis=0)
    return [
        f"{contact_label(case.contacts[index])}: the obstacle passes through a point that a"
        " prescribed displacement holds. Keep the obstacle clear of the supports."
        for index in np.unique(group[run.comm.allreduce(pierced)])
    ]

"""The warning for a stamp whose contact grows to the end of a half-plane or a half-space.

A clearance holds on its side alone, so the search for overlaps cannot see it in the absorber.
"""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Ints
from tdbem_mpi.case.dimension import body_key
from tdbem_mpi.case.problem import Clearance
from tdbem_mpi.marching.review.run import Run, contact_label, coordinates


def _first_pressed(run: Run) -> Ints:
    """Collective. The row at which each contact point first bears pressure, or the rows' count."""
    never = run.case.steps + 1
    first = np.full(run.whole("contact/group").size, never)
    for chunk in run.chunks():
        rows = np.where(run.own("contact/pressure")[chunk] > 0, run.rows_of(chunk)[:, None], never)
        first = np.minimum(first, rows.min(axis=0, initial=never))
    run.comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
    return first


def outgrown_surfaces(run: Run) -> Iterator[str]:
    """Collective. A flat punch as wide as the surface touches its ends at once, and is meant so."""
    case = run.case
    for index, contact in enumerate(case.contacts):
        body, mesh = case.bodies[contact.body], case.bodies[contact.body].mesh
        if body.dashpots is None or not isinstance(contact.obstacle, Clearance):
            continue
        own = run.whole("contact/group") == index
        nodes = run.whole("contact/nodes")[own] - case.node_starts[contact.body]
        first = _first_pressed(run)[own]
        at_end = np.isin(nodes, mesh.elements[body.dashpots > 0]).any(axis=1)
        reached = np.flatnonzero(at_end & (first > first.min()) & (first <= case.steps))
        if reached.size:
            point = reached[first[reached].argmin()]
            place = coordinates(mesh.points[nodes[point]].mean(axis=0), mesh.sizes.min())
            key = body_key(body.name, "geometry")
            yield (
                f"{contact_label(contact)}: the contact reaches the end of the surface at t ="
                f" {first[point] * case.step:.4g}, near ({place}). The obstacle is cut off there,"
                f" like a punch with a sharp edge. Move {key}.from and {key}.to further out."
            )

"""The [[force]] tables: forces at points of the boundary."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case import schema
from tdbem_mpi.case.conditions import Conditions, read_vector
from tdbem_mpi.case.conflicts import fixed_components
from tdbem_mpi.case.context import TIME, Context
from tdbem_mpi.case.problem import Body, Force, history_of
from tdbem_mpi.case.sides import find_owner
from tdbem_mpi.geometry import planar
from tdbem_mpi.geometry.locate import nearest
from tdbem_mpi.runtime.messages import BadKeyError, place


def read_force(
    table: schema.Force,
    key: str,
    names: Sequence[str],
    conditions: Sequence[Conditions],
    context: Context,
) -> None:
    """Add a table to the conditions of its body. Its element comes with the mesh."""
    body = find_owner(table.body, names, f"{key}.body")
    components = read_vector(table.value, f"{key}.value", TIME, context)
    conditions[body].forces.append(Force(key, table.at, components))


def placed(force: Force, body: Body, sag: Floats, times: Floats) -> Force:
    """The force on its element. `sag` tells how far the true curve may lie from each one."""
    mesh = body.mesh
    (element,), _, (depth,) = nearest(mesh, np.array([force.at]))
    # Coordinates typed to six digits still count as on the boundary.
    slack = 1e-6 * planar.size(mesh.points) + planar.tolerance(mesh.points)
    if mesh.crack_elements[element] and (depth <= slack + sag[element] or mesh.crack_nodes.all()):
        raise BadKeyError(
            f"{force.key}.at",
            "a force acts on the boundary, and not on a crack or at its mouth. Move it, or give the"
            " faces a narrow pressure or traction.",
        )
    (element,), (shares,), (depth,) = nearest(mesh.boundary, np.array([force.at]))
    nodes = mesh.elements[element]
    if abs(depth) > slack + sag[element]:
        raise BadKeyError(
            f"{force.key}.at",
            f"{place(force.at)} is not on the boundary. Move it there; the nearest point is "
            f"{place(shares @ mesh.points[nodes])}.",
        )
    shares = np.where(shares < 1e-9, 0, shares)
    shares /= shares.sum()
    carriers = nodes[shares > 0]
    around = np.flatnonzero(np.isin(mesh.elements, carriers).sum(axis=1) == carriers.size)
    if body.dashpots is not None and body.dashpots[around].all():
        raise BadKeyError(
            f"{force.key}.at", f"{place(force.at)} is beyond the surface. Widen its from and to."
        )
    fixed = fixed_components(body)[around].any(axis=0)
    for axis, component in enumerate(force.components):
        if history_of(component, times).any() and fixed[axis]:
            raise BadKeyError(
                f"{force.key}.value[{axis}]",
                f"a displacement fixes {'xyz'[axis]} at {place(force.at)}, so the force would move "
                'nothing. Move it, or make that component "free".',
            )
    return replace(force, nodes=tuple(carriers.tolist()), shares=tuple(shares[shares > 0].tolist()))

"""The [[probe]] tables: points on the boundary of a body, on a crack, or inside.

The [[force]] tables: forces at points of the boundary.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.conditions import Conditions, find_owner, read_vector
from tdbem_mpi.casefile.consistency import fixed_components
from tdbem_mpi.casefile.context import TIME, Context
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.proximity import nearest
from tdbem_mpi.model.case import Body, Force, Probe, history_of
from tdbem_mpi.runtime.messages import BadKeyError, brief, format_point

_BESIDE = 0.021  # of an element: a probe that is closer to a crack may be meant to lie on it


def _probe_bodies(tables: Sequence[schema.Probe], bodies: Sequence[Body]) -> list[int]:
    names = [body.name for body in bodies]
    taken: set[str] = set()
    owners = []
    for i, table in enumerate(tables):
        if not table.name.strip() or table.name in taken:
            raise BadKeyError(
                f"probe[{i}].name", f"found {brief(table.name)}. Give each probe a name of its own."
            )
        taken.add(table.name)
        owners.append(find_owner(table.body, names, f"probe[{i}].body"))
    return owners


def _within(slack: float, point: Floats) -> str:
    """With the digits that a probe needs to count as there, however far from the origin."""
    rounded = np.round(point, 1 - int(np.floor(np.log10(slack)))) + 0.0
    return f"({', '.join(f'{x:.15g}' for x in rounded)})"


def read_probes(
    tables: Sequence[schema.Probe],
    bodies: Sequence[Body],
    sags: Sequence[Floats],
    warnings: list[str],
) -> tuple[Probe, ...]:
    owners = _probe_bodies(tables, bodies)
    probes = {}
    for owner in sorted(set(owners)):
        mesh = bodies[owner].mesh
        own = [i for i, body in enumerate(owners) if body == owner]
        found = nearest(mesh, np.array([tables[i].at for i in own]))
        # Coordinates typed to six digits still count as on the boundary.
        slack = 1e-6 * polygons.size(mesh.points) + polygons.tolerance(mesh.points)
        for i, element, shares, depth in zip(own, *found, strict=True):
            name = tables[i].name
            at = tables[i].at
            foot = _within(slack, shares @ mesh.points[mesh.elements[element]])
            if abs(depth) <= slack + sags[owner][element]:
                probes[i] = Probe(name, owner, at, int(element), tuple(shares))
            elif depth > 0:
                probes[i] = Probe(name, owner, at, None)
                if mesh.crack_elements[element] and depth < _BESIDE * mesh.sizes[element]:
                    warnings.append(
                        f"probe[{i}].at: the probe '{name}' lies {depth:.2g} beside a crack, so it"
                        f" gives the displacement of one face. For the jump, move it to {foot}."
                    )
            else:
                raise BadKeyError(
                    f"probe[{i}].at",
                    f"the probe '{name}' at {format_point(at)} is outside the body. Move it inside, or "
                    f"onto the boundary, which is nearest at {foot}.",
                )
    return tuple(probes[i] for i in range(len(tables)))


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
    slack = 1e-6 * polygons.size(mesh.points) + polygons.tolerance(mesh.points)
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
            f"{format_point(force.at)} is not on the boundary. Move it there; the nearest point is "
            f"{format_point(shares @ mesh.points[nodes])}.",
        )
    shares = np.where(shares < 1e-9, 0, shares)
    shares /= shares.sum()
    carriers = nodes[shares > 0]
    around = np.flatnonzero(np.isin(mesh.elements, carriers).sum(axis=1) == carriers.size)
    if body.dashpots is not None and body.dashpots[around].all():
        raise BadKeyError(
            f"{force.key}.at",
            f"{format_point(force.at)} is beyond the surface. Widen its from and to.",
        )
    fixed = fixed_components(body)[around].any(axis=0)
    for axis, component in enumerate(force.components):
        if history_of(component, times).any() and fixed[axis]:
            raise BadKeyError(
                f"{force.key}.value[{axis}]",
                f"a displacement fixes {'xyz'[axis]} at {format_point(force.at)}, so the force would move "
                'nothing. Move it, or make that component "free".',
            )
    return replace(
        force, nodes=tuple(carriers.tolist()), barycentric=tuple(shares[shares > 0].tolist())
    )

"""The tables that name a point: [[probe]], where results are recorded, and [[force]].

A probe lies on the boundary, on a crack, or inside a body. A force acts on the boundary.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.conditions import Conditions, find_owner, read_vector
from tdbem_mpi.casefile.context import TIME, Context
from tdbem_mpi.diagnostics.before_run import format_mesh_point, snap_distance
from tdbem_mpi.mesh.proximity import closest_points
from tdbem_mpi.model.case import Body, Force, Probe, history_of
from tdbem_mpi.model.fields import fixed_components
from tdbem_mpi.runtime.messages import BadKeyError, brief, format_point


def _probe_bodies(tables: Sequence[schema.Probe], bodies: Sequence[Body]) -> list[int]:
    """Return the index of each probe's body, and refuse empty or repeated probe names."""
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


def read_probes(
    tables: Sequence[schema.Probe], bodies: Sequence[Body], sags: Sequence[Floats]
) -> tuple[Probe, ...]:
    """Locate each probe on an element of its body, or in its interior. Refuse one outside it.

    `sags` tell, for each body, how far the true boundary may lie from each element.
    """
    owners = _probe_bodies(tables, bodies)
    probes = {}
    for owner in sorted(set(owners)):
        mesh = bodies[owner].mesh
        own = [i for i, body in enumerate(owners) if body == owner]
        closest = closest_points(mesh, np.array([tables[i].at for i in own]))
        tolerance = snap_distance(mesh)
        for i, element, barycentric, depth in zip(own, *closest, strict=True):
            name = tables[i].name
            at = tables[i].at
            if abs(depth) <= tolerance + sags[owner][element]:
                probes[i] = Probe(name, owner, at, int(element), tuple(barycentric))
            elif depth > 0:
                probes[i] = Probe(name, owner, at, None)
            else:
                point = format_mesh_point(barycentric @ mesh.points[mesh.elements[element]], mesh)
                raise BadKeyError(
                    f"probe[{i}].at",
                    f"the probe '{name}' at {format_point(at)} is outside the body. Move it inside,"
                    f" or onto the boundary, which is nearest at {point}.",
                )
    return tuple(probes[i] for i in range(len(tables)))


def read_force(
    table: schema.Force,
    key: str,
    names: Sequence[str],
    conditions: Sequence[Conditions],
    context: Context,
) -> None:
    """Add a [[force]] table to its body's conditions. `locate_force` later finds its nodes.

    `names` and `conditions` have one entry for each body.
    """
    body = find_owner(table.body, names, f"{key}.body")
    components = read_vector(table.value, f"{key}.value", TIME, context)
    conditions[body].forces.append(Force(key, table.at, components))


def locate_force(force: Force, body: Body, sag: Floats, times: Floats) -> Force:
    """Return a point force with the nodes on which it acts, and their barycentric weights.

    `sag` (elements,) tells how far the true boundary may lie from each element. A force is refused
    off the boundary, on a crack or an absorber, or where it pushes on a fixed component at one of
    `times`.
    """
    mesh = body.mesh
    (element,), _, (depth,) = closest_points(mesh, np.array([force.at]))
    tolerance = snap_distance(mesh)
    on_crack = mesh.crack_elements[element] and depth <= tolerance + sag[element]
    if on_crack or mesh.crack_nodes.all():
        raise BadKeyError(
            f"{force.key}.at",
            "a point force can act only on the boundary, and not on a crack or at its mouth. Move"
            " it, or load a short part of the crack faces with a pressure or a traction.",
        )
    (element,), (barycentric,), (depth,) = closest_points(mesh.boundary, np.array([force.at]))
    nodes = mesh.elements[element]
    if abs(depth) > tolerance + sag[element]:
        raise BadKeyError(
            f"{force.key}.at",
            f"{format_point(force.at)} is not on the boundary. Move it there; the nearest point is "
            f"{format_point(barycentric @ mesh.points[nodes])}.",
        )
    barycentric = np.where(barycentric < 1e-9, 0, barycentric)
    barycentric /= barycentric.sum()
    loaded = nodes[barycentric > 0]
    around = np.flatnonzero(np.isin(mesh.elements, loaded).sum(axis=1) == loaded.size)
    if body.dashpots is not None and body.dashpots[around].all():
        raise BadKeyError(
            f"{force.key}.at",
            f"{format_point(force.at)} is beyond the surface, in the absorbing layer. Move the"
            " force, or move the geometry's from and to further out.",
        )
    fixed = fixed_components(body)[around].any(axis=0)
    for axis, component in enumerate(force.components):
        if history_of(component, times).any() and fixed[axis]:
            raise BadKeyError(
                f"{force.key}.value[{axis}]",
                f"a displacement fixes {'xyz'[axis]} at {format_point(force.at)}, so the force"
                ' would move nothing. Move it, or make that component of the displacement "free".',
            )
    weights = barycentric[barycentric > 0]
    return replace(force, nodes=tuple(loaded.tolist()), barycentric=tuple(weights.tolist()))

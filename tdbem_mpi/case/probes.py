"""The [[probe]] tables: points on the boundary of a body, on a crack, or inside."""

from collections.abc import Sequence

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case import schema
from tdbem_mpi.case.problem import Body, Probe
from tdbem_mpi.case.sides import find_owner
from tdbem_mpi.geometry import planar
from tdbem_mpi.geometry.locate import nearest
from tdbem_mpi.runtime.messages import BadKeyError, brief, place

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
    notices: list[str],
) -> tuple[Probe, ...]:
    owners = _probe_bodies(tables, bodies)
    probes = {}
    for owner in sorted(set(owners)):
        mesh = bodies[owner].mesh
        own = [i for i, body in enumerate(owners) if body == owner]
        found = nearest(mesh, np.array([tables[i].at for i in own]))
        # Coordinates typed to six digits still count as on the boundary.
        slack = 1e-6 * planar.size(mesh.points) + planar.tolerance(mesh.points)
        for i, element, shares, depth in zip(own, *found, strict=True):
            name, at = tables[i].name, tables[i].at
            foot = _within(slack, shares @ mesh.points[mesh.elements[element]])
            if abs(depth) <= slack + sags[owner][element]:
                probes[i] = Probe(name, owner, at, int(element), tuple(shares))
            elif depth > 0:
                probes[i] = Probe(name, owner, at, None)
                if mesh.crack_elements[element] and depth < _BESIDE * mesh.sizes[element]:
                    notices.append(
                        f"probe[{i}].at: the probe '{name}' lies {depth:.2g} beside a crack, so it"
                        f" gives the displacement of one face. For the jump, move it to {foot}."
                    )
            else:
                raise BadKeyError(
                    f"probe[{i}].at",
                    f"the probe '{name}' at {place(at)} is outside the body. Move it inside, or "
                    f"onto the boundary, which is nearest at {foot}.",
                )
    return tuple(probes[i] for i in range(len(tables)))

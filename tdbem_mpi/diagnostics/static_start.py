"""The warnings about a start from static equilibrium."""

from collections.abc import Sequence

import numpy as np

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.model.case import Body

_NET_FORCE = 1e-2  # of the summed magnitudes of a body's nodal forces; less counts as balanced


def body_phrase(body: Body) -> str:
    """Return how the messages of the static start name a body."""
    return f"the body '{body.name}'" if body.name else "the body"


def static_start_warnings(
    bodies: Sequence[Body],
    released: Bools,
    boundary_forces: Sequence[Floats],
    displacement_imposed: bool,
) -> tuple[str, ...]:
    """Return the warnings about the static equilibrium of the `bodies`.

    The `released` bodies touch something, but have no equilibrium under their weight.
    `boundary_forces` has each body's nodal forces (nodes, d), without those of its cracks.
    `displacement_imposed` says whether a press fit or a support displaces any body. In 2D the
    displacement of an unbounded body under a net force grows with the logarithm of the distance,
    so the force that such a displacement causes depends on where the body is taken to be at rest.
    """
    warnings = [
        f"time.start: {body_phrase(bodies[index])} has no static equilibrium where it starts, so"
        " its weight acts only from t = 0 on. If it should rest there, add friction or a support."
        for index in np.flatnonzero(released)
    ]
    if not displacement_imposed or bodies[0].mesh.dimension == 3:
        return tuple(warnings)
    for body, forces in zip(bodies, boundary_forces, strict=True):
        net = np.abs(forces.sum(axis=0)).sum()
        if not body.mesh.bounded and net > _NET_FORCE * np.abs(forces).sum():
            warnings.append(
                f"time.start: an initial overlap or a support puts a net force on"
                f" {body_phrase(body)}, which is unbounded. In 2D that force depends on the extent"
                " of the mesh, beyond which the body counts as at rest. Preload it with a force"
                " instead."
            )
    return tuple(warnings)

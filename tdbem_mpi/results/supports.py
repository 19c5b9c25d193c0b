"""The reaction of each supported side."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Body
from tdbem_mpi.geometry.outline import WHOLE


class Support(NamedTuple):
    name: str  # of the side, as a case writes it
    elements: Ints  # numbered over all bodies
    weights: Floats  # (elements, d): an element's measure, or 0 in a component that is free


def supported_sides(bodies: Sequence[Body]) -> list[Support]:
    """Every side that is held throughout. If that leaves out a held element, `boundary` too."""
    found, first = [], 0
    for body in bodies:
        mesh = body.mesh
        held = np.zeros((len(mesh.elements), mesh.dimension), dtype=bool)
        for support in body.displacements:
            held[support.elements] |= [component is not None for component in support.components]
        left_out = held.any(axis=1)
        sides = {name: e for name, e in mesh.sides.items() if e.size and left_out[e].all()}
        for elements in sides.values():
            left_out[elements] = False
        if left_out.any():
            sides[WHOLE] = np.arange(len(held))
        for name, elements in sides.items():
            weights = held[elements] * mesh.measures[elements, None]
            found.append(
                Support(f"{body.name}.{name}" if body.name else name, first + elements, weights)
            )
        first += len(held)
    return found


def reactions(supports: Sequence[Support], traction: Floats) -> Floats:
    """The sums (rows, supports, d) of some rows of /traction. marching/reactions.py does better."""
    forces = np.zeros((len(traction), len(supports), traction.shape[-1]))
    for index, (_, elements, weights) in enumerate(supports):
        forces[:, index] = np.einsum("sefd,ed->sd", traction[:, elements], weights)
    return np.asarray(forces / traction.shape[2])

"""The unknowns of all bodies in one vector, and their scaling.

Each body measures length in cP dt and stress in rho cP^2, so no tolerance depends on the user's
units. Its unknowns are the traction and the increment of the displacement beyond free flight.
"""

from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Case
from tdbem_mpi.marching.loads import supports
from tdbem_mpi.operators.spaces import Space, make_space


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Nodal vectors have two entries for each node, body after body."""

    spaces: tuple[Space, ...]
    offsets: Ints  # (bodies + 1,)
    traction: Ints  # (elements, degree + 1, 2)
    stress: Floats  # (elements, 1, 1): the traction of a unit unknown
    nodal: Ints  # the entries of a nodal vector that have an unknown
    displacement: Ints  # and those unknowns
    softness: Floats  # of each of them: turns a force into a right-hand side
    prescribed: Ints  # the places in `nodal` whose value is given
    entries: int  # of a nodal vector

    @property
    def size(self) -> int:
        return int(self.offsets[-1])


def make_unknowns(case: Case) -> Unknowns:
    spaces, parts, offsets = [], [], [0]
    for body in case.bodies:
        material, at = body.material, offsets[-1]
        length, modulus = material.cp * case.step, material.density * material.cp**2
        clamped, moving = supports(body, case.time)
        cs, degree = material.cs / material.cp, case.method.traction_degree
        space = make_space(body.mesh, length, cs, degree, clamped)
        spaces.append(space)
        offsets.append(at + space.size)
        parts.append(
            (
                space.traction + at,
                np.full((len(space.elements), 1, 1), modulus / length),
                np.where(clamped, -1, space.displacement + at).ravel(),
                np.full(clamped.size, -1 / modulus),
                moving.ravel(),
            )
        )
    traction, stress, numbers, softness, given = map(np.concatenate, zip(*parts, strict=True))
    nodal = np.flatnonzero(numbers >= 0)
    return Unknowns(
        tuple(spaces),
        np.array(offsets),
        traction,
        stress,
        nodal,
        numbers[nodal],
        softness[nodal],
        np.flatnonzero(given[nodal]),
        numbers.size,
    )

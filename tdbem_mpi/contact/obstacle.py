"""What every kind of obstacle gives to the contact problem."""

from typing import Any, Protocol

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Case, Contact, OtherBody
from tdbem_mpi.contact.points import Points
from tdbem_mpi.geometry.gaps import Constraints
from tdbem_mpi.geometry.touching import narrow_phase


class Obstacle(Protocol):
    """Its constraints are those of the `resolved` points, and then some between the nodes.

    The latter yield, as the boundary does on a scale that the mesh cannot show. They carry a
    contact that is narrower than an element, and leave a wider one to the nodes.
    """

    recorded: Points  # on the side that the contact names with `on`
    resolved: Points  # the same, or those of the other body if its mesh is finer
    between: Floats  # the weights of the other constraints
    compliance: float  # one over the contact modulus
    normal: Floats  # (recorded points, d): the way it pushes at the start
    fixed: bool  # whether frames and terms stay as they are in the prepared steps

    def attach(self, out: Constraints, first: int) -> None:
        """Take the constraints from `first` on, and set what never changes."""

    def prepare(self, time: Floats) -> None:
        """Evaluate what the case gives for the steps between the `time`s."""

    def place(self, k: int, before: Floats, increment: Floats) -> None:
        """Set the constraints of the prepared step k. The nodes that may touch have been displaced
        by `before`, and would move by `increment` without contact.
        """


def body_compliance(case: Case, body: int) -> float:
    """(1 - nu^2) / E, or its like in plane stress."""
    m = case.bodies[body].material
    return m.cp**2 / (4 * m.density * m.cs**2 * (m.cp**2 - m.cs**2))


def side_of(case: Case, side: Contact | OtherBody, nodes: Ints, points: Points, first: int) -> Any:
    """`nodes` are all that may touch. The `points` are recorded from `first` on; -1 is never."""
    mesh, start = case.bodies[side.body].mesh, case.node_starts[side.body]
    numbers = np.searchsorted(nodes, start + np.arange(len(mesh.points)))
    return narrow_phase(case.dimension).make_side(mesh, side.elements, numbers, points.owner, first)

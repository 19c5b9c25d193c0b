"""Slip-weakening friction: the coefficient falls linearly with the path that a point has slid."""

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.contact.laws import Law
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.model.case import Case


class SlipWeakening:
    """It keeps the slip paths of the contact points, and gives each step's law."""

    def __init__(self, case: Case, obstacles: Obstacles) -> None:
        self._obstacles = obstacles
        contact = obstacles.ledger.contact
        laws = [each.friction for each in case.contacts]
        self._fall = np.array([f.value - f.dynamic if f and f.distance else 0 for f in laws])[
            contact
        ]
        self._distance = np.array([(f and f.distance) or np.inf for f in laws])[contact]
        self.path = np.zeros(obstacles.ledger.own.size)

    def law(self) -> Law:
        """For the constraints as they are placed. Each has the mean path of the points it presses.

        A step's friction is that at the middle of its slip.
        """
        constraints = self._obstacles.constraints
        static = self._obstacles.law
        most = int(constraints.point_count.max(initial=0))
        shares = constraints.fraction[:, :most] * (
            np.arange(most) < constraints.point_count[:, None]
        )
        paths = (shares * self.path[constraints.point[:, :most]]).sum(axis=1)
        paths /= np.maximum(shares.sum(axis=1), 1e-300)
        coulomb = static.coulomb - self._fall * np.minimum(paths / self._distance, 1)
        drop = self._fall / self._distance / 2
        return Law(coulomb, static.tresca, drop, static.coulomb - self._fall)

    def slide(self, slip: Floats) -> None:
        """Add a step's slip (points, d - 1)."""
        self.path = self.path + np.sqrt(np.einsum("pa,pa->p", slip, slip))


def weakening_of(case: Case, obstacles: Obstacles) -> SlipWeakening | None:
    weakens = any(contact.friction and contact.friction.distance for contact in case.contacts)
    return SlipWeakening(case, obstacles) if weakens else None

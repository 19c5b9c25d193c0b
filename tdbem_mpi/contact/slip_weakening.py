"""Slip-weakening friction: Coulomb's coefficient falls linearly with the path that a point slides.

    coefficient = static - (static - dynamic) min(path / distance, 1)

The path adds up the slip in whatever direction, so the surface never heals. A step uses the
coefficient at the middle of its own slip, which makes the law implicit and of second order.

Such a step has one solution only if the strength falls with the slip more slowly than the bodies'
resistance rises; see step_stiffness.py. So a step weakens no faster than that, and the next step
catches up with the path. Where this limit acts, the law is of first order.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.laws import ContactLaw, FrictionCone, register
from tdbem_mpi.model.case import Material, Method
from tdbem_mpi.runtime.messages import BadKeyError

if TYPE_CHECKING:
    from tdbem_mpi.contact.constraints import Constraints
    from tdbem_mpi.contact.ownership import Ownership

_DATASET = "contact/path"  # how far each contact point has slid by the last stored step


@register
@dataclass(frozen=True)
class SlipWeakening(ContactLaw):
    """Coulomb friction whose coefficient falls from `static` to `dynamic` over a slip distance."""

    KEYS = ("static", "dynamic", "distance")

    static: float
    dynamic: float
    distance: float

    @classmethod
    def from_table(cls, table: Mapping[str, Any], key: str) -> "SlipWeakening":
        if any(name not in table for name in cls.KEYS):
            raise BadKeyError(
                key,
                "slip weakening needs static, dynamic and distance. Give all three, or only coulomb"
                " for a constant coefficient.",
            )
        law = cls(table["static"], table["dynamic"], table["distance"])
        if law.dynamic > law.static:
            raise BadKeyError(
                f"{key}.dynamic", f"found {law.dynamic:g}. Give at most static = {law.static:g}."
            )
        return law

    @classmethod
    def make_state(
        cls,
        laws: Sequence[ContactLaw],
        contact_index: Ints,
        points: "Ownership",
        max_weakening: Floats,
    ) -> "SlipPath":
        drop = np.zeros(len(laws))
        distance = np.full(len(laws), np.inf)
        slope = np.zeros(len(laws))
        for index, law in enumerate(laws):
            if isinstance(law, cls):
                drop[index] = law.static - law.dynamic
                distance[index] = law.distance
                slope[index] = law.slope
        by_contact = np.array([drop, distance, slope, max_weakening])
        return SlipPath(by_contact.take(contact_index, axis=1), points)

    def static_bound(self) -> tuple[float, float]:
        return self.static, 0.0

    def check_method(self, method: Method, key: str) -> None:
        if method.solver == "uzawa-spacetime":
            raise BadKeyError(
                key, 'slip weakening must be solved step by step. Set method.solver = "newton".'
            )

    @property
    def softening(self) -> str | None:
        return "friction weakens" if self.dynamic < self.static else None

    @property
    def slope(self) -> float:
        return (self.static - self.dynamic) / self.distance / 2  # the middle of the slip counts

    def process_zone_length(self, material: Material, pressure: float) -> float:
        """Return 9 pi / 32 * shear modulus * distance / strength drop, as for a slow front."""
        shear_modulus = material.density * material.cs**2
        strength_drop = (self.static - self.dynamic) * pressure
        return 9 * np.pi / 32 * shear_modulus * self.distance / strength_drop


class SlipPath:
    """The `LawState` of slip weakening: the length of the path that each contact point has slid."""

    def __init__(self, parameters: Floats, points: "Ownership") -> None:
        """`parameters` is (4, constraints): the drop static - dynamic, which is 0 under other laws;
        the distance; and the `slope` and `max_weakening` of a `FrictionCone`.
        """
        self._drop, self._distance, self._slope, self._max_weakening = parameters
        self._points = points
        self._path = np.zeros(points.owned.size)

    def cone(self, cone: FrictionCone, constraints: "Constraints") -> FrictionCone:
        """Return the weakened cone. A constraint has the mean path of the points that it loads."""
        most = int(constraints.point_count.max(initial=0))
        used = np.arange(most) < constraints.point_count[:, None]
        fractions = constraints.fraction[:, :most] * used
        at_points = self._points.gather(self._path)[constraints.point[:, :most]]
        path = (fractions * at_points).sum(axis=1)
        path /= np.maximum(fractions.sum(axis=1), 1e-300)
        return cone._replace(
            coefficient=cone.coefficient - self._drop * np.minimum(path / self._distance, 1),
            slope=self._slope,
            floor=cone.coefficient - self._drop,
            max_weakening=self._max_weakening,
        )

    def advance(self, slip: Floats) -> None:
        self._path = self._path + np.sqrt(np.einsum("pa,pa->p", slip, slip))

    def checkpoint(self) -> dict[str, Floats]:
        return {_DATASET: self._points.gather(self._path)}

    def restore(self, file: Mapping[str, Any]) -> None:
        self._path = file[_DATASET][()][self._points.owned]

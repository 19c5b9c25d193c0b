"""Contact laws: frictionless contact, Coulomb and Tresca friction, and the interface for others.

Every law is Signorini's condition for the pressure p, with a bound on the shear traction q:

    gap >= 0,   p >= 0,   p gap = 0,      |q| <= coefficient p + tresca.

Below the bound a point sticks. At the bound it may slip, and q opposes the slip. With tresca = 0
the admissible tractions form the Coulomb cone, and with coefficient = 0 Tresca's cylinder.

    ContactLaw     the parameters of one [[contact]] table; part of the case, and never changed
    LawState       what a law remembers from step to step, and its checkpoint
    FrictionCone   the admissible tractions of one step, with the projection onto them

The solvers see only the `FrictionCone`. Its compiled projection and the derivative of that are in
projection.py, since this module is imported with every case and must load no compiler.

To add a law, subclass `ContactLaw` in a file of its own, decorate it with `register`, import that
file in contact/__init__.py, and add its keys to casefile/schema.py.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.model.case import Contact, Material, Method

if TYPE_CHECKING:
    from tdbem_mpi.contact.constraints import Constraints
    from tdbem_mpi.contact.ownership import Ownership, Ranges

# How often the set of points with Tresca friction may grow, before it may only shrink. By trial.
_GROWING_ROUNDS = 6


class FrictionCone(NamedTuple):
    """The admissible tractions at some constraints in one step. All arrays are (constraints,).

    The pressure is not negative, and the shear is at most coefficient * pressure + tresca. Where
    the coefficient depends on the slip s of the step, it is max(coefficient - slope |s|, floor).
    The slope is lowered where slope * pressure would exceed `max_weakening`.
    """

    coefficient: Floats  # Coulomb's friction coefficient, for a step without slip
    tresca: Floats  # the part of the bound that does not depend on the pressure; a traction
    slope: Floats = np.zeros(0)  # per length; empty if no coefficient depends on the slip
    floor: Floats = np.zeros(0)  # the lowest coefficient; empty if `slope` is
    max_weakening: Floats = np.zeros(0)  # a traction per length of slip; empty if `slope` is

    @property
    def has_friction(self) -> bool:
        """Whether any of the constraints can transmit a shear traction."""
        return bool(self.coefficient.any() or self.tresca.any())

    def at(self, constraints: Ints | slice) -> "FrictionCone":
        """Return the cone of a subset of the constraints."""
        coefficient = self.coefficient[constraints]
        tresca = self.tresca[..., constraints]
        if not self.slope.size:
            return FrictionCone(coefficient, tresca)
        slope = self.slope[constraints]
        floor = self.floor[constraints]
        return FrictionCone(coefficient, tresca, slope, floor, self.max_weakening[constraints])

    def with_tresca_at(self, mask: Bools) -> "FrictionCone":
        """Return the cone with Tresca's bound zeroed where `mask` (..., constraints) is False."""
        return self._replace(tresca=self.tresca * mask)

    def project(self, trial: Floats) -> Floats:
        """Return Uzawa's projection of `trial` tractions (..., constraints, components).

        A negative pressure becomes 0: this is the paper's pr_C. The shear is then scaled back onto
        the Coulomb cone of that pressure, with the coefficient of a step without slip.
        """
        projected = np.empty_like(trial)
        pressure = np.maximum(trial[..., 0], 0)
        projected[..., 0] = pressure
        if trial.shape[-1] > 1:
            shear = trial[..., 1:]
            bound = (self.coefficient * pressure + self.tresca)[..., None]
            size = np.sqrt((shear * shear).sum(axis=-1, keepdims=True))
            on_cone = shear / np.maximum(size, 1e-300) * bound
            projected[..., 1:] = np.where(size > bound, on_cone, shear)
        return projected


class LawState(Protocol):
    """The internal variables of one kind of contact law during a run, at this rank's points.

    The methods are collective.
    """

    def cone(self, cone: FrictionCone, constraints: "Constraints") -> FrictionCone:
        """Return the `cone` of this rank's constraints, with this law's parameters for a step.

        The contact search has already placed the `constraints` for that step.
        """

    def advance(self, slip: Floats) -> None:
        """Update the state with the slip (owned points, d - 1) of the step just solved."""

    def checkpoint(self) -> dict[str, Floats]:
        """Return the datasets, by name, from which `restore` recovers the present state."""

    def restore(self, file: Mapping[str, Any]) -> None:
        """Read the state from an open result or checkpoint."""


class ContactLaw:
    """The law of one contact. The defaults of this base class describe frictionless contact."""

    # Its keys in a `friction` table, as its constructor orders them. The first selects the law.
    KEYS: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def from_table(cls, table: Mapping[str, Any], key: str) -> "ContactLaw":
        """Return the law of a `friction` table, or raise `BadKeyError` with the table's `key`."""
        return cls(*(table[name] for name in cls.KEYS))

    @classmethod
    def make_state(
        cls,
        laws: Sequence["ContactLaw"],
        contact_index: Ints,
        points: "Ownership",
        max_weakening: Floats,
    ) -> LawState | None:
        """Return the initial state of this kind of law, or None if it has no memory.

        `laws` has the law of every contact, of whatever kind. `contact_index` (constraints,) is
        each constraint's contact, and `points` has the owners of the contact points.
        `max_weakening` (contacts,) is the most strength that a step may lose per length of slip.
        """
        return None

    def static_bound(self) -> tuple[float, float]:
        """Return Coulomb's coefficient and Tresca's bound for surfaces that have not yet slid."""
        return 0.0, 0.0

    @property
    def has_friction(self) -> bool:
        """Whether the contact can transmit a shear traction."""
        return any(self.static_bound())

    def check_method(self, method: Method, key: str) -> None:
        """Refuse a `method` that cannot solve this law. `key` names the `friction` table."""

    @property
    def softening(self) -> str | None:
        """How the contact loses strength as it slides, as a clause for messages; None if never."""
        return None

    @property
    def slope(self) -> float:
        """How far a step's friction coefficient falls, per length of slip within that step."""
        return 0.0

    def process_zone_length(self, material: Material, pressure: float) -> float:
        """Return the length behind a front of slip over which the contact loses its strength."""
        return np.inf


LAWS: list[type[ContactLaw]] = []  # the laws that a `friction` table can select
_Law = TypeVar("_Law", bound=type[ContactLaw])


def register(law: _Law) -> _Law:
    """A class decorator that lets case files select a contact law by its `KEYS`."""
    LAWS.append(law)
    return law


@dataclass(frozen=True)
class Frictionless(ContactLaw):
    """Signorini's condition alone, without shear: the law of a contact that has no `friction`."""


@register
@dataclass(frozen=True)
class Coulomb(ContactLaw):
    """Coulomb friction: the traction lies in the Coulomb cone |shear| <= coefficient * pressure."""

    KEYS = ("coulomb",)

    coefficient: float

    def static_bound(self) -> tuple[float, float]:
        return self.coefficient, 0.0


@register
@dataclass(frozen=True)
class Tresca(ContactLaw):
    """Tresca friction: |shear| <= bound wherever the bodies touch, whatever the pressure."""

    KEYS = ("tresca",)

    bound: float

    def static_bound(self) -> tuple[float, float]:
        return 0.0, self.bound


def law_of(contact: Contact) -> ContactLaw:
    """Return the law of a contact, which is `Frictionless` if the case gives it no friction."""
    return cast(ContactLaw, contact.friction or Frictionless())


def conflicting_keys() -> dict[str, tuple[str, ...]]:
    """Map the key that selects each law in a `friction` table to the keys of all other laws."""
    return {
        law.KEYS[0]: tuple(key for other in LAWS if other is not law for key in other.KEYS)
        for law in LAWS
    }


def static_cone(contacts: Sequence[Contact], contact_index: Ints) -> FrictionCone:
    """Return the friction cone before any sliding. `contact_index` has each point's contact."""
    bounds = np.array([law_of(contact).static_bound() for contact in contacts], float)
    coefficient, tresca = bounds.reshape(-1, 2).T
    return FrictionCone(coefficient[contact_index], tresca[contact_index])


def initial_states(
    contacts: Sequence[Contact], contact_index: Ints, points: "Ownership", max_weakening: Floats
) -> list[LawState]:
    """Return a new state for each kind of law among the `contacts` that has a memory.

    The other arguments are those of `ContactLaw.make_state`.
    """
    laws = [law_of(contact) for contact in contacts]
    kinds = dict.fromkeys(type(law) for law in laws)
    states = [kind.make_state(laws, contact_index, points, max_weakening) for kind in kinds]
    return [state for state in states if state is not None]


def solve_with_tresca_set(
    solve: Callable[[FrictionCone, Floats], tuple[Floats, int]],
    scaled_gaps: Callable[[Floats], Floats],
    corners: Ints,
    ranges: "Ranges",
    cone: FrictionCone,
    traction: Floats,
) -> tuple[Floats, int]:
    """Collective. Solve a step's contact problem, with Tresca friction only at points in contact.

    Tresca's bound ignores the pressure, and would act across an open gap too. So it is applied to
    a set of points, which is corrected until it equals the active set. Where friction itself opens
    a point there is no such set; after some rounds the set may therefore only shrink.

    `solve(cone, guess)` returns tractions and its number of iterations, as this function does.
    `scaled_gaps(traction)` gives the gaps under the last tractions, in units of a pressure.
    `traction` (constraints, components) is the first guess. `corners` (count, 2) are pairs of
    constraints at one node. A node that touches both walls of a corner gets no Tresca friction:
    it is held without it, and each wall's shear could glue it to the other wall.

    The arrays hold this rank's constraints among the `ranges`, but `corners` covers all of them.
    """
    tresca = ranges.gather(cone.tresca)
    if not np.count_nonzero(tresca):
        return solve(cone, traction)
    frictional = tresca > 0
    threshold = 1e-8 * tresca.max()  # a pressure that is above rounding errors
    tresca_set = frictional & ranges.gather(scaled_gaps(0 * traction) < -threshold)
    other = corners[:, ::-1]
    total = 0
    for attempt in range(tresca_set.size + _GROWING_ROUNDS + 1):
        traction, iterations = solve(cone.with_tresca_at(tresca_set[ranges.owned]), traction)
        total += iterations
        touching = ranges.gather(scaled_gaps(traction) < threshold)
        active = ranges.gather(traction[:, 0] > threshold)
        # At a corner the gaps are unique. So are the pressures, unless the other wall has friction.
        on_one_wall = touching[corners] & ~touching[other]
        active[corners] = (active[corners] | tresca_set[other]) & on_one_wall
        active &= frictional if attempt < _GROWING_ROUNDS else tresca_set
        if np.array_equal(active, tresca_set):
            break
        tresca_set = active
    return traction, total

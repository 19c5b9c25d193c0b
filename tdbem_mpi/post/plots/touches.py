"""Each contact as a picture needs it: the two sides, and the gap that a magnification widens."""

from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.post.contacts import outer_contacts
from tdbem_mpi.results.result import OPEN, Result


@dataclass(frozen=True, eq=False)
class Touch:
    """A contact, seen from its point of smallest initial gap."""

    contact: int
    points: Ints
    body: int
    other: int | None  # None for a rigid obstacle
    gap: float  # 0 if the contact never closes
    normal: Floats


def find_touches(result: Result) -> list[Touch]:
    touches = []
    for contact in outer_contacts(result):
        points = np.flatnonzero(result["contact/group"] == contact)
        gaps = result["contact/gap"][0, points]
        first, against = points[gaps.argmin()], f"obstacles/{contact}/against"
        body = sum(part.nodes.stop <= result["contact/nodes"][first, 0] for part in result._parts)
        other = int(result[against]) if against in result else None
        closes = (result["contact/state"][:, points] != OPEN).any()
        gap = float(gaps.min()) if closes and np.isfinite(gaps.min()) else 0.0
        touches.append(Touch(contact, points, body, other, gap, result["contact/normal"][first]))
    return touches


def parting_shifts(result: Result, touches: list[Touch]) -> Floats:
    """How far each body moves, for each unit of magnification, to widen gaps between them."""
    shifts, placed = np.zeros((len(result._parts), result._dimension)), set()
    for touch in touches:
        if touch.other is None:
            continue
        if touch.body not in placed:
            shifts[touch.body] = shifts[touch.other] + touch.gap * touch.normal
        elif touch.other not in placed:
            shifts[touch.other] = shifts[touch.body] - touch.gap * touch.normal
        placed |= {touch.body, touch.other}
    return shifts

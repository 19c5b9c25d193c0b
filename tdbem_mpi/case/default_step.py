"""The time step of a case that gives none."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdbem_mpi.case.conditions import Conditions
from tdbem_mpi.case.fields import Constant
from tdbem_mpi.case.layout import Layout
from tdbem_mpi.case.problem import Contact, Material, OtherBody
from tdbem_mpi.geometry.mass import mass_properties

_STEPS_IN_IMPACT = 160  # the restitution is then right to about 0.005
_FASTER, _HARDER = 5, 10  # ratios of wave speed and impedance, from which a body is nearly rigid


@dataclass(frozen=True, eq=False)
class Draft:
    """What is known of a body before it is meshed."""

    material: Material
    layout: Layout
    conditions: Conditions
    falls: bool  # whether gravity acts on it

    @property
    def crossing(self) -> float:
        """The time in which a P wave passes the longest element."""
        return self.layout.longest / self.material.cp


def bodies_of(contact: Contact) -> list[int]:
    other = contact.obstacle
    return [contact.body, other.body] if isinstance(other, OtherBody) else [contact.body]


def impact_duration(contact: Contact, drafts: Sequence[Draft]) -> float:
    """About how long a Hertzian impact lasts: 6 sqrt(m / E*), with the reduced mass and modulus.

    In the plane the speed enters through a logarithm only. Unbounded bodies alone give infinity.
    """
    lightness = compliance = 0.0
    for index in bodies_of(contact):
        material, mesh = drafts[index].material, drafts[index].layout.outline.mesh
        shear = material.density * material.cs**2
        compliance += 1 / (4 * shear * (1 - (material.cs / material.cp) ** 2))
        if mesh.bounded:
            lightness += 1 / (material.density * mass_properties(mesh).volume)
    return 6 * math.sqrt(compliance / lightness) if lightness else math.inf


def _is_cushioned(index: int, drafts: Sequence[Draft], contacts: Sequence[Contact]) -> bool:
    """Whether only far softer bodies act on this one, so that it carries no waves of its own."""
    own, conditions = drafts[index].material, drafts[index].conditions
    held = [part for support in conditions.displacements for part in support.components]
    if conditions.tractions or conditions.forces or set(held) - {None, Constant(0.0)}:
        return False
    pairs = [bodies_of(contact) for contact in contacts if index in bodies_of(contact)]
    if not pairs or any(len(pair) == 1 for pair in pairs):
        return False
    others = [drafts[other].material for pair in pairs for other in pair if other != index]
    return all(
        own.cp > _FASTER * other.cp and own.density * own.cp > _HARDER * other.density * other.cp
        for other in others
    )


def default_step(drafts: Sequence[Draft], contacts: Sequence[Contact]) -> float:
    """The shortest crossing of the bodies that carry waves, or less to resolve an impact."""
    cushioned = np.array([_is_cushioned(i, drafts, contacts) for i in range(len(drafts))])
    crossings = np.array([draft.crossing for draft in drafts])
    step = float(crossings[~cushioned].min())
    for contact in contacts:
        pair = [drafts[index] for index in bodies_of(contact)]
        wanted = impact_duration(contact, drafts) / _STEPS_IN_IMPACT
        if any(draft.layout.refined for draft in pair):
            finest = min(draft.layout.shortest / draft.material.cp for draft in pair)
            step = min(step, max(wanted, finest))
        elif cushioned[bodies_of(contact)].any():
            step = min(step, max(wanted, float(crossings.min())))
    return step

"""The time step of a case that gives none."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case import schema
from tdbem_mpi.case.conditions import Conditions
from tdbem_mpi.case.fields import Constant
from tdbem_mpi.case.layout import Layout
from tdbem_mpi.case.problem import Circle, Contact, Faces, Material, OtherBody, Plane, history_of
from tdbem_mpi.geometry.mass import mass_properties

# In the plane the restitution is then right to about 0.005, and in space the peak force to 1%.
_STEPS_IN_IMPACT = {2: 160, 3: 80}
_FASTER, _HARDER = 5, 10  # ratios of wave speed and impedance, from which a body is nearly rigid


@dataclass(frozen=True, eq=False)
class Draft:
    """What is known of a body before it is meshed."""

    material: Material
    layout: Layout
    conditions: Conditions
    motion: schema.Motion

    @property
    def crossing(self) -> float:
        """The time in which a P wave passes the longest element."""
        return self.layout.longest / self.material.cp


def bodies_of(contact: Contact) -> list[int]:
    other = contact.obstacle
    return [contact.body, other.body] if isinstance(other, OtherBody) else [contact.body]


def _closing_speed(contact: Contact, drafts: Sequence[Draft], end: float) -> float:
    """The greatest that free flight and the obstacle's own motion give during the run."""
    time, obstacle = np.linspace(0, end, 102), contact.obstacle
    motions = [drafts[index].motion for index in bodies_of(contact)]
    paths = [np.outer(time, m.velocity) + np.outer(time**2 / 2, m.gravity) for m in motions]
    way: Floats = paths[0] - np.sum(paths[1:], axis=0)
    if isinstance(obstacle, Plane):
        way = (way @ obstacle.normal - obstacle.height(time))[:, None]
    elif isinstance(obstacle, Circle):
        way = way - np.column_stack([history_of(field, time) for field in obstacle.center])
    return float(np.linalg.norm(np.diff(way, axis=0), axis=1).max() / time[1])


def impact_duration(contact: Contact, drafts: Sequence[Draft], end: float) -> float:
    """About how long a Hertzian impact lasts, with the reduced mass, modulus and radius.

    In the plane that is 6 sqrt(m / E*): the speed enters through a logarithm only. In space it is
    2.87 (m^2 / (R E*^2 v))^(1/5), and a body counts as a ball of its volume. Unbounded bodies
    alone give infinity, and so do solids at rest and the faces of a crack.
    """
    if isinstance(contact.obstacle, Faces):
        return math.inf
    lightness = compliance = curvature = 0.0
    for index in bodies_of(contact):
        material, mesh = drafts[index].material, drafts[index].layout.outline.mesh
        shear = material.density * material.cs**2
        compliance += 1 / (4 * shear * (1 - (material.cs / material.cp) ** 2))
        if mesh.bounded:
            volume = (drafts[index].layout.ball or mass_properties(mesh)).volume
            lightness += 1 / (material.density * volume)
            curvature += (4 / 3 * math.pi / volume) ** (1 / 3)
    if lightness and mesh.dimension == 2:
        return 6 * math.sqrt(compliance / lightness)
    if lightness and (speed := _closing_speed(contact, drafts, end)):
        return float(2.87 * (compliance / lightness) ** 0.4 * (curvature / speed) ** 0.2)
    return math.inf


def _is_cushioned(index: int, drafts: Sequence[Draft], contacts: Sequence[Contact]) -> bool:
    """Whether this body carries no waves of its own: only far softer ones act on it, or it is a
    half-space, whose surface may be as small as the contact, and only bounded ones do.
    """
    own, conditions = drafts[index].material, drafts[index].conditions
    held = [part for support in conditions.displacements for part in support.components]
    if drafts[index].layout.cracks:
        return False
    if conditions.tractions or conditions.forces or set(held) - {None, Constant(0.0)}:
        return False
    pairs = [bodies_of(contact) for contact in contacts if index in bodies_of(contact)]
    if not pairs or any(len(pair) == 1 for pair in pairs):
        return False
    others = [drafts[other] for pair in pairs for other in pair if other != index]
    mesh = drafts[index].layout.outline.mesh
    if mesh.dimension == 3 and mesh.rim.size and drafts[index].layout.refined:
        return all(other.layout.outline.mesh.bounded for other in others)
    return all(
        own.cp > _FASTER * other.cp and own.density * own.cp > _HARDER * other.density * other.cp
        for other in (draft.material for draft in others)
    )


def default_step(
    drafts: Sequence[Draft], contacts: Sequence[Contact], end: float, struck: int | None
) -> float:
    """The shortest crossing of the bodies that carry waves, or less to resolve an impact.

    Incident waves run through the body that is `struck`.
    """
    cushioned = np.array(
        [i != struck and _is_cushioned(i, drafts, contacts) for i in range(len(drafts))]
    )
    crossings = np.array([draft.crossing for draft in drafts])
    step = float(crossings[~cushioned].min() if not cushioned.all() else crossings.max())
    steps = _STEPS_IN_IMPACT[drafts[0].layout.outline.mesh.dimension]
    for contact in contacts:
        pair = [drafts[index] for index in bodies_of(contact)]
        wanted = impact_duration(contact, drafts, end) / steps
        if any(draft.layout.refined for draft in pair):
            finest = min(draft.layout.shortest / draft.material.cp for draft in pair)
            step = min(step, max(wanted, finest))
        elif cushioned[bodies_of(contact)].any():
            step = min(step, max(wanted, float(crossings.min())))
    return step

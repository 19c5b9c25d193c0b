"""The time step of a case that gives none.

How long the absorbers of a ground must be: they echo waves that are longer than they are.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.conditions import Conditions
from tdbem_mpi.casefile.geometry_2d import BaseMesh
from tdbem_mpi.casefile.half_plane import LARGE_SURFACE, shortest_absorber, surface_grid
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.rigid_body import mass_properties
from tdbem_mpi.model.case import Circle, Contact, CrackFaces, Material, OtherBody, Plane, history_of
from tdbem_mpi.model.fields import Constant, scalar_loads
from tdbem_mpi.model.intervals import element_bounds

# In the plane the restitution is then right to about 0.005, and in space the peak force to 1%.
_STEPS_IN_IMPACT = {2: 160, 3: 80}
_FASTER, _HARDER = 5, 10  # ratios of wave speed and impedance, from which a body is nearly rigid


@dataclass(frozen=True, eq=False)
class UnmeshedBody:
    """What is known of a body before it is meshed."""

    material: Material
    layout: BaseMesh
    conditions: Conditions
    motion: schema.Motion

    @property
    def crossing(self) -> float:
        """The time in which a P wave passes the longest element."""
        return self.layout.longest / self.material.cp


def bodies_of(contact: Contact) -> list[int]:
    other = contact.obstacle
    return [contact.body, other.body] if isinstance(other, OtherBody) else [contact.body]


def _closing_speed(contact: Contact, drafts: Sequence[UnmeshedBody], end: float) -> float:
    """The greatest that free flight and the obstacle's own motion give during the run."""
    time = np.linspace(0, end, 102)
    obstacle = contact.obstacle
    motions = [drafts[index].motion for index in bodies_of(contact)]
    paths = [np.outer(time, m.velocity) + np.outer(time**2 / 2, m.gravity) for m in motions]
    way: Floats = paths[0] - np.sum(paths[1:], axis=0)
    if isinstance(obstacle, Plane):
        way = (way @ obstacle.normal - obstacle.height(time))[:, None]
    elif isinstance(obstacle, Circle):
        way = way - np.column_stack([history_of(field, time) for field in obstacle.center])
    return float(np.linalg.norm(np.diff(way, axis=0), axis=1).max() / time[1])


def impact_duration(contact: Contact, drafts: Sequence[UnmeshedBody], end: float) -> float:
    """About how long a Hertzian impact lasts, with the reduced mass, modulus and radius.

    In the plane that is 6 sqrt(m / E*): the speed enters through a logarithm only. In space it is
    2.87 (m^2 / (R E*^2 v))^(1/5), and a body counts as a ball of its volume. Unbounded bodies
    alone give infinity, and so do solids at rest and the faces of a crack.
    """
    if isinstance(contact.obstacle, CrackFaces):
        return math.inf
    lightness = compliance = curvature = 0.0
    for index in bodies_of(contact):
        material = drafts[index].material
        mesh = drafts[index].layout.outline.mesh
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


def _is_cushioned(index: int, drafts: Sequence[UnmeshedBody], contacts: Sequence[Contact]) -> bool:
    """Whether this body carries no waves of its own: only far softer ones act on it, or it is a
    half-space, whose surface may be as small as the contact, and only bounded ones do.
    """
    own = drafts[index].material
    conditions = drafts[index].conditions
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
    drafts: Sequence[UnmeshedBody], contacts: Sequence[Contact], end: float, struck: int | None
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


_VALUES, _INSTANTS = 2_000_000, 4096  # at most, of each load
_HELD = 2 * math.pi / math.sqrt(3)  # the period of a constant load, in lengths of the run
# In space the near field fades quickly: only the dashpots' own pull on it calls for distance, and
# no echo from far beyond a wave's way during the run can matter.
_WAVES_IN_SPACE = 2.0
_RUNS_IN_SPACE = 0.6
# In cells: by default a lattice and its absorber are no wider than this, which takes up to 10 GB.
_WIDEST = 200
_LEAST_LIMIT = 24
_LONG = 20  # elements
_WIDTHS = 16  # of the surface: the static displacement at its edge is then within about 2%
_CRACKS = 40  # times a crack's width or depth in a half-plane: its K is then within about 0.2%


def _period(values: Floats, end: float) -> float:
    """Of a load's slow part, from its `values` (instants, places): integration divides a harmonic
    by its frequency.
    """
    values = np.where(np.isfinite(values), values, 0.0)
    if not values.any():
        return 0.0
    values = values / np.abs(values).max()
    integrals = np.cumsum(values, axis=0) * end / len(values)
    return min(2 * math.pi * float(np.linalg.norm(integrals) / np.linalg.norm(values)), _HELD * end)


def _load_periods(draft: UnmeshedBody, end: float) -> Iterator[float]:
    mesh = draft.layout.outline.mesh
    conditions = draft.conditions
    count = int(np.clip(_VALUES // len(mesh.elements), 32, _INSTANTS))
    edges = np.linspace(0, end, count + 1)
    middles = (edges[:-1] + edges[1:]) / 2
    for force in conditions.forces:
        yield _period(np.column_stack([history_of(f, middles) for f in force.components]), end)
    for traction in conditions.tractions:
        for field, _ in scalar_loads(traction, mesh.normals):
            low, high = element_bounds(field, mesh, traction.elements, middles, middles)
            with np.errstate(invalid="ignore"):
                yield _period((low + high) / 2, end)
    if conditions.displacements or any(draft.motion.gravity):
        yield _HELD * end


def needed_length(
    index: int, drafts: Sequence[UnmeshedBody], contacts: Sequence[Contact], end: float
) -> float:
    """The longest S wave that loads and contacts send into a body during the run."""
    periods = [0.0, *_load_periods(drafts[index], end)]
    for contact in contacts:
        pair = bodies_of(contact)
        if index in pair:
            duration = impact_duration(contact, drafts, end)
            periods.append(duration if math.isfinite(duration) else _HELD * end)
            periods += [p for i in pair if i != index for p in _load_periods(drafts[i], end)]
    if drafts[index].layout.outline.mesh.dimension == 3:
        return drafts[index].material.cs * min(_WAVES_IN_SPACE * max(periods), _RUNS_IN_SPACE * end)
    return drafts[index].material.cs * max(periods)


def has_only_long_waves(
    index: int, drafts: Sequence[UnmeshedBody], contacts: Sequence[Contact], end: float
) -> bool:
    """Whether only Hertzian impacts act on a body, during which a wave passes many elements."""
    draft = drafts[index]
    own = [contact for contact in contacts if index in bodies_of(contact)]
    if draft.conditions.tractions or draft.conditions.forces or draft.conditions.displacements:
        return False
    ways = [draft.material.cs * impact_duration(contact, drafts, end) for contact in own]
    return draft.layout.refined and all(_LONG * draft.layout.longest < way for way in ways)


def static_length(table: schema.Geometry, mesh: Mesh, start: str | None) -> float:
    """What a start from equilibrium needs. A ground is stiffer beyond its elements. So all of a
    half-space's surface sinks less, by half of what their rim should; and a crack opens less.
    """
    if start != "equilibrium":
        return 0.0
    if table.shape == "half-space":
        return _WIDTHS * float(np.ptp(np.array([table.from_, table.to]), axis=0).max())
    cracks = (mesh.points[mesh.elements[own].ravel()].T for own in mesh.cracks.values())
    return _CRACKS * max((float(max(np.ptp(x), -y.min())) for x, y in cracks), default=0.0)


def default_length(table: schema.Geometry, needed: float) -> float:
    """The shortest absorber, doubled until it is about as `needed`: few changes move it."""
    shortest = shortest_absorber(table)
    return shortest * 2.0 ** round(math.log2(min(max(needed / shortest, 1), 2.0**14)))


def longest_default(table: schema.Geometry) -> float:
    """A large half-space's absorber has the surface's cells, so its memory sets a limit."""
    counts, cell = surface_grid(table)
    if table.shape != "half-space" or table.refine or counts.prod() < LARGE_SURFACE:
        return math.inf
    side = math.sqrt(counts.prod())
    return cell * max(_LEAST_LIMIT, math.floor((_WIDEST - side) / 2))


def echoes(table: schema.Geometry, needed: float) -> bool:
    """Whether the absorber is too short. In space a wave has faded on a wide surface already."""
    length = table.absorber or 0.0
    width = np.ptp(np.array([table.from_, table.to]), axis=0).min()
    return length < 0.4 * needed and (
        table.shape != "half-space" or length + width / 2 < 0.7 * needed
    )

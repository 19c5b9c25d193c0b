"""How long the absorbers of a ground must be: they echo waves that are longer than they are."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case import schema
from tdbem_mpi.case.default_step import Draft, bodies_of, impact_duration
from tdbem_mpi.case.fields import scalar_loads
from tdbem_mpi.case.half_plane import LARGE_SURFACE, shortest_absorber, surface_grid
from tdbem_mpi.case.intervals import element_bounds
from tdbem_mpi.case.problem import Contact, history_of
from tdbem_mpi.geometry.mesh import Mesh

_VALUES, _INSTANTS = 2_000_000, 4096  # at most, of each load
_HELD = 2 * math.pi / math.sqrt(3)  # the period of a constant load, in lengths of the run
# In space the near field fades quickly: only the dashpots' own pull on it calls for distance, and
# no echo from far beyond a wave's way during the run can matter.
_WAVES_IN_SPACE, _RUNS_IN_SPACE = 2.0, 0.6
# In cells: by default a lattice and its absorber are no wider than this, which takes up to 10 GB.
_WIDEST, _LEAST_LIMIT = 200, 24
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


def _load_periods(draft: Draft, end: float) -> Iterator[float]:
    mesh, conditions = draft.layout.outline.mesh, draft.conditions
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
    index: int, drafts: Sequence[Draft], contacts: Sequence[Contact], end: float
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
    index: int, drafts: Sequence[Draft], contacts: Sequence[Contact], end: float
) -> bool:
    """Whether only Hertzian impacts act on a body, during which a wave passes many elements."""
    draft, own = drafts[index], [contact for contact in contacts if index in bodies_of(contact)]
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
    length, width = table.absorber or 0.0, np.ptp(np.array([table.from_, table.to]), axis=0).min()
    return length < 0.4 * needed and (
        table.shape != "half-space" or length + width / 2 < 0.7 * needed
    )

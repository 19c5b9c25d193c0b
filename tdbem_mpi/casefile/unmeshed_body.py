"""A body before its final mesh is made, and the time scales that can be estimated from it.

The default time step and the default length of an absorber must be chosen before meshing. They
follow from how long the impacts last, and from the periods of the loads.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.conditions import Conditions
from tdbem_mpi.casefile.geometry_2d import BaseMesh
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.rigid_body import mass_properties
from tdbem_mpi.model.case import Circle, Contact, CrackFaces, Material, OtherBody, Plane, history_of
from tdbem_mpi.model.fields import scalar_loads
from tdbem_mpi.model.intervals import element_bounds

# To find its period, a load is sampled at no more than so many values and times.
_MAX_LOAD_VALUES = 2_000_000
_MAX_LOAD_TIMES = 4096
# The period that `_mean_period` gives for a constant load, in units of the run's duration.
_CONSTANT_LOAD_PERIOD = 2 * math.pi / math.sqrt(3)
# In 3D an absorber is sized for the wavelength of so many periods, which keeps the
# dashpots out of the near field. But it is at most this fraction of the distance that an S wave
# travels during the run, since an echo from further away comes too late to matter.
_PERIODS_3D = 2.0
_RUN_FRACTION_3D = 0.6
_LONG_WAVE = 20  # an impact's waves are long if an S wave crosses more elements during it


@dataclass(frozen=True, eq=False)
class UnmeshedBody:
    """A body with its base mesh, which is not yet subdivided, graded or refined for a study."""

    material: Material
    base_mesh: BaseMesh
    conditions: Conditions  # loads and supports, on the segments of the base mesh's outline
    motion: schema.Motion

    @property
    def outline_mesh(self) -> Mesh:
        """The segments (2D) or triangles (3D) of the base mesh, including those of cracks."""
        return self.base_mesh.outline.mesh

    @cached_property
    def box(self) -> Floats:
        """(2, d): the lowest and the highest corner of a box around the boundary and the cracks."""
        ball = self.base_mesh.ball
        if ball is not None:  # it bulges beyond its nodes
            return np.array([ball.centre - ball.radius, ball.centre + ball.radius])
        points = self.outline_mesh.points
        return np.array([points.min(axis=0), points.max(axis=0)])

    @property
    def crossing_time(self) -> float:
        """The time in which a P wave crosses the longest element."""
        return self.base_mesh.longest / self.material.cp


def bodies_of(contact: Contact) -> list[int]:
    """Return the indices of a contact's bodies: the slave, and the master unless that is rigid."""
    other = contact.obstacle
    return [contact.body, other.body] if isinstance(other, OtherBody) else [contact.body]


def _closing_speed(contact: Contact, bodies: Sequence[UnmeshedBody], end: float) -> float:
    """Return the largest relative speed of a contact's two sides up to the time `end`.

    The bodies are taken to move freely, with their initial velocity and under gravity.
    """
    time = np.linspace(0, end, 102)
    obstacle = contact.obstacle
    motions = [bodies[index].motion for index in bodies_of(contact)]
    paths = [np.outer(time, m.velocity) + np.outer(time**2 / 2, m.gravity) for m in motions]
    relative: Floats = paths[0] - np.sum(paths[1:], axis=0)
    if isinstance(obstacle, Plane):
        relative = (relative @ obstacle.normal - obstacle.height(time))[:, None]
    elif isinstance(obstacle, Circle):
        relative = relative - np.column_stack([history_of(part, time) for part in obstacle.center])
    return float(np.linalg.norm(np.diff(relative, axis=0), axis=1).max() / time[1])


def impact_duration(contact: Contact, bodies: Sequence[UnmeshedBody], end: float) -> float:
    """Estimate the duration of a Hertzian impact, from the reduced mass m, modulus E* and radius R.

    In 2D it is 6 sqrt(m / E*): the speed v enters through a logarithm only. In 3D it is
    2.87 (m^2 / (R E*^2 v))^(1/5), where a body counts as a ball of its volume. It is infinite if
    no body is bounded, for 3D bodies that do not move, and for the faces of a crack.
    """
    if isinstance(contact.obstacle, CrackFaces):
        return math.inf
    inverse_mass = compliance = curvature = 0.0
    for index in bodies_of(contact):
        material = bodies[index].material
        mesh = bodies[index].outline_mesh
        shear = material.density * material.cs**2
        compliance += 1 / (4 * shear * (1 - (material.cs / material.cp) ** 2))
        if mesh.bounded:
            volume = (bodies[index].base_mesh.ball or mass_properties(mesh)).volume
            inverse_mass += 1 / (material.density * volume)
            curvature += (4 / 3 * math.pi / volume) ** (1 / 3)
    if not inverse_mass:
        return math.inf
    if mesh.dimension == 2:
        return 6 * math.sqrt(compliance / inverse_mass)
    speed = _closing_speed(contact, bodies, end)
    if not speed:
        return math.inf
    return float(2.87 * (compliance / inverse_mass) ** 0.4 * (curvature / speed) ** 0.2)


def _mean_period(values: Floats, end: float) -> float:
    """Return a load's mean period, weighted toward its low frequencies.

    `values` (times, points) sample the load at equal intervals from t = 0 to `end`.
    Integration divides a harmonic by its angular frequency, so the period is 2 pi times the norm
    of the load's time integral over the norm of the load.
    """
    values = np.where(np.isfinite(values), values, 0.0)
    if not values.any():
        return 0.0
    values = values / np.abs(values).max()
    integrals = np.cumsum(values, axis=0) * end / len(values)
    period = 2 * math.pi * float(np.linalg.norm(integrals) / np.linalg.norm(values))
    return min(period, _CONSTANT_LOAD_PERIOD * end)


def _load_periods(body: UnmeshedBody, end: float) -> Iterator[float]:
    """Yield the period of each load on a body. Supports and gravity count as constant loads."""
    mesh = body.outline_mesh
    conditions = body.conditions
    count = int(np.clip(_MAX_LOAD_VALUES // len(mesh.elements), 32, _MAX_LOAD_TIMES))
    edges = np.linspace(0, end, count + 1)
    times = (edges[:-1] + edges[1:]) / 2
    for force in conditions.forces:
        yield _mean_period(np.column_stack([history_of(f, times) for f in force.components]), end)
    for traction in conditions.tractions:
        for field, _ in scalar_loads(traction, mesh.normals):
            low, high = element_bounds(field, mesh, traction.elements, times, times)
            with np.errstate(invalid="ignore"):
                yield _mean_period((low + high) / 2, end)
    if conditions.displacements or any(body.motion.gravity):
        yield _CONSTANT_LOAD_PERIOD * end


def longest_wavelength(
    index: int, bodies: Sequence[UnmeshedBody], contacts: Sequence[Contact], end: float
) -> float:
    """Estimate the length of the longest S wave that body `index`'s absorbing layer must damp.

    Waves come from the body's own loads, from its contacts, and from loads on the bodies it meets.
    """
    body = bodies[index]
    periods = [0.0, *_load_periods(body, end)]
    for contact in contacts:
        pair = bodies_of(contact)
        if index in pair:
            duration = impact_duration(contact, bodies, end)
            periods.append(duration if math.isfinite(duration) else _CONSTANT_LOAD_PERIOD * end)
            periods += [p for i in pair if i != index for p in _load_periods(bodies[i], end)]
    if body.outline_mesh.dimension == 3:
        return body.material.cs * min(_PERIODS_3D * max(periods), _RUN_FRACTION_3D * end)
    return body.material.cs * max(periods)


def has_only_long_waves(
    index: int, bodies: Sequence[UnmeshedBody], contacts: Sequence[Contact], end: float
) -> bool:
    """Return whether all waves in body `index` are many elements long.

    That is so if the body has refinement zones, and only slow Hertzian impacts act on it.
    """
    body = bodies[index]
    if body.conditions.tractions or body.conditions.forces or body.conditions.displacements:
        return False
    own = [contact for contact in contacts if index in bodies_of(contact)]
    lengths = [body.material.cs * impact_duration(contact, bodies, end) for contact in own]
    limit = _LONG_WAVE * body.base_mesh.longest
    return body.base_mesh.refined and all(length > limit for length in lengths)

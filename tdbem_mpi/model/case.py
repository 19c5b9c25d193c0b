"""The model of a problem: materials, bodies, loads, contacts, the method, and the whole `Case`.

All of it is validated and immutable, in the user's units, with the names of sides resolved to
elements. A `key` says where in the case file an item came from, for messages. d is the dimension.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.rigid_body import mass_properties, rotation_velocity

MAX_STEPS = 1_000_000  # of a run; the tail of the history sum is fitted up to this lag
CIRCLE_KEYS = {2: "circle", 3: "sphere"}  # by dimension: the case file's key for a `Circle`


class Field(Protocol):
    """A function of position and time: a number, a formula, a time series or a Python callable.

    The arguments broadcast against each other. The value broadcasts against them too, but may
    have fewer entries: a constant gives shape (). A value that is not finite raises CaseError.
    """

    def __call__(
        self, x: ArrayLike, y: ArrayLike, t: ArrayLike, *normal: ArrayLike, z: ArrayLike = 0.0
    ) -> Floats: ...


def field_at(field: Field, points: Floats, t: ArrayLike, normals: Floats | None = None) -> Floats:
    """Evaluate a field at `points` (..., d), with the boundary's `normals` there if it needs them.

    With points (count, d) and `t` (times, 1), the value broadcasts to (times, count).
    """
    x, y, *z = np.moveaxis(points, -1, 0)
    normal = () if normals is None else np.moveaxis(normals, -1, 0)
    return field(x, y, t, *normal, z=z[0]) if z else field(x, y, t, *normal)


def history_of(field: Field, time: Floats) -> Floats:
    """Evaluate a field that depends on time alone. The value has the shape of `time`."""
    return np.broadcast_to(field(0.0, 0.0, time), time.shape)


@dataclass(frozen=True)
class Material:
    """An isotropic, linear elastic material, by its density and its P and S wave speeds.

    In 2D these are the in-plane speeds, so under plane stress `cp` is the plate speed.
    """

    density: float
    cp: float
    cs: float
    plane: Literal["strain", "stress"] = "strain"


@dataclass(frozen=True, eq=False)
class Traction:
    """A traction applied to some elements. A pressure p is held as the components of -p n."""

    key: str  # for messages, such as "boundary[2].traction"
    elements: Ints
    components: tuple[Field, ...]


@dataclass(frozen=True, eq=False)
class Force:
    """A force at a point of the boundary, as a function of time."""

    key: str
    at: tuple[float, ...]
    components: tuple[Field, ...]
    nodes: tuple[int, ...] = ()  # of the element that it acts on
    barycentric: tuple[float, ...] = ()  # the fraction of it that each of those nodes takes


@dataclass(frozen=True, eq=False)
class DirichletCondition:
    """A displacement prescribed at the nodes of some elements. A component of None is free."""

    key: str
    elements: Ints
    components: tuple[Field | None, ...]


@dataclass(frozen=True, eq=False)
class Wave:
    """An incident plane wave that travels along the unit vector `direction`.

    At x, the traction on a plane normal to `direction` is stress(t - delay(x)) times the unit
    vector `polarization`. It is zero ahead of the front, which passes `origin` at t = 0.
    """

    GEOMETRY = "direction", "polarization", "origin", "speed"  # the attributes that a result stores

    key: str
    direction: Floats
    polarization: Floats
    origin: Floats
    speed: float
    stress: Field

    def delay(self, points: Floats) -> Floats:
        """Return the time that the front takes from `origin` to each of the `points` (..., d)."""
        return np.asarray((points - self.origin) @ self.direction / self.speed)

    def velocity(self, material: Material) -> Floats:
        """Return the particle velocity (d,) where the wave's `stress` is 1."""
        return -self.polarization / (material.density * self.speed)

    def tensor(self, material: Material) -> Floats:
        """Return the stress tensor (d, d) where the wave's `stress` is 1."""
        # The displacement gradient, times the density.
        gradient = np.outer(self.polarization, self.direction) / self.speed**2
        volumetric = (material.cp**2 - 2 * material.cs**2) * np.trace(gradient)
        shear = material.cs**2 * (gradient + gradient.T)
        return np.asarray(volumetric * np.eye(len(gradient)) + shear)


@dataclass(frozen=True, eq=False)
class Body:
    """One elastic body: its material, its boundary mesh, its initial motion and its loads."""

    name: str  # empty in a case of one unnamed body
    material: Material
    mesh: Mesh
    velocity: tuple[float, ...] = (0.0, 0.0)  # of the centre of mass, at t = 0
    gravity: tuple[float, ...] = (0.0, 0.0)  # the acceleration of its free rigid-body motion
    tractions: tuple[Traction, ...] = ()
    displacements: tuple[DirichletCondition, ...] = ()
    exact: tuple[Field, ...] | None = None  # the exact displacement, for refinement studies
    subdivided: bool = True  # whether most elements come from `h`, and not from the given outline
    spin: float | tuple[float, ...] = 0.0  # the initial angular velocity about the centre of mass
    forces: tuple[Force, ...] = ()
    waves: tuple[Wave, ...] = ()
    dashpots: Floats | None = None  # (elements,): an absorbing layer's traction per velocity
    # The gravity that a static start holds in equilibrium. It is then no part of `gravity`.
    borne_gravity: tuple[float, ...] = (0.0, 0.0)

    def with_balanced_gravity(self, gravity: ArrayLike) -> "Body":
        """Return a copy in which a static initial stress balances the acceleration `gravity` (d,).

        That part of the body's gravity becomes `borne_gravity`, and no longer accelerates it.
        """
        remaining = tuple(np.subtract(self.gravity, gravity).tolist())
        return replace(self, gravity=remaining, borne_gravity=tuple(np.ravel(gravity).tolist()))

    def initial_velocity(self, points: Floats) -> Floats:
        """Return the velocity at t = 0 of the `points` (count, d): translation plus rotation."""
        velocity = np.broadcast_to(self.velocity, points.shape)
        if not np.any(self.spin):
            return velocity
        return velocity + rotation_velocity(self.spin, points - mass_properties(self.mesh).centre)

    def rigid_body_motion(self, time: Floats, points: Floats) -> Floats:
        """Return the displacement (times, count, d) of the `points` (count, d) in free fall.

        That is the motion due to the initial velocity and gravity alone.
        """
        return _rigid_body_motion(time, self.initial_velocity(points), np.array(self.gravity))


def _rigid_body_motion(time: Floats, velocity: Floats, gravity: Floats) -> Floats:
    """Return t velocity + t^2/2 gravity, as (times, points, d).

    The kinematics are linear, so a point of a spinning body moves along its tangent.
    """
    t = time[:, None, None]
    return np.asarray(t * velocity + t**2 / 2 * gravity)


@dataclass(frozen=True)
class Plane:
    """A rigid plane as an obstacle: normal . (x + u - shift(t)) >= offset(t), for a unit normal."""

    normal: tuple[float, ...]
    offset: Field
    shift: tuple[Field, ...] | None = None  # the plane's own displacement

    def path(self, time: Floats) -> Floats:
        """Return the plane's own displacement (times, d), which is zero without a `shift`."""
        if self.shift is None:
            return np.zeros((time.size, len(self.normal)))
        return np.column_stack([history_of(field, time) for field in self.shift])

    def height(self, time: Floats) -> Floats:
        """Return the plane's position (times,) along its normal: offset + normal . shift."""
        return np.asarray(history_of(self.offset, time) + self.path(time) @ self.normal)


@dataclass(frozen=True)
class Clearance:
    """A rigid obstacle given by its gap: n . u <= clearance(x, t), for the outward normal n."""

    clearance: Field


@dataclass(frozen=True)
class CrackFaces(Clearance):
    """Contact between the two faces of a crack: a clearance of 0 for the displacement jump."""


@dataclass(frozen=True)
class Circle:
    """A rigid circle as an obstacle, or in 3D a sphere: |x + u - center(t)| >= radius(t)."""

    center: tuple[Field, ...]
    radius: Field


@dataclass(frozen=True, eq=False)
class OtherBody:
    """Another elastic body as an obstacle: its index, and the elements that may be touched."""

    body: int
    elements: Ints


class Friction(Protocol):
    """A friction law, such as a `ContactLaw` of contact/laws.py, which this layer cannot import."""

    @property
    def has_friction(self) -> bool:
        """Whether the contact can carry a shear traction."""


@dataclass(frozen=True, eq=False)
class Contact:
    """Unilateral contact between some elements of a body and an obstacle."""

    key: str  # for messages, such as "contact[1]"
    body: int
    elements: Ints
    obstacle: Plane | Clearance | Circle | OtherBody
    friction: Friction | None = None  # None for frictionless contact
    name: str = ""


def sides_of(contact: Contact) -> tuple[Contact | OtherBody, ...]:
    """Return the side that a contact names with `on`, and that named with `against`, if any.

    Each has the attributes `body` and `elements`.
    """
    other = contact.obstacle
    return (contact, other) if isinstance(other, OtherBody) else (contact,)


@dataclass(frozen=True)
class Probe:
    """A point on or inside a body whose displacement is recorded."""

    name: str
    body: int
    at: tuple[float, ...]
    element: int | None  # None inside the body
    barycentric: tuple[float, ...] = ()  # its coordinates in that element


@dataclass(frozen=True)
class Method:
    """The choices of discretisation and solver: the [method] table of a case file."""

    formulation: Literal["symmetric", "nonsymmetric"] = "symmetric"
    traction_degree: int = 0
    multiplier: Literal["nodal", "element"] = "nodal"
    constraint: Literal["end", "mean"] = "end"
    solver: Literal["newton", "uzawa", "uzawa-spacetime"] = "newton"
    tolerance: float | None = None  # None: the solver's own default
    rho: float | None = None  # the paper's step size of Uzawa's iteration; None estimates one
    max_iterations: int | None = None
    quadrature: Literal["default", "fine", "finest"] = "default"
    compression: float = 1e-7  # tolerance of the stored blocks; 0 stores every lag as it is
    free_traction: Literal["zero", "solved"] = "zero"


@dataclass(frozen=True, eq=False)
class Case:
    """A problem ready to solve. Make one with `load_case`; its attributes are private."""

    source: str  # the file or example, for messages
    bodies: tuple[Body, ...]
    step: float  # the time step
    steps: int
    contacts: tuple[Contact, ...]
    probes: tuple[Probe, ...]
    method: Method
    # The case's tables after overrides, with defaults filled in, as plain JSON values. Mesh and
    # series files carry a hash of their content, so equal documents mean equal problems.
    document: Mapping[str, Any]
    defaults: frozenset[str] = frozenset()  # those keys of [time] and [method] that were not given
    warnings: tuple[str, ...] = ()  # from loading the case
    large_strains_intended: bool = False
    overlaps_intended: frozenset[str] = frozenset()  # cracks whose faces may pass each other
    crossing_step: float = 0.0  # the default step of earlier releases; a resumed run keeps it
    start: Literal["rest", "equilibrium"] = "rest"

    @property
    def dimension(self) -> int:
        return self.bodies[0].mesh.dimension

    @cached_property
    def node_starts(self) -> Ints:
        """The global index of each body's first node, then the total node count: (bodies + 1,)."""
        return np.cumsum([0] + [len(body.mesh.points) for body in self.bodies])

    @property
    def all_points(self) -> Floats:
        """The positions (nodes, d) of the nodes of all bodies."""
        return np.vstack([body.mesh.points for body in self.bodies])

    @property
    def all_elements(self) -> Ints:
        """The connectivity (elements, d) of all bodies, as indices into `all_points`."""
        pairs = zip(self.bodies, self.node_starts, strict=False)
        return np.vstack([body.mesh.elements + start for body, start in pairs])

    @cached_property
    def crack_nodes(self) -> Bools:
        """A mask over the nodes of all bodies: True where a node carries a displacement jump."""
        return np.concatenate([body.mesh.crack_nodes for body in self.bodies])

    @cached_property
    def _nodal_motion(self) -> tuple[Floats, Floats]:
        """The initial velocity and the gravity at the nodes of all bodies, each (nodes, d).

        Both are 0 on a crack, since a rigid-body motion has no displacement jump.
        """
        velocity = [body.initial_velocity(body.mesh.points) for body in self.bodies]
        gravity = [np.broadcast_to(body.gravity, body.mesh.points.shape) for body in self.bodies]
        on_boundary = ~self.crack_nodes[:, None]
        return np.vstack(velocity) * on_boundary, np.vstack(gravity) * on_boundary

    def rigid_body_motion(self, time: Floats, nodes: Ints) -> Floats:
        """Return the displacement (times, nodes, d) of some `nodes` of `all_points` in free fall.

        That is the motion due to the initial velocity and gravity alone.
        """
        velocity, gravity = self._nodal_motion
        return _rigid_body_motion(time, velocity[nodes], gravity[nodes])

    @property
    def time(self) -> Floats:
        """The times (steps + 1,) of a result's rows, from 0 to the end."""
        return self.step * np.arange(self.steps + 1, dtype=float)

"""A validated case, in the user's units, with every name resolved to elements."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.rigid_body import mass_properties, rotation_velocity

MAX_STEPS = 1_000_000  # the late lags are fitted up to here


class Field(Protocol):
    """A number, a formula, a time series or a Python callable.

    The arguments broadcast against each other. The value broadcasts against them too, but may
    have fewer entries: a constant gives shape (). A value that is not finite raises CaseError.
    """

    def __call__(
        self, x: ArrayLike, y: ArrayLike, t: ArrayLike, *normal: ArrayLike, z: ArrayLike = 0.0
    ) -> Floats: ...


def field_at(field: Field, points: Floats, t: ArrayLike, normals: Floats | None = None) -> Floats:
    """A field at `points` (..., d). Times (times, 1) give a result that broadcasts to both."""
    x, y, *z = np.moveaxis(points, -1, 0)
    normal = () if normals is None else np.moveaxis(normals, -1, 0)
    return field(x, y, t, *normal, z=z[0]) if z else field(x, y, t, *normal)


def history_of(field: Field, time: Floats) -> Floats:
    """A field of time alone, with the shape of `time`."""
    return np.broadcast_to(field(0.0, 0.0, time), time.shape)


@dataclass(frozen=True)
class Material:
    """The wave speeds are those in the plane, so under plane stress `cp` is the plate speed."""

    density: float
    cp: float
    cs: float
    plane: Literal["strain", "stress"] = "strain"


@dataclass(frozen=True, eq=False)
class Traction:
    """An applied traction. A pressure p arrives here as the components of -p n."""

    key: str  # for messages, such as "boundary[2].traction"
    elements: Ints
    components: tuple[Field, ...]


@dataclass(frozen=True, eq=False)
class Force:
    """A force at a point of the boundary, as a function of time."""

    key: str
    at: tuple[float, ...]
    components: tuple[Field, ...]
    nodes: tuple[int, ...] = ()  # those that take a part of it
    barycentric: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class DirichletCondition:
    """A displacement prescribed at the nodes of some elements. None leaves a component free."""

    key: str
    elements: Ints
    components: tuple[Field | None, ...]


@dataclass(frozen=True, eq=False)
class Wave:
    """A plane wave. On the planes that face its unit `direction`, the traction along its unit
    `polarization` is stress(t - delay), and zero ahead of the front.
    """

    GEOMETRY = "direction", "polarization", "origin", "speed"

    key: str
    direction: Floats
    polarization: Floats
    origin: Floats
    speed: float
    stress: Field

    def delay(self, points: Floats) -> Floats:
        return np.asarray((points - self.origin) @ self.direction / self.speed)

    def velocity(self, material: Material) -> Floats:
        """For a stress of 1."""
        return -self.polarization / (material.density * self.speed)

    def tensor(self, material: Material) -> Floats:
        """The stress (d, d), for a stress of 1."""
        slope = np.outer(self.polarization, self.direction) / self.speed**2
        swelling = (material.cp**2 - 2 * material.cs**2) * np.trace(slope)
        return np.asarray(swelling * np.eye(len(slope)) + material.cs**2 * (slope + slope.T))


@dataclass(frozen=True, eq=False)
class Body:
    name: str  # empty in a case of one unnamed body
    material: Material
    mesh: Mesh
    velocity: tuple[float, ...] = (0.0, 0.0)
    gravity: tuple[float, ...] = (0.0, 0.0)
    tractions: tuple[Traction, ...] = ()
    displacements: tuple[DirichletCondition, ...] = ()
    exact: tuple[Field, ...] | None = None  # the exact displacement, for refinement studies
    subdivided: bool = True  # whether most elements come from `h`, and not from the given outline
    spin: float | tuple[float, ...] = 0.0  # the initial angular velocity about the centre of mass
    forces: tuple[Force, ...] = ()
    waves: tuple[Wave, ...] = ()
    dashpots: Floats | None = None  # (elements,): the traction against a unit velocity
    # What a static start holds in balance. It is no longer part of `gravity`, which moves the body.
    borne_gravity: tuple[float, ...] = (0.0, 0.0)

    def bearing(self, gravity: ArrayLike) -> "Body":
        """The body, with this part of its gravity borne from the start."""
        falling = np.subtract(self.gravity, gravity).tolist()
        return replace(
            self, gravity=tuple(falling), borne_gravity=tuple(np.ravel(gravity).tolist())
        )

    def centre_motion(self, t: ArrayLike) -> Floats:
        """The free flight of the centre of mass at times `t`, with shape (*t.shape, d)."""
        time = np.asarray(t, dtype=float)[..., None]
        return time * np.array(self.velocity) + time**2 / 2 * np.array(self.gravity)

    def initial_velocity(self, points: Floats) -> Floats:
        """At `points` (count, d)."""
        velocity = np.broadcast_to(self.velocity, points.shape)
        if not np.any(self.spin):
            return velocity
        return velocity + rotation_velocity(self.spin, points - mass_properties(self.mesh).centre)

    def rigid_body_motion(self, time: Floats, points: Floats) -> Floats:
        """The displacement of free flight at `points` (count, d), as (times, count, d)."""
        return _rigid_body_motion(time, self.initial_velocity(points), np.array(self.gravity))


def _rigid_body_motion(time: Floats, velocity: Floats, gravity: Floats) -> Floats:
    """Kinematics are linear, so a point of a spinning body flies straight on."""
    t = time[:, None, None]
    return np.asarray(t * velocity + t**2 / 2 * gravity)


@dataclass(frozen=True)
class Plane:
    """normal . (x + u - shift(t)) >= offset(t), with a unit normal."""

    normal: tuple[float, ...]
    offset: Field
    shift: tuple[Field, ...] | None = None  # the plane's own displacement

    def path(self, time: Floats) -> Floats:
        """The shift, (times, d)."""
        if self.shift is None:
            return np.zeros((time.size, len(self.normal)))
        return np.column_stack([history_of(field, time) for field in self.shift])

    def height(self, time: Floats) -> Floats:
        """The least normal . (x + u) that the plane allows."""
        return np.asarray(history_of(self.offset, time) + self.path(time) @ self.normal)


@dataclass(frozen=True)
class Clearance:
    """n . u <= room(x, t), with the body's outward normal n."""

    clearance: Field


@dataclass(frozen=True)
class CrackFaces(Clearance):
    """The faces of a crack meet each other. Its nodes carry the jump, which has no room."""


@dataclass(frozen=True)
class Circle:
    """|x + u - center(t)| >= radius(t). In three dimensions it is a sphere."""

    center: tuple[Field, ...]
    radius: Field


@dataclass(frozen=True, eq=False)
class OtherBody:
    """Elements of another body, the mortar side."""

    body: int
    elements: Ints


@dataclass(frozen=True)
class Friction:
    law: Literal["coulomb", "tresca"]
    value: float  # Coulomb's coefficient, or Tresca's largest shear traction
    dynamic: float = 0.0  # with slip weakening, the coefficient after a slip path of `distance`
    distance: float | None = None


@dataclass(frozen=True, eq=False)
class Contact:
    key: str  # for messages, such as "contact[1]"
    body: int
    elements: Ints
    obstacle: Plane | Clearance | Circle | OtherBody
    friction: Friction | None = None
    name: str = ""


@dataclass(frozen=True)
class Probe:
    name: str
    body: int
    at: tuple[float, ...]
    element: int | None  # None inside the body
    barycentric: tuple[float, ...] = ()  # of the element's nodes


@dataclass(frozen=True)
class Method:
    formulation: Literal["symmetric", "nonsymmetric"] = "symmetric"
    traction_degree: int = 0
    multiplier: Literal["nodal", "element"] = "nodal"
    constraint: Literal["end", "mean"] = "end"
    solver: Literal["newton", "uzawa", "uzawa-spacetime"] = "newton"
    tolerance: float | None = None  # None: the solver's own default
    rho: float | None = None
    max_iterations: int | None = None
    quadrature: Literal["default", "fine", "finest"] = "default"
    compression: float = 1e-7  # tolerance of the stored blocks; 0 stores every lag as it is
    free_traction: Literal["zero", "solved"] = "zero"


@dataclass(frozen=True, eq=False)
class Case:
    """A problem ready to solve. Make one with `load_case`; its attributes are private."""

    source: str  # the file or example, for messages
    bodies: tuple[Body, ...]
    step: float
    steps: int
    contacts: tuple[Contact, ...]
    probes: tuple[Probe, ...]
    method: Method
    # The case's tables after overrides, with defaults filled in, as plain JSON values. Mesh and
    # series files carry a hash of their content, so equal documents mean equal problems.
    document: Mapping[str, Any]
    defaults: frozenset[str] = frozenset()  # those keys of [time] and [method] that were not given
    warnings: tuple[str, ...] = ()  # warnings for the user
    large_strains_intended: bool = False
    overlaps_intended: frozenset[str] = frozenset()  # cracks whose faces may pass each other
    crossing_step: float = 0.0  # the default step of earlier releases, which their runs keep
    start: Literal["rest", "equilibrium"] = "rest"

    @property
    def dimension(self) -> int:
        return self.bodies[0].mesh.dimension

    @property
    def node_starts(self) -> Ints:
        """The number of each body's first node among those of all bodies, and then the total."""
        return np.cumsum([0] + [len(body.mesh.points) for body in self.bodies])

    @cached_property
    def crack_nodes(self) -> Bools:
        """Among the nodes of all bodies."""
        return np.concatenate([body.mesh.crack_nodes for body in self.bodies])

    @cached_property
    def _nodal_motion(self) -> tuple[Floats, Floats]:
        """The initial velocity and the gravity at all nodes. Free flight opens no crack."""
        velocity = [body.initial_velocity(body.mesh.points) for body in self.bodies]
        gravity = [np.broadcast_to(body.gravity, body.mesh.points.shape) for body in self.bodies]
        flying = ~self.crack_nodes[:, None]
        return np.vstack(velocity) * flying, np.vstack(gravity) * flying

    def rigid_body_motion(self, time: Floats, nodes: Ints) -> Floats:
        """The displacement of free flight at some nodes, (times, nodes, d)."""
        velocity, gravity = self._nodal_motion
        return _rigid_body_motion(time, velocity[nodes], gravity[nodes])

    @property
    def time(self) -> Floats:
        return self.step * np.arange(self.steps + 1, dtype=float)

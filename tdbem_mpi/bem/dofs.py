"""The dofs of all bodies in one vector: their numbering, Dirichlet conditions and scaling.

The dofs of a time step are the tractions, and the increments of the displacement relative to the
rigid-body motion that the initial velocity and gravity alone would give. Each body's equations
measure length in cP dt and stress in rho cP^2, so that no tolerance depends on the user's units.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.bem.function_space import FunctionSpace, make_function_space
from tdbem_mpi.bem.surface_dashpots import layer_dashpots, layer_thickness, volume_fraction
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import (
    Body,
    Case,
    Contact,
    DirichletCondition,
    Field,
    OtherBody,
    Traction,
    field_at,
)
from tdbem_mpi.model.fields import scalar_loads, varies_in_space

# The discrete traction of a concentrated load spreads beyond the loaded elements, so this many
# rings of elements around it get traction dofs. With none, the waves of a point force are 15% off.
_RINGS_AROUND_LOAD = 6
_TIMES_PER_BATCH = 1024  # at which a Dirichlet value is evaluated at once, to bound the memory


@dataclass(frozen=True, eq=False)
class DofMap:
    """The global dof number of every traction and displacement component, and each dof's scaling.

    Nodes, elements and dofs are numbered body after body. A component that is zero at all times
    has no dof, and the number -1.
    """

    spaces: tuple[FunctionSpace, ...]  # of each body, whose dofs count from 0 there
    offsets: Ints  # (bodies + 1,): the first dof of each body
    traction: Ints  # (elements, traction basis functions, d): the dof numbers
    displacement: Ints  # (nodes, d): the dof numbers
    prescribed: Bools  # (size,): the Dirichlet dofs, whose increments are given
    unit: Floats  # (size,): the physical traction or displacement that a dof of 1 stands for
    row_scale: Floats  # (size,): turns a nodal force into a right-hand side; 0 for tractions
    damping: Floats  # (size,): what all dashpots add to the diagonal of the first block
    relaxation: Floats  # (size,): see `layer_dashpots`; 0 in the absorbing layer
    ties: Ints  # (ties, 3): the dofs a, b, c with U_c = U_a - U_b at the crack mouths

    @property
    def size(self) -> int:
        """The number of dofs of all bodies."""
        return int(self.offsets[-1])

    @cached_property
    def is_displacement(self) -> Bools:
        """(size,): True for the displacement dofs, and False for the traction dofs."""
        mask = np.zeros(self.size, dtype=bool)
        mask[self.displacement[self.displacement >= 0]] = True
        return mask


def _difference(first: Field, second: Field) -> Field:
    """Return the field `first` - `second`."""

    def field(
        x: ArrayLike, y: ArrayLike, t: ArrayLike, *normal: ArrayLike, z: ArrayLike = 0.0
    ) -> Floats:
        return first(x, y, t, z=z) - second(x, y, t, z=z)

    return field


def prescribed_fields(body: Body) -> list[tuple[Ints, int, Field]]:
    """Return the nodes, the axis and the value of each component of a body's Dirichlet conditions.

    Conditions on both sides of a crack mouth prescribe the displacement jump there too.
    """
    fields = [
        (np.unique(body.mesh.elements[condition.elements]), axis, field)
        for condition in body.displacements
        for axis, field in enumerate(condition.components)
        if field is not None
    ]
    axes = range(body.mesh.dimension)
    for (*boundary_nodes, crack_node), axis in product(body.mesh.mouths, axes):
        first, second = (
            [field for nodes, its_axis, field in fields if its_axis == axis and node in nodes]
            for node in boundary_nodes
        )
        if first and second:
            fields.append((np.array([crack_node]), axis, _difference(first[-1], second[-1])))
    return fields


def _dirichlet_masks(body: Body, time: Floats, reactions: bool) -> tuple[Bools, Bools]:
    """Return two masks (nodes, d): the clamped components, and the other Dirichlet components.

    A clamped component has an increment of zero at every `time`, and needs no dof. With
    `reactions`, no support of a bounded body counts as clamped, so that all keep their dofs.
    """
    dirichlet, needs_dof = np.zeros((2, *body.mesh.points.shape), dtype=bool)
    batches = np.array_split(time[:, None], 1 + time.size // _TIMES_PER_BATCH)
    for_reactions = reactions and body.mesh.bounded
    for nodes, axis, field in prescribed_fields(body):
        dirichlet[nodes, axis] = True
        moves_rigidly = body.velocity[axis] or body.gravity[axis] or np.any(body.spin)
        values = (field_at(field, body.mesh.points[nodes], t) for t in batches)
        if for_reactions or moves_rigidly or any(np.any(value) for value in values):
            needs_dof[nodes, axis] = True
    if body.dashpots is not None:  # the operators need an open surface to be at rest on its rim
        dirichlet[body.mesh.rim] = True
    dirichlet[body.mesh.tips] = True  # the displacement jump vanishes at a crack tip
    return dirichlet & ~needs_dof, needs_dof


def _elements_around(mesh: Mesh, nodes: Ints) -> Bools:
    """Return the mask (elements,) of the `_RINGS_AROUND_LOAD` rings of elements around `nodes`."""
    for _ in range(_RINGS_AROUND_LOAD):
        near = np.isin(mesh.elements, nodes).any(axis=1)
        nodes = mesh.elements[near]
    return np.asarray(near)


def elements_with_traction(case: Case, index: int) -> Bools:
    """Return the mask (elements,) of the elements of body `index` that get traction dofs.

    These are the boundary elements on which a load, a support, a contact or a dashpot may act, or
    all boundary elements if the method solves for the traction of free sides.
    """
    body = case.bodies[index]
    mesh = body.mesh
    loaded = np.full(len(mesh.elements), case.method.free_traction == "solved")
    conditions: list[Traction | DirichletCondition] = [*body.tractions, *body.displacements]
    for condition in conditions:
        loaded[condition.elements] = True
    masters = [c.obstacle for c in case.contacts if isinstance(c.obstacle, OtherBody)]
    contact_sides: list[Contact | OtherBody] = [*case.contacts, *masters]
    for side in contact_sides:
        if side.body == index:
            loaded[side.elements] = True
    for force in body.forces:
        loaded |= _elements_around(mesh, np.array(force.nodes))
    for load in body.tractions:
        varies = any(varies_in_space(field) for field, _ in scalar_loads(load, mesh.normals))
        if varies and not mesh.crack_elements[load.elements].all():
            loaded |= _elements_around(mesh, mesh.elements[load.elements])
    if body.dashpots is not None:
        loaded |= body.dashpots > 0
    return loaded & ~mesh.crack_elements


def _lumped_dashpots(body: Body, space: FunctionSpace) -> Floats:
    """Return the dashpots' nodal force against a unit velocity of each dof, (space.size,)."""
    forces = np.zeros(space.size + 1)  # the last entry collects the components without a dof
    if body.dashpots is not None:
        per_node = space.displacement_element.lumped_mass(body.dashpots * body.mesh.measures)
        np.add.at(forces, space.displacement[body.mesh.elements], per_node[..., None])
    return forces[:-1]


def tied_dofs(mouths: Ints, numbers: Ints) -> Ints:
    """Return the dofs a, b, c of each constraint U_c = U_a - U_b at the crack `mouths`, (ties, 3).

    `numbers` (nodes, d) are the displacement dofs. One of a and b may be clamped, and so be -1.
    """
    ties = numbers[mouths].transpose(0, 2, 1).reshape(-1, 3)
    return np.asarray(ties[ties[:, 2] >= 0])


def _dofs_of_body(case: Case, index: int, first: int, reactions: bool, stabilised: bool) -> DofMap:
    """Return the dof map of body `index` alone, with numbers that count from `first`."""
    body = case.bodies[index]
    material = body.material
    thickness = np.zeros(len(body.mesh.elements))
    if stabilised:
        thickness = layer_thickness(body.mesh, material.cs * case.step)
    # The layer takes its mass from the body, whose waves are then a little faster.
    remaining_mass = 1 - volume_fraction(body.mesh, thickness)
    length = material.cp * case.step / np.sqrt(remaining_mass)
    modulus = material.density * material.cp**2
    time = case.time[1:] if case.start == "rest" else case.time
    clamped, given = _dirichlet_masks(body, time, reactions)
    space = make_function_space(
        body.mesh,
        length=length,
        cs=material.cs / material.cp,
        degree=case.method.traction_degree,
        clamped=clamped,
        loaded=elements_with_traction(case, index),
    )
    is_displacement, prescribed = np.zeros((2, space.size), dtype=bool)
    is_displacement[space.displacement[~clamped]] = True
    prescribed[space.displacement[given]] = True
    row_scale = np.where(is_displacement, -1 / (modulus * length ** (case.dimension - 2)), 0)
    displacement = np.where(clamped, -1, space.displacement + first)
    layer_damping, relaxation = layer_dashpots(space, thickness / (remaining_mass * length))
    return DofMap(
        spaces=(space,),
        offsets=np.array([first, first + space.size]),
        traction=np.where(space.traction < 0, -1, space.traction + first),
        displacement=displacement,
        prescribed=prescribed,
        unit=np.where(is_displacement, 1, modulus / length),
        row_scale=row_scale,
        damping=row_scale * _lumped_dashpots(body, space) / case.step + layer_damping,
        relaxation=relaxation,
        ties=tied_dofs(body.mesh.mouths, displacement),
    )


def make_dof_map(case: Case, reactions: bool = True, stabilised: bool = True) -> DofMap:
    """Number and scale the dofs of all bodies of a case.

    With `reactions`, the clamped nodes of a bounded body keep their dofs, because the residuals of
    their equations are the support reactions. If `stabilised`, a 3D body may get surface dashpots.
    """
    if case.method.formulation != "symmetric":
        reactions = False  # its displacement rows only integrate the traction
    bodies = []
    offsets = [0]
    for index in range(len(case.bodies)):
        bodies.append(_dofs_of_body(case, index, offsets[-1], reactions, stabilised))
        offsets.append(int(bodies[-1].offsets[-1]))
    return DofMap(
        spaces=tuple(body.spaces[0] for body in bodies),
        offsets=np.array(offsets),
        traction=np.concatenate([body.traction for body in bodies]),
        displacement=np.concatenate([body.displacement for body in bodies]),
        prescribed=np.concatenate([body.prescribed for body in bodies]),
        unit=np.concatenate([body.unit for body in bodies]),
        row_scale=np.concatenate([body.row_scale for body in bodies]),
        damping=np.concatenate([body.damping for body in bodies]),
        relaxation=np.concatenate([body.relaxation for body in bodies]),
        ties=np.concatenate([body.ties for body in bodies]),
    )

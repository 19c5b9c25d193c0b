"""The unknowns of all bodies in one vector, and their scaling.

Each body measures length in cP dt and stress in rho cP^2, so no tolerance depends on the user's
units. Its unknowns are the traction and the increment of the displacement beyond free flight.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.bem.function_space import FunctionSpace, make_function_space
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

_RINGS = 6  # of elements


@dataclass(frozen=True, eq=False)
class DofMap:
    """Nodes and elements are numbered body after body. -1 stands for no unknown."""

    spaces: tuple[FunctionSpace, ...]
    offsets: Ints  # (bodies + 1,)
    traction: Ints  # (elements, shape functions, d)
    displacement: Ints  # (nodes, d)
    prescribed: Bools  # (size,): increments whose value is given
    unit: Floats  # (size,): the traction or displacement that an unknown of 1 stands for
    row_scale: Floats  # (size,): turns a nodal force into a right-hand side; 0 for tractions
    damping: Floats  # (size,): what dashpots add to the diagonal of the first block
    ties: Ints  # (ties, 3): at the mouths of cracks; see ties.py

    @property
    def size(self) -> int:
        return int(self.offsets[-1])


def _difference(first: Field, second: Field) -> Field:
    def field(
        x: ArrayLike, y: ArrayLike, t: ArrayLike, *normal: ArrayLike, z: ArrayLike = 0.0
    ) -> Floats:
        return first(x, y, t, z=z) - second(x, y, t, z=z)

    return field


def prescribed_fields(body: Body) -> list[tuple[Ints, int, Field]]:
    """The nodes, the axis and the field of each prescribed component.

    Supports on both sides of a crack's mouth prescribe its jump too.
    """
    fields = [
        (np.unique(body.mesh.elements[condition.elements]), axis, field)
        for condition in body.displacements
        for axis, field in enumerate(condition.components)
        if field is not None
    ]
    for (*sides, jump), axis in product(body.mesh.mouths, range(body.mesh.dimension)):
        first, second = (
            [field for nodes, own, field in fields if own == axis and node in nodes]
            for node in sides
        )
        if first and second:
            fields.append((np.array([jump]), axis, _difference(first[-1], second[-1])))
    return fields


def _supports(body: Body, time: Floats, reactions: bool) -> tuple[Bools, Bools]:
    """Which displacements (nodes, d) stay zero, and which others are prescribed."""
    held, moving = np.zeros((2, *body.mesh.points.shape), dtype=bool)
    times = np.array_split(time[:, None], 1 + time.size // 1024)
    kept = reactions and body.mesh.bounded
    for nodes, axis, field in prescribed_fields(body):
        held[nodes, axis] = True
        flying = bool(body.velocity[axis] or body.gravity[axis] or np.any(body.spin))
        values = (field_at(field, body.mesh.points[nodes], t) for t in times)
        moving[nodes, axis] |= kept or flying or any(np.any(value) for value in values)
    if body.dashpots is not None:  # the operators need an open surface to end at rest
        held[body.mesh.rim] = True
    held[body.mesh.tips] = True
    return held & ~moving, moving


def _around(mesh: Mesh, nodes: Ints) -> Bools:
    """The elements near some nodes. The traction that stands for a concentrated load spreads over
    them: without them, a point force radiates 15% wrongly.
    """
    for _ in range(_RINGS):
        near = np.isin(mesh.elements, nodes).any(axis=1)
        nodes = mesh.elements[near]
    return np.asarray(near)


def _with_traction(case: Case, index: int) -> Bools:
    """Which elements of a body have traction unknowns: those of the boundary that something may
    act on.
    """
    body = case.bodies[index]
    loaded = np.full(len(body.mesh.elements), case.method.free_traction == "solved")
    others = [c.obstacle for c in case.contacts if isinstance(c.obstacle, OtherBody)]
    sides: list[Contact | OtherBody] = [*case.contacts, *others]
    acting: list[Traction | DirichletCondition] = [*body.tractions, *body.displacements]
    for elements in [c.elements for c in acting] + [s.elements for s in sides if s.body == index]:
        loaded[elements] = True
    for force in body.forces:
        loaded |= _around(body.mesh, np.array(force.nodes))
    for load in body.tractions:
        varies = any(varies_in_space(field) for field, _ in scalar_loads(load, body.mesh.normals))
        if varies and not body.mesh.crack_elements[load.elements].all():
            loaded |= _around(body.mesh, body.mesh.elements[load.elements])
    if body.dashpots is not None:
        loaded |= body.dashpots > 0
    return loaded & ~body.mesh.crack_elements


def _dashpots(body: Body, space: FunctionSpace) -> Floats:
    """The force against a unit velocity of each unknown, lumped at the nodes."""
    forces = np.zeros(space.size + 1)  # the last is read by the number -1
    if body.dashpots is not None:
        shares = body.dashpots * body.mesh.measures / body.mesh.dimension
        np.add.at(forces, space.displacement[body.mesh.elements], shares[:, None, None])
    return forces[:-1]


def tied_dofs(mouths: Ints, numbers: Ints) -> Ints:
    """The unknowns a, b, c of each tie, (ties, 3), from those of the nodes, (nodes, d).

    One of a and b may be clamped, and have the number -1.
    """
    ties = numbers[mouths].transpose(0, 2, 1).reshape(-1, 3)
    return np.asarray(ties[ties[:, 2] >= 0])


def make_dof_map(case: Case, reactions: bool = True) -> DofMap:
    """With `reactions`, a bounded body's clamped nodes keep their equations, which give those."""
    reactions &= case.method.formulation == "symmetric"  # the other's only sum the traction
    spaces = []
    parts = []
    offsets = [0]
    for index, body in enumerate(case.bodies):
        material = body.material
        at = offsets[-1]
        length = material.cp * case.step
        modulus = material.density * material.cp**2
        time = case.time[1:] if case.start == "rest" else case.time
        clamped, moving = _supports(body, time, reactions)
        cs = material.cs / material.cp
        degree = case.method.traction_degree
        space = make_function_space(
            body.mesh, length, cs, degree, clamped, _with_traction(case, index)
        )
        spaces.append(space)
        offsets.append(at + space.size)
        nodal, prescribed = np.zeros((2, space.size), dtype=bool)
        nodal[space.displacement[~clamped]] = prescribed[space.displacement[moving]] = True
        row_scale = np.where(nodal, -1 / (modulus * length ** (case.dimension - 2)), 0)
        numbers = np.where(clamped, -1, space.displacement + at)
        parts.append(
            (
                np.where(space.traction < 0, -1, space.traction + at),
                numbers,
                prescribed,
                np.where(nodal, 1, modulus / length),
                row_scale,
                row_scale * _dashpots(body, space) / case.step,
                tied_dofs(body.mesh.mouths, numbers),
            )
        )
    return DofMap(tuple(spaces), np.array(offsets), *map(np.concatenate, zip(*parts, strict=True)))

"""The [prestress] table: a stress that the uncracked bodies carry already.

A run solves for the change from that state. So the prestress loads the faces of cracks, and the
boundary is taken to bear its traction sigma . n from the start, and to go on bearing it.
"""

from collections.abc import Iterator

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.context import Context
from tdbem_mpi.diagnostics.before_run import prestress_on_free_side
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import Body, Field, Traction
from tdbem_mpi.model.fields import Constant, element_centres, fixed_components, sample_field
from tdbem_mpi.runtime.messages import BadKeyError

_AXES = "xyz"
_NEGLIGIBLE = 0.02  # a traction below this fraction of the prestress is like the mesh's own error


def _components(table: schema.Prestress, context: Context) -> Iterator[tuple[str, int, int, Field]]:
    """Yield the key, the two axes and the field of each component that the table gives."""
    for name, value in vars(table).items():
        if value is None:
            continue
        key = f"prestress.{name}"
        first, second = map(_AXES.index, name)
        if second >= context.dimension:
            raise BadKeyError(key, "the geometry is two-dimensional. Give only xx, yy and xy.")
        yield key, first, second, context.field(value, key, _AXES)


def _inward_normal(normals: Floats, axis: int, key: str, context: Context) -> Field:
    """Return one component of the inward normal -n of a crack's elements, as a field.

    On a flat crack it is a constant, so that a uniform load needs no quadrature.
    """
    if np.ptp(normals[:, axis]) < 1e-10:
        return Constant(-float(normals[0, axis]))
    return context.field(f"-n{_AXES[axis]}", key, ("nx", "ny", "nz"))


def crack_loads(table: schema.Prestress, mesh: Mesh, context: Context) -> Iterator[Traction]:
    """Yield the tractions on crack faces that stand for the prestress sigma.

    A crack face has lost the traction sigma . n, so it gets the load -sigma . n. Its other loads
    and its contact pressure are then total values, not changes. There is one traction for each
    component of sigma and each crack on which it acts.
    """
    for key, first, second, stress in _components(table, context):
        for elements in mesh.cracks.values():
            components: list[Field] = [Constant(0.0)] * context.dimension
            for row, column in ((first, second), (second, first)):
                factor = _inward_normal(mesh.normals[elements], column, key, context)
                if factor != Constant(0.0):
                    components[row] = context.product(stress, factor, key)
            if set(components) != {Constant(0.0)}:
                yield Traction(key, elements, tuple(components))


def _stress_tensors(table: schema.Prestress, points: Floats, context: Context) -> Floats:
    """Return the prestress (points, d, d) at some `points` (points, d)."""
    stress = np.zeros((*points.shape, context.dimension))
    for _, first, second, field in _components(table, context):
        values = sample_field(field, points, np.zeros(1))[0]
        stress[:, first, second] = values
        stress[:, second, first] = values
    return stress


def _sampled_load(load: Traction, mesh: Mesh, elements: Ints, times: Floats) -> Floats:
    """Return a load (times, elements, d) at the centres of some of its elements."""
    centres = element_centres(mesh, elements)
    sampled = np.empty((len(times), *centres.shape))
    for axis, component in enumerate(load.components):
        sampled[..., axis] = sample_field(component, centres, times, mesh.normals[elements])
    return sampled


def _remaining_traction(body: Body, traction: Floats, times: Floats) -> Floats:
    """Return how much (elements,) of the prestress's `traction` (elements, d) the case overlooks.

    The case allows for it where supports bear it, where a load is stated to be zero, and where one
    load or all together remove it at one of the `times`.
    """
    mesh = body.mesh
    free = ~fixed_components(body) & ~mesh.crack_elements[:, None]
    remaining = np.linalg.norm(traction * free, axis=1)
    together = np.tile(traction, (len(times), 1, 1))
    for load in body.tractions:
        elements = load.elements[remaining[load.elements] > 0]
        if not elements.size:
            continue
        sampled = _sampled_load(load, mesh, elements, times)
        together[:, elements] += sampled
        alone = np.linalg.norm((traction[elements] + sampled) * free[elements], axis=2).min(axis=0)
        remaining[elements] = np.minimum(remaining[elements], alone) if sampled.any() else 0.0
    return np.minimum(remaining, np.linalg.norm(together * free, axis=2).min(axis=0))


def _releasing_traction(table: schema.Prestress, dimension: int) -> list[str] | None:
    """Return -sigma . n as formulas for a case file, or None if sigma has a Python function."""
    formulas = []
    for row in _AXES[:dimension]:
        terms = []
        for column in _AXES[:dimension]:
            value = getattr(table, "".join(sorted(row + column)))
            if isinstance(value, float):
                terms.append(f"{-value:+.12g}*n{column}")
            elif isinstance(value, str):
                terms.append(f"-({' '.join(value.split())})*n{column}")
            elif value is not None:
                return None
        formulas.append(" ".join(terms).removeprefix("+") or "0")
    return formulas


def check_free_sides(
    table: schema.Prestress, body: Body, times: Floats, context: Context
) -> Iterator[str]:
    """Warn if the prestress leaves a traction on a side that the case seems to take as free.

    The loads are sampled at `times`.
    """
    mesh = body.mesh
    if not mesh.boundary.elements.size:
        return
    centres = element_centres(mesh, np.arange(len(mesh.elements)))
    stress = _stress_tensors(table, centres, context)
    traction = np.einsum("eij,ej->ei", stress, mesh.normals)
    remaining = _remaining_traction(body, traction, times)
    overlooked = remaining > _NEGLIGIBLE * np.abs(stress).max()
    sides = []
    # Smaller sides come first, so that one which only unites others is not named.
    for name in sorted(mesh.sides, key=lambda name: mesh.sides[name].size):
        if overlooked[mesh.sides[name]].any():
            sides.append(f"{body.name}.{name}" if body.name else name)
            overlooked[mesh.sides[name]] = False
    if sides:
        release = _releasing_traction(table, context.dimension)
        yield prestress_on_free_side(sides, remaining.max(), release, context.dimension)

"""The [prestress] table: a stress that the uncracked bodies bear already.

A run finds the change from it. A crack's face has lost the traction sigma . n, so it takes the load
-sigma . n; its other loads and its contact pressure are then totals.
"""

from collections.abc import Iterator

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case import schema
from tdbem_mpi.case.context import Context
from tdbem_mpi.case.fields import Constant
from tdbem_mpi.case.problem import Field, Traction
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.runtime.messages import BadKeyError

_AXES = "xyz"


def _inward(normals: Floats, axis: int, key: str, context: Context) -> Field:
    """A component of -n. On a flat crack it is a number, so a uniform load needs no quadrature."""
    if np.ptp(normals[:, axis]) < 1e-10:
        return Constant(-float(normals[0, axis]))
    return context.field(f"-n{_AXES[axis]}", key, ("nx", "ny", "nz"))


def prestress_loads(table: schema.Prestress, mesh: Mesh, context: Context) -> Iterator[Traction]:
    """One for each component of the stress and each crack that feels it."""
    for name, value in vars(table).items():
        if value is None:
            continue
        key, (first, second) = f"prestress.{name}", map(_AXES.index, name)
        if second >= context.dimension:
            raise BadKeyError(key, "the geometry is two-dimensional. Give only xx, yy and xy.")
        stress = context.field(value, key, _AXES)
        for elements in mesh.cracks.values():
            components: list[Field] = [Constant(0.0)] * context.dimension
            for row, column in ((first, second), (second, first)):
                factor = _inward(mesh.normals[elements], column, key, context)
                if factor != Constant(0.0):
                    components[row] = context.product(stress, factor, key)
            if set(components) != {Constant(0.0)}:
                yield Traction(key, elements, tuple(components))

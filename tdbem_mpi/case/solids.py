"""The surface of each three-dimensional shape that a geometry table can state."""

import math
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case import schema
from tdbem_mpi.case.context import Context
from tdbem_mpi.geometry import planar
from tdbem_mpi.geometry.meshing import check_count, whole_count
from tdbem_mpi.geometry.outline import check_resolution
from tdbem_mpi.geometry.solid import boxes, spheres
from tdbem_mpi.geometry.solid.spheres import Ball
from tdbem_mpi.geometry.solid.splitting import Surface
from tdbem_mpi.runtime.messages import BadKeyError


def read_cells(table: schema.Geometry, key: str) -> tuple[Floats, Floats, Ints]:
    """The least and the greatest corner of a box or a rectangle, and its cells along each axis."""
    ends = np.array([table.from_, table.to])
    low, high = ends.min(axis=0), ends.max(axis=0)
    for axis in np.flatnonzero(high - low <= planar.tolerance(ends)):
        raise BadKeyError(
            f"{key}.to", f"it has the same {'xyz'[axis]} as from. Give two opposite corners."
        )
    check_resolution(ends, key)
    counts = whole_count((high - low) / (table.h or math.inf))
    check_count(2 * counts.prod() if len(low) == 2 else 4 * counts @ np.roll(counts, 1), f"{key}.h")
    return low, high, counts.astype(np.int64)


def _box(table: schema.Geometry, key: str) -> Surface:
    mesh = boxes.box(*read_cells(table, key))
    if table.domain == "exterior":
        mesh = replace(mesh, elements=mesh.elements[:, ::-1].copy(), bounded=False)
    return Surface(mesh)


def read_ball(table: schema.Geometry) -> Ball:
    table.center = table.center or (0.0, 0.0, 0.0)
    return Ball(np.array(table.center), table.radius or 0.0, table.domain == "exterior")


def _sphere(table: schema.Geometry, key: str, context: Context) -> Surface:
    ball = read_ball(table)
    check_resolution(ball.centre + ball.radius * np.array([[-1.0], [1.0]]), key)
    if table.elements is not None:
        n = float(max(1, round(math.sqrt(table.elements / 20))))
        if 20 * n**2 != table.elements and not table.refine:
            context.notices.append(
                f"{key}.elements: a sphere has 20 n^2 triangles, so this one gets {20 * n**2:.0f}."
            )
    elif table.h is not None:
        n = spheres.divisions(ball.radius, table.h)
    else:
        raise BadKeyError(f"{key}.h", "a sphere needs h or elements. Add one.")
    check_count(20 * n**2, f"{key}.{'elements' if table.elements else 'h'}")
    directions = spheres.icosahedral(int(n))
    return ball.surface(directions, spheres.hull(directions))


def read_surface(table: schema.Geometry, key: str, context: Context) -> Surface:
    return _sphere(table, key, context) if table.shape == "sphere" else _box(table, key)

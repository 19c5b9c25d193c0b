"""One mesh of a boundary and its cracks."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tdbem_mpi.geometry.mesh import Mesh


def no_boundary(dimension: int) -> Mesh:
    """That of the whole plane, or of all space."""
    return Mesh(np.zeros((0, dimension)), np.zeros((0, dimension), np.int64), {}, bounded=False)


def with_cracks(boundary: Mesh, cracks: Mapping[str, Mesh]) -> Mesh:
    meshes = [boundary, *cracks.values()]
    nodes = np.cumsum([0] + [len(mesh.points) for mesh in meshes])
    ends = np.cumsum([len(mesh.elements) for mesh in meshes])
    named = {name: np.arange(ends[i], ends[i + 1]) for i, name in enumerate(cracks)}
    points = np.vstack([mesh.points for mesh in meshes])
    unswollen = np.vstack([mesh.true_points for mesh in meshes])
    return replace(
        boundary,
        points=points,
        elements=np.vstack([mesh.elements + at for mesh, at in zip(meshes, nodes, strict=False)]),
        sides={**boundary.sides, **named},
        unswollen=None if boundary.unswollen is None else unswollen,
        cracks=named,
    )

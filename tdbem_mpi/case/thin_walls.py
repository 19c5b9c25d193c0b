"""A warning of walls that are thinner than their elements are long: they lock in bending."""

from collections.abc import Iterator, Sequence

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.dimension import body_key
from tdbem_mpi.case.problem import Body
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.simplices import at_shares, nearest_shares
from tdbem_mpi.runtime.messages import place

_THIN = 0.63  # of an element's size
_SHARE = 0.25  # of the boundary; sharp edges and tips are thin too, but do not carry the body
_SAMPLE = 40  # elements
_TOO_STIFF = {2: "a third", 3: "70%"}


def _thickness(mesh: Mesh, some: Ints) -> Floats:
    """Of the body beneath the centres of some elements, where it is thin; elsewhere infinity."""
    corners, normals = mesh.points[mesh.elements], mesh.normals
    centres, facing = corners[some].mean(axis=1), -normals[some] @ normals.T
    heights = (corners[:, 0] * normals).sum(axis=1) - centres @ normals.T
    reach = _THIN * mesh.sizes[some, None] * facing
    ray, other = np.nonzero((facing > 0.5) & (heights > 0) & (heights < reach))
    found = np.full(some.size, np.inf)
    if ray.size:
        depths = heights[ray, other] / facing[ray, other]
        ends = centres[ray] - depths[:, None] * normals[some[ray]]
        missed = ends - at_shares(nearest_shares(corners[other], ends), corners[other])
        hit = np.linalg.norm(missed, axis=1) < 1e-6 * mesh.sizes[other]
        np.minimum.at(found, ray[hit], depths[hit])
    return found


def thin_wall_notices(bodies: Sequence[Body]) -> Iterator[str]:
    for body in (body for body in bodies if body.mesh.bounded):
        mesh, ends = body.mesh.boundary, np.cumsum(body.mesh.boundary.measures)
        some = np.searchsorted(ends, (np.arange(_SAMPLE) + 0.4871) / _SAMPLE * ends[-1])
        walls = _thickness(mesh, some)
        if np.isfinite(walls).mean() > _SHARE:
            key = body_key(body.name, "geometry")
            centre = mesh.points[mesh.elements[some[walls.argmin()]]].mean(axis=0)
            yield (
                f"{key}: near {place(centre)} the body is {walls.min():.3g} thick, less than its"
                " elements are long. It is too stiff in bending, by"
                f" {_TOO_STIFF[mesh.dimension]} with elements twice as long as it is thick, and a"
                f" far thinner wall can blow up. If it bends, set {key}.h = {walls.min() / 2:.2g}."
            )

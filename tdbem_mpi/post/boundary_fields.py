"""Displacement, velocity and stress on the boundary of a body.

No integral is needed there: by Hooke's law, the traction and the strain within the surface
together fix the whole stress tensor.
"""

from collections.abc import Sequence

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.io.result import Result, StoredBody
from tdbem_mpi.model.case import Material
from tdbem_mpi.post.nodal_recovery import NodalRecovery, rotate_tensors, rotations_between
from tdbem_mpi.post.stress import as_components, as_tensors, prestress
from tdbem_mpi.post.tractions import BoundaryTraction

_BATCH_SIZE = 2**15  # elements times steps that are evaluated at once, to bound the memory


def surface_stress(strain: Floats, traction: Floats, normal: Floats, material: Material) -> Floats:
    """Return the stress (..., d, d) from the strain E within a surface and the traction t on it.

    With P = I - n n and k = lambda / (lambda + 2 mu):
    stress = 2 mu E + k (2 mu tr E + t.n) P + t n + n t - (t.n) n n
    """
    mu = material.density * material.cs**2
    k = 1 - 2 * (material.cs / material.cp) ** 2
    normal_dyad = normal[..., :, None] * normal[..., None, :]
    projector = np.eye(normal.shape[-1]) - normal_dyad
    normal_traction = (traction * normal).sum(axis=-1)[..., None, None]
    trace = np.trace(strain, axis1=-2, axis2=-1)[..., None, None]
    dyad = traction[..., :, None] * normal[..., None, :]
    tangential = 2 * mu * strain + k * (2 * mu * trace + normal_traction) * projector
    from_traction = dyad + dyad.swapaxes(-1, -2) - normal_traction * normal_dyad
    return np.asarray(tangential + from_traction)


class BoundaryFields:
    """The fields "displacement", "velocity" and "stress" on one body's boundary, without cracks.

    As in the interior, velocity and stress are means over one step centred on each time. The last
    step is taken to repeat, and at time 0 the initial values are exact.
    """

    def __init__(self, result: Result, body: StoredBody) -> None:
        self._result = result
        self._body = body
        mesh = body.mesh.boundary
        self._mesh = mesh
        self._displacement = result.displacement[:, body.nodes][:, : len(mesh.points)]
        self._traction = BoundaryTraction(result, body)
        self._recovery = NodalRecovery(mesh, regions=np.zeros(len(mesh.elements), dtype=np.int64))
        corners = mesh.points[mesh.elements]
        self._prestress = as_tensors(prestress(result, corners))
        self._basis = corners[:, 1:] - corners[:, :1]  # (elements, d - 1, d): edge vectors
        self._dual_basis = np.linalg.pinv(self._basis)  # (elements, d, d - 1)

    def batches(self, steps: Ints) -> list[Ints]:
        """Split `steps` into batches that are small enough to evaluate on the whole boundary."""
        return np.array_split(steps, 1 + len(steps) * len(self._mesh.elements) // _BATCH_SIZE)

    def at_element_nodes(self, name: str, steps: Ints) -> Floats:
        """Return the named field as (steps, elements, d nodes, components).

        "d nodes" are the d nodes of an element. At a corner, each side has its own stress.
        """
        if name == "stress":
            return as_components(self._stress(steps))
        nodal = self._velocity(steps) if name == "velocity" else self._displacement[steps]
        return nodal[:, self._mesh.elements]

    def at_points(
        self, elements: Ints, barycentric: Floats, steps: Ints, names: Sequence[str]
    ) -> dict[str, Floats]:
        """Return the named fields (steps, points, components) at points of the boundary.

        Each point is given by its element and its `barycentric` coordinates (points, d) in it.
        """
        # The stress rotates with the normal, so that a curved free side stays free between nodes.
        nodal_normals = self._mesh.true_normals[elements]
        normals = (barycentric[..., None] * nodal_normals).sum(axis=1, keepdims=True)
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        rotations = rotations_between(nodal_normals, normals)

        def interpolate(name: str, batch: Ints) -> Floats:
            if name == "stress":
                nodal = as_components(rotate_tensors(self._stress(batch)[:, elements], rotations))
            else:
                nodal = self.at_element_nodes(name, batch)[:, elements]
            return np.asarray(np.einsum("spnc,pn->spc", nodal, barycentric))

        batches = [batch for batch in self.batches(steps) if len(batch)]
        return {name: np.concatenate([interpolate(name, b) for b in batches]) for name in names}

    def _increments(self, steps: Ints) -> tuple[Floats, Floats]:
        """Return the displacement increments (steps, nodes, d) before and after each time."""
        u = self._displacement
        following = np.minimum(steps + 1, len(u) - 1)
        before = u[steps] - u[np.maximum(steps - 1, 0)]
        after = u[following] - u[np.maximum(following - 1, 0)]
        after[steps == 0] = 0
        return before, after

    def _velocity(self, steps: Ints) -> Floats:
        """Return the nodal velocity (steps, nodes, d), by central differences."""
        time = self._result.time
        before, after = self._increments(steps)
        velocity = (before + after) / (2 * (time[1] - time[0]) if len(time) > 1 else 1.0)
        velocity[steps == 0] = self._body.model.initial_velocity(self._mesh.points)
        return velocity

    def _surface_strain(self, displacement: Floats) -> Floats:
        """Return the tangential strain (steps, elements, d, d) from the nodal displacement."""
        nodal = displacement[:, self._mesh.elements]
        covariant = (nodal[:, :, 1:] - nodal[:, :, :1]) @ self._basis.swapaxes(1, 2)
        dual = self._dual_basis
        return dual @ (covariant + covariant.swapaxes(2, 3)) @ dual.swapaxes(1, 2) / 2

    def _stress(self, steps: Ints) -> Floats:
        """Return the stress tensors (steps, elements, d nodes, d, d), with the prestress."""
        before, after = self._increments(steps)
        mean_displacement = self._displacement[steps] + (after - before) / 8  # over one step
        strain = self._recovery.tensors(self._surface_strain(mean_displacement))
        traction = self._traction.at_times(steps)
        stress = surface_stress(strain, traction, self._mesh.true_normals, self._body.material)
        return stress + self._prestress

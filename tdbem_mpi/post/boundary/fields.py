"""Hooke's law on the boundary, where the traction and the stretch together fix the stress."""

from collections.abc import Sequence

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Material
from tdbem_mpi.post.boundary.recovery import Recovery, rotations, turned
from tdbem_mpi.post.boundary.traction import Tractions
from tdbem_mpi.post.prestress import prestress
from tdbem_mpi.post.stress import as_components, as_tensors
from tdbem_mpi.results.result import Part, Result

_VALUES = 2**15  # elements times steps at once, to bound the memory


def surface_stress(strain: Floats, traction: Floats, normal: Floats, material: Material) -> Floats:
    """The stress (..., d, d) from the strain E within the surface and the traction t on it.

    With P = I - n n and k = lambda / (lambda + 2 mu):
    stress = 2 mu E + k (2 mu tr E + t.n) P + t n + n t - (t.n) n n
    """
    mu = material.density * material.cs**2
    k = 1 - 2 * (material.cs / material.cp) ** 2
    across = normal[..., :, None] * normal[..., None, :]
    within = np.eye(normal.shape[-1]) - across
    pull = (traction * normal).sum(axis=-1)[..., None, None]
    swelling = np.trace(strain, axis1=-2, axis2=-1)[..., None, None]
    dyad = traction[..., :, None] * normal[..., None, :]
    from_traction = dyad + dyad.swapaxes(-1, -2) - pull * across
    return np.asarray(2 * mu * strain + k * (2 * mu * swelling + pull) * within + from_traction)


class BoundaryFields:
    """The fields on one body's boundary. Like those inside, velocity and stress are means over
    one step centred on each time; the last step is taken to repeat, and time 0 is exact.
    """

    def __init__(self, result: Result, part: Part) -> None:
        self._result, self._part, self._mesh = result, part, part.body.mesh.boundary
        self._displacement = result.displacement[:, part.nodes][:, : len(self._mesh.points)]
        self._tractions = Tractions(result, part)
        self._recovery = Recovery(self._mesh, np.zeros(len(self._mesh.elements), dtype=np.int64))
        corners = self._mesh.points[self._mesh.elements]
        self._prestress = as_tensors(prestress(result, corners))
        self._edges = corners[:, 1:] - corners[:, :1]  # (elements, d - 1, d)
        self._duals = np.linalg.pinv(self._edges)  # (elements, d, d - 1)

    def _increments(self, steps: Ints) -> tuple[Floats, Floats]:
        """The nodes' displacements in the step before and the step after each time."""
        u = self._displacement
        following = np.minimum(steps + 1, len(u) - 1)
        before = u[steps] - u[np.maximum(steps - 1, 0)]
        after = u[following] - u[np.maximum(following - 1, 0)]
        return before, after * (steps > 0)[:, None, None]

    def _velocity(self, steps: Ints) -> Floats:
        """(steps, nodes, d)"""
        time = self._result.time
        before, after = self._increments(steps)
        velocity = (before + after) / (2 * (time[1] - time[0]) if len(time) > 1 else 1.0)
        velocity[steps == 0] = self._part.body.initial_velocity(self._mesh.points)
        return velocity

    def _strain(self, displacement: Floats) -> Floats:
        """(steps, elements, d, d): the strain within each element. A rotation gives none."""
        ends = displacement[:, self._mesh.elements]
        stretch = (ends[:, :, 1:] - ends[:, :, :1]) @ self._edges.swapaxes(1, 2)
        return self._duals @ (stretch + stretch.swapaxes(2, 3)) @ self._duals.swapaxes(1, 2) / 2

    def _stress(self, steps: Ints) -> Floats:
        """(steps, elements, d nodes, d, d)"""
        before, after = self._increments(steps)
        strain = self._strain(self._displacement[steps] + (after - before) / 8)
        traction = self._tractions.at_times(steps)
        normals, material = self._mesh.curve_normals, self._part.body.material
        recovered = self._recovery.tensors(strain)
        return surface_stress(recovered, traction, normals, material) + self._prestress

    def batches(self, steps: Ints) -> list[Ints]:
        """The `steps` in parts that are small enough to take at once for the whole boundary."""
        return np.array_split(steps, 1 + len(steps) * len(self._mesh.elements) // _VALUES)

    def at_ends(self, name: str, steps: Ints) -> Floats:
        """(steps, elements, d nodes, components). At a corner each side has its own stress."""
        if name == "stress":
            return as_components(self._stress(steps))
        nodal = self._velocity(steps) if name == "velocity" else self._displacement[steps]
        return nodal[:, self._mesh.elements]

    def at(
        self, elements: Ints, shares: Floats, steps: Ints, names: Sequence[str]
    ) -> dict[str, Floats]:
        """(steps, points, components) where the `elements`' nodes have `shares` (points, d)."""
        # The stress turns with a curve, so that a free side stays free between its nodes.
        at_nodes = self._mesh.curve_normals[elements]
        normals = (shares[..., None] * at_nodes).sum(axis=1, keepdims=True)
        turn = rotations(at_nodes, normals / np.linalg.norm(normals, axis=2, keepdims=True))

        def sampled(name: str, batch: Ints) -> Floats:
            if name == "stress":
                ends = as_components(turned(self._stress(batch)[:, elements], turn))
            else:
                ends = self.at_ends(name, batch)[:, elements]
            return np.asarray(np.einsum("spnc,pn->spc", ends, shares))

        batches = [batch for batch in self.batches(steps) if len(batch)]
        return {name: np.concatenate([sampled(name, b) for b in batches]) for name in names}

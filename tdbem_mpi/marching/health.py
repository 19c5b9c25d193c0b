"""Watches a run for a blow-up, and for motion that linear elasticity does not describe."""

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.problem import Case, OtherBody
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.points import Points
from tdbem_mpi.errors import SolverError
from tdbem_mpi.marching.forcing import Forcing
from tdbem_mpi.marching.loop import Stretch
from tdbem_mpi.marching.unknowns import Unknowns

_GROWTH = 50  # times all that has driven the bodies so far; a pulse that focuses reaches about 2
_LARGE_STRAIN, _LARGE_ROTATION = 0.05, 0.3


class Health:
    def __init__(
        self, case: Case, unknowns: Unknowns, points: Points, x: Floats, displacement: Floats
    ) -> None:
        """Start from the last step's unknowns and the displacement, zero unless resumed."""
        self._case, self._unknowns, self._group = case, unknowns, points.group
        starts = case.node_starts
        meshes = [body.mesh for body in case.bodies]
        self._ends = np.vstack([m.elements + at for m, at in zip(meshes, starts, strict=False)])
        self._sides = np.concatenate([m.tangents @ np.array([1, 1j]) * m.lengths for m in meshes])
        # Long steps turn a small force into a large increment, most of all on a free body.
        sizes = (min(space.lengths.min(), space.lengths.max() ** 2) for space in unknowns.spaces)
        self._leverage = 1 / min(1, *sizes)
        self._reach = np.full(len(case.contacts), np.inf)  # how far paired sides may slide
        for index, contact in enumerate(case.contacts):
            if isinstance(other := contact.obstacle, OtherBody):
                sides = (
                    meshes[contact.body].lengths[contact.elements],
                    meshes[other.body].lengths[other.elements],
                )
                self._reach[index] = max(side.max() for side in sides)
        self._slid, self._pierced = np.zeros((2, points.count), dtype=bool)
        self._driven = float(np.abs(x).max() + np.abs(displacement).max())
        self._strain = self._rotation = 0.0

    def check(
        self, stretch: Stretch, forcing: Forcing, obstacles: Obstacles, displacement: Floats
    ) -> None:
        """A step's increment cannot far outgrow the sum of the increments that the data cause."""
        approach = np.abs(np.diff(obstacles.offset - obstacles.radius, axis=0))
        approach *= stretch.multipliers[..., 0].any(axis=0)
        for data in (forcing.right, np.diff(forcing.flight, axis=0), approach):
            self._driven += np.abs(data).max(axis=1, initial=0).sum()
        self._driven += np.max(obstacles.radius[0] - obstacles.offset[0].real, initial=0) * (
            forcing.time[0] == 0
        )
        largest = np.abs(stretch.x[:, self._unknowns.displacement]).max(initial=0)
        if not largest <= _GROWTH * self._leverage * self._driven or np.isnan(stretch.x).any():
            raise SolverError(
                f"The solution blew up before t = {forcing.time[len(stretch.x)]:g}. Use"
                ' method.formulation = "symmetric", method.constraint = "end" and a time.step'
                " between 0.25 and 2 times h/cp."
            )
        nodal = displacement.view(complex)[..., 0]
        gradient = (nodal[:, self._ends[:, 1]] - nodal[:, self._ends[:, 0]]) / self._sides
        self._strain = max(self._strain, np.abs(gradient.real).max())
        self._rotation = max(self._rotation, np.abs(gradient.imag).max())
        pressed = stretch.multipliers[..., 0] > 0
        self._slid |= (pressed & (np.abs(stretch.drift) > self._reach[self._group])).any(axis=0)
        if self._case.method.constraint == "end":
            inside = stretch.gap < -0.01 * max(
                np.abs(displacement).max(), 1e-6 * abs(self._sides[0])
            )
            self._pierced |= (inside & ~pressed).any(axis=0)

    def warnings(self) -> list[str]:
        found, contacts = [], self._case.contacts
        if self._strain > _LARGE_STRAIN or self._rotation > _LARGE_ROTATION:
            found.append(
                f"Strains are not small: the boundary stretches by up to {self._strain:.2g} and"
                f" turns by up to {self._rotation:.2g} rad. The result is that of linear"
                " elasticity, which holds for a few percent; check the loads and their units."
            )
        for index in np.unique(self._group[self._slid]):
            found.append(
                f"{contacts[index].key}: the sides press on each other more than an element away"
                " from where they were paired, so the forces act in the wrong place. Start the"
                " bodies where they meet, and keep their sliding small."
            )
        for index in np.unique(self._group[self._pierced]):
            found.append(
                f"{contacts[index].key}: the obstacle passes through a point that a prescribed"
                " displacement holds. Keep the obstacle clear of the supports."
            )
        return found

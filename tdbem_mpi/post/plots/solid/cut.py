"""The stress on a plane cut through the bodies."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.post.interior.cells import Grid
from tdbem_mpi.post.interior.grid import Interior
from tdbem_mpi.post.interior.space.grid import Cut, fill_cut, section, window
from tdbem_mpi.post.plots.measures import Measure
from tdbem_mpi.post.plots.obstacles import Obstacle, Profile, Round, Wall
from tdbem_mpi.post.plots.shapes import draw_obstacle, set_view
from tdbem_mpi.post.plots.snapshots import Snapshots
from tdbem_mpi.post.plots.solid.stage import Stage, bounds
from tdbem_mpi.post.plots.solid.surfaces import profile_corners
from tdbem_mpi.post.plots.stress_map import StressMap
from tdbem_mpi.results.result import Result


def _sliced(obstacle: Wall | Round, cut: Cut) -> Obstacle | None:
    """The obstacle within the plane of a cut."""
    if isinstance(obstacle, Round):
        square = obstacle.radius**2 - (obstacle.center[cut.axis] - cut.level) ** 2
        return Round(obstacle.center[cut.axes], np.sqrt(square)) if square > 0 else None
    normal = obstacle.normal[cut.axes]
    if (length := np.linalg.norm(normal)) < 1e-6:
        return None
    rise = (obstacle.point[cut.axis] - cut.level) * obstacle.normal[cut.axis] / length**2
    return Wall(obstacle.point[cut.axes] + rise * normal, normal / length, obstacle.slides)


class CutScene(Stage):
    """The points that lie on the cut at rest, as they are seen along its normal."""

    def __init__(self, result: Result, steps: Ints, zoom: Floats | None, cut: Cut) -> None:
        super().__init__(result, steps, zoom, filled=True)
        self._cut, self._zoomed = cut, zoom is not None
        self.view = self._whole() if zoom is None else zoom

    def flat(self, places: Floats) -> Floats:
        return places[..., self._cut.axes]

    def _whole(self) -> Floats:
        shown = [bounds(self.subject)]
        for index, (part, real) in enumerate(zip(self.result._parts, self.real, strict=True)):
            mesh = part.body.mesh
            if mesh.rim.size:
                inward = -mesh.normals[mesh.boundary.diameters.argmin()]
                sideways = 0.3 * self.close * np.outer([-1, 1], 1 - abs(inward))
                shown.append(shown[0] + self.size * (0.35 * inward + sideways))
            elif not mesh.bounded:
                shown.append(self.place(index, window(mesh, real), 0))
        return np.asarray(
            self.flat(bounds(np.vstack(shown))) + self.size * np.array([[-0.06], [0.06]])
        )

    def grids(self) -> list[Grid]:
        """For each body, triangles on the part of the cut that comes into view."""
        found = []
        for index, part in enumerate(self.result._parts):
            mesh = part.body.mesh
            moves = bounds(self.flat(self.nodes(index, self.steps) - mesh.points))
            moves += np.array([[-self.sway], [self.sway]])
            found.append(fill_cut(mesh, self._cut, self.view - moves[::-1]))
        if any(len(grid.cells) for grid in found):
            return found
        name, levels = "xyz"[self._cut.axis], self.result.points[:, self._cut.axis]
        if self._zoomed and levels.min() <= self._cut.level <= levels.max():
            raise self.missed(self._cut.axes)
        raise CaseError(
            f"--cut: the plane {name} = {self._cut.level:g} meets no body. At rest their "
            f"boundaries span {name} from {levels.min():.4g} to {levels.max():.4g}."
        )

    def snapshots(self, interior: Interior, measure: Measure) -> Snapshots:
        """`interior` holds the fields on the `grids`."""
        stress = StressMap(self, interior, measure)

        def draw(axes: Axes, frame: int) -> None:
            stress.draw(axes, frame)
            for cells in stress.triangulations(frame):
                outer = cells.neighbors < 0
                ends = np.c_[cells.triangles[outer], np.roll(cells.triangles, -1, axis=1)[outer]]
                outline = list(np.c_[cells.x, cells.y][ends])
                axes.add_collection(LineCollection(outline, colors="k", lw=0.7, capstyle="round"))
            self._draw_setting(axes, int(self.steps[frame]))

        return Snapshots(draw, len(self.steps), self.view, stress.key)

    def _draw_setting(self, axes: Axes, step: int) -> None:
        cut = self._cut
        for obstacle in self.obstacles(step):
            if isinstance(obstacle, Profile):
                face = section(profile_corners(obstacle, self.result.elements), cut)
                axes.add_collection(LineCollection(list(face), colors="0.5", lw=1.5, zorder=0.5))
            elif sliced := _sliced(obstacle, cut):
                draw_obstacle(axes, sliced, self.view)
        set_view(axes, self.view, [f"${'xyz'[axis]}$" for axis in cut.axes])
        axes.set_title(f"${'xyz'[cut.axis]}$ = {cut.level:g}, {self.title(step)}")

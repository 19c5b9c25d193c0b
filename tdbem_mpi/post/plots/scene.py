"""Where the bodies and obstacles are drawn, in either dimension.

Shapes are not magnified, so where curved ones meet, magnified displacements push them into each
other. The factor is lowered until that cannot be seen.

One measure of the stress on flat grids in the bodies: its colours and its peak.
"""

from dataclasses import replace
from itertools import permutations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import OPEN, Part, Result
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.proximity import nearest
from tdbem_mpi.post.cracks import crack_nodes, has_boundary
from tdbem_mpi.post.interior.energy import Interior
from tdbem_mpi.post.interior.fields import has_waves, moved_nodes
from tdbem_mpi.post.plots.legends import Measure, highest, peak_of, stress_key
from tdbem_mpi.post.plots.obstacles import Obstacle, drawn_obstacle, find_touches, parting_shifts

_VISIBLE = 0.15  # the largest drawn displacement, over the size of the subject
_OVERLAP = 1e-3  # what magnifying may add to an overlap, over that size: less than a line's width
_SMALL = 0.4  # a subject under this share of the ground's extent gets a close view
_CLOSEST = 1e-5  # the smallest window, over the bodies' size; triangulating needs the other digits
_GRADED = 8  # ground whose elements differ by this factor was refined for its contact


def extent(points: Floats) -> float:
    return float(np.ptp(points, axis=0).max())


def small_subject(result: Result, grounds: list[Floats]) -> tuple[Ints, float] | None:
    """The nodes and size of a small thing on wide ground: bodies, cracks or a contact zone.

    `grounds` holds the points that are shown of each open line or surface.
    """
    others = [part for part in result._parts if not part.body.mesh.rim.size]
    if not grounds:
        return None
    if others:
        nodes = np.concatenate([np.arange(part.nodes.start, part.nodes.stop) for part in others])
        size = max(extent(part.body.mesh.points) for part in others)
    elif len(nodes := crack_nodes(result)):
        size = 1.5 * extent(result.points[nodes])
    else:
        nodes = result["contact/nodes"][(result["contact/state"] != OPEN).any(axis=0)].ravel()
        sizes = result._parts[0].body.mesh.diameters
        if not len(nodes) or sizes.max() < _GRADED * sizes.min():
            return None
        size = 2 * extent(result.points[nodes]) + 8 * sizes.min()
    return (nodes, size) if size < _SMALL * max(map(extent, grounds)) else None


def check_window(size: float, whole: float) -> None:
    """Refuse a zoom of this `size` if it is out of all proportion to the bodies."""
    if not _CLOSEST * whole <= size <= whole / _CLOSEST:
        raise CaseError(
            f"--zoom: the window is {size:g} across, and the bodies are {whole:g}. Choose "
            f"one from {1.01 * _CLOSEST * whole:.3g} to {0.99 * whole / _CLOSEST:.3g} across."
        )


def _depth_in(host: Mesh, points: Floats) -> float:
    """How deep the deepest of the points lies in a body; 0 if none is inside."""
    if host.bounded:
        low = host.points.min(axis=0)
        high = host.points.max(axis=0)
        points = points[((points > low) & (points < high)).all(axis=1)]
    return float(nearest(host, points).depth.max(initial=0)) if len(points) else 0.0


def _moved(result: Result, part: Part, steps: Ints, filled: bool) -> Floats | None:
    """The displacement (steps, nodes, d) that is drawn, where it is not the stored one."""
    if not part.body.mesh.cracks:
        return None
    if filled or has_boundary(result):
        return moved_nodes(result, part, steps, MPI.COMM_SELF)
    return np.broadcast_to(0.0, (len(steps), *part.body.mesh.points.shape))


class Staging:
    """The drawn positions at some `steps`, for a picture of something of this `size`.

    In the whole plane or space a crack opens about its place at rest, unless the picture is
    `filled` with the body's own displaced points.
    """

    view: Floats  # two corners of a flat picture

    def __init__(self, result: Result, steps: Ints, size: float, filled: bool = False) -> None:
        self.result = result
        self.steps = steps
        self.size = size
        # A wave moves the edge of a picture by up to so much against the nodes.
        self.sway = _VISIBLE * size * has_waves(result)
        self._moved = [_moved(result, part, steps, filled) for part in result._parts]
        self._touches = find_touches(result)
        self._shifts = parting_shifts(result, self._touches)
        self.magnification = 1.0
        self._magnify()

    def place(self, body: int, points: Floats, displacement: Floats | float) -> Floats:
        m = self.magnification
        return points + m * displacement + (m - 1) * self._shifts[body]

    def flat(self, places: Floats) -> Floats:
        """The coordinates in the picture."""
        return places

    def nodes(self, body: int, steps: int | Ints) -> Floats:
        """Where a body's nodes are drawn, (nodes, d) or (steps, nodes, d). Those of a crack are
        midway between its faces.
        """
        part = self.result._parts[body]
        moved = self._moved[body]
        if moved is None:
            displacement = self.result.displacement[steps, part.nodes]
        else:
            displacement = moved[np.searchsorted(self.steps, steps)]
        return self.place(body, part.body.mesh.points, displacement)

    def faces(self, body: int, step: int) -> Floats:
        """(2, nodes, d): the `nodes`, with those of a crack on one face and on the other."""
        part = self.result._parts[body]
        jump = self.result.displacement[step, part.nodes] * part.body.mesh.crack_nodes[:, None]
        return self.nodes(body, step) + self.magnification / 2 * np.array([jump, -jump])

    def all_nodes(self) -> Floats:
        """(steps, nodes, d), body after body."""
        return np.hstack([self.nodes(body, self.steps) for body in range(len(self._shifts))])

    def obstacles(self, step: int) -> list[Obstacle]:
        """The rigid obstacles."""
        m = self.magnification
        rigid = [t for t in self._touches if t.other is None]
        shifts = (m - 1) * self._shifts
        return [drawn_obstacle(self.result, t, step, m, shifts[t.body]) for t in rigid]

    def overlaps(self, step: int) -> Floats:
        """How deep each drawn body lies in each obstacle and in each other body."""
        outer = enumerate(part.body.mesh.boundary for part in self.result._parts)
        meshes = [replace(m, points=self.nodes(i, step)[: len(m.points)]) for i, m in outer]
        depths = [obstacle.depth(mesh) for obstacle in self.obstacles(step) for mesh in meshes]
        depths += [_depth_in(host, guest.points) for host, guest in permutations(meshes, 2)]
        return np.maximum(depths, 0.0)

    def _magnify(self) -> None:
        """Take the largest round factor that keeps the motion in view and the shapes apart."""
        moved = [abs(own).max() for own in self._moved if own is not None]
        largest = max([self.result._largest.max(), *moved])
        most = _VISIBLE * self.size / largest if largest else 1.0
        decades = range(int(np.log10(max(most, 1))) + 1)
        factors = [k * 10.0**n for n in decades for k in (1, 2, 5) if 1 < k * 10.0**n <= most]
        if not factors:
            return
        allowed = {step: self.overlaps(step) + _OVERLAP * self.size for step in self.steps}
        for factor in reversed(factors):
            self.magnification = factor
            if all((self.overlaps(step) <= limit).all() for step, limit in allowed.items()):
                return
        self.magnification = 1.0

    def title(self, step: int) -> str:
        m = self.magnification
        width, height = np.ptp(self.view, axis=0)
        scale = "true scale" if m == 1 else rf"displacements $\times$ {m:g}"
        comma = "\n" if height > 1.2 * width else ", "
        return f"$t$ = {self.result.time[step]:.4g}{comma}{scale}"


class StressMap:
    """`interior` is that of `grid_fields` at the scene's steps."""

    def __init__(self, scene: Staging, interior: Interior, measure: Measure) -> None:
        self._cells: list[Ints] = []
        self._places: list[Floats] = []  # for each body (frames, points, 2), as drawn
        self._values: list[Floats] = []  # for each body (frames, points)
        time = scene.result.time[scene.steps]
        peaks = []
        areas = []  # for each body (frames, points): what a point stands for in the view
        for index, (grid, fields) in enumerate(interior):
            if not len(grid.cells):
                continue
            body = scene.result._parts[index].body
            places = scene.flat(scene.place(index, grid.points, fields["displacement"]))
            values = measure.of(fields["stress"], body.material)
            in_view = ((places >= scene.view[0]) & (places <= scene.view[1])).all(axis=2)
            peaks.append(peak_of(values * in_view, time, grid.points, body.name))
            areas.append(in_view * grid.barycentric)
            self._cells.append(grid.cells)
            self._places.append(places)
            self._values.append(values)
        self.key = stress_key(measure, np.hstack(self._values), np.hstack(areas), highest(peaks))

    def triangulations(self, frame: int) -> list[Triangulation]:
        grids = zip(self._places, self._cells, strict=True)
        return [Triangulation(at[frame, :, 0], at[frame, :, 1], cells) for at, cells in grids]

    def draw(self, axes: Axes, frame: int) -> None:
        for triangulation, values in zip(self.triangulations(frame), self._values, strict=True):
            axes.tripcolor(
                triangulation,
                values[frame],
                shading="gouraud",
                cmap=self.key.colours.cmap,
                norm=Normalize(*self.key.colours.get_clim()),
                rasterized=True,
            )

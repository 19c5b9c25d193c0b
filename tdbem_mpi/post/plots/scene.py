"""Where the deformed bodies and their obstacles are drawn, in 2D and in 3D.

Displacements are magnified, but shapes are not. So where curved bodies meet, magnification pushes
them into each other or apart, and the factor is lowered until that cannot be seen. It is also
lowered until the drawn strain is moderate: a short wave would fold the picture long before its
displacement is large.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import OPEN, Result, StoredBody, stored_run
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.proximity import closest_points
from tdbem_mpi.post.interior.fields import GridFields, midsurface_displacement
from tdbem_mpi.post.peaks import highest, peak_of
from tdbem_mpi.post.plots.legends import area_quantile, stress_scale
from tdbem_mpi.post.plots.obstacles import (
    DrawnObstacle,
    drawn_obstacle,
    initial_gaps,
    separating_shifts,
)
from tdbem_mpi.post.stress import StressMeasure
from tdbem_mpi.runtime.messages import digits_among

# As fractions of the size of what a picture shows:
_MAX_DISPLACEMENT = 0.15  # the largest drawn displacement
# What magnification may add to a penetration or a closed gap: under a line's width.
_MAX_MISFIT = 1e-3

_MAX_GRADIENT = 0.3  # of the drawn displacement. At 1, the picture folds
_UNFOLDED_AREA = 0.999  # the fraction of a grid that keeps to that; the rest is at singular points
_MAX_CHOSEN_DISPLACEMENT = 100  # that --magnify may draw, over the size of the bodies

_CLOSE_UP = 0.4  # something under this fraction of an open boundary's extent gets a close-up
_FAR = 1e100  # stands for infinity in the box around an unbounded body
_GRADED = 8  # an open boundary whose elements differ by this factor was refined for its contact
_MIN_ZOOM = 1e-5  # the smallest window over the bodies' size; smaller ones fail to triangulate


def extent(points: Floats) -> float:
    """Return the longest side of the bounding box of `points` (count, d)."""
    return float(np.ptp(points, axis=0).max())


def bounding_box(points: Floats) -> Floats:
    """Return the lowest and the highest corner of the box around `points` (..., d)."""
    points = points.reshape(-1, points.shape[-1])
    return np.array([points.min(axis=0), points.max(axis=0)])


def format_box(box: Floats, names: str) -> str:
    """Return a box as text, "x from 0 to 1, y from 2 to 3", with these `names` for its axes."""
    digits = digits_among(box)
    rows = zip(names, *box, strict=True)
    return ", ".join(f"{name} from {a:.{digits}g} to {b:.{digits}g}" for name, a, b in rows)


class CloseUp(NamedTuple):
    """The small part of a model that a picture shows by default."""

    nodes: Ints  # rows of /mesh/points
    size: float


def find_close_up(result: Result, open_boundaries: list[Floats]) -> CloseUp | None:
    """Return the bodies, cracks or contact zone that are small next to an open boundary, or None.

    `open_boundaries` holds the shown points of each open line or surface, such as a half-space's.
    """
    if not open_boundaries:
        return None
    run = stored_run(result)
    closed = [body for body in run.bodies if not body.mesh.rim.size]
    if closed:
        nodes = np.concatenate([np.arange(body.nodes.start, body.nodes.stop) for body in closed])
        size = max(extent(body.mesh.points) for body in closed)
    elif len(run.crack_nodes):
        nodes = run.crack_nodes
        size = 1.5 * extent(result.points[nodes])
    else:
        nodes = result["contact/nodes"][(result["contact/state"] != OPEN).any(axis=0)].ravel()
        diameters = run.bodies[0].mesh.diameters
        if not len(nodes) or diameters.max() < _GRADED * diameters.min():
            return None
        size = 2 * extent(result.points[nodes]) + 8 * diameters.min()
    return CloseUp(nodes, size) if size < _CLOSE_UP * max(map(extent, open_boundaries)) else None


def check_zoom_size(size: float, bodies_size: float) -> None:
    """Refuse a --zoom window whose `size` is far too small or large for the bodies.

    Both sizes are the longest side of a bounding box.
    """
    if not _MIN_ZOOM * bodies_size <= size <= bodies_size / _MIN_ZOOM:
        smallest = 1.01 * _MIN_ZOOM * bodies_size
        largest = 0.99 * bodies_size / _MIN_ZOOM
        raise CaseError(
            f"--zoom: the window is {size:g} across, and the bodies are {bodies_size:g}. Choose "
            f"one from {smallest:.3g} to {largest:.3g} across."
        )


def _penetration(mesh: Mesh, points: Floats) -> float:
    """Return how deep the deepest of the points lies in the body of `mesh`; 0 if none is inside."""
    if mesh.bounded:
        low, high = bounding_box(mesh.points)
        points = points[((points > low) & (points < high)).all(axis=1)]
    return float(closest_points(mesh, points).depth.max(initial=0)) if len(points) else 0.0


def _boundary_gradient(result: Result, body: StoredBody, steps: Ints) -> float:
    """Return the largest gradient of the displacement along an edge of a body's boundary."""
    mesh = body.mesh.boundary
    largest = 0.0
    for first, second in combinations(mesh.elements.T, 2):
        lengths = np.linalg.norm(mesh.points[second] - mesh.points[first], axis=1)
        for step in steps:
            u = result.displacement[step, body.nodes]
            gradients = np.linalg.norm(u[second] - u[first], axis=1) / lengths
            largest = max(largest, gradients.max(initial=0))
    return float(largest)


def _largest_compression(points: Floats, cells: Ints, displacement: Floats) -> float:
    """Return the largest compressive principal strain on flat triangles, singular points aside.

    `points` is (points, 2), and `displacement` (frames, points, 2).
    """
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    areas = abs(np.linalg.det(edges))
    cells = cells[areas > 0]
    inverse = np.linalg.inv(edges[areas > 0])
    areas = areas[areas > 0]
    largest = 0.0
    for u in displacement:
        (xx, yx), (xy, yy) = (inverse @ (u[cells[:, 1:]] - u[cells[:, :1]])).transpose(1, 2, 0)
        compression = (np.hypot(xx - yy, xy + yx) - xx - yy) / 2
        largest = max(largest, area_quantile(compression, areas, _UNFOLDED_AREA))
    return largest


def _cracked_displacement(
    result: Result, body: StoredBody, steps: Ints, filled: bool
) -> Floats | None:
    """Return the displacement (steps, nodes, d) at which to draw a cracked body; else None.

    `filled` says that the picture shows an interior field: see `Scene`.
    """
    if not body.mesh.cracks:
        return None
    if filled or stored_run(result).has_boundary:
        return midsurface_displacement(result, body, steps, MPI.COMM_SELF)
    return np.broadcast_to(0.0, (len(steps), *body.mesh.points.shape))


class Scene:
    """The drawn positions of bodies and obstacles at some `steps`, with one magnification for all.

    `size` is the length of the region that the picture shows. `filled` says that the picture shows
    an interior field. In a full plane or full space, a crack opens about its reference position,
    unless the picture is `filled`: then it moves with the material around it. `magnify` is the
    user's factor on displacements; by default one is chosen.
    """

    view: Floats  # the lower left and upper right corner of the picture; subclasses choose it

    def __init__(
        self, result: Result, steps: Ints, size: float, filled: bool, magnify: float | None
    ) -> None:
        run = stored_run(result)
        self.result = result
        self.bodies = run.bodies
        self.steps = steps
        self.size = size
        # An incident wave may move the picture's edge by so much more than it moves the nodes.
        self.wave_margin = _MAX_DISPLACEMENT * size if run.has_waves else 0.0
        self._cracked = [_cracked_displacement(result, b, steps, filled) for b in self.bodies]
        self._gaps = initial_gaps(result)
        self._shifts = separating_shifts(result, self._gaps)
        self._is_chosen_by_user = magnify is not None
        self.magnification = 1.0
        if magnify is None:
            gradient = max(_boundary_gradient(result, body, steps) for body in self.bodies)
            self._choose_magnification(gradient)
        else:
            self._check_magnification(magnify)
            self.magnification = magnify

    def unfold(self, interior: GridFields) -> None:
        """Lower the default magnification, if it would squeeze the grids of the `interior` fields.

        A wave that has left the boundary shows only there. The `view` must then be chosen again.
        """
        if self._is_chosen_by_user:
            return
        compression = max(
            _largest_compression(self.project(grid.points), grid.cells, self.project(u))
            for grid, u in ((grid, fields["displacement"]) for grid, fields in interior)
        )
        if self.magnification > 1 and self.magnification * compression > _MAX_GRADIENT:
            self._choose_magnification(compression)

    def shift_range(self, body: int) -> Floats:
        """Return the least and greatest shift (steps, 2, d) of a body's drawn nodes at each step.

        It holds for any magnification to which `unfold` may go.
        """
        shifts = self.nodes(body, self.steps) - self.bodies[body].mesh.points
        if not self._is_chosen_by_user:
            at_true_scale = (shifts + self._shifts[body]) / self.magnification - self._shifts[body]
            shifts = np.hstack([shifts, at_true_scale])
        return np.stack([shifts.min(axis=1), shifts.max(axis=1)], axis=1)

    def displaced(self, body: int, points: Floats, displacement: Floats | float) -> Floats:
        """Return where reference `points` of a body are drawn when they have a `displacement`."""
        m = self.magnification
        return points + m * displacement + max(m - 1, 0) * self._shifts[body]

    def project(self, positions: Floats) -> Floats:
        """Return the picture's two coordinates (..., 2) of drawn positions (..., d)."""
        return positions

    def nodes(self, body: int, steps: int | Ints) -> Floats:
        """Return where a body's nodes are drawn: (nodes, d) for one step, else (steps, nodes, d).

        The nodes of a crack lie midway between its faces.
        """
        cracked = self._cracked[body]
        if cracked is None:
            displacement = self.result.displacement[steps, self.bodies[body].nodes]
        else:
            displacement = cracked[np.searchsorted(self.steps, steps)]
        return self.displaced(body, self.bodies[body].mesh.points, displacement)

    def faces(self, body: int, step: int) -> Floats:
        """Return a body's drawn nodes (2, nodes, d), with cracks on their plus, then minus face."""
        stored = self.bodies[body]
        jump = self.result.displacement[step, stored.nodes] * stored.mesh.crack_nodes[:, None]
        return self.nodes(body, step) + self.magnification / 2 * np.array([jump, -jump])

    def all_nodes(self) -> Floats:
        """Return where the nodes of all bodies are drawn at all of the steps: (steps, nodes, d)."""
        return np.hstack([self.nodes(body.index, self.steps) for body in self.bodies])

    def drawn_boundary(self, body: int, step: int) -> Mesh:
        """Return the mesh of a body's boundary, without cracks, where it is drawn at one step."""
        mesh = self.bodies[body].mesh.boundary
        return replace(mesh, points=self.nodes(body, step)[: len(mesh.points)])

    def obstacles(self, step: int) -> list[DrawnObstacle]:
        """Return the rigid obstacles where they are drawn at one step."""
        m = self.magnification
        return [
            drawn_obstacle(self.result, gap, step, m, max(m - 1, 0) * self._shifts[gap.slave])
            for gap in self._gaps
            if gap.master is None
        ]

    def title(self, step: int) -> str:
        """Return a panel's title, which states the time and the magnification."""
        m = self.magnification
        width, height = np.ptp(self.view, axis=0)
        scale = {0.0: "undeformed", 1.0: "true scale"}.get(m, rf"displacements $\times$ {m:g}")
        separator = "\n" if height > 1.2 * width else ", "
        return f"$t$ = {self.result.time[step]:.4g}{separator}{scale}"

    def _misfits(self, step: int) -> dict[tuple[str, int, int], float]:
        """Return how deep the drawn bodies lie in obstacles and in each other, at one step.

        Where two bodies are in contact, it also holds how far apart they are drawn.
        """
        meshes = [self.drawn_boundary(body.index, step) for body in self.bodies]
        everywhere = np.outer([-_FAR, _FAR], np.ones(self.result.points.shape[1]))
        boxes = np.array([bounding_box(m.points) if m.bounded else everywhere for m in meshes])
        misfits = {}
        for index, obstacle in enumerate(self.obstacles(step)):
            for body in np.flatnonzero(obstacle.reaches(boxes)):
                misfits["obstacle", index, int(body)] = obstacle.penetration(meshes[body])
        for body, (low, high) in enumerate(boxes):
            overlaps = ((boxes[:, 0] < high) & (boxes[:, 1] > low)).all(axis=1)
            overlaps[body] = False
            for other in np.flatnonzero(overlaps):
                misfits["body", body, int(other)] = _penetration(meshes[body], meshes[other].points)
        for gap in self._gaps:
            closed = gap.points[self.result["contact/state"][step, gap.points] != OPEN]
            if gap.master is not None and len(closed):
                nodes = self.result["contact/nodes"][closed] - self.bodies[gap.slave].nodes.start
                points = meshes[gap.slave].points[nodes].mean(axis=1)
                depth = closest_points(meshes[gap.master], points).depth.max()
                misfits["apart", gap.contact, 0] = -float(depth)
        return misfits

    def _largest_displacement(self) -> float:
        """Return the largest displacement of the whole run, or of a crack's drawn midsurface."""
        cracked = [abs(u).max() for u in self._cracked if u is not None]
        return float(max([stored_run(self.result).largest_displacement.max(), *cracked]))

    def _check_magnification(self, factor: float) -> None:
        """Refuse a --magnify that would leave nothing of the bodies' shapes."""
        allowed = _MAX_CHOSEN_DISPLACEMENT * extent(self.result.points)
        largest = self._largest_displacement()
        if factor > 1 and factor * largest > allowed:
            raise CaseError(
                f"--magnify {factor:g}: the displacement, up to {largest:.3g}, would be drawn over "
                f"{_MAX_CHOSEN_DISPLACEMENT} times as large as the bodies. Choose at most "
                f"{max(0.99 * allowed / largest, 1):.3g}, or leave it out."
            )

    def _choose_magnification(self, gradient: float) -> None:
        """Set the largest round magnification that keeps the motion in view and adds no misfit.

        It also keeps the drawn `gradient` of the displacement moderate.
        """
        self.magnification = 1.0
        largest = self._largest_displacement()
        if not largest:
            return
        limit = _MAX_DISPLACEMENT * self.size / largest
        if limit * gradient > _MAX_GRADIENT:
            limit = _MAX_GRADIENT / gradient
        decades = range(int(np.log10(max(limit, 1))) + 1)
        factors = [k * 10.0**n for n in decades for k in (1, 2, 5) if 1 < k * 10.0**n <= limit]
        if not factors:
            return
        true_misfits = {step: self._misfits(step) for step in self.steps}
        for factor in reversed(factors):
            self.magnification = factor
            if all(
                misfit <= max(true.get(pair, 0), 0) + _MAX_MISFIT * self.size
                for step, true in true_misfits.items()
                for pair, misfit in self._misfits(step).items()
            ):
                return
        self.magnification = 1.0


class StressMap:
    """One measure of the stress as colours on flat grids, in a 2D scene or on a cut.

    `interior` holds the displacement and stress from `grid_fields`, at the scene's steps.
    """

    def __init__(self, scene: Scene, interior: GridFields, measure: StressMeasure) -> None:
        self._cells: list[Ints] = []
        self._positions: list[Floats] = []  # for each body (frames, points, 2), as drawn
        self._values: list[Floats] = []  # for each body (frames, points)
        time = scene.result.time[scene.steps]
        peaks = []
        areas = []  # for each body (frames, points): the area of a point, or 0 if it is out of view
        for body, (grid, fields) in zip(scene.bodies, interior, strict=True):
            if not len(grid.cells):
                continue
            drawn = scene.project(scene.displaced(body.index, grid.points, fields["displacement"]))
            values = measure.of(fields["stress"], body.material)
            in_view = ((drawn >= scene.view[0]) & (drawn <= scene.view[1])).all(axis=2)
            peaks.append(peak_of(values * in_view, time, grid.points, body.name))
            areas.append(in_view * grid.nodal_measures)
            self._cells.append(grid.cells)
            self._positions.append(drawn)
            self._values.append(values)
        self.scale = stress_scale(
            measure, np.hstack(self._values), np.hstack(areas), highest(peaks)
        )

    def triangulations(self, frame: int) -> list[Triangulation]:
        """Return the bodies' grids where they are drawn at the step `scene.steps[frame]`."""
        grids = zip(self._positions, self._cells, strict=True)
        return [Triangulation(xy[frame, :, 0], xy[frame, :, 1], cells) for xy, cells in grids]

    def draw(self, axes: Axes, frame: int) -> None:
        """Fill the bodies with the colours of the stress at the step `scene.steps[frame]`."""
        for triangulation, values in zip(self.triangulations(frame), self._values, strict=True):
            axes.tripcolor(
                triangulation,
                values[frame],
                shading="gouraud",
                cmap=self.scale.colours.cmap,
                norm=Normalize(*self.scale.colours.get_clim()),
                rasterized=True,
            )

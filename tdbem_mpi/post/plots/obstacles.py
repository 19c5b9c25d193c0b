"""The rigid obstacles as they are drawn: outlines in a flat picture, triangles in a shaded one.

An obstacle keeps its shape under magnification, and touches the drawn body when it touches the real
one. For that, a plane's motion and its smallest initial gap are magnified with the displacement,
and the gaps between two bodies are widened in the same way. A sphere touches at one place only, so
it goes with the material there.
"""

from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Polygon

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.io.result import OPEN, Result, stored_run
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.normals import unit
from tdbem_mpi.mesh.polygons import norm
from tdbem_mpi.mesh.proximity import closest_points, from_barycentric
from tdbem_mpi.post.interior.grids import Cut
from tdbem_mpi.post.plots.rendering import Surface, quad_triangles, screen_axes, solid_colour

_GREY = 0.88, 0.88, 0.87
# A plane that slides has marks that show its motion. These are their numbers across the picture.
_STROKES_2D = 16
_SQUARES_3D = 8


@dataclass(frozen=True, eq=False)
class InitialGap:
    """The smallest initial gap of one contact, which a magnified picture widens."""

    contact: int
    points: Ints  # all of the contact's points
    slave: int  # the body
    master: int | None  # the body, or None for a rigid obstacle
    closes: bool  # at any time
    width: float  # 0 if the contact never closes
    normal: Floats  # at the point of the smallest gap


def initial_gaps(result: Result) -> list[InitialGap]:
    """Return the smallest initial gap of each contact, except those between crack faces."""
    run = stored_run(result)
    first_nodes = [body.nodes.start for body in run.bodies]
    gaps = []
    for contact in run.boundary_contacts:
        points = run.contact_points(contact)
        widths = result["contact/gap"][0, points]
        closest = points[widths.argmin()]
        node = result["contact/nodes"][closest, 0]
        against = f"obstacles/{contact}/against"
        closes = bool((result["contact/state"][:, points] != OPEN).any())
        gap = InitialGap(
            contact=contact,
            points=points,
            slave=int(np.searchsorted(first_nodes, node, side="right")) - 1,
            master=int(result[against]) if against in result else None,
            closes=closes,
            width=float(widths.min()) if closes and np.isfinite(widths.min()) else 0.0,
            normal=result["contact/normal"][closest],
        )
        gaps.append(gap)
    return gaps


def separating_shifts(result: Result, gaps: list[InitialGap]) -> Floats:
    """Return the shifts (bodies, d), per unit of magnification, that widen gaps between bodies.

    With a magnification m > 1, each body is drawn translated by m - 1 times its shift.
    """
    run = stored_run(result)
    shifts = np.zeros((len(run.bodies), run.dimension))
    group = np.arange(len(run.bodies))  # the bodies of one group have their gaps widened already
    for gap in gaps:
        if gap.master is None or group[gap.slave] == group[gap.master]:
            continue
        moved = group == group[gap.slave]
        shifts[moved] += shifts[gap.master] + gap.width * gap.normal - shifts[gap.slave]
        group[moved] = group[gap.master]
    return shifts


@dataclass(frozen=True, eq=False)
class DrawnPlane:
    """A rigid plane, or in 2D a straight line, where it is drawn."""

    point: Floats  # on its face; it moves with the plane
    normal: Floats
    slides: bool  # whether the case gives it a `shift`

    def reaches(self, boxes: Floats) -> Bools:
        """Return which `boxes` (count, 2, d), each a low and a high corner, the obstacle enters."""
        return np.asarray(((self.point - boxes) * self.normal).max(axis=1).sum(axis=1) > 0)

    def penetration(self, mesh: Mesh) -> float:
        """Return how deep a drawn body reaches into the plane; negative if they are apart."""
        return float(((self.point - mesh.points) @ self.normal).max())

    def outlines(self, view: Floats) -> list[Floats]:
        """Return one rectangle that covers the part of the obstacle that a flat picture shows.

        `view` (2, 2) holds the lower left and upper right corner of the picture.
        """
        axes = np.array([(self.normal[1], -self.normal[0]), self.normal])
        along, height = axes @ (view.mean(axis=0) - self.point)
        far = float(norm(view[1] - view[0]))
        back = min(height, 0) - far
        corners = [(along - far, 0), (along + far, 0), (along + far, back), (along - far, back)]
        return [self.point + corners @ axes]

    def strokes(self, view: Floats) -> Floats:
        """Return short strokes (count, 2, 2) that move with the plane, to show that it slides.

        They span `view` (2, 2), the lower left and upper right corner of a flat picture.
        """
        tangent = np.array([self.normal[1], -self.normal[0]])
        pitch = norm(view[1] - view[0]) / _STROKES_2D
        middle = np.rint((view.mean(axis=0) - self.point) @ tangent / pitch)
        distances = pitch * (middle + np.arange(-_STROKES_2D, _STROKES_2D))
        starts = self.point + np.outer(distances, tangent)
        return np.stack([starts, starts - 0.3 * pitch * (tangent + self.normal)], axis=1)

    def on_cut(self, cut: Cut) -> "DrawnPlane | None":
        """Return the line in which a cut meets the plane, or None if they are parallel."""
        normal = self.normal[cut.axes]
        length = np.linalg.norm(normal)
        if length < 1e-6:
            return None
        offset = (self.point[cut.axis] - cut.level) * self.normal[cut.axis] / length**2
        return DrawnPlane(self.point[cut.axes] + offset * normal, normal / length, self.slides)

    def surface(self, box: Floats) -> Surface:
        """Return the plane as a thin slab to render, chequered if the plane slides.

        It reaches a little beyond `box` (2, 3), the lowest and highest corner of what is shown.
        """
        tangents = screen_axes(self.normal)[:2]
        size = np.ptp(box, axis=0).max()
        middle = box.mean(axis=0)
        middle = middle - (middle - self.point) @ self.normal * self.normal
        half_sides = abs(tangents) @ (box[1] - box[0]) / 2 + 0.15 * size
        top = middle + np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * half_sides @ tangents
        back = top - 0.04 * size * self.normal
        sides = quad_triangles(np.roll(top, -1, axis=0), top, back, np.roll(back, -1, axis=0))
        corners = np.vstack([quad_triangles(*top), quad_triangles(*back[::-1]), sides])
        pitch = 2 * half_sides.max() / _SQUARES_3D
        contrast = 0.1 if self.slides else 0.0

        def chequer(positions: Floats) -> Floats:
            odd = np.floor((positions - self.point) @ tangents.T / pitch).sum(axis=1) % 2
            return np.outer(1 - contrast * odd, _GREY)

        return solid_colour(corners, _GREY)._replace(values=corners, paint=chequer)


@dataclass(frozen=True, eq=False)
class DrawnSphere:
    """A rigid sphere, or in 2D a circle, where it is drawn."""

    center: Floats
    radius: float

    def reaches(self, boxes: Floats) -> Bools:
        """Return which `boxes` (count, 2, d), each a low and a high corner, the obstacle enters."""
        nearest = self.center.clip(boxes[:, 0], boxes[:, 1])
        return np.asarray(np.linalg.norm(nearest - self.center, axis=1) < self.radius)

    def penetration(self, mesh: Mesh) -> float:
        """Return how deep a drawn body reaches into the sphere; negative if they are apart."""
        return float(self.radius + closest_points(mesh, self.center[None]).depth[0])

    def outlines(self, view: Floats) -> list[Floats]:
        """Return one polygon for the circle, with extra vertices on the arc that is visible.

        `view` (2, 2) holds the lower left and upper right corner of the picture.
        """
        x, y = view.mean(axis=0) - self.center
        span = np.pi / max(1.0, np.pi * self.radius / float(norm(view[1] - view[0])))
        fractions = np.linspace(-1, 1, 361)
        angle = np.arctan2(y, x) + np.union1d(np.pi * fractions, span * fractions)
        return [self.center + self.radius * np.c_[np.cos(angle), np.sin(angle)]]

    def on_cut(self, cut: Cut) -> "DrawnSphere | None":
        """Return the circle in which a cut meets the sphere, or None if it misses."""
        square = self.radius**2 - (self.center[cut.axis] - cut.level) ** 2
        return DrawnSphere(self.center[cut.axes], np.sqrt(square)) if square > 0 else None

    def surface(self, box: Floats) -> Surface:
        """Return the sphere as triangles, which get finer toward the part that is shown.

        `box` (2, 3) holds the lowest and highest corner of that part, which may be a small cap.
        """
        toward = box.mean(axis=0) - self.center
        axes = screen_axes(unit(toward) if toward.any() else np.eye(3)[2])
        polar, azimuth = np.meshgrid(
            np.pi * np.linspace(0, 1, 81) ** 2, np.linspace(0, 2 * np.pi, 97)
        )
        local = [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
        n = np.dstack(local) @ axes
        normals = quad_triangles(n[:-1, :-1], n[:-1, 1:], n[1:, 1:], n[1:, :-1])
        return solid_colour(self.center + self.radius * normals, _GREY, normals)


@dataclass(frozen=True, eq=False)
class DrawnClearance:
    """An obstacle that the case gives as a clearance: a gap at each contact point."""

    face: Floats  # (points, d): where it is drawn
    normal: Floats  # (points, d)
    nodes: Ints  # (points,): a node of each contact point
    gap: Floats  # (points,), as drawn
    ends_run: Bools  # (points,): whether the next point is no neighbour along the boundary
    elements: Ints  # of the whole result
    slave: int  # the body

    def reaches(self, boxes: Floats) -> Bools:
        """Return which of the bodies' `boxes` the obstacle may enter: only that of its slave."""
        return np.asarray(np.arange(len(boxes)) == self.slave)

    def penetration(self, mesh: Mesh) -> float:
        """Return how deep the slave body is drawn in the obstacle, or 0. `mesh` is not used."""
        return float(-self.gap.min(initial=0))

    def outlines(self, view: Floats) -> list[Floats]:
        """Return a thin strip behind each chain of neighbouring contact points, in 2D.

        Its thickness scales with `view` (2, 2), the picture's lower left and upper right corner.
        """
        if not len(self.face):
            return []
        back = self.face - 0.04 * np.ptp(view, axis=0).max() * self.normal
        order = np.roll(np.arange(len(back)), -1 - int(self.ends_run.argmax()))
        runs = np.split(order, np.flatnonzero(self.ends_run[order]) + 1)
        return [np.concatenate([self.face[run], back[run[::-1]]]) for run in runs if len(run)]

    def triangles(self) -> Floats:
        """Return a triangle (count, 3, 3) opposite each element that has three contact points."""
        point_at_node = np.full(self.elements.max() + 1, -1)
        point_at_node[self.nodes] = np.arange(len(self.nodes))
        points = point_at_node[self.elements]
        return self.face[points[(points >= 0).all(axis=1)]]

    def surface(self, box: Floats) -> Surface:
        """Return the obstacle's `triangles` as a grey surface. `box` is not used."""
        return solid_colour(self.triangles(), _GREY)


DrawnObstacle = DrawnPlane | DrawnSphere | DrawnClearance


def _drawn_clearance(
    result: Result, initial: InitialGap, step: int, magnification: float, shift: Floats
) -> DrawnClearance:
    """Return a clearance's obstacle at one step, from the gaps at its contact points.

    `shift` (d,) is the translation with which the slave body is drawn.
    """
    gaps = result["contact/gap"]
    points = initial.points[np.isfinite(gaps[[0, step]][:, initial.points]).all(axis=0)]
    nodes = result["contact/nodes"][points]
    normal = result["contact/normals"][step, points]
    # The obstacle's shape, which is not magnified.
    profile = gaps[0, points] - initial.width * (magnification > 1)
    gap = profile + magnification * (gaps[step, points] - profile)
    positions = result.points[nodes].mean(axis=1)
    lift = magnification * (result.displacement[step, nodes].mean(axis=1) * normal).sum(axis=1)
    weight = result["contact/weight"][points]
    to_next = np.linalg.norm(np.roll(positions, -1, axis=0) - positions, axis=1)
    return DrawnClearance(
        face=positions + shift + (lift - gap)[:, None] * normal,
        normal=normal,
        nodes=nodes[:, 0],
        gap=gap,
        ends_run=to_next > weight + np.roll(weight, -1),
        elements=result.elements,
        slave=initial.slave,
    )


def _sphere_shift(result: Result, initial: InitialGap, step: int) -> Floats:
    """Return how far a sphere is drawn from its true place, for each unit of magnification over 1.

    In contact, that is the mean displacement under the pressure. Otherwise it is the displacement
    of the body's closest point, plus the gap from there.
    """
    displacement = result.displacement[step]
    points = initial.points
    forces = result["contact/pressure"][step, points] * result["contact/weight"][points]
    if forces.sum() > 0:
        at_points = displacement[result["contact/nodes"][points]].mean(axis=1)
        return np.asarray(forces @ at_points / forces.sum())
    body = stored_run(result).bodies[initial.slave]
    mesh = body.mesh.boundary
    displacement = displacement[body.nodes][: len(mesh.points)]
    deformed = replace(mesh, points=mesh.points + displacement)
    center = result[f"obstacles/{initial.contact}/center"][step]
    radius = result[f"obstacles/{initial.contact}/radius"][step]
    foot = closest_points(deformed, center[None])
    nodes = mesh.elements[foot.element]
    shift = from_barycentric(foot.barycentric, displacement[nodes])[0]
    distance = -foot.depth[0]
    if distance > radius and (result["contact/state"][step, points] == OPEN).all():
        offset = center - from_barycentric(foot.barycentric, deformed.points[nodes])[0]
        shift = shift + (1 - radius / distance) * offset
    return np.asarray(shift)


def drawn_obstacle(
    result: Result, gap: InitialGap, step: int, magnification: float, shift: Floats
) -> DrawnObstacle:
    """Return the rigid obstacle of one contact where it is drawn at one step.

    `shift` (d,) is the translation with which the slave body is drawn: see `separating_shifts`.
    """
    group = f"obstacles/{gap.contact}/"

    def magnified(name: str) -> Floats:
        values = result[group + name]
        return np.asarray(values[0] + magnification * (values[step] - values[0]))

    widened = shift - max(magnification - 1, 0) * gap.width * gap.normal
    if group + "offset" in result:
        normal = result[group + "normal"]
        slides = group + "shift" in result
        slide = magnified("shift") if slides else np.zeros(len(normal))
        height = magnified("offset") - slide @ normal  # the offset includes the shift
        return DrawnPlane(widened + slide + height * normal, normal, slides)
    if group + "radius" in result and gap.closes and magnification > 1:
        carried = shift + (magnification - 1) * _sphere_shift(result, gap, step)
        center = result[group + "center"][step] + carried
        return DrawnSphere(center, float(result[group + "radius"][step]))
    if group + "radius" in result:
        return DrawnSphere(magnified("center") + widened, max(float(magnified("radius")), 0.0))
    return _drawn_clearance(result, gap, step, magnification, shift)


def draw_obstacle(axes: Axes, obstacle: DrawnObstacle, view: Floats) -> None:
    """Draw an obstacle in grey, behind the bodies of a 2D picture or of a section.

    `view` (2, 2) holds the lower left and upper right corner of the picture.
    """
    style = {"facecolor": "0.82", "edgecolor": "0.35", "lw": 0.8, "zorder": 0.5}
    for outline in obstacle.outlines(view):
        axes.add_artist(Polygon(outline, closed=True, **style))
    if isinstance(obstacle, DrawnPlane) and obstacle.slides:
        strokes = list(obstacle.strokes(view))
        axes.add_collection(LineCollection(strokes, colors="0.35", lw=0.6, zorder=0.6))

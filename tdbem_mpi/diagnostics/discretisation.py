"""A warning of walls that are thinner than their elements are long: they lock in bending.

Whether a wave's pulse reaches the boundary, and whether the mesh and the step can follow it.

The warning for an open line whose clamped ends send a surface wave back.

Warnings of cracks whose surroundings the mesh does not represent.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.casefile.consistency import fixed_components, middles, sample
from tdbem_mpi.fracture.crack_mesh import Crack
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.simplices import closest_barycentric, from_barycentric
from tdbem_mpi.model.case import (
    Body,
    Circle,
    Clearance,
    Contact,
    CrackFaces,
    Field,
    OtherBody,
    Plane,
    Wave,
    history_of,
)
from tdbem_mpi.model.fields import program_of, scalar_loads
from tdbem_mpi.model.intervals import Interval, element_bounds, enclose
from tdbem_mpi.runtime.messages import body_key, format_point

_THIN = 0.63  # of an element's size
_SHARE = 0.25  # of the boundary; sharp edges and tips are thin too, but do not carry the body
_SAMPLE = 40  # elements
_TOO_STIFF = {2: "a third", 3: "70%"}


def _thickness(mesh: Mesh, some: Ints) -> Floats:
    """Of the body beneath the centres of some elements, where it is thin; elsewhere infinity."""
    corners = mesh.points[mesh.elements]
    normals = mesh.normals
    centres = corners[some].mean(axis=1)
    facing = -normals[some] @ normals.T
    heights = (corners[:, 0] * normals).sum(axis=1) - centres @ normals.T
    reach = _THIN * mesh.sizes[some, None] * facing
    ray, other = np.nonzero((facing > 0.5) & (heights > 0) & (heights < reach))
    found = np.full(some.size, np.inf)
    if ray.size:
        depths = heights[ray, other] / facing[ray, other]
        ends = centres[ray] - depths[:, None] * normals[some[ray]]
        missed = ends - from_barycentric(closest_barycentric(corners[other], ends), corners[other])
        hit = np.linalg.norm(missed, axis=1) < 1e-6 * mesh.sizes[other]
        np.minimum.at(found, ray[hit], depths[hit])
    return found


def thin_wall_notices(bodies: Sequence[Body]) -> Iterator[str]:
    for body in (body for body in bodies if body.mesh.bounded):
        mesh = body.mesh.boundary
        ends = np.cumsum(body.mesh.boundary.measures)
        some = np.searchsorted(ends, (np.arange(_SAMPLE) + 0.4871) / _SAMPLE * ends[-1])
        walls = _thickness(mesh, some)
        if np.isfinite(walls).mean() > _SHARE:
            key = body_key(body.name, "geometry")
            centre = mesh.points[mesh.elements[some[walls.argmin()]]].mean(axis=0)
            yield (
                f"{key}: near {format_point(centre)} the body is {walls.min():.3g} thick, less than its"
                " elements are long. It is too stiff in bending, by"
                f" {_TOO_STIFF[mesh.dimension]} with elements twice as long as it is thick, and a"
                f" far thinner wall can blow up. If it bends, set {key}.h = {walls.min() / 2:.2g}."
            )


_LOSS = 0.05  # of the peak, in a running mean. A sine loses that in one over a sixth of its period
_STEPS = 1.7  # the scheme blurs a pulse about as a running mean over this many steps does
_SAMPLES = 16  # in the width of a running mean
_NARROWER = 0.7 ** np.arange(40)


class Peak(NamedTuple):
    size: float
    time: float


def find_peak(pulse: Field, end: float) -> Peak:
    """From 0 to the `end`. The samples close in where a formula or a series may hide more."""
    time = np.linspace(0, end, 4097)
    best = Peak(0.0, 0.0)
    program = program_of(pulse)
    for _ in range(4):
        middles = (time[:-1] + time[1:]) / 2
        sizes = np.abs(history_of(pulse, middles))
        best = max(best, Peak(float(sizes.max()), float(middles[sizes.argmax()])))
        if program is None:
            break
        low, high = enclose(program, {"t": Interval(time[:-1], time[1:])})
        bounds = np.maximum(-low, high)
        bounds = np.where(np.isfinite(bounds), bounds, sizes)
        if bounds.max() <= 1.01 * best.size:
            break
        time = np.linspace(time[bounds.argmax()], time[bounds.argmax() + 1], 257)
    return best


def _survives(pulse: Field, peak: Peak, width: float, end: float) -> bool:
    """Whether a running mean of this `width` keeps the peak. Behind a jump it does."""
    time = peak.time + (np.arange(-2 * _SAMPLES, 2 * _SAMPLES) + 0.5) * width / _SAMPLES
    values = history_of(pulse, np.minimum(time[time > 0], end))
    means = np.convolve(values, np.ones(_SAMPLES) / _SAMPLES)
    return bool(np.abs(means).max() >= (1 - _LOSS) * peak.size)


def _rounded_down(value: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return f"{math.floor(value / unit) * unit:.2g}"


def pulse_notices(wave: Wave, body: Body, step: float, end: float) -> Iterator[str]:
    seen = end - float(wave.delay(body.mesh.points).min())  # of the pulse, by the boundary
    if seen <= 0 or not (peak := find_peak(wave.stress, seen)).size:
        yield (
            f"{wave.key}: nothing of it reaches the boundary before time.end = {end:g}. Check its"
            " origin and its stress, or lengthen the run."
        )
        return
    cs, h = body.material.cs, float(body.mesh.sizes.max())  # scattered S waves are the shortest
    widths = np.sort(np.outer(_NARROWER, [_STEPS * step, h / cs]), axis=None)[::-1]
    width = next((w for w in widths if _survives(wave.stress, peak, w, seen)), widths[-1])
    remedies = {}
    if h / cs > width:
        remedies["the mesh"] = f"the elements' size to {_rounded_down(width * cs)}"
    if _STEPS * step > width:
        remedies["the step"] = f"time.step to {_rounded_down(width / _STEPS)}"
    if remedies:
        yield (
            f"{wave.key}.stress: its peak at t = {peak.time:.3g} is too brief for"
            f" {' and '.join(remedies)}, so stresses may be far off. Lower"
            f" {' and '.join(remedies.values())}, or smooth the pulse."
        )


_SIGNIFICANT = 0.01  # of a load's peak
_RAYLEIGH = 0.92  # the speed of the surface wave over cS, within a few percent


def _onsets(body: Body, field: Field, elements: Ints, times: Floats) -> Floats:
    """When a field first matters on each of its elements; infinity if it never does."""
    low, high = element_bounds(field, body.mesh, elements, times[:-1], times[1:])
    sizes = np.maximum(-low, high)
    acting = sizes > _SIGNIFICANT * sizes[np.isfinite(sizes)].max(initial=0)
    return np.where(acting.any(axis=0), times[acting.argmax(axis=0)], np.inf)


def _first_to_touch(index: int, bodies: Sequence[Body], contact: Contact) -> Ints:
    """Those elements of a body that are about nearest to what they may touch."""
    mesh = bodies[index].mesh
    other = contact.obstacle
    elements = contact.elements
    start = np.zeros(1)
    if isinstance(other, OtherBody) and other.body == index:
        elements = other.elements
        other = OtherBody(contact.body, contact.elements)
    elif contact.body != index:
        return elements[:0]
    points = middles(mesh, elements)
    if isinstance(other, Plane):
        gaps = points @ other.normal
    elif isinstance(other, Clearance):
        gaps = sample(other.clearance, points, start)[0]
    elif isinstance(other, Circle):
        gaps = polygons.norm(points - [part(0.0, 0.0, 0.0) for part in other.center])
    else:
        gaps = -polygons.nearest(bodies[other.body].mesh.boundary, points).depth
    return elements[gaps <= gaps.min() + 1e-3 * mesh.diameters.min()]


def _sources(
    index: int, bodies: Sequence[Body], contacts: Sequence[Contact], times: Floats
) -> Floats:
    """The time from which each element of the boundary sends out waves."""
    body = bodies[index]
    fields = [
        (field, load.elements)
        for load in body.tractions
        for field, _ in scalar_loads(load, body.mesh.normals)
    ]
    for force in body.forces:
        around = np.flatnonzero(np.isin(body.mesh.elements, force.nodes).any(axis=1))
        fields += [(field, around) for field in force.components]
    for support in body.displacements:
        fields += [(field, support.elements) for field in support.components if field is not None]
    onsets = np.full(len(body.mesh.elements), np.inf)
    for field, elements in fields:
        onsets[elements] = np.minimum(onsets[elements], _onsets(body, field, elements, times))
    for contact in contacts:
        if not isinstance(contact.obstacle, CrackFaces):
            onsets[_first_to_touch(index, bodies, contact)] = 0
    inner = np.flatnonzero(body.mesh.crack_elements)
    if inner.size:  # a crack's waves start where they first meet the boundary
        element, _, depth = polygons.nearest(body.mesh.boundary, middles(body.mesh, inner))
        np.minimum.at(onsets, element, onsets[inner] + depth / body.material.cp)
    return onsets[~body.mesh.crack_elements]


def echo_notices(
    bodies: Sequence[Body], contacts: Sequence[Contact], times: Floats
) -> Iterator[str]:
    """A line is taken as clamped on purpose if its clamped sides are at least half as long as the
    rest, and it is loaded or touched right up to them: a slit, or a bonded plate with a gap.
    """
    for index, body in enumerate(bodies):
        mesh = body.mesh.boundary
        if not mesh.rim.size or body.dashpots is not None:
            continue
        onsets = _sources(index, bodies, contacts, times)
        loose = np.flatnonzero(
            ~fixed_components(body)[: onsets.size].all(axis=1) | np.isfinite(onsets)
        )
        if not loose.size:
            continue
        along = np.r_[0, np.cumsum(mesh.measures)]
        first = along[loose[0]]
        last = along[loose[-1] + 1]
        wide = along[-1] - (last - first) >= (last - first) / 2
        if wide and np.isfinite(onsets[loose[[0, -1]]]).all():
            continue
        ways = np.abs([along[:-1] - first, last - along[1:]])
        arrivals = (onsets + ways / (_RAYLEIGH * body.material.cs)).min(axis=1)
        if arrivals.min() < times[-1]:
            key = body_key(body.name, "geometry")
            end = mesh.points[(loose[0], loose[-1] + 1)[arrivals.argmin()]]
            yield (
                f"{key}: a surface wave reaches the line's clamped end at {format_point(end)}"
                f" at about t = {arrivals.min():.2g}, and echoes from it. For a ground without ends"
                ' use shape = "half-plane", which absorbs; or lengthen the line.'
            )


_NARROW = 0.63  # of an element: a narrower ligament beside it is too stiff
_WEDGE = 4.1  # elements from a mouth


def _beneath_absorbers(
    body: Body, dashpots: Floats, cracks: Sequence[Crack], key: str
) -> Iterator[str]:
    mesh = body.mesh
    free = mesh.points[mesh.elements[(dashpots == 0) & ~mesh.crack_elements].ravel(), :-1]
    for crack in cracks:
        points = crack.outline.mesh.points
        beyond = np.abs(points[:, :-1] - np.clip(points[:, :-1], free.min(0), free.max(0)))
        if beyond.max() > 1e-6 * polygons.size(free):
            yield (
                f"{crack.key}: at {format_point(points[beyond.max(axis=1).argmax()])} it lies beneath"
                f" the absorber, which is no free surface. Widen from and to of {key}."
            )


def _ligaments(mesh: Mesh, own: Ints, others: Ints) -> tuple[Floats, Floats]:
    """The places (count, d) at which `others` are too long for their distance from the `own`
    elements of a crack, and those distances. The wedges at its mouths do not count.
    """
    from scipy.spatial import KDTree  # slow to import

    nodes = np.unique(mesh.elements[own])
    tips = np.intersect1d(nodes, mesh.tips)
    clear = np.ones(nodes.size, dtype=bool)
    for mouth in mesh.points[np.intersect1d(nodes, mesh.mouths)]:
        clear &= np.linalg.norm(mesh.points[nodes] - mouth, axis=1) > _WEDGE * mesh.sizes[own].max()
    corners = mesh.points[mesh.elements[others]]
    places = [mesh.points[:0]]
    widths = [np.zeros(0)]
    for points in (mesh.points[some] for some in (tips, nodes[clear]) if some.size):
        points = points[KDTree(points).query(corners.mean(axis=1))[1]]
        feet = from_barycentric(closest_barycentric(corners, points), corners)
        distances = np.linalg.norm(feet - points, axis=1)
        narrow = distances < _NARROW * mesh.sizes[others]
        places.append(feet[narrow])
        widths.append(distances[narrow])
    return np.vstack(places), np.concatenate(widths)


def _stiff_ligaments(mesh: Mesh, cracks: Sequence[Crack], key: str) -> Iterator[str]:
    corners = mesh.points[mesh.elements]
    reach = _NARROW * mesh.sizes[:, None]
    low = corners.min(axis=1) - reach
    high = corners.max(axis=1) + reach
    for crack in cracks:
        own = mesh.cracks[crack.name]
        points = crack.outline.mesh.points
        near = ((low < points.max(axis=0)) & (high > points.min(axis=0))).all(axis=1)
        near[own] = False
        if not near.any():
            continue
        places, widths = _ligaments(mesh, own, np.flatnonzero(near))
        if widths.size:
            width = widths.min()
            centre = (places.min(axis=0) + places.max(axis=0)) / 2
            radius = np.linalg.norm(places - centre, axis=1).max() + 2 * width
            at = format_point(np.round(centre, 2 - int(np.floor(np.log10(width)))))
            yield (
                f"{crack.key}: near {at} it comes within {width:.3g} of the boundary or of another"
                " crack, whose elements are longer. The ligament there is too stiff. Add"
                f" [[{key}.refine]] with at = [{at[1:-1]}], radius = {radius:.2g},"
                f" h = {width / 2:.2g}."
            )


def crack_notices(body: Body, cracks: Sequence[Crack], key: str) -> Iterator[str]:
    """`key` is that of the body's geometry."""
    if cracks and body.dashpots is not None:
        yield from _beneath_absorbers(body, body.dashpots, cracks, key)
    if cracks:
        yield from _stiff_ligaments(body.mesh, cracks, key)

"""Warnings, before a run, about a mesh or a time step that does not suit the case.

Linear elements lock where the material is thinner than they are long. A short pulse is smeared out
by large elements and long steps. Some ratios of the step to the element size are unstable.
"""

import math
from collections.abc import Iterator

import numpy as np

from tdbem_mpi.arrays import Floats, Ints, off_round
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.proximity import closest_barycentric, from_barycentric
from tdbem_mpi.model.case import Body, Case, Field, Wave, history_of
from tdbem_mpi.model.fields import element_centres
from tdbem_mpi.model.intervals import Peak, find_peak
from tdbem_mpi.runtime.messages import body_key, format_point

# In element sizes: a wall or a ligament that is thinner than this is too stiff. Chosen by trial.
_THIN = off_round(0.6, 0.03)
# The fraction of the boundary that must be thin. Sharp edges are thin too, but carry little load.
_THIN_FRACTION = 0.25
_THICKNESS_SAMPLES = 40  # elements at which the thickness is measured
# By dimension: the measured excess stiffness of a cantilever, with h twice its thickness.
_EXCESS_STIFFNESS = {2: "a third", 3: "70%"}
# In elements: the wedge between a crack and the boundary is no ligament this near to the mouth.
_MOUTH_RADIUS = off_round(4, 0.1)

# A pulse is resolved if a running mean over the resolution loses less than this fraction of its
# peak. A sine loses that in a mean over a sixth of its period.
_PEAK_LOSS = 0.05
_SMOOTHING_STEPS = 1.7  # the scheme smears a pulse about as a running mean over so many steps does
_MEAN_SAMPLES = 16  # in the width of a running mean
_TRIAL_WIDTHS = 0.7 ** np.arange(40)  # fractions of the present resolution, tried for the advice

# The most rings at a 3D crack front that were stable in trials, for each quadrature.
MAX_STABLE_RINGS = {"default": 2, "fine": 4, "finest": 4}


def _wall_thickness(mesh: Mesh, elements: Ints) -> Floats:
    """Return the body's thickness beneath the centres of `elements`; infinity where not thin.

    A ray goes inward from each centre, to the nearest element that faces the other way.
    """
    corners = mesh.points[mesh.elements]
    normals = mesh.normals
    centres = corners[elements].mean(axis=1)
    facing = -normals[elements] @ normals.T  # (rays, all elements): 1 for an opposite wall
    heights = (corners[:, 0] * normals).sum(axis=1) - centres @ normals.T
    reach = _THIN * mesh.sizes[elements, None] * facing
    ray, other = np.nonzero((facing > 0.5) & (heights > 0) & (heights < reach))
    thickness = np.full(elements.size, np.inf)
    if ray.size:
        depths = heights[ray, other] / facing[ray, other]
        ends = centres[ray] - depths[:, None] * normals[elements[ray]]
        closest = from_barycentric(closest_barycentric(corners[other], ends), corners[other])
        hit = np.linalg.norm(ends - closest, axis=1) < 1e-6 * mesh.sizes[other]
        np.minimum.at(thickness, ray[hit], depths[hit])
    return thickness


def thin_walls(case: Case) -> Iterator[str]:
    """Warn of bounded bodies that are thinner than their elements are long, and lock in bending."""
    for body in case.bodies:
        if not body.mesh.bounded:
            continue
        mesh = body.mesh.boundary
        cumulative = np.cumsum(mesh.measures)
        fractions = (np.arange(_THICKNESS_SAMPLES) + off_round(0.5, -0.0129)) / _THICKNESS_SAMPLES
        sampled = np.searchsorted(cumulative, fractions * cumulative[-1])  # evenly by area
        thickness = _wall_thickness(mesh, sampled)
        if np.isfinite(thickness).mean() > _THIN_FRACTION:
            key = body_key(body.name, "geometry")
            thinnest = format_point(element_centres(mesh, sampled)[thickness.argmin()])
            yield (
                f"{key}: near {thinnest} the body is {thickness.min():.3g} thick, which is less"
                " than its elements are long. Such a wall is too stiff in bending (by"
                f" {_EXCESS_STIFFNESS[mesh.dimension]} if the elements are twice as long as it is"
                " thick), and a far thinner one can make the run blow up. If the wall bends, set"
                f" {key}.h = {thickness.min() / 2:.2g}."
            )


def _narrow_ligaments(mesh: Mesh, crack: Ints, others: Ints) -> tuple[Floats, Floats]:
    """Find those of the elements `others` that are too long for their distance from a crack.

    `crack` holds the crack's elements. Return the points (count, d) of the elements found that are
    closest to the crack, and their distances from it. The wedges of material beside a mouth, where
    the crack meets the boundary, do not count.
    """
    from scipy.spatial import KDTree  # slow to import

    nodes = np.unique(mesh.elements[crack])
    tips = np.intersect1d(nodes, mesh.tips)
    radius = _MOUTH_RADIUS * mesh.sizes[crack].max()
    off_mouths = np.ones(nodes.size, dtype=bool)
    for mouth in mesh.points[np.intersect1d(nodes, mesh.mouths)]:
        off_mouths &= np.linalg.norm(mesh.points[nodes] - mouth, axis=1) > radius
    corners = mesh.points[mesh.elements[others]]
    points = [mesh.points[:0]]
    widths = [np.zeros(0)]
    for group in (tips, nodes[off_mouths]):
        if not group.size:
            continue
        _, nearest_nodes = KDTree(mesh.points[group]).query(corners.mean(axis=1))
        on_crack = mesh.points[group[nearest_nodes]]
        closest = from_barycentric(closest_barycentric(corners, on_crack), corners)
        distances = np.linalg.norm(closest - on_crack, axis=1)
        narrow = distances < _THIN * mesh.sizes[others]
        points.append(closest[narrow])
        widths.append(distances[narrow])
    return np.vstack(points), np.concatenate(widths)


def stiff_ligaments(case: Case) -> Iterator[str]:
    """Warn where a crack is closer to the boundary or another crack than their elements allow."""
    for body in case.bodies:
        mesh = body.mesh
        if not mesh.cracks:
            continue
        corners = mesh.points[mesh.elements]
        reach = _THIN * mesh.sizes[:, None]
        low = corners.min(axis=1) - reach
        high = corners.max(axis=1) + reach
        for number, table in enumerate(case.document["crack"]):
            crack = mesh.cracks.get(table["name"])
            if crack is None:
                continue
            own = corners[crack].reshape(-1, mesh.dimension)
            near = ((low < own.max(axis=0)) & (high > own.min(axis=0))).all(axis=1)
            near[crack] = False
            if not near.any():
                continue
            points, widths = _narrow_ligaments(mesh, crack, np.flatnonzero(near))
            if widths.size:
                yield _ligament_warning(f"crack[{number}]", body, points, widths.min())


def _ligament_warning(key: str, body: Body, points: Floats, width: float) -> str:
    """Word the warning for a ligament, with a refinement zone that covers its `points`.

    A ligament is the material between a crack and another surface; `width` is its least thickness.
    `key` names the crack in the case file.
    """
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    radius = np.linalg.norm(points - centre, axis=1).max() + 2 * width
    at = format_point(np.round(centre, 2 - int(np.floor(np.log10(width)))))
    return (
        f"{key}: near {at} the crack comes within {width:.3g} of the boundary or of another crack,"
        " whose elements are longer than that. The ligament between the two is therefore too"
        f" stiff. Add [[{body_key(body.name, 'geometry')}.refine]] with at = [{at[1:-1]}],"
        f" radius = {radius:.2g}, h = {width / 2:.2g}."
    )


def arriving_peak(wave: Wave, mesh: Mesh, end: float) -> tuple[Peak, float]:
    """Return the peak of that part of a wave's pulse which reaches the mesh by the time `end`.

    Also return the duration of that part. The peak's size is 0 if nothing arrives.
    """
    duration = end - float(wave.delay(mesh.points).min())
    if duration <= 0:
        return Peak(0.0, 0.0), 0.0
    return find_peak(wave.stress, duration), duration


def _keeps_peak(pulse: Field, peak: Peak, width: float, end: float) -> bool:
    """Return whether a running mean over the duration `width` retains 95% of a pulse's peak.

    A step function always passes. The pulse is evaluated only up to the time `end`.
    """
    offsets = np.arange(-2 * _MEAN_SAMPLES, 2 * _MEAN_SAMPLES) + 0.5
    time = peak.time + offsets * width / _MEAN_SAMPLES
    values = history_of(pulse, np.minimum(time[time > 0], end))
    means = np.convolve(values, np.ones(_MEAN_SAMPLES) / _MEAN_SAMPLES)
    return bool(np.abs(means).max() >= (1 - _PEAK_LOSS) * peak.size)


def _rounded_down(value: float) -> str:
    """Write a positive value with two significant digits, rounded down."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return f"{math.floor(value / unit) * unit:.2g}"


def unresolved_pulses(case: Case) -> Iterator[str]:
    """Warn of incident waves whose peak is too brief for the mesh or for the time step.

    The mesh and the time step each smear a pulse about as a running mean in time does. The advice
    comes from the widest running mean that retains the peak.
    """
    for body in case.bodies:
        cs = body.material.cs  # the scattered S waves are the shortest
        for wave in body.waves:
            peak, duration = arriving_peak(wave, body.mesh, case.document["time"]["end"])
            if not peak.size:
                continue
            step_width = _SMOOTHING_STEPS * case.step
            mesh_width = float(body.mesh.sizes.max()) / cs
            trials = np.sort(np.outer(_TRIAL_WIDTHS, [step_width, mesh_width]), axis=None)[::-1]
            resolving = (w for w in trials if _keeps_peak(wave.stress, peak, w, duration))
            width = next(resolving, trials[-1])
            remedies = {}
            if mesh_width > width:
                remedies["the mesh"] = f"the element size to {_rounded_down(width * cs)}"
            if step_width > width:
                remedies["the step"] = f"time.step to {_rounded_down(width / _SMOOTHING_STEPS)}"
            if remedies:
                yield (
                    f"{wave.key}.stress: the peak of this pulse, at t = {peak.time:.3g}, is too"
                    f" brief for {' and '.join(remedies)}, so it is smeared out and stresses may be"
                    f" far off. Lower {' and '.join(remedies.values())}, or smooth the pulse."
                    " That only keeps the peak where the wave first strikes: waves that travel"
                    " along the boundary can need more."
                )


def unstable_long_steps(case: Case) -> Iterator[str]:
    """Warn of a step above cP dt / h = 1 with the nonsymmetric formulation."""
    if case.method.formulation != "nonsymmetric":
        return
    for body in case.bodies:
        crossing = body.mesh.lengths.min() / body.material.cp
        if case.step > 1.1 * crossing:
            where = f" of '{body.name}'" if body.name else ""
            yield (
                f"time.step: cp dt/h is {case.step / crossing:.3g} on the smallest element{where},"
                " and the nonsymmetric formulation is unstable at many ratios above 1. Use a step"
                f" of at most {crossing:.3g}, or the symmetric formulation."
            )


def unstable_crack_fronts(case: Case) -> Iterator[str]:
    """Warn of 3D cracks with more rings of graded elements than the quadrature keeps stable."""
    if case.dimension != 3:
        return
    limit = MAX_STABLE_RINGS[case.method.quadrature]
    for number, table in enumerate(case.document.get("crack", ())):
        rings = table.get("grading", 0)
        if rings > limit:
            yield (
                f"crack[{number}].grading: with {rings} rings of thin elements along the crack"
                f" front, a long run can blow up. Give at most {limit}; 2 rings give the stress"
                " intensity factors to about 1%."
            )

"""Warnings, after a run, about stress intensity factors K that cannot be trusted.

K comes from the displacement jump at the first two nodes behind a tip. That needs a crack which is
straight, well resolved, evenly loaded and clear of its neighbours over those elements. Each limit
below is where the error of a static K reaches about 1%. In 3D, a tip is an edge of the crack front.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.diagnostics.finished_run import FinishedRun, format_coordinates
from tdbem_mpi.fracture.intensity import CrackTips
from tdbem_mpi.fracture.tips import Tip
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.proximity import closest_points
from tdbem_mpi.model.case import Body, Traction, field_at
from tdbem_mpi.model.fields import (
    element_centres,
    scalar_loads,
    varies_in_space,
    zero_where_undefined,
)

# The size of a tip's element and of the crack's largest, over the distance from tip to middle.
_MAX_TIP_ELEMENT = 0.28
_MAX_ELEMENT = 0.55
_MIN_CLEARANCE = 5  # in tip elements: the distance from a tip to any other surface
# The change of direction behind a tip: at a kink or along a smooth curve within two elements, and
# of any kind within four.
_MAX_KINK = np.radians(3)
_MAX_CURVE = np.radians(7)
_MAX_BEND = np.radians(35)
_MAX_INWARD_ANGLE = np.radians(30)  # a front that bends inward by more has a re-entrant corner
_GRADED = 0.37  # a front is graded if its outer ring is thinner than this, in largest elements

# Where loads are sampled behind a tip, in units of the distance to its second node, and how often.
_LOAD_DEPTHS = np.linspace(0.1, 1.3, 7)
_LOAD_TIMES = 32
_MAX_LOAD_ERROR = 0.02  # of K

# An oscillation from step to step is measured by differences of this order, in which a true wave
# of 6 steps per period keeps only 0.4% of its amplitude.
_DIFFERENCE_ORDER = 8
_WINDOWS = 16  # into which the history is cut
_MIN_WINDOW = 4  # steps
_GROWING_WINDOWS = 6  # the oscillation must grow through so many windows at the end of the run
_MAX_OSCILLATION = 0.02  # of the largest smoothed K


def _is_uniform(load: Traction, mesh: Mesh, elements: Ints) -> bool:
    """Return whether a load covers all these elements, and does not depend on the position."""
    fields = (field for field, _ in scalar_loads(load, mesh.normals[elements]))
    return bool(np.isin(elements, load.elements).all()) and not any(map(varies_in_space, fields))


def _points_behind_tips(mesh: Mesh, crack: CrackTips) -> Floats:
    """Return points (tips, depths, d) on a straight line from each tip into its crack."""
    points = []
    for tip in crack.tips:
        position = mesh.points[tip.nodes].mean(axis=0)
        to_centre = mesh.points[mesh.elements[tip.element]].mean(axis=0) - position
        inward = np.sign(to_centre @ tip.frame[1]) * tip.frame[1]
        points.append(position + np.outer(_LOAD_DEPTHS * tip.depths[:2][-1], inward))
    return np.array(points)


def _uneven_loads(body: Body, crack: CrackTips, time: Floats, factors: Floats) -> Bools:
    """Return for each tip whether the load on the faces just behind it is too far from linear.

    The formula for the stress intensity factor K is exact for linear loads. A deviation p over a
    tip element of size h changes K by about p sqrt(h) / 2. The mean of that error over the run is
    compared with the mean of the crack's largest K. `factors` (rows, tips, modes) holds K.
    """
    mesh = body.mesh
    own = mesh.cracks[crack.name]
    loads = [load for load in body.tractions if np.isin(load.elements, own).any()]
    if all(_is_uniform(load, mesh, own) for load in loads):
        return np.zeros(len(crack.tips), dtype=bool)
    points = _points_behind_tips(mesh, crack).reshape(-1, mesh.dimension)
    elements = own[KDTree(element_centres(mesh, own)).query(points)[1]]
    normals = mesh.normals[[tip.element for tip in crack.tips]].repeat(_LOAD_DEPTHS.size, axis=0)
    rows = np.unique(np.linspace(1, len(time) - 1, _LOAD_TIMES).round().astype(int))
    tractions = np.zeros((mesh.dimension, rows.size, len(points)))
    for load in loads:
        on = np.isin(elements, load.elements)
        if not on.any():
            continue
        for field, directions in scalar_loads(load, normals[on]):
            finite = zero_where_undefined(field)
            values = field_at(finite, points[on], time[rows, None], normals[on])
            tractions[..., on] += values * directions.T[:, None]
    tractions = tractions.reshape(mesh.dimension, rows.size, -1, _LOAD_DEPTHS.size)
    line = np.vander(_LOAD_DEPTHS, 2)
    deviations = np.abs(tractions - tractions @ line @ np.linalg.pinv(line)).max(axis=(0, 3))
    errors = deviations.mean(axis=0) * np.sqrt([tip.depths[0] for tip in crack.tips]) / 2
    typical = np.abs(factors[rows]).max(axis=(1, 2)).mean()
    return np.asarray((errors > _MAX_LOAD_ERROR * typical) & (typical > 0))


def _growing_oscillations(factors: Floats) -> Bools:
    """Return for each tip whether its stress intensity factors end in a growing oscillation.

    `factors` is (rows, tips, modes), and the oscillation is from step to step. That is how the thin
    elements along a graded crack front blow up. They hold too little of the solution for the check
    in energy_guard.py to see it before the factors are far off.
    """
    window = max(len(factors) // _WINDOWS, _MIN_WINDOW)
    rows = _GROWING_WINDOWS * window + _DIFFERENCE_ORDER
    if len(factors) < rows:
        return np.zeros(factors.shape[1], dtype=bool)
    zigzag = np.abs(np.diff(factors[-rows:], _DIFFERENCE_ORDER, axis=0)) / 2**_DIFFERENCE_ORDER
    # The median ignores a single kink, such as the arrival of a wave front.
    amplitudes = np.median(zigzag.reshape(_GROWING_WINDOWS, window, *factors.shape[1:]), axis=1)
    smoothed = np.abs(factors[2:] + 2 * factors[1:-1] + factors[:-2]).max() / 4
    growing = (np.diff(amplitudes, axis=0) > 0).all(axis=0)
    return np.asarray((growing & (amplitudes[-1] > _MAX_OSCILLATION * smoothed)).any(axis=1))


def _bends_behind_tips(mesh: Mesh, crack: CrackTips, positions: Floats) -> Bools:
    """Return for each tip, at `positions` (tips, d), whether the crack bends too much behind it."""
    own = mesh.cracks[crack.name]
    centres = KDTree(element_centres(mesh, own))
    bent = []
    for tip, position in zip(crack.tips, positions, strict=True):
        normal = mesh.normals[tip.element]
        reach = tip.depths[:2][-1]
        half_edge = np.linalg.norm(mesh.points[tip.nodes[0]] - position)  # 0 in 2D
        within_two, within_four = (
            mesh.normals[own[centres.query_ball_point(position, np.hypot(radius, half_edge))]]
            for radius in (reach, 2 * reach)
        )
        smooth = abs(normal @ tip.frame[1]) > 1e-9  # the tip's frame follows a curve
        slopes = abs((within_two - normal) @ tip.frame[1])
        kinked = (slopes > np.sin(_MAX_CURVE if smooth else _MAX_KINK)).any()
        bent.append(kinked or (within_four @ normal < np.cos(_MAX_BEND)).any())
    return np.array(bent)


def _reentrant_corners(mesh: Mesh, tips: list[Tip]) -> Bools:
    """Return for each edge of a 3D crack front whether it ends in a re-entrant corner."""
    ends = np.array([tip.nodes for tip in tips])
    following = np.roll(ends, -1, axis=0)
    onward = mesh.points[following[:, 1]] - mesh.points[following[:, 0]]
    outward = (onward * [tip.frame[1] for tip in tips]).sum(axis=1) / np.linalg.norm(onward, axis=1)
    return np.asarray((ends[:, 1] == following[:, 0]) & (outward > np.sin(_MAX_INWARD_ANGLE)))


def _clearances(mesh: Mesh, crack: CrackTips, positions: Floats) -> Floats:
    """Return the distance from each tip to the boundary or another crack, whichever is nearer.

    In 2D a distant part of the tip's own crack counts too, since a line may curl back on itself.
    """
    own = mesh.cracks[crack.name]

    def distances(elements: Ints, points: Floats) -> Floats:
        return abs(closest_points(Mesh(mesh.points, mesh.elements[elements], {}), points).depth)

    others = np.delete(np.arange(len(mesh.elements)), own)
    clearances = distances(others, positions) if others.size else np.full(len(positions), np.inf)
    if mesh.dimension == 3:
        return clearances
    for index, tip in enumerate(crack.tips):
        chain = own if tip.nodes[0] == mesh.elements[own[0], 0] else own[::-1]
        far = chain[1:][np.cumsum(mesh.lengths[chain[:-1]]) > 2 * _MIN_CLEARANCE * tip.depths[0]]
        if far.size:
            clearances[index] = min(clearances[index], distances(far, positions[[index]])[0])
    return clearances


def _reasons_for_doubt(
    body: Body, crack: CrackTips, positions: Floats, time: Floats, factors: Floats
) -> Iterator[tuple[Bools, str]]:
    """Yield, for each possible cause of a wrong K, the mask of the affected tips and a message.

    The message gives the cause and the remedy. `positions` (tips, d) are those of the tips, and
    `factors` (rows, tips, modes) are their stress intensity factors K at each `time`.
    """
    mesh = body.mesh
    sizes = np.array([tip.depths[0] for tip in crack.tips])
    half_lengths = np.array([tip.half for tip in crack.tips])
    largest = mesh.sizes[mesh.cracks[crack.name]].max()
    if mesh.dimension == 3 and np.median(sizes) < _GRADED * largest:
        yield (
            _growing_oscillations(factors),
            "it blows up, in an oscillation that grows from step to step. Lower the crack's"
            " grading",
        )
    coarse = (sizes > _MAX_TIP_ELEMENT * half_lengths) | (largest > _MAX_ELEMENT * half_lengths)
    if coarse.mean() >= 0.5:  # not `any`: behind a sharp corner of a front, nodes are always far
        yield coarse, "the crack has too few elements. Lower its h"
        return
    if mesh.dimension == 2:
        refine = "Raise the crack's grading"
    else:
        refine = "Lower the crack's h, or raise its grading"
    yield (
        _bends_behind_tips(mesh, crack, positions),
        f"the crack turns just behind this tip, within the elements that give K. {refine}",
    )
    yield (
        _clearances(mesh, crack, positions) < 0.99 * _MIN_CLEARANCE * sizes,
        f"a crack or the boundary is too near for the size of the elements at this tip. {refine}",
    )
    yield (
        _uneven_loads(body, crack, time, factors),
        f"the load varies too quickly over the elements just behind this tip. {refine}",
    )
    if mesh.dimension == 3:
        yield (
            _reentrant_corners(mesh, crack.tips),
            "its true value is infinite at an inward corner of the crack front. Round the corner",
        )


def unreliable_intensity_factors(run: FinishedRun) -> Iterator[str]:
    """Collective. Warn, for each crack and each reason, of the first tip whose K is unreliable."""
    for index, crack in enumerate(run.cracks):
        if not crack.tips:  # a line from one crack mouth to another has none
            continue
        body = run.case.bodies[crack.body]
        factors = run.gathered("cracks/intensity")[:, run.gathered("cracks/group") == index]
        positions = body.mesh.points[[tip.nodes for tip in crack.tips]].mean(axis=1)
        for applies, reason in _reasons_for_doubt(body, crack, positions, run.case.time, factors):
            if applies.any():
                tip = int(applies.argmax())
                at = format_coordinates(positions[tip], body.mesh.sizes[crack.tips[tip].element])
                yield (
                    f"crack '{crack.name}': the stress intensity factor K cannot be trusted at"
                    f" ({at}): {reason}."
                )

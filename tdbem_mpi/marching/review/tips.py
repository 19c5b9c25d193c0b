"""The peaks of the stress intensity factors, and the tips at which they cannot be trusted.

Each limit is where the error at rest reaches about 1% of K.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.case.problem import Body
from tdbem_mpi.geometry.locate import nearest
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.marching.review.run import Run, coordinates
from tdbem_mpi.marching.review.tip_loads import uneven_loads
from tdbem_mpi.marching.review.zigzag import growing_zigzags
from tdbem_mpi.results.intensity.factors import Crack, find_cracks
from tdbem_mpi.results.intensity.peaks import Peaks, find_peaks
from tdbem_mpi.results.intensity.tips import Tip

# Over the distance from a tip to the middle of its crack: the tip's element, and any other.
_FIRST, _COARSEST = 0.28, 0.55
_CLEAR = 5  # elements of the tip, to anything else
_KINK, _CURVE, _BEND = np.radians([3, 7, 35])  # within two elements; smoothly so; within four
_THIN = 0.37  # of the largest element: a front with a thinner ring is graded
_NOTCH = np.radians(30)  # a front that turns inward by more has a corner


def _turns(mesh: Mesh, crack: Crack, places: Floats) -> Bools:
    """For each tip, whether the crack turns too much just behind it."""
    own, found = mesh.cracks[crack.name], []
    centres = KDTree(mesh.points[mesh.elements[own]].mean(axis=1))
    for tip, place in zip(crack.tips, places, strict=True):
        normal, reach = mesh.normals[tip.element], tip.depths[:2][-1]
        aside = np.linalg.norm(mesh.points[tip.nodes[0]] - place)
        first, further = (
            mesh.normals[own[centres.query_ball_point(place, np.hypot(radius, aside))]]
            for radius in (reach, 2 * reach)
        )
        smooth = abs(normal @ tip.frame[1]) > 1e-9  # the frame follows a curve
        slopes = abs((first - normal) @ tip.frame[1])
        kinked = (slopes > np.sin(_CURVE if smooth else _KINK)).any()
        found.append(kinked or (further @ normal < np.cos(_BEND)).any())
    return np.array(found)


def _notches(mesh: Mesh, tips: list[Tip]) -> Bools:
    """For each edge of a front, whether it ends in an inward corner."""
    ends = np.array([tip.nodes for tip in tips])
    following = np.roll(ends, -1, axis=0)
    onward = mesh.points[following[:, 1]] - mesh.points[following[:, 0]]
    outward = (onward * [tip.frame[1] for tip in tips]).sum(axis=1) / np.linalg.norm(onward, axis=1)
    return np.asarray((ends[:, 1] == following[:, 0]) & (outward > np.sin(_NOTCH)))


def _clearances(mesh: Mesh, crack: Crack, places: Floats) -> Floats:
    """From each tip to the nearest element of anything else, or of a far part of its own line."""
    own, found = mesh.cracks[crack.name], np.full(len(places), np.inf)

    def distances(elements: Ints, points: Floats) -> Floats:
        return abs(nearest(Mesh(mesh.points, mesh.elements[elements], {}), points).depth)

    if len(others := np.delete(np.arange(len(mesh.elements)), own)):
        found = distances(others, places)
    for index, tip in enumerate(crack.tips if mesh.dimension == 2 else ()):
        chain = own if tip.nodes[0] == mesh.elements[own[0], 0] else own[::-1]
        far = chain[1:][np.cumsum(mesh.lengths[chain[:-1]]) > 2 * _CLEAR * tip.depths[0]]
        if far.size:
            found[index] = min(found[index], distances(far, places[[index]])[0])
    return found


def _doubts(
    body: Body, crack: Crack, places: Floats, time: Floats, factors: Floats
) -> Iterator[tuple[Bools, str]]:
    """The tips to which each reason applies. `factors` are the crack's own."""
    mesh = body.mesh
    sizes, halves = np.array([(tip.depths[0], tip.half) for tip in crack.tips]).T
    largest = mesh.sizes[mesh.cracks[crack.name]].max()
    if mesh.dimension == 3 and np.median(sizes) < _THIN * largest:
        reason = "it blows up, in a zigzag that grows from step to step. Lower its grading"
        yield growing_zigzags(factors), reason
    coarse = (sizes > _FIRST * halves) | (largest > _COARSEST * halves)
    if coarse.mean() >= 0.5:  # in space, the first row lies deep behind a sharp corner
        yield coarse, "the crack has too few elements. Lower its h"
        return
    finer = "Raise its grading" if mesh.dimension == 2 else "Lower its h, or raise its grading"
    yield _turns(mesh, crack, places), f"the crack turns just behind this tip. {finer}"
    near = _clearances(mesh, crack, places) < 0.99 * _CLEAR * sizes
    yield near, f"a crack or the boundary is too near for this tip's elements. {finer}"
    uneven = uneven_loads(body, crack, time, factors)
    yield uneven, f"the load varies too quickly just behind this tip. {finer}"
    if mesh.dimension == 3:
        yield _notches(mesh, crack.tips), "it is infinite at an inward corner. Round the corner"


def _warnings(run: Run, crack: Crack, factors: Floats) -> Iterator[str]:
    body = run.case.bodies[crack.body]
    places = body.mesh.points[[tip.nodes for tip in crack.tips]].mean(axis=1)
    for applies, reason in _doubts(body, crack, places, run.case.time, factors):
        for tip in np.flatnonzero(applies)[:1]:
            place = coordinates(places[tip], body.mesh.sizes[crack.tips[tip].element])
            yield f"crack '{crack.name}': K cannot be trusted at ({place}): {reason}."


def review_tips(run: Run) -> tuple[Peaks, list[str]]:
    """Collective. The peaks, and the warnings."""
    cracks = find_cracks(run.case)
    warnings: list[str] = []
    factors, group = run.whole("cracks/intensity"), run.whole("cracks/group")
    for index, crack in enumerate(cracks):
        if crack.tips:  # a line from one mouth to another has none
            warnings += _warnings(run, crack, factors[:, group == index])
    return find_peaks(run.whole, [crack.name for crack in cracks]), warnings

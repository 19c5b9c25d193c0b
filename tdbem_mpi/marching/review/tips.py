"""The peaks of the stress intensity factors, and the tips at which they cannot be trusted.

Each limit is where the error at rest reaches about 1% of K.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.geometry.locate import nearest
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.marching.review.run import Run, coordinates
from tdbem_mpi.results.intensity.factors import Crack, find_cracks
from tdbem_mpi.results.intensity.peaks import Peaks, find_peaks
from tdbem_mpi.results.intensity.tips import Tip

# Over the distance from a tip to the middle of its crack: the tip's element, and any other.
_FIRST, _COARSEST = 0.28, 0.55
_CLEAR = 5  # elements of the tip, to anything else
_KINK, _CURVE, _BEND = np.radians([3, 7, 35])  # within two elements; smoothly so; within four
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


def _doubts(mesh: Mesh, crack: Crack, places: Floats) -> Iterator[tuple[Bools, str]]:
    """The tips to which each reason applies."""
    sizes, halves = np.array([(tip.depths[0], tip.half) for tip in crack.tips]).T
    largest = mesh.sizes[mesh.cracks[crack.name]].max()
    coarse = (sizes > _FIRST * halves) | (largest > _COARSEST * halves)
    if coarse.mean() >= 0.5:  # in space, the first row lies deep behind a sharp corner
        yield coarse, "the crack has too few elements. Lower its h"
        return
    finer = "Raise its grading" if mesh.dimension == 2 else "Lower its h, or raise its grading"
    yield _turns(mesh, crack, places), f"the crack turns just behind this tip. {finer}"
    others = np.delete(np.arange(len(mesh.elements)), mesh.cracks[crack.name])
    if len(others):
        depth = nearest(Mesh(mesh.points, mesh.elements[others], {}), places).depth
        near = abs(depth) < 0.99 * _CLEAR * sizes
        yield near, f"another crack or the boundary is too near for this tip's elements. {finer}"
    if mesh.dimension == 3:
        yield _notches(mesh, crack.tips), "it is infinite at an inward corner. Round the corner"


def _warnings(mesh: Mesh, crack: Crack) -> Iterator[str]:
    if not crack.tips:
        if np.isin(mesh.elements[mesh.cracks[crack.name]], mesh.tips).all():
            yield f"crack '{crack.name}' has no inner node, and cannot open. Lower its h."
        return
    places = mesh.points[[tip.nodes for tip in crack.tips]].mean(axis=1)
    for applies, reason in _doubts(mesh, crack, places):
        for tip in np.flatnonzero(applies)[:1]:
            place = coordinates(places[tip], mesh.sizes[crack.tips[tip].element])
            yield f"crack '{crack.name}': K cannot be trusted at ({place}): {reason}."


def review_tips(run: Run) -> tuple[Peaks, list[str]]:
    """Collective. The peaks, and the warnings."""
    cracks = find_cracks(run.case)
    warnings = [text for c in cracks for text in _warnings(run.case.bodies[c.body].mesh, c)]
    return find_peaks(run.whole, [crack.name for crack in cracks]), warnings

"""The peaks of the stress intensity factors, and the tips at which they cannot be trusted.

Each limit is where the error at rest reaches about 1% of K.

Loads that vary too quickly behind a crack's tip. The rule for K is exact for linear ones.

An oscillation from step to step that grows at a crack's front.

That is how thin rings there blow up. They hold too little of the solution for the watch in
health.py to see it before K is far off.

The warning for a rupture front that is narrower than the elements.
"""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.diagnostics.finished_run import FinishedRun, contact_label, coordinates
from tdbem_mpi.fracture.intensity import Crack, Peaks, find_cracks, find_peaks
from tdbem_mpi.fracture.tips import Tip
from tdbem_mpi.io.result import SLIP
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.proximity import nearest
from tdbem_mpi.model.case import Body, Traction, field_at
from tdbem_mpi.model.fields import scalar_loads, unchecked, varies_in_space

_DEPTHS = np.linspace(0.1, 1.3, 7)  # over that of the second row of nodes
_INSTANTS = 32
# A load that leaves a straight line by p behind a tip's element h shifts K by about p sqrt(h) / 2.
_SHIFT = 0.02  # of K


def _is_uniform(load: Traction, mesh: Mesh, elements: Ints) -> bool:
    fields = (field for field, _ in scalar_loads(load, mesh.normals[elements]))
    return bool(np.isin(elements, load.elements).all()) and not any(map(varies_in_space, fields))


def _behind(mesh: Mesh, crack: Crack) -> Floats:
    """(tips, depths, d): places on the way from each tip into its crack."""
    found = []
    for tip in crack.tips:
        place = mesh.points[tip.nodes].mean(axis=0)
        inward = mesh.points[mesh.elements[tip.element]].mean(axis=0) - place
        way = np.sign(inward @ tip.frame[1]) * tip.frame[1]
        found.append(place + np.outer(_DEPTHS * tip.depths[:2][-1], way))
    return np.array(found)


def uneven_loads(body: Body, crack: Crack, time: Floats, factors: Floats) -> Bools:
    """For each tip, whether that spoils its K over much of the run.

    `factors` (times, tips, modes) are those of the crack.
    """
    mesh = body.mesh
    own = body.mesh.cracks[crack.name]
    loads = [load for load in body.tractions if np.isin(load.elements, own).any()]
    if all(_is_uniform(load, mesh, own) for load in loads):
        return np.zeros(len(crack.tips), dtype=bool)
    places = _behind(mesh, crack).reshape(-1, mesh.dimension)
    elements = own[KDTree(mesh.points[mesh.elements[own]].mean(axis=1)).query(places)[1]]
    normals = mesh.normals[[tip.element for tip in crack.tips]].repeat(_DEPTHS.size, axis=0)
    rows = np.unique(np.linspace(1, len(time) - 1, _INSTANTS).round().astype(int))
    tractions = np.zeros((mesh.dimension, rows.size, len(places)))
    for load in loads:
        on = np.isin(elements, load.elements)
        for field, directions in scalar_loads(load, normals[on]) if on.any() else ():
            values = field_at(unchecked(field), places[on], time[rows, None], normals[on])
            tractions[..., on] += values * directions.T[:, None]
    tractions = tractions.reshape(mesh.dimension, rows.size, -1, _DEPTHS.size)
    line = np.vander(_DEPTHS, 2)
    off = np.abs(tractions - tractions @ line @ np.linalg.pinv(line)).max(axis=(0, 3))
    shifts = off.mean(axis=0) * np.sqrt([tip.depths[0] for tip in crack.tips]) / 2
    usual = np.abs(factors[rows]).max(axis=(1, 2)).mean()
    return np.asarray((shifts > _SHIFT * usual) & (usual > 0))


_ORDER = 8  # of the differences; a wave of 6 steps to a period keeps 0.4% of its height in them
_PARTS, _LEAST_ZIGZAG = 16, 4  # of the history, and the steps in each
_RISING = 6  # parts at the end
_LARGE = 0.02  # of the greatest K without the oscillation


def growing_zigzags(factors: Floats) -> Bools:
    """For each tip, whether its `factors` (rows, tips, modes) end in one."""
    length = max(len(factors) // _PARTS, _LEAST_ZIGZAG)
    rows = _RISING * length + _ORDER
    if len(factors) < rows:
        return np.zeros(factors.shape[1], dtype=bool)
    zigzag = np.abs(np.diff(factors[-rows:], _ORDER, axis=0)) / 2**_ORDER
    # The median passes over a lone kink.
    heights = np.median(zigzag.reshape(_RISING, length, *factors.shape[1:]), axis=1)
    smooth = np.abs(factors[2:] + 2 * factors[1:-1] + factors[:-2]).max() / 4
    rising = (np.diff(heights, axis=0) > 0).all(axis=0)
    return np.asarray((rising & (heights[-1] > _LARGE * smooth)).any(axis=1))


# TPV3's slip is within 3% with 2.5 elements in this length, and 10% off with 1.7.
_LEAST = 2.0
_ADVISED = 3.0


def _slipping_pressure(run: FinishedRun) -> Floats:
    """Collective. The greatest under which each contact point has slipped."""
    greatest = np.zeros(run.gathered("contact/weight").size)
    for chunk in run.chunks():
        pressure = run.own("contact/pressure")[chunk] * (run.own("contact/state")[chunk] == SLIP)
        greatest = np.maximum(greatest, pressure.max(axis=0, initial=0))
    run.comm.Allreduce(MPI.IN_PLACE, greatest, MPI.MAX)
    return greatest


def unresolved_weakening(run: FinishedRun) -> Iterator[str]:
    """Collective. Behind a slow front, friction weakens within 9 pi / 32 mu distance / its fall."""
    for index, contact in enumerate(run.case.contacts):
        law = contact.friction
        material = run.case.bodies[contact.body].material
        if law is None or law.distance is None or law.value == law.dynamic:
            continue
        pressure = _slipping_pressure(run) * (run.gathered("contact/group") == index)
        if not pressure.any():
            continue
        weights = run.gathered("contact/weight") * (pressure > 0)
        size = np.average(weights ** (1 / (run.case.dimension - 1)), weights=weights * pressure)
        # A mean, since the pressure at an edge may be singular.
        fall = (law.value - law.dynamic) * np.average(pressure, weights=weights)
        length = 9 * np.pi / 32 * material.density * material.cs**2 * law.distance / fall
        if length < _LEAST * size:
            yield (
                f"{contact_label(contact)}: friction weakens within about {length:.2g} behind a"
                f" front of slip, and the elements there are {size:.2g} long. The front's speed"
                f" then depends on the mesh. Lower h to {length / _ADVISED:.2g}."
            )


# Over the distance from a tip to the middle of its crack: the tip's element, and any other.
_FIRST = 0.28
_COARSEST = 0.55
_CLEAR = 5  # elements of the tip, to anything else
_KINK, _CURVE, _BEND = np.radians([3, 7, 35])  # within two elements; smoothly so; within four
_THIN = 0.37  # of the largest element: a front with a thinner ring is graded
_NOTCH = np.radians(30)  # a front that turns inward by more has a corner


def _turns(mesh: Mesh, crack: Crack, places: Floats) -> Bools:
    """For each tip, whether the crack turns too much just behind it."""
    own = mesh.cracks[crack.name]
    found = []
    centres = KDTree(mesh.points[mesh.elements[own]].mean(axis=1))
    for tip, place in zip(crack.tips, places, strict=True):
        normal = mesh.normals[tip.element]
        reach = tip.depths[:2][-1]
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
    own = mesh.cracks[crack.name]
    found = np.full(len(places), np.inf)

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


def _warnings(run: FinishedRun, crack: Crack, factors: Floats) -> Iterator[str]:
    body = run.case.bodies[crack.body]
    places = body.mesh.points[[tip.nodes for tip in crack.tips]].mean(axis=1)
    for applies, reason in _doubts(body, crack, places, run.case.time, factors):
        for tip in np.flatnonzero(applies)[:1]:
            place = coordinates(places[tip], body.mesh.sizes[crack.tips[tip].element])
            yield f"crack '{crack.name}': K cannot be trusted at ({place}): {reason}."


def review_tips(run: FinishedRun) -> tuple[Peaks, list[str]]:
    """Collective. The peaks, and the warnings."""
    cracks = find_cracks(run.case)
    warnings: list[str] = []
    factors = run.gathered("cracks/intensity")
    group = run.gathered("cracks/group")
    for index, crack in enumerate(cracks):
        if crack.tips:  # a line from one mouth to another has none
            warnings += _warnings(run, crack, factors[:, group == index])
    return find_peaks(run.gathered, [crack.name for crack in cracks]), warnings
